"""One progress bar for the whole run. Lightning's starts again with each pass over the samples."""

from typing import Any

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm

from dcrm._support.progress import is_watched


class RunProgressBar(ProgressBar):
    """It shows the last loss that was logged, so it never waits for the device.

    Args:
        knows_total: Whether the run will take all of `max_steps`.
    """

    def __init__(self, *, knows_total: bool = True) -> None:
        super().__init__()
        self._knows_total, self._is_enabled = knows_total, True
        self._bar: tqdm[Any] | None = None
        self._error = ""

    def disable(self) -> None:
        self._is_enabled = False

    def enable(self) -> None:
        self._is_enabled = True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar = tqdm(
            desc="training",
            total=trainer.max_steps if self._knows_total else None,
            initial=trainer.global_step,
            unit="step",
            dynamic_ncols=True,
            mininterval=0.2 if is_watched() else 60,
            miniters=1,
            disable=not self._is_enabled,
        )

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if (error := trainer.callback_metrics.get("val/rel_l2")) is not None:
            self._error = f", validation error {error:.3%}"

    def on_train_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        if self._bar is not None:
            if (loss := trainer.progress_bar_metrics.get("train/loss")) is not None:
                self._bar.set_postfix_str(f"loss {loss:.4g}{self._error}", refresh=False)
            self._bar.update(trainer.global_step - self._bar.n)

    def on_train_end(self, *args: Any, **kwargs: Any) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    on_exception = on_train_end
