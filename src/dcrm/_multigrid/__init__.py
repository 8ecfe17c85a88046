"""Multigrid: transfers, cycles and further coarse spaces."""
