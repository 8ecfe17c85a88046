"""A density as torch runs it, which is its definition; and the refusal of one that is none."""

from collections.abc import Mapping
from contextlib import nullcontext

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dcrm._compiler.eigenvalues import SmoothEigenvalues
from dcrm._support.errors import InputError
from dcrm.physics import Physics

#: Values at some points, which are the last axis: u's by [component, value or derivative], and
#: each field's by [component].
Points = tuple[np.ndarray, dict[str, np.ndarray]]
#: So many points fill the shape of a small grid's in 2-D and in 3-D.
POINT_COUNT = 96
_SHAPES = {2: (4, 2, 3, 4), 3: (8, 1, 2, 3, 2)}


def density_of(physics: Physics, u: Tensor, grad: Tensor, fields: Mapping[str, Tensor]) -> Tensor:
    eigenvalues = SmoothEigenvalues()
    with eigenvalues if torch.is_grad_enabled() else nullcontext():
        density = physics.density(u, grad, fields)
    if (shape := tuple(getattr(density, "shape", ()))) not in (u.shape[1:], (1, *u.shape[1:])):
        raise InputError(
            f"{type(physics).__name__}.density returned shape {shape}, not that of u[0], "
            f"{tuple(u.shape[1:])}. Sum over components and directions, as in "
            "(grad**2).sum((0, 1))."
        )
    return eigenvalues.completed(density.reshape(u.shape[1:]))


def in_space(
    physics: Physics, u: Tensor, grad: Tensor, across: Tensor, fields: Mapping[str, Tensor]
) -> Tensor:
    """A plane solid's density when it is given three axes, with this strain along the third."""

    def padded(values: Tensor, axes: int = 1) -> Tensor:
        return functional.pad(values, (0, 0) * (values.ndim - axes) + (0, 1) * axes)

    whole = padded(grad, 2)
    whole[2, 2] = across
    vectors = {name: padded(values) for name, values in fields.items() if len(values) == 2}
    return density_of(physics, padded(u), whole, {**fields, **vectors})


def as_tensors(points: Points, shape: tuple[int, ...] = ()) -> tuple[Tensor, dict[str, Tensor]]:
    u, fields = points
    shape = shape or _SHAPES[u.shape[1] - 1]

    def laid_out(values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=torch.float64).unflatten(-1, shape)

    return laid_out(u), {name: laid_out(values) for name, values in fields.items()}


@torch.inference_mode(False)
@torch.enable_grad()
def by_torch(physics: Physics, points: Points) -> np.ndarray:
    """[term, point]: the density, and its derivative by each of u's values."""
    u, fields = as_tensors(points)
    density = density_of(physics, u.requires_grad_()[:, 0], u[:, 1:], fields)
    (slopes,) = torch.autograd.grad(density.sum() + 0 * u.sum(), u)
    return torch.cat([density.detach()[None], slopes.flatten(0, 1)]).flatten(1).numpy()


@torch.no_grad()
def check_pointwise(physics: Physics, points: Points, others: Points) -> None:
    """The density at some of the `points` must not change with their place or their company."""
    dim = points[0].shape[1] - 1
    shape, kept = (2**dim, 1, *[2] * dim), np.arange(1, 4**dim, 3)

    def mixed(values: np.ndarray, company: np.ndarray) -> np.ndarray:
        company = company[..., : 4**dim].copy()
        company[..., kept] = values[..., -kept - 1]
        return company

    fields = {name: mixed(values, others[1][name]) for name, values in points[1].items()}
    sets = as_tensors(points), as_tensors((mixed(points[0], others[0]), fields), shape)
    one, other = (density_of(physics, u[:, 0], u[:, 1:], f).flatten().numpy() for u, f in sets)
    # Loose enough for a step in float32, whose rounding may depend on a value's place.
    floor = 1e-9 * np.abs(one[np.isfinite(one)]).max(initial=0)
    if not np.allclose(one[-kept - 1], other[kept], 1e-5, floor, equal_nan=True):
        raise InputError(
            f"{type(physics).__name__}.density is not pointwise: its value at one point changes "
            "with the others, or with their order. Sum or average over components and directions "
            "alone, as in (grad**2).sum((0, 1)), and give a position as an input field."
        )
