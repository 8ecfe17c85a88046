"""Closing the gap between how a network with dropout or batch norm trains and how it predicts."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.dropout import _DropoutNd

from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.problem import Problem
from dcrm.models._operator import Operator

# The share of the settling steps over which training mode fades out.
_FADE = 0.4
_DRAWS = 8


def progress(step: int, steps: float, share: float) -> float:
    """From 0, until the last `share` of the steps begins, to 1 once the fade is over."""
    if steps < 0 or not step > steps * (1 - share):  # a trainer with no end has -1 steps
        return 0.0
    return min(1.0, (step / steps - (1 - share)) / (_FADE * share))


@contextmanager
def settled(network: nn.Module, share: float) -> Iterator[None]:
    """The network as it is by that `share` of the way from training mode to evaluation mode.

    Dropout fades to none. Batch norm's running statistics are frozen, and its output moves from
    what the batch's own statistics give to what those give.
    """
    with ExitStack() as undo:
        if 0 < share < 1:  # compiled code would ignore the hooks, and recompile for each rate
            undo.enter_context(torch.compiler.set_stance("force_eager"))
        for layer in network.modules() if share else ():
            if not layer.training:
                continue
            normalises = isinstance(layer, _BatchNorm) and layer.track_running_stats
            if share == 1 or normalises:
                undo.callback(setattr, layer, "training", True)
                layer.training = False
            if share < 1 and normalises:
                undo.enter_context(layer.register_forward_hook(partial(_blended, share)))
            if share < 1 and isinstance(layer, _DropoutNd):
                undo.callback(setattr, layer, "p", layer.p)
                layer.p *= 1 - share
        yield


def _blended(share: float, layer: _BatchNorm, inputs: tuple[Tensor], frozen: Tensor) -> Tensor:
    normalised = functional.batch_norm(
        inputs[0], None, None, layer.weight, layer.bias, True, 0, layer.eps
    )
    return normalised.lerp(frozen, share)


@torch.no_grad()
@torch.compiler.set_stance("force_eager")
def gap_between_modes(operator: Operator, batches: Sequence[Problem], share: float) -> float:
    """How far predictions lie from training's mean output, over that output's spread.

    `share` is how far training had settled. The operator itself is left as it is.
    """
    systems = [discretise(operator.physics, batch) for batch in batches]
    twin, gaps = copy.deepcopy(operator), []
    saved = [twin.eval()(system) for system in systems]
    with settled(twin.train(), share):
        for system, u in zip(systems, saved, strict=True):
            if torch.equal(first := twin(system), u):
                return 0.0
            mean = torch.stack([first, *(twin(system) for _ in range(_DRAWS - 1))]).mean(0)
            active = system.problem.active.expand_as(u)
            gaps.append((u - mean)[active].square().mean().sqrt() / mean[active].std())
    return float(torch.stack(gaps).mean())
