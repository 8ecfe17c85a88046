"""PyTorch's capturable optimisers, with a step in two halves as dcrm's own have."""

from typing import Any

import torch
from torch.optim import Optimizer

from dcrm.optim._base import PackedOptimizer
from dcrm.training._optimizers import weights_of


class CapturableOptimizer:
    """Gives an optimiser its learning rate as a tensor, which a graph reads at each replay.

    Between steps the parameter groups keep their plain numbers and options. Schedulers and loggers
    therefore work as usual, and a checkpoint can be resumed on a CPU.
    """

    def __init__(self, optimizer: Optimizer) -> None:
        self._optimizer = optimizer
        device = weights_of(optimizer)[0].device
        self._options = [_options_for_capture(group, device) for group in optimizer.param_groups]
        for state in optimizer.state.values():
            state["step"] = state["step"].to(device, torch.float32)

    def prepare(self) -> None:
        for group, options in zip(self._optimizer.param_groups, self._options, strict=False):
            options["lr"].fill_(group["lr"])

    def update(self) -> None:
        pairs = list(zip(self._optimizer.param_groups, self._options, strict=False))
        usual = [{name: group[name] for name in options} for group, options in pairs]
        for group, options in pairs:
            group.update(options)
        try:
            self._optimizer.step()
        finally:
            for (group, _), saved in zip(pairs, usual, strict=True):
                group.update(saved)


def _options_for_capture(group: dict[str, Any], device: torch.device) -> dict[str, Any]:
    options = {"lr": torch.zeros((), dtype=torch.float32, device=device), "capturable": True}
    is_undecided = group.get("fused", False) is None and group["foreach"] is None
    if is_undecided and not any(weight.is_complex() for weight in group["params"]):
        options["fused"] = True  # one pass over the weights, in place of a dozen
    return options


def as_capturable(optimizer: Optimizer) -> PackedOptimizer | CapturableOptimizer:
    """Return an object with `prepare`, for the host's work, and `update`, for a graph to hold."""
    return optimizer if isinstance(optimizer, PackedOptimizer) else CapturableOptimizer(optimizer)
