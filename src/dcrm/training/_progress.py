"""One progress bar for the whole run. Lightning's would start anew after each evaluation."""

from typing import Any

from lightning import Callback, LightningModule, Trainer
from tqdm import tqdm

from dcrm._support.progress import is_watched


class Progress(Callback):
    def __init__(self, bounded: bool = True) -> None:
        self._bounded = bounded
        self._bar: tqdm[Any] | None = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            self._bar = tqdm(
                desc="training",
                total=trainer.max_steps if self._bounded else None,
                initial=trainer.global_step,
                unit="step",
                dynamic_ncols=True,
                mininterval=0.2 if is_watched() else 60,
                miniters=1,
            )

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, *args: Any, **kwargs: Any
    ) -> None:
        if self._bar is not None and "train/loss" in (metrics := trainer.callback_metrics):
            text = f"loss {metrics['train/loss']:.4g}"
            if "val/rel_l2" in metrics:
                text += f", validation error {metrics['val/rel_l2']:.3%}"
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(trainer.global_step - self._bar.n)

    def on_train_end(self, *args: Any, **kwargs: Any) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    on_exception = on_train_end
