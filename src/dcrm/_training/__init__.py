"""Training, on Lightning and Hydra. Nothing outside this package imports either."""

import logging
import warnings

import lightning  # noqa: F401 (it sets up its loggers when imported)

# Set on import, so that they hold in spawned processes too.
for _name in ("lightning.pytorch", "lightning.fabric"):
    logging.getLogger(_name).setLevel(logging.WARNING)
for _harmless in (
    r".*isinstance\(treespec, LeafSpec\).*",  # Lightning's use of a name that PyTorch deprecates
    r".*resuming from a checkpoint that ended before the epoch ended.*",
    r"Grad strides do not match bucket view strides.*",  # 1 x 1 kernels have either layout
):
    warnings.filterwarnings("ignore", _harmless)
