"""Learning what a quantity depends on, by evaluating it on results that are slightly altered."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from dcrm._api.convergence.extrapolation import Nature
from dcrm._api.convergence.quantities import Quantities
from dcrm._grid.parts.interpolation import Domain
from dcrm._support.result import Result

#: Each axis' coordinate of some values, shaped to broadcast against them.
Places = Sequence[np.ndarray] | np.ndarray
#: The lowest and the highest corner of a box, in the part's coordinates.
Box = tuple[np.ndarray, np.ndarray]

_GEOMETRY = ("surface_points", "surface_facets")
# The fields that hold no derivative of the solution, and so have no peaks of their own.
_UNDERIVED = ("solution", "trajectory", "surface_solution", "reaction")
_NUDGE = 1e-3
# A result's arrays may be off by this multiple of the solver's tolerance.
_NOISE = 10


class Altered(Result):
    """A result whose arrays each pass through `change` as they are read, by `at` too.

    `change` takes the name, the values, and their places if they are a field of one sample.
    """

    def __init__(self, base: Result, change: Callable[[str, Any, Places | None], Any]) -> None:
        super().__init__(base)
        self._on(base.grid, base.spacing, base.axis, base._context)
        self._base, self._change = base, change

    def __getitem__(self, name: str) -> Any:
        values = self._base[name]
        if not isinstance(values, np.ndarray | np.generic):
            return values
        return self._change(name, values, places_of(self._base, name))

    def at(self, points: Any) -> Result:
        found, points = self._base.at(points), np.asarray(points, float)
        is_single = not self._context.sample_axes and "trajectory" not in self
        for name, values in found.items():
            places = _of_rows(points, np.ndim(values)) if is_single else None
            found[name] = self._change(name, values, places)
        return found


def domain_of(result: Result) -> Domain:
    """Return the grid, the origin and the solid cells of a solve's result."""
    domain = result._context.domain
    assert isinstance(domain, Domain)
    return domain


def places_of(result: Result, name: str) -> Places | None:
    """Return where a field's values lie. Any other output, or one of several samples, has None."""
    values, domain = result[name], domain_of(result)
    if result._context.sample_axes:
        return None
    if name.startswith("surface_") and "surface_points" in result:
        return None if name in _GEOMETRY else _of_rows(result.surface_points, np.ndim(values))
    if name == "resultants" or np.shape(values)[-domain.grid.dim :] != domain.grid.shape:
        return None
    nodes = np.indices(domain.grid.shape, sparse=True)
    return [k * h + low for k, h, low in zip(nodes, result.spacing, domain.origin, strict=True)]


def _of_rows(points: np.ndarray, axes: int) -> Places:
    shape = (*points.shape[:-1], *[1] * (axes - points.ndim + 1))
    return [each.reshape(shape) for each in np.moveaxis(points, -1, 0)]


def within(places: Places, box: Box) -> np.ndarray:
    inside = np.ones((), bool)
    for each, low, high in zip(places, *box, strict=True):
        inside = inside & (each >= low) & (each <= high)
    return inside


def is_derived(name: str, values: Any) -> bool:
    """Return whether an output could be a stress, a flux, or some other derivative."""
    totals = ("energy", "resultants", "areas", "volume")
    return name not in (*_UNDERIVED, *_GEOMETRY, *totals) and np.asarray(values).dtype.kind == "f"


def natures_of(quantities: Quantities, result: Result, tolerance: float) -> list[Nature]:
    """Return the nature of each number, for results that are solved to that tolerance."""
    share = _NOISE * tolerance
    noises, is_stress = _noises(quantities, result, share), _responses(quantities, result) > 0
    return [*map(Nature, noises, noises / share, is_stress)]


def _noises(quantities: Quantities, result: Result, share: float) -> np.ndarray:
    """Return how far each number moves, if each array is off by a `share` of its largest value."""
    rng = np.random.default_rng(0)

    def shaken(name: str, values: Any, _: Places | None, sign: int) -> Any:
        if name in _GEOMETRY or values.dtype.kind != "f":
            return values
        if name == "resultants":  # they are sums of reactions, which may all but cancel
            size = max(np.abs(values).max(), np.abs(result.reaction).sum())
        else:  # a field stays zero outside the part
            size = np.abs(values).max(initial=0, where=np.isfinite(values)) * (values != 0)
        return values + share * size * (sign + rng.random(values.shape)) / 2

    moved = [quantities.if_possible(Altered(result, partial(shaken, sign=k))) for k in (1, -2)]
    return np.nan_to_num(np.abs(moved - quantities.given).max(0))


def _responses(quantities: Quantities, result: Result, box: Box | None = None) -> np.ndarray:
    """Return how far each number moves, if stress and flux rise a little: in a box, or anywhere."""

    def nudged(name: str, values: Any, places: Places | None) -> Any:
        if not is_derived(name, values):
            return values
        return values * (1 + _NUDGE * (box is None or (places is not None and within(places, box))))

    return np.nan_to_num(np.abs(quantities.if_possible(Altered(result, nudged)) - quantities.given))


def under_point_loads(quantities: Quantities, result: Result, points: np.ndarray) -> np.ndarray:
    """Return which numbers are mainly the energy, or a field at these points, where loads act."""
    spacing, tree = np.array(result.spacing), KDTree(points / result.spacing)

    def nudged(name: str, values: Any, places: Places | None) -> Any:
        if places is None or name == "reaction":
            return values * (1 + _NUDGE) if name == "energy" else values
        cells = np.stack(np.broadcast_arrays(*places), -1) / spacing
        return values * (1 + _NUDGE * np.isfinite(tree.query(cells, distance_upper_bound=0.5)[0]))

    before, after = quantities(result), quantities.if_possible(Altered(result, nudged))
    return np.abs(after - before) > _NUDGE / 2 * np.abs(before)


def source_of(quantities: Quantities, result: Result, number: int) -> np.ndarray:
    """Return the point whose stress or flux moves one number most. It is found by bisection."""
    spacing = np.array(result.spacing)
    box = domain_of(result).origin + np.stack([-spacing, spacing * result.grid + spacing]) * 1.0
    while (cells := (box[1] - box[0]) / spacing).max() > 1:
        halves, axis = [box.copy(), box.copy()], cells.argmax()
        halves[0][1, axis] = halves[1][0, axis] = box[:, axis].mean()
        box = max(halves, key=lambda half: _responses(quantities, result, tuple(half))[number])
    return box.mean(0)


def only_within(result: Result, box: Box) -> Result:
    """Return the result with no stress or flux outside the box."""

    def kept(name: str, values: Any, places: Places | None) -> Any:
        return (
            values * within(places, box)
            if places is not None and is_derived(name, values)
            else values
        )

    return Altered(result, kept)
