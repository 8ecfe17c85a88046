"""A problem as `dcrm.solve` takes it, and the same problem on another grid."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from scipy import ndimage

from dcrm._api.convergence.boundaries import Arrays, resampled_boundary
from dcrm._api.convergence.level_sets import resampled_level_set
from dcrm._api.convergence.splines import resampled
from dcrm._grid.grid import AXES, Grid
from dcrm._grid.intake.frame import Frame, as_array, field_components, frame_keys
from dcrm._grid.intake.history import is_at_points
from dcrm._grid.parts.cut import Cut
from dcrm._grid.problem import FREE
from dcrm._support.errors import InputError
from dcrm.physics import Physics
from dcrm.physics._base import BOUNDS, bounds_among, history_of

_BOUNDARY = ("boundary_type", "boundary", "film_coefficient")


@dataclass(frozen=True)
class Statement:
    """The keywords of a solve at one time, with each field as (samples, components, *grid).

    A constant field has 1 for each of the grid's lengths. The mask is always by cell.
    """

    physics: Physics
    grid: Grid
    arrays: Arrays
    by_cell: frozenset[str]
    #: The keywords that do not depend on the grid, such as `conditions` and `load_path`.
    others: Mapping[str, Any]
    #: Whether its result has an axis for the samples.
    batched: bool

    @classmethod
    def of(cls, physics: Physics, keywords: Mapping[str, Any], batched: bool) -> "Statement":
        frame = Frame.of(physics, keywords)
        names = field_components(physics, frame.dim)
        given = {k: as_array(k, v) for k, v in keywords.items() if k in names and v is not None}
        frame, shapes = frame.shapes(physics, {k: v.shape for k, v in given.items()})
        grid = frame.grid(frame.extent(shapes)[1])
        for name, field in history_of(physics).items():
            if name in given and is_at_points(field, given[name].shape, grid.dim):
                raise InputError(
                    f"{name} is the state of an earlier solve, which holds that grid's error and "
                    "cannot be refined. Give the whole load path in one call."
                )
        # Labels are no part of the problem.
        arrays = {k: v.reshape(shapes[k]) for k, v in given.items() if k != "solution"}
        if "mask" in arrays and arrays["mask"].shape[2:] != grid.cells:
            arrays["mask"] = grid.centres(torch.tensor(arrays["mask"].astype(float))).numpy() == 1
        others = {k: v for k, v in keywords.items() if k not in [*names, *frame_keys(physics)]}
        return cls(physics, grid, arrays, (frame.cells | {"mask"}) & arrays.keys(), others, batched)

    def keywords(self) -> dict[str, Any]:
        """Return the keywords for `dcrm.solve`, all but the physics."""
        grid = self.grid
        lengths = {"spacing": grid.spacing} if self.is_own("size") else {"size": grid.size}
        frame = Frame(grid.dim, periodic=grid.periodic, cells=self.by_cell, **lengths)
        arrays = {k: v if self.batched else _plain(v) for k, v in self.arrays.items()}
        return {**self.others, **frame.as_keys(self.physics), **arrays}

    def is_own(self, name: str) -> bool:
        """Return whether the physics has an input of that name, which then means nothing else."""
        return name in self.physics.inputs

    @property
    def conditions(self) -> Any:
        return self.others.get("conditions")

    def first_sample(self) -> "Statement":
        return replace(self, arrays={k: v[:1] for k, v in self.arrays.items()}, batched=False)

    def boundary_arrays(self) -> Arrays:
        """Return the fields that give the boundary conditions by node, with their defaults."""
        count = self.physics._count_components(self.grid.dim)
        defaults = {"boundary_type": self.grid.edge().numpy()[None, None]}
        defaults["boundary"] = np.zeros((1, count, *[1] * self.grid.dim))
        given = {k: v for k, v in self.arrays.items() if k in _BOUNDARY and not self.is_own(k)}
        return {
            name: np.broadcast_to(
                values, (len(values), count if name == "boundary" else len(values[0]), *shape)
            )
            for name, values in (defaults | given).items()
            for shape in [self.grid.shape]
        }

    def cell_multiples(self) -> list[int]:
        """Return, for each axis, the number that another grid's cells must be a multiple of.

        That keeps a line of nodes wherever a material, a mask or a boundary type changes, and
        through every point load.
        """
        multiples = []
        for axis, cells in enumerate(self.grid.cells):
            lines = [np.flatnonzero(each) for each in self._features(axis)]
            multiples.append(cells // math.gcd(cells, *np.concatenate([[0], *lines]).tolist()))
        return multiples

    def _features(self, axis: int) -> list[np.ndarray]:
        """Return, for each field that is tied to the grid, which lines of nodes it needs."""
        found, wraps = [], self.grid.periodic[axis]
        for name, values in self.arrays.items():
            if _is_constant(values):
                continue
            lines = np.moveaxis(values, 2 + axis, 0)
            if name in self.by_cell:
                known = np.nan_to_num(lines)
                found.append(known != np.roll(known, 1, 0))
            elif name == "point_load" and not self.is_own(name):
                found.append(lines != 0)
            elif name == "boundary_type" or bounds_among(self.physics, [name]):
                kinds = lines if name == "boundary_type" else np.isfinite(lines)
                changes = kinds != np.roll(kinds, 1, 0)
                changes[0] &= wraps
                found.append((changes | np.roll(changes, -1, 0)) & (kinds != FREE))
        return [each.reshape(len(each), -1).any(1) for each in found]

    def on(self, cells: tuple[int, ...]) -> "Statement":
        """Return the same problem on a grid of the same size, with so many cells."""
        old = self.grid
        if cells == old.cells:
            return self
        for name, count, multiple in zip(AXES, cells, self.cell_multiples(), strict=False):
            if count % multiple:
                raise InputError(f"{count} cells along {name} would move a load or a material.")
        shape = tuple(n + 1 - wraps for n, wraps in zip(cells, old.periodic, strict=True))
        new = Grid(shape, old.size, old.periodic)
        coupled = {name for name in _BOUNDARY if name in self.arrays and not self.is_own(name)}
        arrays = {k: self._field_on(k, new) for k in self.arrays if k not in coupled}
        if bounds_among(self.physics, arrays) == [*BOUNDS]:  # their splines may cross
            arrays["lower"] = np.minimum(arrays["lower"], arrays["upper"])
        moved = replace(self, grid=new, arrays=arrays)
        if coupled:
            masks = lambda: (self._solid(), moved._solid())  # noqa: E731
            arrays = arrays | resampled_boundary(self.boundary_arrays(), old, new, masks)
        return replace(moved, arrays=arrays)

    def _field_on(self, name: str, new: Grid) -> np.ndarray:
        values, old = self.arrays[name], self.grid
        if name == "point_load" and not self.is_own(name):
            return _loads_on(np.broadcast_to(values, (*values.shape[:2], *old.shape)), old, new)
        if _is_constant(values):
            return values
        if name in self.by_cell:
            for axis, (before, after) in enumerate(zip(old.cells, new.cells, strict=True)):
                values = values.take((2 * np.arange(after) + 1) * before // (2 * after), 2 + axis)
            return values
        if bounds_among(self.physics, [name]):
            found = resampled(np.where(np.isfinite(values), values, np.nan), old, new)
            return np.where(np.isnan(found), BOUNDS[name], found)
        if name == "distance" and not self.is_own(name):
            return resampled_level_set(values, old, new)
        return resampled(filled(values, np.isfinite(values)), old, new)

    def _solid(self) -> np.ndarray:
        """Return which cells hold any material, as (samples, 1, *cells)."""
        solid = np.ones((1, 1, *self.grid.cells), bool) & (self.arrays.get("mask", 1) != 0)
        if "coefficient" in self.by_cell and self.physics.inputs["coefficient"].positive:
            solid = solid & (self.arrays["coefficient"][:, :1] > 0)
        if "distance" in self.arrays and not self.is_own("distance"):
            distance = torch.tensor(self.arrays["distance"]).expand(-1, -1, *self.grid.shape)
            solid = solid & np.stack([Cut(self.grid, each[0]).solid for each in distance])[:, None]
        return solid


def keywords_on(
    first: Statement, given: Mapping[str, Any], cells: tuple[int, ...]
) -> dict[str, Any]:
    """Return the `given` keywords for a grid of so many cells. `first` states their first step.

    A field that is a function of time stays one.
    """
    keywords = first.on(cells).keywords()
    varying = {name for name, values in given.items() if callable(values)}
    if not varying:
        return keywords

    @lru_cache(maxsize=1)
    def at(time: float) -> dict[str, Any]:
        now = {name: values(time) if name in varying else values for name, values in given.items()}
        return Statement.of(first.physics, now, first.batched).on(cells).keywords()

    def field_at(name: str, time: float) -> Any:
        return at(time).get(name)

    coupled = keywords.keys() & {*_BOUNDARY} if varying & {*_BOUNDARY, "mask", "distance"} else {}
    return keywords | {name: partial(field_at, name) for name in {*varying, *coupled}}


def filled(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return (samples, components, *grid) values, with the nearest known one for each other."""
    if known.all():
        return values
    values, known = values.copy(), np.broadcast_to(known, values.shape)
    for index in np.ndindex(values.shape[:2]):
        nearest = ndimage.distance_transform_edt(
            ~known[index], return_distances=False, return_indices=True
        )
        values[index] = values[index][*nearest]
    return values


def _loads_on(loads: np.ndarray, old: Grid, new: Grid) -> np.ndarray:
    """Return the point loads, each at the node of the new grid that lies where its own did."""
    where = np.nonzero(loads)
    nodes = [k * n // m for k, n, m in zip(where[2:], new.cells, old.cells, strict=True)]
    moved = np.zeros((*loads.shape[:2], *new.shape))
    np.add.at(moved, (*where[:2], *nodes), loads[where])
    return moved


def _is_constant(values: np.ndarray) -> bool:
    return math.prod(values.shape[2:]) == 1


def _plain(values: np.ndarray) -> np.ndarray:
    """Return one sample's field without the axes that would give its result a sample axis."""
    if _is_constant(values):
        return values.squeeze()
    return values[0, 0] if values.shape[1] == 1 else values[0]
