"""Muon, the compact UNet's optimiser."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from dcrm.optim._base import MAX_NORM, Group, Pack, PackedOptimizer, check_fractions
from dcrm.optim._packing import Packing

_SQUARE_DECAY = 0.99
# The root mean square of a typical Adam step, over the learning rate.
_ADAM_STEP = 0.2


class Muon(PackedOptimizer):
    """Keller Jordan's Muon for convolution kernels, and Adam for all other weights.

    A kernel's momentum is orthogonalised, then scaled to the size of an Adam step, so that one
    learning rate serves both. `torch.optim.Muon` takes only matrices, and works in bfloat16.

    Args:
        params: The weights, or groups of them.
        lr: The learning rate.
        momentum: From 0 to below 1.
        max_norm: The whole gradient is scaled down to this norm first. None leaves it as it is.

    Examples:
        >>> optimizer = dcrm.optim.Muon(torch.nn.Conv2d(4, 4, 3).parameters(), lr=2e-3)
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float = 3e-3,
        momentum: float = 0.95,
        max_norm: float | None = MAX_NORM,
    ) -> None:
        check_fractions(momentum=momentum)
        super().__init__(params, {"lr": lr, "momentum": momentum, "max_norm": max_norm})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for group in self.param_groups:
            if "step" not in group:
                self._unstack_state(group)

    def _unstack_state(self, group: Group) -> None:
        """Migrate the state in a checkpoint of version 1 or 2.

        There the first weight of each shape holds the stacked averages of all weights of that
        shape, and the trainer does the clipping.
        """
        stacks = {w: self.state.pop(w) for w in group["params"] if w in self.state}
        step = max((stack.pop("count", 0) for stack in stacks.values()), default=0)
        group |= {"step": step, "max_norm": None}
        for first, stack in stacks.items():
            alike = [w for w in group["params"] if w.shape == first.shape and w.requires_grad]
            for name, averages in stack.items():
                for weight, average in zip(alike, averages, strict=False):
                    self.state[weight][name] = average

    def _new_pack(self, weights: list[Tensor]) -> Pack:
        return _MuonPack(Packing(weights, _as_matrix), self.state)

    def _decays(self, group: Group) -> tuple[float, float]:
        return group["momentum"], _SQUARE_DECAY


def _as_matrix(weight: Tensor) -> Tensor | None:
    """Return a convolution kernel with one row for each output channel, if it has several."""
    return weight.flatten(1) if weight.ndim >= 4 and len(weight) > 2 else None


class _MuonPack(Pack):
    def __init__(self, packing: Packing, state: dict[Tensor, Any]) -> None:
        super().__init__(packing, state)
        self._step_sizes = [
            self.mean.new_tensor([_ADAM_STEP * max(shape) ** 0.5 for shape in bucket.shapes])
            for bucket in packing.buckets
        ]

    def find_block_directions(self, group: Group) -> None:
        nesterov = self.gradient.lerp(self.mean, group["momentum"])
        for bucket, sizes in zip(self.packing.buckets, self._step_sizes, strict=True):
            directions = orthogonalised(bucket.batch(nesterov)).mul_(sizes[:, None, None])
            bucket.write(directions, self.direction)


def orthogonalised(matrices: Tensor) -> Tensor:
    """Return a batch of matrices with each non-zero singular value moved close to 1.

    This is five Newton-Schulz iterations, with Jordan's coefficients. Rows and columns of zeros
    stay zero and change nothing else, so matrices of several shapes can be padded into one batch.
    """
    x = matrices / (torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True) + 1e-30)
    for _ in range(5):
        gram = x @ x.mT
        x = x.baddbmm(gram.baddbmm(gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x
