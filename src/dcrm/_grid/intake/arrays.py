"""From a user's arrays to a checked `Problem`."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.grid import Grid, by
from dcrm._grid.intake import history
from dcrm._grid.intake.footprint import Footprint
from dcrm._grid.intake.frame import Frame, as_array, check_names, field_components
from dcrm._grid.intake.materials import refuse_labels
from dcrm._grid.intake.posedness import report_notes, well_posed
from dcrm._grid.parts.part import Part, derived_fields
from dcrm._grid.parts.walls import check_walls_and_gaps
from dcrm._grid.problem import (
    CONVECTION,
    DIRICHLET,
    FREE,
    GROUND,
    LOAD,
    NEUMANN,
    TIES,
    Problem,
    concatenated,
    repeated,
    total,
)
from dcrm._support.errors import InputError
from dcrm.physics import Field, Physics
from dcrm.physics._base import BOUNDS, BY_AXIS, bounds_among, history_of
from dcrm.physics._elasticity import is_enhanced

Estimate = Callable[..., Footprint]


def build_problem(
    physics: Physics, arrays: Mapping[str, Any], footprint: Estimate | None = None
) -> Problem:
    """As `take_in`, with a warning if pieces were left out or are free to move."""
    problem, notes = take_in(physics, arrays, footprint=footprint)
    report_notes(notes)
    return problem


def take_in(
    physics: Physics, arrays: Mapping[str, Any], first: int = 0, footprint: Estimate | None = None
) -> tuple[Problem, Counter[str]]:
    """The `checked` problem, if it has a solution; and the notes for `report_notes`."""
    return well_posed(physics, checked(physics, arrays, first, footprint), first)


def is_part(physics: Physics, arrays: Mapping[str, Any]) -> bool:
    """Whether its results tell of its surface."""
    named = {"distance", "conditions"} - physics.inputs.keys()
    return is_enhanced(physics) or any(arrays.get(name) is not None for name in named)


def checked(
    physics: Physics, arrays: Mapping[str, Any], first: int = 0, footprint: Estimate | None = None
) -> Problem:
    """Fill in defaults, copy to float64, and refuse wrong shapes and values.

    `first` is the number by which messages call the first sample. With a `footprint`, a job that
    would not fit in memory is refused first.
    """
    frame = Frame.of(physics, arrays)
    components = field_components(physics, frame.dim)
    arrays = {name: values for name, values in arrays.items() if values is not None}
    check_names(physics, arrays, frame.dim)
    given = {name: as_array(name, arrays[name]) for name in components if name in arrays}
    frame, shapes = frame.shapes(physics, {name: array.shape for name, array in given.items()})
    count, nodes = frame.extent(shapes)
    grid = frame.grid(nodes)
    if footprint is not None:
        uniform = all(max(shapes.get(k, (0, 0, 1))[2:]) == 1 for k in ("coefficient", "mask"))
        footprint(nodes, samples=count, uniform=uniform, part=is_part(physics, arrays)).require()

    if "coefficient" in given.keys() & frame.cells:
        refuse_labels(given["coefficient"])
    fields = {
        name: as_tensor(array, name == "mask").reshape(shapes[name])
        for name, array in given.items()
    }
    if (fields.keys() - physics.inputs.keys()) & set(BY_AXIS) & frame.cells:
        fields.setdefault("coefficient", torch.ones([1] * (2 + frame.dim), dtype=torch.float64))
    by_cell = frame.cells & fields.keys() - {"mask"}
    for name, field in physics.inputs.items():
        if name not in fields and field.default is None:
            raise InputError(f"{type(physics).__name__} needs the field {name!r}. Give it.")
    types = fields.pop("boundary_type", grid.edge()[None, None].double())
    types = _boundary_types(types, components["boundary"], first)
    mask = _cell_mask(fields.pop("mask"), grid, first) if "mask" in fields else None
    part = _part(physics, arrays, grid) if is_part(physics, arrays) else None
    if part and "distance" in fields.keys() - physics.inputs.keys():
        check_values(physics, "distance", fields["distance"], False, first)
        level_sets = fields["distance"].expand(-1, 1, *nodes)
        mask = _solid_cells(part, grid, level_sets, mask, first)
    for name in sorted(fields, key=lambda name: name != "coefficient"):
        # The rules are ranges, so the least and the greatest value speak for all.
        if not valid(physics, name, torch.stack(fields[name].aminmax()), name in by_cell)[0].all():
            used = _used(physics, name, name in by_cell, grid, mask, types)
            fields[name] = _excused(physics, name, fields[name], name in by_cell, used)
            check_values(physics, name, fields[name], name in by_cell, first)
        if name == "coefficient" and name in by_cell and physics.inputs[name].positive:
            cells = fields[name].expand(-1, -1, *grid.cells)
            fields[name], mask = without_voids(cells, mask)
    defaults = {name: field.default for name, field in physics.inputs.items()} | {"boundary": 0.0}
    for name, value in defaults.items():
        fields.setdefault(name, torch.tensor(value or 0.0, dtype=torch.float64))
    fields["boundary_type"] = types

    components["boundary_type"] = components["boundary"]
    for name, field in history_of(physics).items():
        values = fields[name] if fields[name].ndim else fields[name][(None,) * (2 + grid.dim)]
        fields[name], by_cell = history.at_points(values, field, grid), by_cell | {name}
        components[name] = fields[name].shape[1]
    fields = {
        name: v.expand(
            len(v) if v.ndim else 1, components[name], *(grid.cells if name in by_cell else nodes)
        )
        for name, v in fields.items()
    }
    if "poisson_ratio" in fields.keys() - physics.inputs.keys() - by_cell:
        fields["poisson_ratio"] = grid.centres(fields["poisson_ratio"])
        by_cell |= {"poisson_ratio"}
    if mask is not None and not mask.all():
        fields["mask"] = mask
    solution = fields.pop("solution", None)
    problem = assembled(grid, fields, by_cell, solution, count)
    if part is None:
        return problem
    problem.part = part
    with torch.no_grad():
        fields = problem.fields | derived_fields(physics, problem, part)
    (problem := assembled(grid, fields, by_cell, solution, count)).part = part
    return problem


def _part(physics: Physics, arrays: Mapping[str, Any], grid: Grid) -> Part:
    conditions, placement = (
        None if name in physics.inputs else arrays.get(name) for name in ("conditions", "placement")
    )
    others = (
        arrays.keys() & {"boundary", "boundary_type", "film_coefficient"} - physics.inputs.keys()
    )
    if conditions is not None and others:
        raise InputError(
            f"conditions take the place of {' and '.join(sorted(others))}. Give one or the other."
        )
    return Part.of(conditions, placement, grid.dim)


def _solid_cells(
    part: Part, grid: Grid, level_sets: Tensor, mask: Tensor | None, first: int
) -> Tensor:
    """Return the cells that hold any of the part and are in the `mask`, (N, 1, *cells)."""
    samples = []
    for index, cut in enumerate(part.cutter(grid, level_sets)):
        used = None if mask is None else mask[index % len(mask), 0].numpy()
        in_batch = first > 0 or len(level_sets) > 1
        name = f"sample {first + index}" if in_batch else "the part"
        check_walls_and_gaps(cut, used, part.origin, name)
        samples.append(cut.solid)
    solid = torch.from_numpy(np.stack(samples))[:, None] & (True if mask is None else mask)
    if not solid.flatten(1).any(1).all():
        raise InputError(
            "distance is nowhere below zero, so there is no part. It is negative inside; if it "
            "is, the part is thinner than a cell, or off the grid."
        )
    return solid


def without_voids(coefficient: Tensor, mask: Tensor | None) -> tuple[Tensor, Any]:
    """Return `masking_voids` of them, or both as they are if the coefficient has no zero."""
    return (coefficient, mask) if coefficient.min() > 0 else masking_voids(coefficient, mask)


def masking_voids(coefficient: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the coefficient with a safe value for each zero, and the mask without those cells."""
    solid = coefficient > 0
    largest = coefficient.detach().amax(tuple(range(1, coefficient.ndim)), keepdim=True)
    filled = torch.where(solid, coefficient, largest)
    return filled, solid[:, :1] if mask is None else solid[:, :1] & mask


def joined(problems: Sequence[Problem], *, masked: bool = False) -> Problem:
    """One problem from several with the same grid and fields, all labelled or none."""
    masked |= any("mask" in problem.fields for problem in problems)
    parts = [p.fields | ({"mask": p.cells > 0} if masked else {}) for p in problems]
    for name in {name for part in parts for name in part} & {LOAD, GROUND}:  # none is kept if zero
        parts = [{name: torch.zeros_like(part["boundary"][:1])} | part for part in parts]
    if tied := next((part for part in parts if TIES[0] in part), None):
        parts = [{name: tied[name][:1, :, :0] for name in TIES} | part for part in parts]
    fields = {
        name: concatenated(
            [repeated(part[name], len(p)) for p, part in zip(problems, parts, strict=True)]
        )
        for name in parts[0]
    }
    labels = None if problems[0].solution is None else torch.cat([p.labels for p in problems])
    return assembled(problems[0].grid, fields, problems[0].by_cell, labels, sum(map(len, problems)))


def assembled(
    grid: Grid,
    fields: dict[str, Tensor],
    by_cell: frozenset[str],
    solution: Tensor | None = None,
    count: int = 1,
) -> Problem:
    """A problem of whole tensors, with the facts that follow from them. Nothing is checked."""
    # What all samples share is stored once, so that an operator is factorised once.
    for name in fields.keys() - {"boundary"}:
        if len(fields[name]) > 1 and fields[name][1:].equal(fields[name][:-1]):
            fields[name] = fields[name][:1].clone()
    if max(len(values) for values in fields.values()) < count:
        fields["boundary"] = repeated(fields["boundary"], count)
    types = fields["boundary_type"]
    return Problem(
        grid,
        fields,
        None if solution is None else repeated(solution, count),
        by_cell=by_cell,
        has_flux=bool(((types == NEUMANN) & (fields["boundary"] != 0)).any()),
        anchored="mask" not in fields and bool(total(types == DIRICHLET).all()),
    )


def as_tensor(array: np.ndarray, flags: bool = False) -> Tensor:
    """A copy, which the caller cannot change. In float64, but with `flags` booleans stay so."""
    kind = bool if flags and array.dtype == bool else np.float64
    return torch.from_numpy(np.array(array, kind, order="C"))


def _is_positive(physics: Physics, name: str) -> bool:
    return physics._pointwise_fields(3).get(name, Field()).positive


def valid(physics: Physics, name: str, values: Tensor, by_cell: bool) -> tuple[Tensor, str]:
    """Which values are allowed, and the rule that the first of the others breaks."""
    good, rule = values.isfinite(), "must be finite"
    if bounds_among(physics, [name]):
        free = BOUNDS[name]
        return good | (values == free), f"must be a number, or {free} where there is none"
    if name == "distance" and name not in physics.inputs:
        return ~values.isnan(), "must be a number or infinite"
    if name in physics._not_negative:
        allowed, stricter = values >= 0, "must be zero or above"
    elif name == "poisson_ratio" and name not in physics.inputs:
        allowed, stricter = (values > -1) & (values < 0.5), "must be above -1 and below 0.5"
    elif name == "film_coefficient" and name not in physics.inputs:
        allowed, stricter = values >= 0, "must be zero (insulated) or above"
    elif not _is_positive(physics, name):
        return good, rule
    elif name == "coefficient" and by_cell:
        allowed, stricter = values >= 0, "must be zero (void) or above"
    else:
        voids = " (0 is void only if it is given by cell)" if name == "coefficient" else ""
        if name in BY_AXIS[1:]:
            voids += " wherever coefficient is"
        allowed, stricter = values > 0, f"must be above zero{voids}"
    return good & allowed, stricter if good.all() else rule


def check_values(physics: Physics, name: str, values: Tensor, by_cell: bool, first: int) -> None:
    good, rule = valid(physics, name, values, by_cell)
    if rule == "must be finite":
        good = values.isfinite()
    _require(good, values, f"{name} {rule}", "cell" if by_cell else "node", first)


def _used(
    physics: Physics, name: str, by_cell: bool, grid: Grid, mask: Tensor | None, types: Tensor
) -> Tensor:
    """Where a field's values enter the problem."""
    used = torch.tensor(True) if mask is None else mask if by_cell else grid.around(mask)
    if name == "film_coefficient" and name not in physics.inputs:
        return used & (types == CONVECTION).any(1, keepdim=True)
    return used & (types != FREE) if name == "boundary" else used


def _excused(physics: Physics, name: str, values: Tensor, by_cell: bool, used: Tensor) -> Tensor:
    """With a harmless number in place of each bad value that is not used, such as NaN in a hole."""
    good, _ = valid(physics, name, values, by_cell)
    positive = _is_positive(physics, name) and good.any()
    harmless = BOUNDS[name] if bounds_among(physics, [name]) else 0.0
    return torch.where(good | used, values, values[good].max() if positive else harmless)


def _require(good: Tensor, values: Tensor, rule: str, place: str, first: int) -> None:
    if good.all():
        return
    where = np.unravel_index(int(good.flatten().to(torch.uint8).argmin()), good.shape)
    sample, _, *position = map(int, where)
    raise InputError(
        f"{rule}, but is {values[where]:g} in sample {first + sample} at {place} "
        f"{tuple(position)}. Correct that value and any like it."
    )


def _boundary_types(types: Tensor, components: int, first: int) -> Tensor:
    if types.shape[1] not in (1, components):
        raise InputError(
            f"boundary_type has {types.shape[1]} components, and u has {components}. Give it with "
            "no axis for components."
        )
    valid = (types == 0) | (types == 1) | (types == 2) | (types == 3)
    rule = "boundary_type must be 0 (free), 1 (Dirichlet), 2 (Neumann) or 3 (convection)"
    _require(valid, types, rule, "node", first)
    return types.to(torch.int8)


def _cell_mask(mask: Tensor, grid: Grid, first: int) -> Tensor:
    if mask.is_floating_point():
        _require((mask == 0) | (mask == 1), mask, "mask must be 0 or 1", "cell", first)
    if mask.shape[2:] == grid.shape != grid.cells:
        mask = grid.centres(mask.double()) == 1
    if mask.shape[2:] != grid.cells:
        raise InputError(
            f"mask is {by(mask.shape[2:])}. It must have one value a cell, {by(grid.cells)}, or "
            "one a node."
        )
    return mask.bool()
