"""Deciding before training whether the step may be captured."""

from typing import Any, Literal

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.strategies import ParallelStrategy
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch.optim import Optimizer

from dcrm._support.errors import InputError
from dcrm._support.targets import is_ours
from dcrm.methods import Method
from dcrm.models import Custom
from dcrm.models._operator import Operator
from dcrm.training._capture.backends import BACKENDS
from dcrm.training._optimizers import gradient_scaler, is_capturable

Capture = Literal["auto"] | bool
# The hooks that Lightning calls in the middle of a step, where a replay cannot call them.
_CALLBACK_HOOKS = (
    "on_before_zero_grad",
    "on_before_backward",
    "on_after_backward",
    "on_before_optimizer_step",
)
_MODULE_HOOKS = (
    "training_step",
    "backward",
    "optimizer_step",
    "optimizer_zero_grad",
    "configure_gradient_clipping",
)


def check_capture(capture: Capture, trainer: Trainer, module: Any, optimizer: Optimizer) -> None:
    """Refuse `capture=True` where a captured step would be wrong."""
    if capture is True and (reason := _obstacle(trainer, module, optimizer)):
        raise InputError(f"capture=true cannot be met, as {reason}. Use capture=auto.")


def should_capture(capture: Capture, trainer: Trainer, module: Any, optimizer: Optimizer) -> bool:
    """Return whether to capture a `SurrogateModule`'s step. If "auto" may not on CUDA, say why."""
    if capture != "auto" or trainer.strategy.root_device.type not in BACKENDS:
        return capture is True
    reason = _obstacle(trainer, module, optimizer)
    reason = reason or _own_code(module.operator, module.method)
    if reason and trainer.is_global_zero:
        say_eager(reason)
    return not reason


def say_eager(reason: str) -> None:
    print(f"The step runs eagerly, not as a CUDA graph, as {reason}.", flush=True)


def _obstacle(trainer: Trainer, module: LightningModule, optimizer: Optimizer) -> str | None:
    """Return why a captured step would be wrong under this trainer, or None."""
    device = trainer.strategy.root_device
    if device.type not in BACKENDS:
        return f"only CUDA has graphs, and this run is on {device.type}"
    if isinstance(trainer.strategy, ParallelStrategy):
        return "DistributedDataParallel exchanges the gradients within each step"
    if trainer.accumulate_grad_batches > 1:
        return "gradients are accumulated over several batches"
    if gradient_scaler(trainer) is not None:
        return "16-mixed decides on the host whether to take each step (bf16-mixed does not)"
    if not is_capturable(optimizer):
        return f"the optimiser {type(optimizer).__name__} is not capturable"
    if trainer._detect_anomaly:
        return "detect_anomaly reads every gradient on the host"
    return _hook_within_step(trainer, module)


def _hook_within_step(trainer: Trainer, module: LightningModule) -> str | None:
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        for hook in _CALLBACK_HOOKS:
            if is_overridden(hook, callback, Callback):
                return f"{type(callback).__name__}.{hook} must run within each step"
    for hook in (*_CALLBACK_HOOKS, *_MODULE_HOOKS):
        defined_in = getattr(module, hook).__module__
        if is_overridden(hook, module, LightningModule) and not defined_in.startswith("dcrm."):
            return f"{type(module).__name__}.{hook} must run within each step"
    return None


def _own_code(operator: Operator, method: Method) -> str | None:
    """Return a reason if the step runs a user's code, which may change course after any call."""
    network = operator.network.module if isinstance(operator.network, Custom) else operator.network
    names = [
        type(part).__name__ for part in (network, operator.physics, method) if not is_ours(part)
    ]
    if any(layer._forward_hooks or layer._forward_pre_hooks for layer in operator.modules()):
        names.append("forward hooks")
    if not names:
        return None
    return (
        f"a graph would freeze any Python state in your {' and '.join(names)}. If every call does "
        "the same, pass capture=true"
    )
