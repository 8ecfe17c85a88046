"""Laws as a user would write them: copies of the built-in ones, and random convex ones."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

import dcrm

# Each is convex and smooth, in a slope along some direction and the square of the gradient.
_TERMS: list[Callable[[Tensor, Tensor], Tensor]] = [
    lambda slope, square: softplus(slope, beta=3) + softplus(-slope, beta=3),
    lambda slope, square: torch.stack([slope, 1 + 0 * slope]).norm(dim=0),
    lambda slope, square: (slope.relu() ** 3 + (-slope).relu() ** 3) / 6,
    lambda slope, square: (1 + square).sqrt(),
    lambda slope, square: (1 + square) ** 1.3,
    lambda slope, square: slope * slope.atan() - (slope * slope).log1p() / 2,
]


def random_density(seed: int, grad: Tensor) -> Tensor:
    """For a unit coefficient, from (axes, *points). Two of the terms, beside a quadratic one."""
    rng, square = np.random.default_rng(seed), (grad * grad).sum(0)
    total = square / 2
    for index in np.sort(rng.choice(len(_TERMS), 2, replace=False)):
        weight, scale = rng.uniform(0.1, 1), 10 ** rng.uniform(0, 1.5)
        total = total + weight * _TERMS[index](scale * grad.sum(0), scale**2 * square) / scale**2
    return total


def random_law(seed: int) -> dcrm.Physics:
    class Random(dcrm.Physics):
        shift_invariant = True

        def density(self, u: Tensor, grad: Tensor, fields: dict) -> Tensor:
            stored = fields["coefficient"][0] * random_density(seed, grad[0])
            return stored - fields["source"][0] * u[0]

    return Random()


def copy_of(physics: dcrm.Physics) -> dcrm.Physics:
    """Its density, in a class of which dcrm knows nothing."""
    kind = type(physics)
    members = {"density": lambda *given: kind.density(*given)}
    return type("Own", (kind,), members | {"shift_invariant": kind.shift_invariant})(
        **vars(physics)
    )
