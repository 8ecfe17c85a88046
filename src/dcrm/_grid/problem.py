"""The batch of boundary value problems that travels from sampler or file to plot."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dcrm._grid.grid import Grid
from dcrm._grid.ties import Ties
from dcrm._support.devices import moved
from dcrm.physics._base import BY_AXIS

FREE, DIRICHLET, NEUMANN, CONVECTION = 0, 1, 2, 3
CONDITIONS = ("free", "dirichlet", "neumann", "convection")
#: Fields that follow from a `distance` and `conditions`: by cell, the share of each quadrature
#: point and how far it is moved; at the nodes, loads, and films' conductances towards `boundary`.
SHARES, SHIFTS, LOAD, GROUND = "_shares", "_shifts", "_load", "_ground"
#: The `pairs` and `ratios` of `Ties`. They are lists, given axes of length 1 to match the others.
PAIRS, RATIOS = TIES = "_pairs", "_ratios"
#: Those that only conditions or bounds on a part give, and that are left out where they are zero.
OF_CONDITIONS = frozenset({LOAD, GROUND, *TIES})
DERIVED = (SHARES, SHIFTS, LOAD, GROUND, *TIES)
#: Fields of a problem `in_contact`: which values are held on a bound, and at what.
CONTACT, OBSTACLE = "_contact", "_obstacle"
BATCH_NODES = 2**18
_SUPPORTS = ("dirichlet", "unknown", "unanchored", "held")
_GEOMETRY = ("cells", "touching", "areas", "active", *_SUPPORTS)


class Problem:
    """N problems on one grid.

    Every tensor is (N, components, *grid), with 1 for N where all samples share it. `fields` holds
    the physics' inputs, `boundary`, `boundary_type` and, where there is one, `mask` or an optional
    field. The mask and the fields named in `by_cell` have one value a cell, and the rest one a
    node. A history field is by cell, with a component for each of its own at each quadrature point.
    `dcrm._grid.intake.arrays.build_problem` makes one and checks it.

    Three facts allow shortcuts, and are kept beside the tensors so that no step has to read a value
    back from the device. `has_flux` is False only if no Neumann node carries a flux. `anchored` is
    True only if every component of every sample has one of the `anchors`. The third is `uniform`.
    """

    def __init__(
        self,
        grid: Grid,
        fields: dict[str, Tensor],
        solution: Tensor | None = None,
        *,
        by_cell: frozenset[str] = frozenset(),
        has_flux: bool = True,
        anchored: bool = False,
        uniform: bool | None = None,
        mean_gradient: np.ndarray | None = None,
        part: Any = None,
    ) -> None:
        #: A `dcrm._grid.parts.part.Part`, where results tell of the surface.
        self.part = part
        self.grid = grid
        self.fields = fields
        self.solution = solution
        self.by_cell = by_cell
        self.has_flux = has_flux
        self.anchored = anchored
        self._uniform = uniform
        #: In a cell problem, (components, dim): it is added to the gradient of u.
        self.mean_gradient = mean_gradient

    def __len__(self) -> int:
        labels = [] if self.solution is None else [self.solution]
        return max(values.shape[0] for values in [*self.fields.values(), *labels])

    def __getitem__(self, samples: slice | Sequence[int]) -> "Problem":
        if self.shares("boundary_type", "mask"):
            for name in _GEOMETRY:  # worked out once here, rather than for every batch
                getattr(self, name)
        return self.map(lambda values: _rows(values, samples))

    def sample(self, index: int) -> "Problem":
        """Return one sample. A problem of one sample serves for any index."""
        return self[index : index + 1] if len(self) > 1 else self

    def batches(self, nodes: int = BATCH_NODES) -> Iterator["Problem"]:
        """Consecutive batches of about `nodes` nodes each."""
        parts = spans(len(self), self.grid, nodes)
        return (self[span] if parts[1:] else self for span in parts)

    def some(self, samples: slice | Sequence[int]) -> "Problem":
        """As a stream's, which reads nothing."""
        return self[samples]

    def to(self, device: torch.device | str, dtype: torch.dtype | None = None) -> "Problem":
        if self.boundary.device == torch.device(device) and dtype in (None, self.boundary.dtype):
            return self
        return self.map(lambda t: moved(t, device, dtype if t.is_floating_point() else None))

    def with_fields(self, **fields: Tensor) -> "Problem":
        """With other inputs or boundary values, given where the old ones were: by cell or node."""
        facts = {"uniform": None} if "coefficient" in fields else {}
        return self._like(self.fields | fields, self.solution, self._geometry(), **facts)

    def with_nodal_fields(self, **fields: Tensor) -> "Problem":
        problem = self.with_fields(**fields)
        problem.by_cell = self.by_cell - fields.keys()
        return problem

    def in_contact(self, contact: Tensor, obstacle: Tensor) -> "Problem":
        """With those values fixed at the obstacle's. What loads them stays."""
        geometry = {k: v for k, v in self._geometry().items() if k not in _SUPPORTS}
        fields = self.fields | {CONTACT: contact, OBSTACLE: obstacle}
        problem = self._like(fields, self.solution, geometry)
        problem.anchored = self.anchored or not problem.unanchored.any()
        return problem

    def with_solution(self, solution: Tensor | None) -> "Problem":
        return self._like(self.fields, solution, self._geometry())

    def shares(self, *names: str) -> bool:
        """Whether all samples have the same values of those of these fields that exist."""
        return all(self.fields[name].shape[0] == 1 for name in names if name in self.fields)

    def groups(self, *names: str) -> Iterator["Problem"]:
        """The whole batch if it shares these fields, and otherwise each sample in turn."""
        if self.shares(*names):
            return iter([self])
        return (self[index : index + 1] for index in range(len(self)))

    def tensors(self) -> dict[str, Tensor]:
        """Return the fields, the labels and the cached geometry: all that `map` changes."""
        labels = {} if self.solution is None else {"<solution>": self.solution}
        return self.fields | labels | {f"<{k}>": v for k, v in self._geometry().items()}

    def map(self, change: Callable[[Tensor], Tensor]) -> "Problem":
        """Return the problem with `change` applied to each of its tensors."""
        fields = {name: change(values) for name, values in self.fields.items()}
        solution = None if self.solution is None else change(self.solution)
        geometry = {name: change(values) for name, values in self._geometry().items()}
        return self._like(fields, solution, geometry, uniform=self.uniform)

    def _geometry(self) -> dict[str, Tensor]:
        return {name: values for name, values in vars(self).items() if name in _GEOMETRY}

    def _like(
        self,
        fields: dict[str, Tensor],
        solution: Tensor | None,
        geometry: dict[str, Tensor],
        **facts: Any,
    ) -> "Problem":
        known: dict[str, Any] = {
            "mean_gradient": self.mean_gradient,
            "part": self.part,
            "has_flux": self.has_flux,
            "anchored": self.anchored,
            "uniform": self._uniform,
        }
        problem = Problem(self.grid, fields, solution, by_cell=self.by_cell, **known | facts)
        vars(problem).update(geometry)
        return problem

    @property
    def uniform(self) -> bool:
        """True only if each sample's coefficient is one number, in all cells and directions."""
        if self._uniform is None:
            a = self.fields.get("coefficient")
            self._uniform = not self.fields.keys() & {"mask", *BY_AXIS[1:]} and (
                a is None or torch.equal(a, first_value(a).expand_as(a))
            )
        return self._uniform

    @property
    def boundary(self) -> Tensor:
        return self.fields["boundary"]

    @property
    def film(self) -> Tensor | None:
        """The film coefficient. A physics of the user's may have another kind of input so named."""
        values = self.fields.get("film_coefficient")
        other = values is None or values.shape[1] > 1 or "film_coefficient" in self.by_cell
        return None if other else values

    @property
    def labelled(self) -> bool:
        return self.solution is not None

    @property
    def labels(self) -> Tensor:
        if self.solution is None:
            raise LookupError("this problem has no labels")
        return self.solution

    @property
    def mask(self) -> Tensor:
        mask = self.fields.get("mask")
        return self.cells > 0 if mask is None else mask

    @cached_property
    def cells(self) -> Tensor:
        """1 on active cells and 0 on others."""
        if "mask" in self.fields:
            return self.fields["mask"].to(self.boundary.dtype)
        return self.boundary.new_ones(1, 1, *self.grid.cells)

    @cached_property
    def touching(self) -> Tensor:
        """How many active cells each node touches."""
        small = "mask" in self.fields and not torch.jit.is_tracing()  # ONNX cannot add bytes
        return self.grid.around(self.fields["mask"].to(torch.uint8) if small else self.cells)

    @cached_property
    def areas(self) -> Tensor:
        """The area or volume that each node stands for: the trapezoid rule's weights."""
        return self.touching.to(self.boundary.dtype, copy=True).mul_(self.grid.corner_volume)

    @cached_property
    def active(self) -> Tensor:
        """Which nodes touch an active cell."""
        return self.touching != 0

    @cached_property
    def dirichlet(self) -> Tensor:
        fixed = self.fields["boundary_type"] == DIRICHLET
        return (fixed | self.fields[CONTACT] if CONTACT in self.fields else fixed) & self.active

    @cached_property
    def unknown(self) -> Tensor:
        """Which values are solved for."""
        return self.active & ~self.dirichlet

    @property
    def surface_ties(self) -> Ties:
        """The ties of all values that stand for the true surface, under a support or a bound."""
        if PAIRS not in self.fields:
            return Ties()
        return Ties(self.fields[PAIRS].flatten(2), self.fields[RATIOS].flatten(1))

    @property
    def ties(self) -> Ties:
        """The ties of the fixed values. Any other value is solved for at its node."""
        return self.surface_ties.among(self.dirichlet) if PAIRS in self.fields else Ties()

    @property
    def convective(self) -> Tensor:
        """The values that a film draws towards their `boundary` value."""
        if GROUND in self.fields:
            return self.fields[GROUND] > 0
        return (self.fields["boundary_type"] == CONVECTION) & self.active

    @property
    def has_springs(self) -> bool:
        return self.film is not None or GROUND in self.fields

    @property
    def cover(self) -> Tensor:
        """As `touching`, with a cut cell counted by its share; but 1 where there is none."""
        if SHARES not in self.fields:
            return self.touching.clamp(min=1)
        return self.grid.around(self.fractions).where(self.active, 1.0)

    @property
    def fractions(self) -> Tensor:
        """How much of each cell is inside."""
        shares = self.fields.get(SHARES)
        return self.cells if shares is None else self.cells * shares.mean(1, keepdim=True)

    @property
    def anchors(self) -> Tensor:
        """The values that are fixed, or tied to an ambient one by a film."""
        if not self.has_springs:
            return self.dirichlet
        return self.dirichlet | (self.convective & (self.film is None or self.film > 0))

    @cached_property
    def unanchored(self) -> Tensor:
        """Whether a component has none of the `anchors`, shaped as by `total`."""
        held = self.anchors.to(torch.float32 if torch.jit.is_tracing() else torch.uint8)
        return held.amax(tuple(range(2, held.ndim)), keepdim=True) == 0

    @cached_property
    def held(self) -> Tensor:
        """Each component's number of Dirichlet nodes, or 1 if it has none."""
        return total(self.dirichlet.to(self.boundary.dtype)).clamp(min=1)

    @cached_property
    def prescribed(self) -> Tensor:
        """The boundary values on Dirichlet nodes, in surface form, and zero elsewhere."""
        values = self.boundary
        if self.mean_gradient is not None:  # they are zero, and take no memory
            return values
        if CONTACT in self.fields:
            values = torch.where(self.fields[CONTACT], self.fields[OBSTACLE], values)
        return torch.where(self.dirichlet, values, 0.0)

    def level(self) -> Tensor:
        """Each component's mean Dirichlet value; with none, its mean ambient value, or zero."""
        level = total(self.prescribed) / self.held
        if not self.has_springs:
            return level
        convective = self.convective.to(level.dtype)
        ambient = total(self.boundary * convective) / total(convective).clamp(min=1)
        return torch.where(total(self.dirichlet.to(level.dtype)) > 0, level, ambient)

    def without_level(self, state: str | None = None) -> tuple["Problem", Tensor]:
        """With a level taken off the Dirichlet and ambient values, and that level.

        If `state` names a time step's previous values, it is their mean, and is taken off them too.
        """
        level = self.level() if state is None else self.mean(self.at_nodes(state))
        moved, fields = self.dirichlet, {}
        if CONTACT in self.fields:
            moved, fields[OBSTACLE] = moved & ~self.fields[CONTACT], self.fields[OBSTACLE] - level
        moved = moved | self.convective if self.has_springs else moved
        fields["boundary"] = torch.where(moved, self.boundary - level, self.boundary)
        return self.with_fields(
            **fields, **{state: self.fields[state] - level} if state else {}
        ), level

    def mean(self, values: Tensor) -> Tensor:
        """The mean of nodal values over the domain, shaped as by `total`."""
        return total(values * self.areas) / total(self.areas)

    def onto_nodes(self, values: Tensor) -> Tensor:
        """The mean, at each node, of the values of the active cells round it; 0 with none."""
        return self.grid.around(values * self.fractions) / self.cover

    def at_nodes(self, name: str) -> Tensor:
        values = self.fields[name]
        return self.onto_nodes(values) if name in self.by_cell else values

    def in_cells(self, name: str) -> Tensor:
        values = self.fields[name]
        return values if name in self.by_cell else self.grid.centres(values)


def tie_fields(samples: Sequence[Ties], dim: int) -> dict[str, Tensor]:
    """Return the fields that hold these ties, one batch after another, padded to one length."""
    if not any(samples):
        return {}
    none = torch.zeros(1, 2, 0, dtype=torch.int64), torch.zeros(1, 0, dtype=torch.float64)
    pairs = [none[0] if ties.pairs is None else ties.pairs for ties in samples]
    ratios = [(none[1] if ties.ratios is None else ties.ratios)[:, None] for ties in samples]
    return {
        name: concatenated([values[(..., *[None] * (dim - 1))] for values in listed])
        for name, listed in ((PAIRS, pairs), (RATIOS, ratios))
    }


def concatenated(batches: Sequence[Tensor]) -> Tensor:
    """Return one field of several batches in turn. Lists of ties are padded with zeros."""
    length = max(values.shape[2] for values in batches)
    padded = [
        functional.pad(values, (0, 0) * (values.ndim - 3) + (0, length - values.shape[2]))
        if values.shape[2] < length
        else values
        for values in batches
    ]
    return torch.cat(padded)


def _rows(values: Tensor, samples: slice | Sequence[int]) -> Tensor:
    """Return those samples of a tensor, or the tensor itself if all samples share it."""
    if values.shape[0] == 1:
        return values
    if values.is_cpu or isinstance(samples, slice):
        return values[samples]
    # Indexing would upload the list, and wait for the device to do so.
    return torch.cat([values.narrow(0, index, 1) for index in samples])


def spans(count: int, grid: Grid, nodes: int = BATCH_NODES) -> list[slice]:
    step = max(1, nodes // math.prod(grid.shape))
    return [slice(start, start + step) for start in range(0, count, step)]


def total(values: Tensor) -> Tensor:
    """The sum over the grid, (N, components, 1, ..., 1)."""
    return values.sum(tuple(range(2, values.ndim)), keepdim=True)


def per_sample(values: Tensor) -> Tensor:
    """The sum over components and grid, (N,)."""
    return values.sum(tuple(range(1, values.ndim)))


def first_value(values: Tensor) -> Tensor:
    """Each sample's first value, (N, 1, ..., 1)."""
    return values[(slice(None), *[slice(1)] * (values.ndim - 1))]


def compact(values: Tensor) -> Tensor:
    """Without what it only repeats along an axis. `expand_as` undoes it."""
    return values[tuple(slice(None if step else 1) for step in values.stride())]


def repeated(values: Tensor, count: int) -> Tensor:
    """With `count` samples, of a tensor that has as many or one."""
    return values.expand(count, *[-1] * (values.ndim - 1))
