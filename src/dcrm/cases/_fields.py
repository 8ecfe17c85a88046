"""Problems in which everything varies, to train one model for problems it has never seen."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from pydantic.dataclasses import dataclass
from scipy import ndimage

from dcrm._grid.grid import sides
from dcrm._grid.problem import DIRICHLET, NEUMANN, Problem
from dcrm._support.options import STRICT
from dcrm.cases._base import Case
from dcrm.cases._shapes import Shape, gaussian_field

_SAMPLES_A_GRID = 8


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Fields(Case):
    """Random sources, coefficients, boundary values and boundary types.

    Coefficients are uniform, smooth or two-phase, at a contrast up to `contrast`. An edge is
    Dirichlet, Neumann or free, as a whole or in part, and some samples have a Dirichlet patch
    inside. If `aspect` is above 1, every eight samples have a grid of their own, with up to that
    ratio of sides and between 3/4 and 5/4 of `resolution` nodes along each.

    It takes the options of `Case` too.

    Args:
        contrast: The greatest ratio of a sample's coefficients.
        aspect: The greatest ratio of the domain's sides.

    Examples:
        >>> case = dcrm.cases.Fields(resolution=17, aspect=1)
        >>> case.sample(2, np.random.default_rng(0))["source"].shape
        (2, 17, 17)
    """

    contrast: Annotated[float, Field(ge=1)] = 20.0
    aspect: Annotated[float, Field(ge=1)] = 3.0

    def _drawn_at_once(self, count: int) -> int:
        return min(count, _SAMPLES_A_GRID) if self.aspect > 1 else count

    def _one_grid(self) -> dict[str, Any]:
        return {"aspect": 1.0}

    def _draw(self, count: int, rng: np.random.Generator) -> list[Problem]:
        step = self._drawn_at_once(count)
        draw = super()._draw
        return [p for start in range(0, count, step) for p in draw(min(step, count - start), rng)]

    def sample(self, count: int, rng: np.random.Generator) -> Mapping[str, Any]:
        shape = self.shape
        if self.aspect > 1:
            shape = tuple(max(3, round(n * rng.uniform(0.75, 1.25))) for n in shape)
        stretch = self.aspect ** rng.uniform(-0.5, 0.5)
        size = (stretch, 1 / stretch, 1.0)[: len(shape)]
        samples = [self._one(shape, size, rng) for _ in range(count)]
        stacked = {name: np.stack([sample[name] for sample in samples]) for name in samples[0]}
        return stacked | {"size": size}

    def _one(
        self, shape: Shape, size: tuple[float, ...], rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        rough, smooth = (gaussian_field(2, shape, rng, power=power) for power in (2.0, 3.5))
        level = [np.zeros(shape), np.tanh(rough[0]), np.sign(rough[0])][rng.integers(3)]
        source = [rough[1], rough[1] + 2, _blocks(shape, rng)][rng.integers(3)]
        types = _boundary_types(shape, rng)

        # Loads shrink with the distance to a Dirichlet node, so that solutions are of like size
        # and no sample drowns the others' gradients.
        spacing = [length / (n - 1) for length, n in zip(size, shape, strict=True)]
        reach = max(ndimage.distance_transform_edt(types != DIRICHLET, spacing).max(), *spacing)
        values = smooth[0] * rng.choice([0.0, 0.3])
        flux = smooth[1] * 0.5 / reach
        return {
            "source": source * rng.choice([-2.0, 2.0]) / reach**2,
            "coefficient": self.contrast ** (level * rng.uniform() / 2),
            "boundary": np.select([types == DIRICHLET, types == NEUMANN], [values, flux]),
            "boundary_type": types,
        }


def _patch(shape: Shape, shortest: float, longest: float, rng: np.random.Generator) -> Any:
    """The index of a random box, with these limits on its share of each axis."""
    spans = []
    for count in shape:
        length = max(1, round(count * rng.uniform(shortest, longest)))
        start = rng.integers(count - length + 1)
        spans.append(slice(start, start + length))
    return tuple(spans)


def _blocks(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    source = np.zeros(shape)
    for _ in range(rng.integers(1, 12)):
        source[_patch(shape, 0.05, 0.3, rng)] = rng.uniform(2, 8)
    return source


def _boundary_types(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    types = np.zeros(shape, dtype=np.int8)
    held = rng.choice([0.0, 0.3, 0.6, 1.0])
    edges = list(sides(len(shape)).values())
    for nodes in edges:
        edge = types[nodes]
        if rng.uniform() < 0.4:
            edge[edge != DIRICHLET] = NEUMANN
        if rng.uniform() < held:
            edge[:] = DIRICHLET
        elif rng.uniform() < 0.25:
            edge[_patch(edge.shape, 0.05, 0.6, rng)] = DIRICHLET
    if rng.uniform() < 0.15:
        types[_patch(shape, 0.02, 0.2, rng)] = DIRICHLET
    if not (types == DIRICHLET).any():
        edge = types[edges[rng.integers(len(edges))]]
        edge[_patch(edge.shape, 0.05, 0.3, rng)] = DIRICHLET
    return types
