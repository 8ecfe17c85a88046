"""The objectives that the `method` config group chooses from."""

from dcrm.methods._losses import Energy, Residual, Supervised

__all__ = ["Energy", "Residual", "Supervised"]
