"""Choosing the weights that become the surrogate."""

import math
from typing import Any

from lightning import Callback, Trainer
from torch import Tensor


class BestWeights(Callback):
    """Keeps the weights with the lowest validation objective. No label takes part in the choice.

    They travel inside each checkpoint, so a resumed run cannot lose them, as it could lose the
    separate file of a `ModelCheckpoint`.

    Args:
        counts_start: Whether the first weights compete too, so that fine-tuning cannot end worse
            than it began.
    """

    def __init__(self, *, counts_start: bool) -> None:
        self._counts_start = counts_start
        self.objective, self.step = math.inf, 0
        self.weights: dict[str, Tensor] = {}
        self._validated: dict[str, Tensor] = {}

    def state_dict(self) -> dict[str, Any]:
        return {"objective": self.objective, "step": self.step, "weights": self.weights}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.objective = state_dict["objective"]
        self.step, self.weights = state_dict.get("step", 0), state_dict.get("weights", {})

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if self._counts_start and trainer.global_step == 0:
            self.keep(pl_module.operator.state_dict(), pl_module.validate_now(), step=0)

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        """Copy the weights now. A moving average is swapped in only while the batches run."""
        if batch_idx == 0:
            self._validated = {k: v.clone() for k, v in pl_module.operator.state_dict().items()}

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        metrics = pl_module.validation_metrics
        if not trainer.sanity_checking and metrics["val/objective"] < self.objective:
            self.keep(self._validated, metrics, trainer.global_step)
        self._validated = {}

    def keep(self, weights: dict[str, Tensor], metrics: dict[str, float], step: int) -> None:
        self.objective, self.step = metrics["val/objective"], step
        self.weights = {name: values.to("cpu", copy=True) for name, values in weights.items()}
