"""Training, on Lightning and Hydra. Nothing outside this package imports either."""

import logging

import lightning  # noqa: F401 (it sets up its loggers when imported)

# Set on import, so that it holds in spawned processes too.
for _name in ("lightning.pytorch", "lightning.fabric"):
    logging.getLogger(_name).setLevel(logging.WARNING)
