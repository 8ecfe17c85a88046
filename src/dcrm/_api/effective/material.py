"""A user's cells as a checked material, in units in which its numbers are near 1."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Literal

import numpy as np
import torch

from dcrm._compiler.cells import Cells
from dcrm._compiler.laws import Law, law_of
from dcrm._grid.components import ConnectedComponents
from dcrm._grid.energy.closed_forms import discretise, is_conduction, is_hooke
from dcrm._grid.energy.system import System
from dcrm._grid.grid import AXES, Grid, at
from dcrm._grid.intake.arrays import assembled, without_voids
from dcrm._grid.intake.footprint import Footprint, of_effective, tries_float32
from dcrm.physics import Physics
from dcrm.physics._base import BY_AXIS
from dcrm.physics._solid import VOIGT

Grip = Literal["sliding", "clamped"]
Apparent = Literal["uniform", "mixed", "mirrored"]
#: For each axis, the components that are prescribed on its low face and on its high one.
Supports = tuple[tuple[tuple[int, ...], ...], ...]


@dataclass(frozen=True)
class Material:
    physics: Physics
    #: Its smallest spacing is 1, which is `length` in the user's units.
    grid: Grid
    length: float
    #: Each is (components, *cells), and may be the user's own array.
    fields: dict[str, np.ndarray]
    #: The cells that are not void, or None if they are those whose `coefficient` is above zero.
    mask: np.ndarray | None
    #: What conductivities and Young's moduli are divided by: the largest, or for other laws 1.
    scale: float
    #: The axis between whose faces it is loaded; None for a whole tensor.
    axis: int | None
    #: At the low and the high face, in a tensile test.
    grips: tuple[Grip, ...]
    #: The conditions under which a sample that is not periodic gives a tensor.
    apparent: Apparent | None = None

    @cached_property
    def law(self) -> Law:
        return law_of(self.physics, self.grid.dim, frozenset(self.fields))

    @property
    def is_solid(self) -> bool:
        return not is_conduction(self.physics) and self.law.kinematics is not None

    @property
    def solid(self) -> np.ndarray:
        return self.fields["coefficient"][0] > 0 if self.mask is None else self.mask

    @property
    def directions(self) -> dict[int, str]:
        """The loads, by their place in the tensor, with their names."""
        names = load_names(self.physics, self.grid.dim)
        return dict(enumerate(names)) if self.axis is None else {self.axis: AXES[self.axis]}

    @cached_property
    def unit_gradients(self) -> np.ndarray:
        """[load, component, axis]: a solid's strains in Voigt's order, or else each derivative."""
        units = np.eye(self.law.components * self.grid.dim).reshape(
            -1, self.law.components, self.grid.dim
        )
        if not self.is_solid:
            return units
        units = units[[i * self.grid.dim + j for i, j in VOIGT[self.grid.dim]]]
        return (units + units.mT) / 2

    @cached_property
    def along(self) -> list[np.ndarray]:
        """A conductor's coefficient along each axis."""
        a = self.fields["coefficient"][0]
        return [
            self.fields[k][0] if k in self.fields.keys() - BY_AXIS[:1] else a
            for k in BY_AXIS[: self.grid.dim]
        ]

    def tries_float32(self, tolerance: float | None) -> bool:
        able = tries_float32(self.physics, self.grid.cells, tolerance)
        return able and "expansion" not in self.fields

    def footprint(self, *, single: bool, **wanted: Any) -> Footprint:
        load = self.apparent or ("periodic" if self.axis is None else "axis")
        cells, voids = self.grid.cells, not self.solid.all()
        return of_effective(self.physics, cells, single=single, load=load, voids=voids, **wanted)

    def part(self, spans: Sequence[slice]) -> "Material":
        """Those cells, as a sample of their own."""
        fields = {name: values[:, *spans] for name, values in self.fields.items()}
        cells, whole = self.solid[*spans].shape, self.grid
        nodes = tuple(n + 1 - wraps for n, wraps in zip(cells, whole.periodic, strict=True))
        grid = Grid(nodes, tuple(np.multiply(cells, whole.spacing).tolist()), whole.periodic)
        mask = None if self.mask is None else self.mask[*spans]
        return replace(self, grid=grid, fields=fields, mask=mask)

    def _strained_axes(self, load: int) -> set[int]:
        return {*VOIGT[self.grid.dim][load]} if self.is_solid else {load % self.grid.dim}

    def supports(self, load: int = 0) -> Supports:
        """Under mixed conditions (Pahr and Zysset, 2008) each face is a mirror, in which the load
        is even or odd. Where it is even the normal component is prescribed, and else the others."""
        every, axes = tuple(range(self.law.components)), range(self.grid.dim)
        if self.apparent is None:
            grips = tuple(
                (self.axis or 0,) if grip == "sliding" and self.is_solid else every
                for grip in self.grips
            )
            return tuple(grips if axis == self.axis else () for axis in axes)
        strained = self._strained_axes(load)

        def held(axis: int) -> tuple[int, ...]:
            if self.apparent == "uniform":
                return every
            if not self.is_solid:
                return every if axis in strained else ()
            odd = axis in strained and len(strained) == 2
            return tuple(c for c in every if (c == axis) != odd)

        return tuple((held(axis),) * 2 for axis in axes)

    def loaded(self, pieces: ConnectedComponents, load: int) -> np.ndarray:
        """The cells of the pieces that cannot take up that load at no cost."""
        if self.apparent == "uniform":
            faces = product(range(self.grid.dim), (0, -1))
            return pieces.cells_of(np.any([pieces.touching(*face) for face in faces], 0))
        if not all(self.grid.periodic):
            return pieces.cells_of(np.all([*map(pieces.spanning, self._strained_axes(load))], 0))
        if self.is_solid:  # a piece must run without end in a direction that the strain stretches
            stretched = pieces.windings @ self.unit_gradients[load] @ pieces.windings
        else:
            stretched = pieces.windings[:, load % self.grid.dim]
        return pieces.cells_of(stretched.reshape(len(stretched), -1).any(1))

    def cells(self, solid: np.ndarray, dtype: type) -> Cells:
        """Those alone."""
        fields = {name: self.fields[name] for name in self.fields.keys() & self.law.fields}
        if is_hooke(self.physics):
            modulus: np.ndarray = np.zeros((1, *solid.shape), dtype)
            fields["coefficient"] = np.divide(
                fields["coefficient"], np.float64(self.scale), modulus, where=solid
            )
        return Cells(self.law, self.grid, fields, fields, solid)

    def free(self, solid: np.ndarray, load: int = 0) -> np.ndarray:
        """The values that touch those cells, and that no support holds."""
        free = np.stack([self.grid.around(torch.from_numpy(solid)).numpy()] * self.law.components)
        for axis, faces in enumerate(self.supports(load)):
            for end, components in zip((0, -1), faces, strict=False):
                free.swapaxes(1, 1 + axis)[[*components], end] = False
        return free

    def system(
        self,
        fields: Mapping[str, np.ndarray],
        solid: np.ndarray,
        free: np.ndarray,
        mean_gradient: np.ndarray | None = None,
    ) -> System:
        """In torch, with the fields that `cells` has."""
        zero = torch.zeros(()).double().expand(1, *free.shape)
        given = {name: _shared(values)[None] for name, values in fields.items()}
        if is_hooke(self.physics):
            given["coefficient"] = without_voids(given["coefficient"], None)[0]
        others = {"boundary": zero, "boundary_type": torch.from_numpy(~free)[None].to(torch.int8)}
        others |= {} if solid.all() else {"mask": torch.from_numpy(solid)[None, None]}
        others |= dict.fromkeys(self.law.fields.keys() - given.keys(), zero)
        problem = assembled(self.grid, given | others, frozenset(given))
        problem.mean_gradient, problem.anchored = mean_gradient, not problem.unanchored.any()
        return discretise(self.physics, problem)

    def at_centres(
        self, u: np.ndarray, gradient: np.ndarray, nominal: np.ndarray, solid: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The whole field and the stress of each load, from u and the density's derivative."""
        grid, motion = self.grid, gradient.copy()
        if self.is_solid and self.grips == ("sliding", "sliding"):  # the first node stays
            u, (a, *b) = u - u[at(*[slice(1)] * grid.dim)], grid.others(self.axis or 0)
            if (
                self.solid.all() and not any(grid.periodic) and self.law.is_quadratic
            ):  # nor does it turn
                spin = u[at(b, *[-(k == a) for k in range(grid.dim)])] / grid.size[a]
                motion[b, a], motion[a, b] = -spin, spin
        centres = (np.indices(grid.cells).T + 0.5) * grid.spacing
        whole = grid.centres(torch.from_numpy(u)).numpy() + (centres @ motion.T).T
        if not self.is_solid:  # a potential falls, to zero at the far face
            whole = (gradient @ grid.size)[at(*[None] * grid.dim)] - whole
        units = self.unit_gradients.reshape(-1, len(nominal))
        return whole * solid, np.tensordot(units, nominal, 1)


def _shared(values: np.ndarray) -> torch.Tensor:
    """In float64, with no copy unless torch needs one, and then of one number if that is all."""
    kept = values[tuple(slice(None if step else 1) for step in values.strides)]
    return torch.from_numpy(np.require(kept, np.float64, ["C", "W"])).expand(values.shape)


def load_names(physics: Physics, dim: int) -> list[str]:
    if is_conduction(physics) or (law := law_of(physics, dim)).components == 1:
        return list(AXES[:dim])
    if law.kinematics:
        return [AXES[i] + AXES[j] for i, j in VOIGT[dim]]
    return [f"{c}{axis}" for c in range(law.components) for axis in AXES[:dim]]
