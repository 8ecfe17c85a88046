"""Submodelling: a window round a peak, whose sides are held by the whole part's solution."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial import KDTree

from dcrm._api.convergence.probing import Box, domain_of, is_derived, places_of, within
from dcrm._api.convergence.statement import Statement, filled
from dcrm._grid.grid import Grid
from dcrm._grid.intake.arrays import build_problem
from dcrm._grid.problem import CONVECTION, DIRICHLET
from dcrm._support.placement import Placement
from dcrm._support.result import Result
from dcrm.conditions import Fixed, Load

# A window reaches so many of the given cells each way from its centre, by the number of axes. Its
# results are read only in the inner half, as its sides disturb what is near them.
_REACH = {2: 24, 3: 6}


class _Acting(NamedTuple):
    condition: Any
    #: For each of the surface's points: whether the condition acts there, and its value.
    chosen: np.ndarray
    values: np.ndarray
    #: The coordinates of the nodes that it reaches.
    nodes: np.ndarray


class PlacedConditions:
    """Where each condition acts on the whole part, and what load it puts there.

    A side's name, a face and a total load would all mean something else on a piece of the part.
    """

    def __init__(self, statement: Statement) -> None:
        self._statement = statement

    @cached_property
    def _found(self) -> tuple[KDTree, list[_Acting]]:
        """A tree of the surface's quadrature points, and what each condition does at them."""
        keywords = self._statement.keywords()
        for option in {"tolerance", "steps", "load_path"} - self._statement.physics.inputs.keys():
            keywords.pop(option, None)
        problem = build_problem(self._statement.physics, keywords)
        facets, actions = problem.part.surface(self._statement.physics, problem)
        points = facets.points.detach().numpy() + problem.part.origin
        each = []
        for condition, action in zip(problem.part.conditions, actions, strict=True):
            chosen = np.zeros(points.shape[:2], bool)
            values = np.zeros((*points.shape[:2], action.values.shape[-1]))
            chosen[action.facets] = action.areas.detach().numpy() > 0
            values[action.facets] = action.values.detach().numpy()
            nodes = np.transpose(np.unravel_index(action.nodes, problem.grid.shape))
            nodes = nodes * problem.grid.spacing + problem.part.origin
            each.append(_Acting(condition, chosen.ravel(), values.reshape(chosen.size, -1), nodes))
        return KDTree(points.reshape(-1, points.shape[-1])), each

    def conditions_in(self, box: Box, is_side: Callable[..., np.ndarray]) -> list[Any]:
        """Return the conditions that act in a box, restated by place. They leave out its sides."""
        tree, each = self._found
        inside, found = within(tree.data.T, box), []

        def nearest(values: np.ndarray, *coordinates: np.ndarray) -> np.ndarray:
            return values[tree.query(np.stack(coordinates, -1))[1]].T

        def where(chosen: np.ndarray, *coordinates: np.ndarray) -> np.ndarray:
            return nearest(chosen, *coordinates) & ~is_side(*coordinates)

        for condition, chosen, values, pins in each:
            if not chosen.any():  # it holds single nodes, by their coordinates
                found += [condition] * bool(within(pins.T, box).any())
            elif (chosen & inside).any():
                if isinstance(condition, Load) and condition.pressure is condition.per_area is None:
                    found.append(Load(partial(where, chosen), per_area=partial(nearest, values)))
                else:
                    found.append(replace(condition, where=partial(where, chosen)))
        return found


class Window:
    """A box of the given grid's cells round a point."""

    def __init__(self, whole: Statement, origin: np.ndarray, centre: np.ndarray) -> None:
        grid, reach = whole.grid, _REACH[whole.grid.dim]
        spacing, cells = np.array(grid.spacing), np.array(grid.cells)
        node = np.rint((centre - origin) / spacing).astype(int)
        low, high = (node - reach).clip(0), np.minimum(node + reach, cells)
        # A window that would cross the seam of a periodic axis takes all of that axis.
        wraps = np.array(grid.periodic) & ((low == 0) | (high == cells))
        low, high = np.where(wraps, 0, low), np.where(wraps, cells, high)
        self._whole, self._origin = whole, origin + low * spacing
        self._low, self._high = low, high
        self._cuts = low > 0, high < cells
        shape = high - low + ~wraps
        self._grid = Grid(*(tuple(v.tolist()) for v in (shape, (high - low) * spacing, wraps)))
        #: Where its results are read.
        self.core: Box = tuple(
            origin + (node + side * (reach + 1) / 2) * spacing for side in (-1, 1)
        )

    def held_by(self, result: Result, surface: PlacedConditions) -> Statement:
        """Return the window's problem, with a result of the whole part as its sides' values."""
        whole, grid = self._whole, self._grid
        arrays = dict(whole.arrays) if whole.conditions else whole.arrays | whole.boundary_arrays()
        arrays = {name: self._cropped(name, values) for name, values in arrays.items()}
        others = {**whole.others, "placement": Placement(tuple(np.pad(self._origin, (0, 1))[:3]))}
        values = _interpolant(result, self._origin, self._origin + grid.size)
        if whole.conditions:
            # A condition that barely enters the window might select nothing in it.
            below, above = (np.where(cut, -0.5, 0.5) * grid.spacing for cut in self._cuts)
            box = self._origin - below, self._origin + grid.size + above
            acting = surface.conditions_in(box, self._is_side)
            others["conditions"] = [*acting, Fixed(self._is_side, values)]
        else:
            nodes = [
                each.numpy() + low
                for each, low in zip(grid.coordinates(), self._origin, strict=True)
            ]
            held = self._is_side(*nodes) & (arrays["boundary_type"] != DIRICHLET)
            arrays["boundary"] = np.where(held, values(*nodes), arrays["boundary"])
            arrays["boundary_type"] = np.where(held, DIRICHLET, arrays["boundary_type"])
            if "film_coefficient" in arrays and not (arrays["boundary_type"] == CONVECTION).any():
                arrays["film_coefficient"] = np.zeros_like(arrays["film_coefficient"])
        return replace(whole, grid=grid, arrays=arrays, others=others)

    def _cropped(self, name: str, values: np.ndarray) -> np.ndarray:
        ends = self._high if name in self._whole.by_cell else self._low + self._grid.shape
        is_constant = values[0, 0].size == 1
        return values if is_constant else values[:, :, *map(slice, self._low, ends)]

    def _is_side(self, *coordinates: np.ndarray) -> np.ndarray:
        """Return which points lie where the window was cut out of the grid."""
        found = np.zeros(np.shape(coordinates[0]), bool)
        for axis, places in enumerate(coordinates):
            for cut, end in zip(self._cuts, (0, self._grid.size[axis]), strict=True):
                if cut[axis]:
                    found |= (
                        abs(places - self._origin[axis] - end) < 1e-6 * self._grid.spacing[axis]
                    )
        return found


def _interpolant(result: Result, low: np.ndarray, high: np.ndarray) -> Callable[..., np.ndarray]:
    """Return the solution in a box as a function of the coordinates, defined in the void too."""
    domain = domain_of(result)
    grid, spacing = domain.grid, np.array(result.spacing)
    first = np.floor((low - domain.origin) / spacing + 1e-9).astype(int).clip(0)
    last = np.minimum(np.ceil((high - domain.origin) / spacing).astype(int), grid.cells)
    nodes = np.ix_(
        *(np.arange(a, b + 1) % n for a, b, n in zip(first, last, grid.shape, strict=True))
    )
    active = grid.around(torch.tensor(domain.mask[0], dtype=torch.uint8)).numpy()[nodes] > 0
    values = filled(result.solution.reshape(1, -1, *grid.shape)[:, :, *nodes], active)[0]

    def at(*coordinates: np.ndarray) -> np.ndarray:
        places = np.moveaxis((np.stack(coordinates, -1) - domain.origin) / spacing - first, -1, 0)
        return np.stack(
            [ndimage.map_coordinates(v, places, order=1, mode="nearest") for v in values]
        )

    return at


class Patched(Result):
    """A whole part's result, with a window's stress and flux in a box, and with none elsewhere."""

    def __init__(self, whole: Result, window: Result, box: Box) -> None:
        super().__init__(whole)
        self._on(whole.grid, whole.spacing, whole.axis, whole._context)
        self._whole, self._window, self._box = whole, window, box

    def __getitem__(self, name: str) -> Any:
        whole, window = self._whole, self._window
        values = whole[name]
        if name.startswith("surface_") and "surface_points" in whole and name != "surface_facets":
            # The window's points follow the part's own, so that the facets keep their numbers.
            inside = within(window.surface_points.T, self._box)
            return np.concatenate([values * (not is_derived(name, values)), window[name][inside]])
        if isinstance(values, np.ndarray) and is_derived(name, values):
            return values if places_of(whole, name) is None else self._pooled(name)
        return values

    def _pooled(self, name: str) -> np.ndarray:
        """Return a nodal field, in which each node has the window's largest value round it."""
        domain, places = domain_of(self), places_of(self._window, name)
        assert places is not None
        inside = within(places, self._box)
        nearest = [
            np.rint((np.broadcast_to(each, inside.shape)[inside] - low) / step).astype(int)
            for each, low, step in zip(places, domain.origin, self.spacing, strict=True)
        ]
        nodes = np.ravel_multi_index(nearest, domain.grid.shape, "wrap")
        given = self._window[name][..., inside].reshape(-1, len(nodes))
        pooled = np.zeros(self._whole[name].shape)
        for values, row in zip(given, pooled.reshape(len(given), -1), strict=True):
            order = np.argsort(-abs(values))
            some, first = np.unique(nodes[order], return_index=True)
            row[some] = values[order][first]
        return pooled

    def at(self, points: Any) -> Result:
        found, fine = self._whole.at(points), self._window.at(points)
        inside = within(np.moveaxis(np.asarray(points, float), -1, 0), self._box)
        for name, values in found.items():
            if is_derived(name, values):
                found[name] = np.where(inside.T, np.transpose(fine[name]), 0.0).T[()]
        return found
