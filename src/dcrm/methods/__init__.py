"""The objectives that the `method` config group chooses from, and the base class for your own."""

from dcrm.methods._base import Batch, Method
from dcrm.methods._losses import Energy, Hybrid, Residual, Supervised

__all__ = ["Batch", "Energy", "Hybrid", "Method", "Residual", "Supervised"]
