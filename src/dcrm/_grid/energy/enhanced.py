"""Cells with incompatible modes, in torch."""

from collections.abc import Callable
from itertools import product

import torch
from torch import Tensor

from dcrm._support.constants import cached_constant
from dcrm.physics._elasticity import incompatible


@cached_constant(maxsize=8)
def _sides_of_points(dim: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return on which side of a cell's centre, -1 or 1, each Gauss point lies: (axes, points)."""
    return torch.tensor([*product((-1, 1), repeat=dim)], dtype=dtype, device=device).T


def with_modes(grad: Tensor, contraction: Tensor | float, shares: Tensor | None) -> Tensor:
    """`grad` is (components, axes, Gauss points, N, *cells), and `shares` (N, points, *cells)."""
    dim, columns = len(grad), []
    for axis, signs in enumerate(_sides_of_points(dim, grad.dtype, grad.device)):
        signs = signs.reshape(-1, *[1] * (1 + dim))
        rises = incompatible((grad * signs).mean(2), axis, contraction)
        if shares is not None:  # a mode's mean is zero over what is inside
            signs = signs - (shares.movedim(1, 0) * signs).sum(0) / shares.sum(1)
        columns.append(torch.stack(torch.broadcast_tensors(*(signs * rise for rise in rises))))
    return grad + torch.stack(columns, 1)


def matrices(second: Tensor, shapes: Tensor, enhance: Callable[[Tensor], Tensor]) -> Tensor:
    """Each cell's, as `elements.assemble` takes them, from the density's second derivatives."""
    dim, units = len(second), []
    identity = torch.eye(dim, dtype=shapes.dtype, device=shapes.device)
    for corner, unit in product(shapes.unbind(2), identity):
        plain = (unit[:, None, None] * corner)[..., *[None] * (1 + dim)]
        slopes = enhance(plain[:, 1:])
        units.append(torch.cat([plain[:, :1].expand_as(slopes[:, :1]), slopes], 1))
    basis = torch.stack(units)
    stresses = torch.einsum("ckdlq...,Bdlq...->Bckq...", second, basis)
    whole = torch.einsum("Ackq...,Bckq...->AB...", basis, stresses)
    return whole.unflatten(1, (-1, dim)).unflatten(0, (-1, dim)).movedim((1, 3), (3, 4))
