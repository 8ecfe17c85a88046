"""Closing the gap between how a network with dropout or batch norm trains and how it predicts.

Settling has two stages. In the fade, dropout falls to none, and batch norm moves from each batch's
own statistics to its frozen running ones. After that, the network trains in evaluation mode.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

import torch
from lightning.pytorch.utilities import rank_zero_only
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.modules.batchnorm import _BatchNorm

from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.problem import Problem
from dcrm._support.errors import warn
from dcrm.models._operator import Operator

# The share of the settling steps that the fade takes.
_FADE = 0.4
# The number of training-mode outputs whose mean is compared with the prediction.
_DRAWS = 8
_LARGE_GAP = 0.02
_CHANNEL_DROPOUTS = (nn.Dropout1d, nn.Dropout2d, nn.Dropout3d)


def faded_share(progress: float, settle: float) -> float:
    """Return how far the fade has got, from 0 to 1, when the last `settle` of the steps settle."""
    if progress <= 1 - settle:
        return 0.0
    return min(1.0, (progress - (1 - settle)) / (_FADE * settle))


@contextmanager
def settled(network: nn.Module, share: float, share_tensor: Tensor | None = None) -> Iterator[None]:
    """Put the network that `share` of the way from training mode to evaluation mode.

    `share_tensor` is the same share as a tensor, which a CUDA graph reads anew at each replay.
    """
    is_fading = 0 < share < 1
    with ExitStack() as undo:
        if is_fading:  # compiled code would ignore the hooks
            undo.enter_context(torch.compiler.set_stance("force_eager"))
        for layer in network.modules() if share else ():
            hook = _fading_hook(layer) if is_fading else None
            if layer.training and (hook or not is_fading):
                undo.callback(setattr, layer, "training", True)
                layer.training = False
                if hook:
                    faded = partial(
                        hook, torch.tensor(share) if share_tensor is None else share_tensor
                    )
                    undo.enter_context(layer.register_forward_hook(faded))
        yield


def _fading_hook(layer: nn.Module) -> Callable[..., Tensor] | None:
    """Return the hook that adds part of a layer's training behaviour to its evaluation output."""
    if isinstance(layer, _BatchNorm) and layer.track_running_stats:
        return _fading_batch_norm
    return _fading_dropout if isinstance(layer, (nn.Dropout, *_CHANNEL_DROPOUTS)) else None


def _fading_batch_norm(
    share: Tensor, layer: _BatchNorm, inputs: tuple[Tensor], frozen: Tensor
) -> Tensor:
    normalised = functional.batch_norm(
        inputs[0], None, None, layer.weight, layer.bias, True, 0, layer.eps
    )
    return normalised.lerp(frozen, share.to(frozen.dtype))


def _fading_dropout(share: Tensor, layer: nn.Dropout, inputs: tuple[Tensor], x: Tensor) -> Tensor:
    kept = 1 - layer.p * (1 - share)
    shape = (*x.shape[:2], *[1] * (x.ndim - 2)) if isinstance(layer, _CHANNEL_DROPOUTS) else x.shape
    mask = torch.rand(shape, device=x.device) < kept
    return x * (mask / kept).to(x.dtype)


@torch.no_grad()
@torch.compiler.set_stance("force_eager")
def gap_between_modes(operator: Operator, batches: Sequence[Problem], share: float) -> float:
    """Return how far predictions lie from training's mean output, over that output's spread.

    `share` is how far training had faded. The operator is left as it is. Every process must call
    this, as a `SyncBatchNorm` in training mode waits for all of them.
    """
    systems = [discretise(operator.physics, batch) for batch in batches]
    twin, gaps = copy.deepcopy(operator), []
    predictions = [twin.eval()(system) for system in systems]
    with settled(twin.train(), share):
        for system, u in zip(systems, predictions, strict=True):
            if torch.equal(first := twin(system), u):
                return 0.0
            mean = torch.stack([first, *(twin(system) for _ in range(_DRAWS - 1))]).mean(0)
            active = system.problem.active.expand_as(u)
            gaps.append((u - mean)[active].square().mean().sqrt() / mean[active].std())
    return float(torch.stack(gaps).mean())


def warn_if_unsettled(
    operator: Operator, batches: Sequence[Problem], share: float, settle: float
) -> None:
    """Warn if dropout or batch norm makes the predictions differ from what was trained."""
    gap = gap_between_modes(operator, batches, share)
    if gap > _LARGE_GAP:
        fix = "Train with schedule.settle=0.5 (in Python, settle=0.5), or without those layers."
        rank_zero_only(warn)(
            f"The network's predictions differ by {gap:.0%} from its output in training, as "
            "dropout or batch norm acts differently in the two modes. "
            + ("Train to the last step, by which they settle." if settle else fix)
        )
