"""Cells with incompatible modes, in torch. `dcrm._compiler.incompatible` defines the modes."""

from collections.abc import Callable
from functools import reduce
from itertools import product

import torch
from torch import Tensor

from dcrm._compiler.incompatible import relaxation
from dcrm._support.constants import cached_constant
from dcrm.physics._devices import to_device


@cached_constant(maxsize=8)
def _sides_of_points(dim: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return on which side of a cell's centre, -1 or 1, each Gauss point lies: (axes, points)."""
    return torch.tensor([*product((-1, 1), repeat=dim)], dtype=dtype, device=device).T


def with_modes(
    grad: Tensor, contraction: Tensor | float, shares: Tensor | None, shifts: Tensor | None = None
) -> Tensor:
    """Return the displacement gradient at the Gauss points, with the incompatible modes added.

    Args:
        grad: The plain cells' gradient, (components, axes, points, N, *cells).
        contraction: lambda / (lambda + 2 mu), as a number or by cell.
        shares: The weights of cut cells' points, (N, points, *cells).
        shifts: How far those points are moved, (N, 2 * axes, *cells).
    """
    dim = len(grad)
    if isinstance(contraction, Tensor):  # Poisson's ratio may be on any device
        contraction = to_device(contraction, grad.device)
    sides = _sides_of_points(dim, grad.dtype, grad.device)[(..., *[None] * (1 + dim))]
    places, covariance = sides / 3**0.5, None
    if shifts is not None:
        low, high = shifts.movedim(1, 0).unflatten(0, (dim, 2, 1)).unbind(1)
        places = places + torch.where(sides > 0, high, low)
    if shares is not None:
        weights = shares.movedim(1, 0).to(grad.dtype)
        weights = weights / weights.sum(0)
        places = places - (weights * places).sum(1, keepdim=True)
        covariance = [[(weights * a * b).sum(0) for b in places] for a in places]

    # The points form a tensor grid, so the polynomial's coefficients follow axis by axis.
    coefficients: dict[tuple[int, ...], Tensor] = {(): grad.unflatten(2, (2,) * dim)}
    for axis, (low, high) in enumerate(zip(places[:, 0], places[:, -1], strict=True)):
        for axes, values in list(coefficients.items()):
            at_low, at_high = values.unbind(2)
            slope = (at_high - at_low) / (high - low)
            coefficients |= {axes: at_low - low * slope, (*axes, axis): slope}

    added = relaxation(lambda c, k, axes: coefficients[axes][c, k], dim, contraction, covariance)
    entries = {(c, k): grad[c, k] for c, k in product(range(dim), repeat=2)}
    for (c, k, axes), coefficient in added.items():
        entries[c, k] = entries[c, k] + reduce(torch.mul, (places[a] for a in axes), coefficient)
    return torch.stack(torch.broadcast_tensors(*entries.values())).unflatten(0, (dim, dim))


def matrices(second: Tensor, shapes: Tensor, enhance: Callable[[Tensor], Tensor]) -> Tensor:
    """Return each cell's stiffness matrix, as `elements.assemble` takes them.

    `second` holds the density's second derivatives. `shapes` is [slot, point, corner], and may have
    further axes for the samples and the cells. `enhance` adds the modes to a gradient.
    """
    dim, units = len(second), []
    shapes = shapes if shapes.ndim > 3 else shapes[(..., *[None] * (1 + dim))]
    identity = torch.eye(dim, dtype=shapes.dtype, device=shapes.device)
    for corner, unit in product(shapes.unbind(2), identity):
        plain = unit.reshape(dim, *[1] * corner.ndim) * corner
        slopes = enhance(plain[:, 1:])
        units.append(torch.cat([plain[:, :1].expand_as(slopes[:, :1]), slopes], 1))
    basis = torch.stack(units)
    stresses = torch.einsum("ckdlq...,Bdlq...->Bckq...", second, basis)
    whole = torch.einsum("Ackq...,Bckq...->AB...", basis, stresses)
    return whole.unflatten(1, (-1, dim)).unflatten(0, (-1, dim)).movedim((1, 3), (3, 4))
