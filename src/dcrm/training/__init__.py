"""Training, on Lightning and Hydra. Nothing outside this package imports either."""

import lightning  # noqa: F401

from dcrm.training._quiet import quieten

quieten()  # on import, so that it holds from the start in spawned processes too
