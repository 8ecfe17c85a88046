"""Estimating the peak memory of a run or a score, before its samples and weights exist."""
