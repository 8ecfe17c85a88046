"""Refusing, before training, those of Lightning's callbacks that would not do what they say."""

from lightning import Callback
from lightning.pytorch.callbacks import (
    EarlyStopping,
    EMAWeightAveraging,
    GradientAccumulationScheduler,
    StochasticWeightAveraging,
    WeightAveraging,
)

from dcrm._support.errors import InputError, suggestion
from dcrm._support.targets import is_ours

AVERAGES = (StochasticWeightAveraging, WeightAveraging)


def check_monitors(callbacks: list[Callback], curves: list[str]) -> None:
    """Refuse early stopping on a metric that is neither a loss nor one of the error `curves`."""
    if not all(is_ours(c) or type(c).__module__.startswith("lightning.") for c in callbacks):
        return  # a callback of the user's own may log any metric
    logged = ["val/objective", "train/loss", *curves]
    for callback in callbacks:
        if isinstance(callback, EarlyStopping) and callback.monitor not in logged:
            raise InputError(
                f"Early stopping monitors {callback.monitor!r}, which is not logged."
                f"{suggestion(callback.monitor, logged)} Choose from {', '.join(logged)}."
            )


def check_against_length(callbacks: list[Callback], steps: int, epochs: int) -> None:
    """Refuse a callback that would change the run's length, or would average nothing in it."""
    if len([callback for callback in callbacks if isinstance(callback, AVERAGES)]) > 1:
        raise InputError("Only one average of the weights can be saved. Choose ema or swa.")
    for callback in callbacks:
        if isinstance(callback, GradientAccumulationScheduler):
            raise InputError(
                "GradientAccumulationScheduler would change the number of steps in the run. Use a "
                "fixed +trainer.accumulate_grad_batches."
            )
        if isinstance(callback, StochasticWeightAveraging):
            _check_swa(callback._swa_epoch_start, epochs)
        if isinstance(callback, EMAWeightAveraging):
            first_step = callback.update_starting_at_step or 0
            if first_step >= steps and callback.update_starting_at_epoch is None:
                raise InputError(
                    f"The moving average would start at step {first_step:,}, and the run has "
                    f"{steps:,}. Lower update_starting_at_step."
                )


def _check_swa(start: float, epochs: int) -> None:
    """SWA averages the weights at the start of each epoch, from a number or a share of them."""
    is_share = isinstance(start, float)
    first_epoch = int(epochs * start) if is_share else start
    if first_epoch > epochs:
        raise InputError(f"SWA would start in epoch {start}, and the run has {epochs}. Lower that.")
    if first_epoch < 2 and (is_share or epochs == 1):
        raise InputError(
            f"The run has only {epochs} epoch(s), so SWA would average the untrained weights. "
            "Train for more steps, raise swa_epoch_start, or use callbacks=ema."
        )
