"""SOAP, the optimiser of `experiment=gpu`."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from dcrm.optim._base import EPSILON, MAX_NORM, Group, Pack, PackedOptimizer, check_fractions
from dcrm.optim._packing import Bucket, Packing

# The eigenvectors of a longer axis cost more than they gain.
_LONGEST_AXIS = 1024
# The first eigenvectors are found after this many steps. Until then SOAP is Adam.
_FIRST_REFRESH = 3


class SOAP(PackedOptimizer):
    """SOAP (Vyas et al., 2024): Adam in the eigenbases of Shampoo's preconditioner.

    A convolution kernel is rotated along its outputs, its taps and its inputs, and a matrix along
    its rows and columns. Other weights take plain Adam steps, as do complex ones and those with an
    axis longer than 1,024. It gains on Muon when batches are large.

    Args:
        params: The weights, or groups of them.
        lr: The learning rate.
        betas: The decay rates of the gradient's average, and of its squares and covariances.
        refresh_every: The number of steps between two eigendecompositions.
        max_norm: The whole gradient is scaled down to this norm first. None leaves it as it is.

    Examples:
        >>> optimizer = dcrm.optim.SOAP(torch.nn.Conv2d(4, 4, 3).parameters(), lr=2e-3)
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float = 2e-3,
        betas: Sequence[float] = (0.98, 0.96),
        refresh_every: int = 20,
        max_norm: float | None = MAX_NORM,
    ) -> None:
        first, second = betas
        check_fractions(**{"betas[0]": first, "betas[1]": second})
        if not isinstance(refresh_every, int) or refresh_every < 1:
            raise ValueError(f"refresh_every must be a whole number from 1, not {refresh_every}")
        options = {"betas": (first, second), "refresh_every": refresh_every, "max_norm": max_norm}
        super().__init__(params, {"lr": lr} | options)

    def _new_pack(self, weights: list[Tensor]) -> Pack:
        return _SoapPack(Packing(weights, _as_block), self.state)

    def _decays(self, group: Group) -> tuple[float, float]:
        return group["betas"]


def _as_block(weight: Tensor) -> Tensor | None:
    """Return a kernel or a matrix as (outputs, taps, inputs)."""
    if weight.ndim < 2:
        return None
    block = weight.reshape(*weight.shape[:2], -1).mT
    return block if max(block.shape) <= _LONGEST_AXIS else None


class _SoapPack(Pack):
    def __init__(self, packing: Packing, state: dict[Tensor, Any]) -> None:
        super().__init__(packing, state)
        self._preconditioners = [_Preconditioner(bucket, self) for bucket in packing.buckets]

    def prepare(self, group: Group) -> None:
        since_first = group["step"] - 1 - _FIRST_REFRESH
        if since_first >= 0 and since_first % group["refresh_every"] == 0:
            for preconditioner in self._preconditioners:
                preconditioner.refresh()

    def find_block_directions(self, group: Group) -> None:
        for bucket, preconditioner in zip(self.packing.buckets, self._preconditioners, strict=True):
            preconditioner.observe(bucket.batch(self.gradient), group["betas"][1])
            direction = preconditioner.apply(bucket.batch(self.mean))
            bucket.write(direction * self.correction, self.direction)


class _Preconditioner:
    """One bucket's gradient covariances, their eigenvectors, and Adam's variance in that basis."""

    def __init__(self, bucket: Bucket, pack: Pack) -> None:
        count, *lengths = bucket.gather.shape
        self.variance = pack.mean.new_zeros(count, *lengths)
        self.covariances = [pack.mean.new_zeros(count, n, n) for n in lengths]
        self.bases = [torch.zeros_like(covariance) for covariance in self.covariances]
        #: For each axis, (weights, length): 1 on a block's own rows, and 0 on its padding.
        self._used = [pack.mean.new_zeros(count, n) for n in lengths]
        for k, (weight, shape) in enumerate(zip(bucket.weights, bucket.shapes, strict=True)):
            pack.keep_in_state(weight, "variance", self.variance[k][tuple(map(slice, shape))])
            for axis, n in enumerate(shape):
                self._used[axis][k, :n] = 1
                self.bases[axis][k].diagonal()[:n] = 1
                pack.keep_in_state(weight, f"basis_{axis}", self.bases[axis][k, :n, :n])
                pack.keep_in_state(weight, f"covariance_{axis}", self.covariances[axis][k, :n, :n])

    def observe(self, gradient: Tensor, decay: float) -> None:
        """Add a gradient to the running covariances and variance."""
        for axis, covariance in enumerate(self.covariances, 1):
            rows = gradient.movedim(axis, 1).flatten(2)
            covariance.baddbmm_(rows, rows.mT, beta=decay, alpha=1 - decay)
        self.variance.lerp_(_transformed(gradient, self.bases).square(), 1 - decay)

    def apply(self, mean: Tensor) -> Tensor:
        """Return the averaged gradient, divided in the eigenbases by its root mean square."""
        scaled = _transformed(mean, self.bases) / self.variance.sqrt().add_(EPSILON)
        return _transformed(scaled, [basis.mT for basis in self.bases])

    def refresh(self) -> None:
        """Find the eigenvectors again, and carry the variance over to them."""
        bases = list(map(_eigenvectors, self.covariances, self._used))
        overlaps = [(old.mT @ new).square() for old, new in zip(self.bases, bases, strict=True)]
        self.variance.copy_(_transformed(self.variance, overlaps))
        torch._foreach_copy_(self.bases, bases)


def _transformed(blocks: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Return (weights, a, b, c) blocks with each of the last three axes times its matrix."""
    for matrix in matrices:  # a product takes the first of the axes, and leaves it last
        blocks = (blocks.flatten(2).mT @ matrix).view(len(blocks), *blocks.shape[2:], -1)
    return blocks


def _eigenvectors(covariances: Tensor, used: Tensor) -> Tensor:
    """Return each padded matrix's eigenvectors as columns, by falling eigenvalue.

    The padding is given the eigenvalue -1, so that its vectors come last and mix with no others.
    """
    matrices = (covariances.cpu() if covariances.is_mps else covariances).double().nan_to_num(0, 0)
    matrices = matrices / (torch.linalg.matrix_norm(matrices, keepdim=True) + 1e-300)
    matrices = matrices + torch.diag_embed(used.to(matrices.device) - 1)
    vectors = torch.linalg.eigh(matrices).eigenvectors.flip(-1).to(used.dtype).to(used.device)
    return vectors * used[:, :, None] * used[:, None]
