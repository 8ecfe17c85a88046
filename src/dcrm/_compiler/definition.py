"""A density as torch runs it, which is its definition; and the refusal of one that is none."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dcrm._compiler.eigenvalues import SmoothEigenvalues
from dcrm._support.errors import InputError
from dcrm.physics import Physics
from dcrm.physics._base import history_of, marked, on_device_of

#: Values at some points, which are the last axis: u's by [component, value or derivative], and
#: each field's by [component].
Points = tuple[np.ndarray, dict[str, np.ndarray]]
Fields = Mapping[str, Tensor]
#: What a density takes: u, its gradient and the fields.
Arguments = tuple[Tensor, Tensor, Fields]
#: So many points fill the shape of a small grid's in 2-D and in 3-D.
POINT_COUNT = 96
_SHAPES = {2: (4, 2, 3, 4), 3: (8, 1, 2, 3, 2)}


def term_of(physics: Physics, u: Tensor, grad: Tensor, fields: Fields, name: str) -> Tensor:
    """Return the value at each point of the method `name`: the density, or a reduced term."""
    eigenvalues = SmoothEigenvalues()
    with eigenvalues if torch.is_grad_enabled() else nullcontext(), on_device_of(u, physics):
        density = getattr(physics, name)(u, grad, fields)
    if (shape := tuple(getattr(density, "shape", ()))) not in (u.shape[1:], (1, *u.shape[1:])):
        raise InputError(
            f"{type(physics).__name__}.{name} returned shape {shape}, not that of u[0], "
            f"{tuple(u.shape[1:])}. Sum over components and directions, as in "
            "(grad**2).sum((0, 1))."
        )
    return eigenvalues.completed(density.reshape(u.shape[1:]))


def density_of(
    physics: Physics, u: Tensor, grad: Tensor, fields: Fields, centre: Arguments | None = None
) -> Tensor:
    """With its reduced terms, which take the values at the cell's `centre` if those are given."""
    density = term_of(physics, u, grad, fields, "density")
    for name in marked(physics, "reduced"):
        density = density + term_of(physics, *centre or (u, grad, fields), name)
    return density


def in_space(u: Tensor, grad: Tensor, across: Tensor, fields: Fields) -> Arguments:
    """A plane solid's arguments for three axes, with this strain along the third."""

    def padded(values: Tensor, axes: int = 1) -> Tensor:
        return functional.pad(values, (0, 0) * (values.ndim - axes) + (0, 1) * axes)

    whole = padded(grad, 2)
    whole[2, 2] = across
    vectors = {name: padded(values) for name, values in fields.items() if len(values) == 2}
    return padded(u), whole, {**fields, **vectors}


def next_state(physics: Physics, u: Tensor, grad: Tensor, fields: Fields) -> Tensor:
    """[component, *points]: the history fields after the update, one after another."""
    law, history, found = type(physics).__name__, history_of(physics), dict[str, Tensor]()
    for name in marked(physics, "update"):
        with on_device_of(u, physics):
            given = getattr(physics, name)(u, grad, fields)
        if not isinstance(given, Mapping):
            raise InputError(f"{law}.{name} must return a dict of the history fields, by name.")
        found |= given
    if found.keys() != history.keys():
        raise InputError(
            f"{law} has the history fields {[*history]}, and its methods marked @dcrm.update "
            f"return {[*found]}. Declare each as dcrm.Field(history=True), and return each."
        )
    rows = []
    for name, field in history.items():
        shape, wanted = tuple(getattr(found[name], "shape", ())), (field.components, *u.shape[1:])
        if shape != wanted and (1, *shape) != wanted:
            raise InputError(
                f"{law}'s update returned {name} with shape {shape}, not that of fields[{name!r}], "
                f"{wanted}. Its first axis is for its components, and the rest are as in u[0]."
            )
        rows.append(found[name].reshape(wanted).double())
    return torch.cat(rows)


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
def check_pointwise(
    physics: Physics, points: Points, others: Points, function: Callable[..., Tensor] = density_of
) -> None:
    """Its value at some of the `points` must not change with their place or their company."""
    dim = points[0].shape[1] - 1
    shape, kept = (2**dim, 1, *[2] * dim), np.arange(1, 4**dim, 3)

    def mixed(values: np.ndarray, company: np.ndarray) -> np.ndarray:
        company = company[..., : 4**dim].copy()
        company[..., kept] = values[..., -kept - 1]
        return company

    fields = {name: mixed(values, others[1][name]) for name, values in points[1].items()}
    sets = as_tensors(points), as_tensors((mixed(points[0], others[0]), fields), shape)
    one, other = (
        function(physics, u[:, 0], u[:, 1:], f).flatten(-2 - dim).numpy().T for u, f in sets
    )
    # Loose enough for a step in float32, whose rounding may depend on a value's place.
    floor = 1e-9 * np.abs(one[np.isfinite(one)]).max(initial=0)
    if not np.allclose(one[-kept - 1], other[kept], 1e-5, floor, equal_nan=True):
        name = type(physics).__name__ + (".density" if function is density_of else "'s update")
        raise InputError(
            f"{name} is not pointwise: its value at one point changes with the others, or with "
            "their order. Sum or average over components and directions alone, as in "
            "(grad**2).sum((0, 1)), and give a position as an input field."
        )
