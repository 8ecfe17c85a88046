"""From a user's arrays to a checked `Problem`."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcrm._core.errors import InputError
from dcrm._core.grid import Grid, check_node_count
from dcrm._core.problem import DIRICHLET, NEUMANN, Problem
from dcrm._intake.posedness import check_posed
from dcrm.physics import Physics

GRID_KEYS = ("size", "periodic")


def field_components(physics: Physics) -> dict[str, int]:
    """Every field that a problem may hold, with its number of components."""
    inputs = {name: field.components for name, field in physics.inputs.items()}
    own = physics.components
    return inputs | {"boundary": own, "boundary_type": 1, "mask": 1, "solution": own}


def suggestion(name: str, known: list[str]) -> str:
    close = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.7)
    return f" Did you mean {close[0]!r}?" if close else ""


def canonical_shape(name: str, shape: tuple[int, ...], components: int) -> tuple[int, ...]:
    """The (N, components, nx, ny) that an array of this shape stands for, with 1s if constant."""
    if all(length == 1 for length in shape):
        return (1, 1, 1, 1)
    if components > 1:
        if int(np.prod(shape)) == components:
            return (1, components, 1, 1)
        if len(shape) in (3, 4) and shape[-3] == components:
            return (1, *shape)[-4:]
        expected = f"(samples, {components}, nx, ny) or ({components}, nx, ny)"
    else:
        if len(shape) == 4 and (shape[1] == 1 or (name == "boundary_type" and shape[3] > 1)):
            return shape
        lengths = shape[:-1] if len(shape) > 2 and shape[-1] == 1 else shape
        if len(lengths) in (2, 3):
            return ((1, *lengths)[-3], 1, *lengths[-2:])
        expected = "(samples, nx, ny) or (nx, ny)"
    raise InputError(f"{name} has shape {shape}. It must be {expected}, or one number.")


def common_extent(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, tuple[int, int]]:
    """The number of samples and of nodes on which canonical shapes agree."""
    listing = ", ".join(
        f"{name} has {shape[0]} of {shape[2]} x {shape[3]}"
        for name, shape in shapes.items()
        if shape[2:] != (1, 1)
    )
    grids = {shape[2:] for name, shape in shapes.items() if name != "mask"} - {(1, 1)}
    counts = {shape[0] for shape in shapes.values()} - {1}
    if not grids:
        raise InputError("No field gives the grid. Pass at least one as an (nx, ny) array.")
    if len(grids) > 1 or len(counts) > 1:
        raise InputError(
            f"The fields do not match in samples or grid: {listing}. Give each as (samples, nx, "
            "ny), or as (nx, ny) if all samples share it."
        )
    if 0 in counts:
        raise InputError("The fields hold no samples. Give at least one.")
    for shape in shapes.values():
        check_node_count(shape[2:])
    nx, ny = grids.pop()
    return max(counts, default=1), (nx, ny)


def as_array(name: str, values: Any) -> np.ndarray:
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        values = (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries. Fill them in; holes go in the field 'mask'.")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array of numbers.") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {array.dtype} values. It must hold real numbers.")
    return array


def make_grid(shape: tuple[int, int], arrays: Mapping[str, Any]) -> Grid:
    size = as_array("size", arrays.get("size", (1.0, 1.0))).ravel()
    periodic = as_array("periodic", arrays.get("periodic", (False, False))).ravel()
    if size.size != 2:
        raise InputError(f"size must be two lengths, (Lx, Ly); it has {size.size} values.")
    if periodic.size != 2 or not np.isin(periodic, (0, 1)).all():
        raise InputError("periodic must be two booleans, one for x and one for y.")
    return Grid(shape, (float(size[0]), float(size[1])), (bool(periodic[0]), bool(periodic[1])))


def build_problem(physics: Physics, arrays: Mapping[str, Any], first: int = 0) -> Problem:
    """Fill in defaults, convert to float64, and refuse whatever has no unique solution.

    `first` is the number by which messages call the first sample.
    """
    components = field_components(physics)
    arrays = {name: values for name, values in arrays.items() if values is not None}
    for name in arrays.keys() - components.keys() - set(GRID_KEYS):
        known = [*components, *GRID_KEYS]
        raise InputError(
            f"{name!r} is not a field of {type(physics).__name__}.{suggestion(name, known)} "
            f"Its fields are {', '.join(known)}."
        )
    given = {name: as_array(name, arrays[name]) for name in components if name in arrays}
    shapes = {name: canonical_shape(name, a.shape, components[name]) for name, a in given.items()}
    count, nodes = common_extent(shapes)
    grid = make_grid(nodes, arrays)

    fields = {name: _tensor(array, shapes[name]) for name, array in given.items()}
    for name, values in fields.items():
        _require(values.isfinite(), values, name, "must be finite", first)
    for name, field in physics.inputs.items():
        if name not in fields:
            if field.default is None:
                raise InputError(f"{type(physics).__name__} needs the field {name!r}. Give it.")
            fields[name] = torch.full((1, 1, 1, 1), field.default, dtype=torch.float64)
        if field.positive:
            _require(fields[name] > 0, fields[name], name, "must be above zero", first)
    fields.setdefault("boundary", torch.zeros(1, 1, 1, 1, dtype=torch.float64))
    types = fields.get("boundary_type", grid.edge()[None, None].double())
    fields["boundary_type"] = _boundary_types(types, physics, first)
    mask = fields.pop("mask", None)

    components["boundary_type"] = physics.components
    fields = {name: v.expand(-1, components[name], *nodes) for name, v in fields.items()}
    if mask is not None and not (cells := _cell_mask(mask, grid, first)).all():
        fields["mask"] = cells
    solution = fields.pop("solution", None)
    return _problem(physics, grid, fields, solution, count, first)


def joined(physics: Physics, problems: Sequence[Problem]) -> Problem:
    """One problem from several on one grid, all labelled or none."""
    masked = any("mask" in problem.fields for problem in problems)
    parts = [p.fields | ({"mask": p.cells > 0} if masked else {}) for p in problems]
    fields = {
        name: torch.cat(
            [part[name].expand(len(p), -1, -1, -1) for p, part in zip(problems, parts, strict=True)]
        )
        for name in parts[0]
    }
    labels = None if problems[0].solution is None else torch.cat([p.labels for p in problems])
    return _problem(physics, problems[0].grid, fields, labels, sum(map(len, problems)), 0)


def _problem(
    physics: Physics,
    grid: Grid,
    fields: dict[str, Tensor],
    solution: Tensor | None,
    count: int,
    first: int,
) -> Problem:
    # An operator that all samples share is stored, and later factorised, once.
    for name in {"coefficient", "boundary_type", "mask"} & fields.keys():
        if (fields[name] == fields[name][:1]).all():
            fields[name] = fields[name][:1].clone()
    if max(len(values) for values in fields.values()) < count:
        fields["boundary"] = fields["boundary"].expand(count, -1, -1, -1)
    if solution is not None:
        solution = solution.expand(count, -1, -1, -1)
    a, types = fields.get("coefficient"), fields["boundary_type"]
    problem = Problem(
        grid,
        fields,
        solution,
        has_flux=bool(((types == NEUMANN) & (fields["boundary"] != 0)).any()),
        anchored="mask" not in fields and bool((types == DIRICHLET).any(3).any(2).all()),
        uniform="mask" not in fields and (a is None or bool((a == a[..., :1, :1]).all())),
    )
    check_posed(physics, problem, first)
    return problem


def _tensor(array: np.ndarray, shape: tuple[int, ...]) -> Tensor:
    values = np.require(array, np.float64, ["C_CONTIGUOUS", "WRITEABLE", "ALIGNED"])
    return torch.from_numpy(values.reshape(shape))


def _require(good: Tensor, values: Tensor, name: str, rule: str, first: int) -> None:
    if good.all():
        return
    where = np.unravel_index(int(good.flatten().to(torch.uint8).argmin()), good.shape)
    sample, _, i, j = map(int, where)
    raise InputError(
        f"{name} {rule}, but is {values[where]:g} in sample {first + sample} at node ({i}, {j}). "
        "Correct that value and any like it."
    )


def _boundary_types(types: Tensor, physics: Physics, first: int) -> Tensor:
    if types.shape[1] not in (1, physics.components):
        raise InputError(
            f"boundary_type has {types.shape[1]} components, and u has {physics.components}. "
            "Give it as (samples, nx, ny) or (nx, ny)."
        )
    valid = (types == 0) | (types == 1) | (types == 2)
    _require(valid, types, "boundary_type", "must be 0 (free), 1 (Dirichlet) or 2 (Neumann)", first)
    return types.to(torch.int8)


def _cell_mask(mask: Tensor, grid: Grid, first: int) -> Tensor:
    _require((mask == 0) | (mask == 1), mask, "mask", "must be 0 or 1", first)
    if mask.shape[2:] == grid.shape != grid.cells:
        mask = torch.stack(grid.corners(mask)).amin(0)
    if mask.shape[2:] != grid.cells:
        raise InputError(
            f"mask is {mask.shape[2]} x {mask.shape[3]}. It must have one value a cell, "
            f"{grid.cells[0]} x {grid.cells[1]}, or one a node."
        )
    return mask.bool()
