"""An exponential moving average of the weights that never waits for the device."""

from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import WeightAveraging
from torch import Tensor, nn

from dcrm.optim._base import check_fractions


class MovingAverage(WeightAveraging):
    """Validates and saves an exponential moving average of the weights. It is `callbacks=ema`.

    It computes what Lightning's `EMAWeightAveraging` does, in one kernel a step. That one launches
    several for each weight, and reads a count back from the device.

    Args:
        decay: The share of the average that each step keeps, from 0 to below 1.

    Examples:
        >>> callback = dcrm.training.MovingAverage(decay=0.995)
    """

    def __init__(self, decay: float = 0.99) -> None:
        check_fractions(decay=decay)
        super().__init__()
        self._decay = decay

    @torch.no_grad()
    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, *args: Any, **kwargs: Any
    ) -> None:
        if self._latest_update_step == 0:  # the first update copies the weights
            super().on_train_batch_end(trainer, pl_module, *args, **kwargs)
        elif trainer.global_step > self._latest_update_step and self._average_model is not None:
            averages = _floating_tensors(self._average_model.module)
            torch._foreach_lerp_(averages, _floating_tensors(pl_module), 1 - self._decay)
            self._latest_update_step = trainer.global_step


def _floating_tensors(module: nn.Module) -> list[Tensor]:
    tensors = *module.parameters(), *module.buffers()
    return [values for values in tensors if values.is_floating_point() or values.is_complex()]
