"""`Result.at`: a result's fields at any points of the part.

Nodal fields are interpolated within one material. Within a cell of the true surface they are
drawn towards the surface's own values, which are more accurate than the nodes' there.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from dcrm._compiler.laws import law_of
from dcrm._grid.grid import Grid
from dcrm._grid.parts.facets import hats_at
from dcrm._grid.parts.interfaces import MaterialField, interfaces_of, material_fields
from dcrm._grid.parts.projection import Outline, Projection
from dcrm._grid.problem import Problem
from dcrm._support.errors import InputError
from dcrm.physics import Physics

# A point this share of a cell beyond a face is on it. Coordinates in float32 are no closer.
_ROUNDING = 1e-4
# The fields that are continuous from one material to the next.
_CONTINUOUS = ("solution", "trajectory")
_CHUNK = 4096


class _Weights(NamedTuple):
    """Values at points, as weighted sums of the values at some nodes or vertices."""

    #: Both are [point, term].
    numbers: Tensor
    weights: Tensor

    def __call__(self, values: Tensor) -> Tensor:
        """Map (..., nodes) to (..., points)."""
        taken = values[..., self.numbers.to(values.device)]
        return (taken * self.weights.to(taken)).sum(-1)

    def without(self, mixed: Tensor) -> "_Weights":
        """Return it with the `mixed` terms left out, unless a point has no others."""
        others = self.weights * ~mixed
        total = others.sum(1, keepdim=True)
        weights = others / total.clamp(min=1e-9)
        return self._replace(weights=weights.where(total > 1e-9, self.weights))


@dataclass(frozen=True)
class Domain:
    """The shape and the materials of a result's samples."""

    grid: Grid
    origin: np.ndarray
    #: (samples or 1, *cells)
    mask: np.ndarray
    materials: Sequence[MaterialField]
    #: Each sample's surface `points` and `facets`, for a part whose result does not hold them.
    surfaces: Sequence[dict[str, np.ndarray]] = ()

    @classmethod
    def of(
        cls, physics: Physics, problem: Problem, origin: np.ndarray, *, has_surface: bool
    ) -> "Domain":
        grid, surfaces = problem.grid, []
        for index in range(len(problem) if problem.part and not has_surface else 0):
            sample = problem.sample(index)
            facets = problem.part.surface(physics, sample)[0]
            numbers, count = facets.mesh
            points = np.empty((count, grid.dim))
            points[numbers] = facets.vertices.detach().numpy() + origin
            surfaces.append({"points": points, "facets": numbers})
        law = law_of(physics, grid.dim, frozenset(problem.fields))
        mask = problem.fields["mask"].numpy()[:, 0] if "mask" in problem.fields else _whole(grid)
        return cls(grid, origin, mask, material_fields(law, problem), surfaces)

    @classmethod
    def joined(cls, domains: Sequence[Any]) -> "Domain | None":
        """Return one domain for these single samples, or None if their fields differ in kind."""
        if len({(each.grid, *(f.values.shape for f in each.materials)) for each in domains}) > 1:
            return None
        materials = [
            fields[0]._replace(values=np.concatenate([field.values for field in fields]))
            for fields in zip(*(each.materials for each in domains), strict=True)
        ]
        return replace(
            domains[0],
            mask=np.concatenate([each.mask for each in domains]),
            materials=materials,
            surfaces=[surface for each in domains for surface in each.surfaces],
        )

    def at(self, result: Mapping[str, Any], points: Any, sample_axes: int) -> dict[str, Any]:
        """Return each nodal field as (*samples, [steps,] *points, [components])."""
        grid, solution = self.grid, result["solution"]
        as_tensors = isinstance(solution, Tensor) or getattr(points, "requires_grad", False)
        places = self._in_cells(points)
        samples = tuple(solution.shape[:sample_axes])
        # A family's result computes its outputs only once they are asked for.
        has_surface = "energy" in result and "surface_facets" in result
        fields = {
            name: torch.as_tensor(values)
            for name, values in result.items()
            if tuple(getattr(values, "shape", ()))[sample_axes:][-grid.dim :] == grid.shape
            and name not in ("reaction", "resultants")
            and not (has_surface and name.startswith("surface_"))
        }
        has_steps, rows = "trajectory" in fields, []
        for number, index in enumerate(np.ndindex(samples)):
            surface = {
                name.removeprefix("surface_"): _of_sample(values, index)
                for name, values in result.items()
                if has_surface and name.startswith("surface_")
            }
            if self.surfaces:
                surface = self.surfaces[number]
            probe = _Probe(self, number, surface, has_steps)
            nodal = {name: values[index].flatten(-grid.dim) for name, values in fields.items()}
            chunks = [probe(nodal, some) for some in places.reshape(-1, grid.dim).split(_CHUNK)]
            rows.append({name: torch.cat([chunk[name] for chunk in chunks], -1) for name in fields})
        found = {}
        for name in fields:
            lead = 2 if has_steps and name != "solution" else 1
            values = torch.stack([row[name] for row in rows]).movedim(-1, lead)
            shape = *samples, *values.shape[1:lead], *places.shape[:-1], *values.shape[lead + 1 :]
            found[name] = values.reshape(shape) if as_tensors else values.numpy().reshape(shape)[()]
        return found

    def _in_cells(self, points: Any) -> Tensor:
        """Return the points in cells from the grid's first node, within one period."""
        grid = self.grid
        try:
            given = (
                points if isinstance(points, Tensor) else torch.tensor(np.asarray(points, float))
            )
        except (TypeError, ValueError, RuntimeError):
            raise InputError("The points must be one array or tensor of coordinates.") from None
        if given.shape[-1:] != (grid.dim,):
            raise InputError(
                f"The points have shape {tuple(given.shape)}, and need a last axis of {grid.dim} "
                "coordinates. Give one point, or a row for each."
            )
        if not given.isfinite().all():
            raise InputError("The points hold NaN or infinity. Give finite coordinates.")
        places = self.scaled(given)
        return torch.where(torch.tensor(grid.periodic), places % torch.tensor(grid.cells), places)

    def scaled(self, points: Tensor) -> Tensor:
        """Return points of the part in cells from the grid's first node."""
        shifted = points.cpu().double() - torch.from_numpy(self.origin)
        return shifted / shifted.new_tensor(self.grid.spacing)


def _whole(grid: Grid) -> np.ndarray:
    return np.broadcast_to(True, (1, *grid.cells))


def _of_sample(values: Any, index: tuple[int, ...]) -> Any:
    for place in index:  # surfaces that differ among the samples are in lists
        values = values[place]
    return values


class _Probe:
    """Evaluates one sample's fields. All coordinates are in cells from the grid's first node."""

    def __init__(
        self, domain: Domain, sample: int, surface: Mapping[str, Any], has_steps: bool
    ) -> None:
        self._grid = grid = domain.grid
        self._surface = {name: torch.as_tensor(values) for name, values in surface.items()}
        self._has_steps = has_steps
        self._corners = grid.corner_offsets
        self._mask = domain.mask[sample % len(domain.mask)]
        interfaces = interfaces_of(domain.materials, grid, self._mask, sample)
        self._mixed = interfaces and torch.from_numpy(interfaces.mixed_nodes(grid)).flatten()
        self._outline = None
        if len(facets := self._surface.get("facets", torch.zeros(0))):
            self._outline = Outline(domain.scaled(self._surface["points"]), facets.cpu())

    def __call__(self, nodal: Mapping[str, Tensor], places: Tensor) -> dict[str, Tensor]:
        """Map each field from (..., nodes) to (..., points), with NaN outside the part."""
        cells, gaps = self._nearest_cells(places.detach().numpy())
        plain = self._interpolation(cells, places)
        one_sided = self._within_material(cells, plain)
        found = {k: (plain if k in _CONTINUOUS else one_sided)(v) for k, v in nodal.items()}
        inside = torch.from_numpy(gaps <= _ROUNDING)
        reach = self._grid.dim**0.5  # no point of a cut cell is further from the surface
        if self._outline and len(near := self._outline.near(places.detach().numpy(), reach)):
            some = torch.from_numpy(near)
            nearest = self._outline.project(places[some])
            distance, beside = nearest.distance, torch.from_numpy(gaps[near] < 1)
            on_surface = beside & (distance.abs() <= nearest.uncertainty + _ROUNDING)
            inside[some] = on_surface | (inside[some] & ((distance < 0) | (distance > reach)))
            for name, change in self._towards_surface(nodal, places[some], nearest).items():
                found[name] = found[name].index_add(-1, some.to(change.device), change)
        if "von_mises" in found and (nodal["von_mises"] >= 0).all():  # extrapolation may pass zero
            found["von_mises"] = found["von_mises"].clamp(min=0)
        return {k: v.where(inside.to(v.device), torch.nan) for k, v in found.items()}

    def _flat(self, nodes: np.ndarray) -> np.ndarray:
        modes: Any = tuple("wrap" if wraps else "clip" for wraps in self._grid.periodic)
        return np.ravel_multi_index(tuple(np.moveaxis(nodes, -1, 0)), self._grid.shape, modes)

    def _own_cells(self, places: np.ndarray) -> np.ndarray:
        return np.floor(places).clip(0, np.subtract(self._grid.cells, 1)).astype(int)

    def _is_solid(self, cells: np.ndarray) -> np.ndarray:
        wrapped = cells % self._grid.cells
        return ((cells == wrapped) | self._grid.periodic).all(-1) & self._mask[*wrapped.T].T

    def _nearest_cells(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the nearest solid cell among each point's own and its neighbours, and how far it
        is. A cell across a periodic seam keeps its index beyond the grid."""
        grid, rows = self._grid, np.arange(len(places))
        cells = self._own_cells(places)[:, None] + [*product((0, -1, 1), repeat=grid.dim)]
        beyond = (abs(places[:, None] - cells - 0.5) - 0.5).clip(min=0).max(2)
        gaps = np.where(self._is_solid(cells), beyond, np.inf)
        best = gaps.argmin(1)
        return cells[rows, best], gaps[rows, best]

    def _interpolation(self, cells: np.ndarray, places: Tensor) -> _Weights:
        numbers = torch.from_numpy(self._flat(cells[:, None] + self._corners))
        return _Weights(numbers, hats_at((places - torch.from_numpy(cells)).clamp(-0.5, 1.5)))

    def _within_material(self, cells: np.ndarray, stencil: _Weights) -> _Weights:
        """Return an interpolation in these cells that takes nothing from another material.

        A corner on an interface holds the mean of both sides. Its value is replaced by that of a
        plane, fitted to the nodes of the cell's own material in the cell and the ring round it.
        """
        if self._mixed is None or not (is_mixed := self._mixed[stencil.numbers]).any():
            return stencil
        grid, ring = self._grid, np.array([*product(range(-1, 3), repeat=self._grid.dim)])
        numbers = torch.from_numpy(self._flat(cells[:, None] + ring))
        # A node of the ring is joined to its nearest corner by one cell, of that corner's material.
        nearest = np.ravel_multi_index(tuple(ring.clip(0, 1).T), (2,) * grid.dim)
        is_joined = torch.from_numpy(self._is_solid(cells[:, None] + ring - ring.clip(0, 1)))
        usable = is_joined & ~is_mixed[:, nearest] & ~self._mixed[numbers]
        replaced = stencil.weights * (is_mixed & usable.any(1, keepdim=True))
        terms, at_corners = (
            pad(torch.from_numpy(x - 0.5), (1, 0), value=1.0) for x in (ring, self._corners)
        )
        weighted = (usable * torch.exp(-terms[:, 1:].square().sum(1)))[..., None] * terms
        ridge = torch.tensor([1e-30, *[1e-9] * grid.dim]).diag()  # no slope where none can be seen
        plane = torch.linalg.solve(terms.T @ weighted + ridge, (replaced @ at_corners)[..., None])
        return _Weights(
            torch.cat([stencil.numbers, numbers], 1),
            torch.cat([stencil.weights - replaced, (weighted @ plane)[..., 0]], 1),
        )

    def _towards_surface(
        self, nodal: Mapping[str, Tensor], places: Tensor, nearest: Projection
    ) -> dict[str, Tensor]:
        """Return what the nodes miss of each field at the nearest point of the surface, fading to
        nothing a cell away. The surface is known for the last step alone."""
        assert self._outline is not None
        vertices, on_facet = self._outline.vertices, _Weights(nearest.numbers, nearest.weights)
        feet = on_facet(vertices.T).T
        fading = (1 - (feet - places).norm(dim=1)).clamp(min=0)
        cells = self._nearest_cells(feet.detach().numpy())[0]
        at_feet = self._within_material(cells, self._interpolation(cells, feet))
        if (mixed := self._mixed) is not None:
            ends = self._around(vertices.detach()[nearest.numbers.flatten()])
            on_interface = ends(mixed.double()).view_as(nearest.numbers) > 1 - _ROUNDING
            on_facet = on_facet.without(on_interface)
            # A foot whose cell shares only mixed nodes with the point's is in another material.
            own = self._around(places).numbers
            shared = (own[:, :, None] == at_feet.numbers[:, None, : own.shape[1]]).any(2)
            fading = fading * ((shared & ~mixed[own]).any(1) | shared.all(1) | (fading > 0.99))
        changes = {}
        for name in nodal.keys() & self._surface.keys() - {*_CONTINUOUS, "points", "facets"}:
            last = nodal[name][-1] if self._has_steps else nodal[name]
            missed = on_facet(self._surface[name].movedim(0, -1).to(last)) - at_feet(last)
            changes[name] = change = missed * fading.to(missed)
            if self._has_steps:
                earlier = change.new_zeros(len(nodal[name]) - 1, *change.shape)
                changes[name] = torch.cat([earlier, change[None]])
        return changes

    def _around(self, places: Tensor) -> _Weights:
        return self._interpolation(self._nearest_cells(places.detach().numpy())[0], places)
