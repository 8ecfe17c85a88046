"""What lets any of PyTorch's optimisers train any model, and the default schedule of its rate."""

from typing import Any

import torch
from lightning import Trainer
from torch import Tensor
from torch.optim import LBFGS, Optimizer, SparseAdam
from torch.optim.lr_scheduler import LRScheduler

from dcrm._support.errors import InputError
from dcrm.optim._base import PackedOptimizer


def weights_of(optimizer: Optimizer) -> list[Tensor]:
    return [weight for group in optimizer.param_groups for weight in group["params"]]


def gradient_scaler(trainer: Trainer) -> torch.amp.GradScaler | None:
    """Return the scaler of 16-mixed, or None in any other precision."""
    return getattr(trainer.precision_plugin, "scaler", None)


def is_capturable(optimizer: Optimizer) -> bool:
    """Return whether the optimiser can keep its rate and step count on the device."""
    is_known = type(optimizer).__module__.startswith(("torch.optim.", "dcrm.optim."))
    return is_known and (
        isinstance(optimizer, PackedOptimizer) or "capturable" in optimizer.defaults
    )


def match_memory_layout(optimizer: Optimizer) -> None:
    """Give the weights a layout that the optimiser can take, and its state the same one.

    The UNets store their kernels channels-last, but L-BFGS and others need `view(-1)` to work.
    A fused optimiser needs its state laid out as the weights are, which a checkpoint's may not be.
    """
    if isinstance(optimizer, PackedOptimizer):
        return
    for weight in weights_of(optimizer):
        if not is_capturable(optimizer):
            weight.data = weight.data.contiguous()
        state = optimizer.state.get(weight, {})
        for name, values in state.items():
            if weight.ndim > 1 and isinstance(values, Tensor) and values.shape == weight.shape:
                state[name] = torch.empty_like(weight, dtype=values.dtype).copy_(values)


def check_optimizer(optimizer: Optimizer, trainer: Trainer) -> None:
    """Refuse an optimiser that would fail in the first step under this trainer."""
    scales_gradients = gradient_scaler(trainer) is not None
    if scales_gradients and any(weight.is_complex() for weight in weights_of(optimizer)):
        raise InputError(
            "trainer.precision=16-mixed cannot scale the gradients of complex weights, such as an "
            "FNO's. Use bf16-mixed or 32-true."
        )
    if optimizer.defaults.get("fused") and any(w.is_complex() for w in weights_of(optimizer)):
        raise InputError("A fused optimiser takes no complex weights. Leave optimizer.fused out.")
    if isinstance(optimizer, SparseAdam):
        raise InputError("SparseAdam takes only sparse gradients. Use optimizer=adam.")
    if isinstance(optimizer, LBFGS) and scales_gradients:
        raise InputError("L-BFGS cannot use 16-mixed. Use trainer.precision=bf16-mixed or 32-true.")
    if isinstance(optimizer, LBFGS) and trainer.accumulate_grad_batches > 1:
        raise InputError(
            "L-BFGS evaluates one batch many times, so it cannot accumulate gradients. Raise "
            "batch_size in place of trainer.accumulate_grad_batches."
        )
    is_mixed = str(trainer.precision).endswith("mixed")
    unscales = getattr(optimizer, "_step_supports_amp_scaling", False)
    if is_mixed and unscales and trainer.gradient_clip_val:
        raise InputError(
            "Lightning cannot clip a fused optimiser's gradients in mixed precision. Leave out "
            "trainer.gradient_clip_val, and use optimizer=adam with +optimizer.max_norm."
        )


class WarmupThenDecay(LRScheduler):
    """The rate rises linearly over the share `warmup` of the steps, then falls to zero.

    It falls as the share of the steps that are left, to the power `decay`. Only the step is
    restored from a checkpoint, so a run that is resumed with more steps stretches the schedule.
    """

    def __init__(self, optimizer: Optimizer, *, steps: int, warmup: float, decay: float) -> None:
        self._steps, self._warmup, self._decay = steps, warmup, decay
        super().__init__(optimizer)

    def get_lr(self) -> list[Any]:
        step, steps = self.last_epoch, self._steps
        rise = min(1.0, (step + 1) / (self._warmup * steps)) if self._warmup else 1.0
        fall = (max(0, steps - step) / ((1 - self._warmup) * steps)) ** self._decay
        return [rate * min(rise, fall) for rate in self.base_lrs]

    def state_dict(self) -> dict[str, Any]:
        return {"last_epoch": self.last_epoch}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.last_epoch = state_dict["last_epoch"]
        for group, rate in zip(self.optimizer.param_groups, self.get_lr(), strict=True):
            group["lr"] = rate
