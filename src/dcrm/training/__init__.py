"""Training, on Lightning and Hydra.

Start with `_train.py`, the Hydra entry point. It builds the data module (`_data.py`), the
LightningModule (`_module.py`) and the trainer (`_trainer.py`), and fits. The losses are in
`dcrm.methods`, and `_callbacks/` writes the run's folder.
"""

from dcrm.training._callbacks.moving_average import MovingAverage
from dcrm.training._data import ProblemData
from dcrm.training._module import SurrogateModule
from dcrm.training._quiet import quieten as _quieten

__all__ = ["MovingAverage", "ProblemData", "SurrogateModule"]

_quieten()  # on import, so that it holds from the start in spawned processes too
