"""Training, on Lightning and Hydra. Nothing outside this package imports either."""

from dcrm.training._data import ProblemData
from dcrm.training._module import SurrogateModule
from dcrm.training._quiet import quieten as _quieten

__all__ = ["ProblemData", "SurrogateModule"]

_quieten()  # on import, so that it holds from the start in spawned processes too
