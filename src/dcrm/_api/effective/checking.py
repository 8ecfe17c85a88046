"""From `effective`'s fields and options to its materials, one a sample."""

import dataclasses
from typing import Any, cast, get_args

import numpy as np

from dcrm._api.effective.material import Apparent, Grip, Material
from dcrm._compiler.forms import fields_in
from dcrm._compiler.laws import law_of
from dcrm._grid.energy.closed_forms import is_conduction, is_hooke
from dcrm._grid.grid import AXES, Grid, by
from dcrm._grid.intake.arrays import as_tensor, check_values, checked, valid
from dcrm._grid.intake.frame import Frame, as_array, check_names, field_components
from dcrm._support.errors import InputError, warn
from dcrm.physics import Elasticity, Physics
from dcrm.physics._base import BY_AXIS, history_of

#: The fields beside the coefficient that a conductor or Hooke's law takes, each with its physics.
OTHERS = dict.fromkeys(BY_AXIS[1:], "poisson") | {
    "poisson_ratio": "elasticity",
    "expansion": "elasticity",
}
#: A sample's fields, its mask and its scale, as `Material` has them.
Cells = tuple[dict[str, np.ndarray], np.ndarray | None, float]


def has_moduli(physics: Physics) -> bool:
    """Whether its fields are known, so that they need no copy and can be scaled."""
    return is_conduction(physics) or is_hooke(physics)


def warn_of_loads(names: list[str]) -> None:
    if names:
        warn(f"An effective property has its own load, so {', '.join(names)} play no part.")


def materials_of(
    physics: Physics,
    arrays: dict[str, Any],
    keys: dict[str, Any],
    axis: Any,
    grips: Any = "sliding",
    sides: Any = "free",
    apparent: Any = None,
) -> tuple[list[list[Material]], bool]:
    """Each sample's tests, and whether the arrays have a sample axis. `keys` are as for `solve`."""
    given = {name: as_array(name, values) for name, values in arrays.items() if values is not None}
    vectors = {name for name, count in field_components(physics, 3).items() if count > 1}
    gridded = {name: array for name, array in given.items() if name not in history_of(physics)}
    axes = max((array.ndim - (name in vectors) for name, array in gridded.items()), default=2)
    frame = Frame.of(physics, keys, 3 if axes > 2 else 2)
    frame = dataclasses.replace(frame, cells=frozenset(given))
    grid, samples = (_of_moduli if has_moduli(physics) else _of_any_law)(physics, given, frame)
    loaded, cells = _checked_axes(axis, apparent, grid, keys.get("slices")), grid.cells
    solid = not is_conduction(physics) and law_of(physics, frame.dim).kinematics is not None
    grips = _checked_grips(grips, tensile=axis is not None and solid)
    between_faces = axis is not None or apparent in ("mixed", "mirrored")
    if between_faces and not solid and physics._count_components(frame.dim) > 1:
        raise InputError(
            f"{type(physics).__name__} has several components and is no solid, so it has no test "
            "along an axis. Give periodic=True, or apparent='uniform'."
        )
    if sides not in ("free", "periodic") or (apparent and sides != "free"):
        raise InputError(f"sides must be free or, with an axis, periodic; not {sides!r}.")
    size = grid.size if frame.size or frame.spacing else tuple(map(float, cells))
    length = min(side / n for side, n in zip(size, cells, strict=True))

    def test(sample: Cells, axis: int | None) -> Material:
        wraps = not apparent and (axis is None or sides == "periodic")
        periodic = tuple(wraps and k != axis for k in range(frame.dim))
        own = Frame(frame.dim, tuple(side / length for side in size), periodic)
        held = () if axis is None else grips
        grid = own.grid(own.nodes_round(cells))
        return Material(physics, grid, length, *sample, axis, held, apparent)

    tests = [[test(sample, axis) for axis in loaded] for sample in samples]
    return tests, len(tests) > 1 or axes > grid.dim


def _of_moduli(
    physics: Physics, given: dict[str, np.ndarray], frame: Frame
) -> tuple[Grid, list[Cells]]:
    for name in given.keys() & OTHERS.keys():
        if (OTHERS[name] == "elasticity") != is_hooke(physics):
            raise InputError(
                f"{name} belongs to {OTHERS[name]}. Choose that physics, or leave it out."
            )
    check_names(physics, given.keys() & BY_AXIS, frame.dim)
    if is_hooke(physics):
        given.setdefault("poisson_ratio", np.array(cast(Elasticity, physics).poisson_ratio))
    shapes = {name: frame.canonical_shape(name, array.shape, 1) for name, array in given.items()}
    count, nodes = frame.extent(shapes)
    grid, samples = frame.grid(nodes), list[Cells]()
    fields = _checked_values(physics, {k: array.reshape(shapes[k]) for k, array in given.items()})
    for index in range(count):
        sample = {name: values[index % len(values)] for name, values in fields.items()}
        scale = max(float(sample[name].max()) for name in sample.keys() & BY_AXIS) or 1.0
        for name in sample.keys() - BY_AXIS:
            values = sample[name]
            sample[name] = np.asarray(
                values.flat[0] if values.min() == values.max() else values, float
            )
        whole = {name: np.broadcast_to(values, (1, *grid.cells)) for name, values in sample.items()}
        samples.append((whole, None, scale))
    return grid, samples


def _of_any_law(
    physics: Physics, given: dict[str, np.ndarray], frame: Frame
) -> tuple[Grid, list[Cells]]:
    """A field that only loads the body is set to zero."""
    law = law_of(physics, frame.dim, frozenset(given))
    if not (law.obstacle or law.ignores_shifts):
        raise InputError(
            f"{type(physics).__name__} has no effective property, as its energy depends on "
            "u itself, and not only on its gradient. Choose a law without that term."
        )
    check_names(physics, given, frame.dim)
    loads = fields_in(tuple(law.slopes[:, 0])) - fields_in(tuple(law.slopes[:, 1:].flat))
    unused = loads | (given.keys() - law.fields.keys() - {"mask"})
    warn_of_loads(sorted(given.keys() & unused))
    fields = {name: values for name, values in given.items() if name not in unused}
    fields |= {name: np.ones(()) for name in loads}
    frame = dataclasses.replace(frame, cells=frozenset(law.fields.keys() | {"mask"}))
    problem = checked(physics, fields | frame.as_keys(physics))
    grid, samples = problem.grid, list[Cells]()
    for sample in (problem[index : index + 1] for index in range(len(problem))):
        arrays = {name: sample.fields[name][0].numpy() for name in law.fields}
        for name in loads | (arrays.keys() - sample.by_cell):  # those are one number each
            first = arrays[name][:, *[slice(1)] * grid.dim] * (name not in loads)
            arrays[name] = np.broadcast_to(first, (len(first), *grid.cells))
        samples.append((arrays, np.array(sample.mask[0, 0].numpy()), 1.0))
    return grid, samples


def _checked_values(physics: Physics, fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """What the other fields hold in a void cell does not matter."""
    coefficient = fields["coefficient"]
    if not 0 <= coefficient.min() <= coefficient.max() < np.inf:
        check_values(physics, "coefficient", as_tensor(coefficient), True, 0)
    for name in fields.keys() - {"coefficient"}:
        values, solid = fields[name], coefficient > 0 if fields[name].size > 1 else True
        least, most = values.min(), values.max()
        if not valid(physics, name, as_tensor(np.array([least, most])), True)[0].all():
            check_values(physics, name, as_tensor(np.where(solid, values, 0.25)), True, 0)
            fields[name] = np.where(solid, values, 0)
    return fields


def _checked_grips(grips: Any, *, tensile: bool) -> tuple[Grip, ...]:
    given: Any = grips if isinstance(grips, list | tuple) else [grips]
    if len(given) not in (1, 2) or any(grip not in get_args(Grip) for grip in given):
        raise InputError(
            "grips must be sliding, clamped, or one for the low face and one for the high, not "
            f"{grips!r}."
        )
    if "clamped" in given and not tensile:
        raise InputError(
            "grips belong to a tensile test. Choose elasticity and an axis, or leave them out."
        )
    return given[0], given[-1]


def _checked_axes(axis: Any, apparent: Any, grid: Grid, slices: int | None) -> list[int | None]:
    if any(grid.periodic) and not all(grid.periodic):
        raise InputError(
            "A cell is periodic along every axis or along none. Give periodic=True, or an axis "
            'with sides="periodic".'
        )
    if apparent not in (None, *get_args(Apparent)):
        raise InputError(f"apparent must be uniform, mixed or mirrored, not {apparent!r}.")
    if [axis is not None, any(grid.periodic), apparent is not None].count(True) != 1:
        raise InputError(
            "Give either an axis (--axis x), for the value between two faces; or for a whole "
            "tensor, periodic=True (--periodic) or apparent= (--apparent mixed)."
        )
    if axis is None:
        return [None]
    names = {name: [k] for k in range(grid.dim) for name in (AXES[k], str(k))}
    names |= {"all": [*range(grid.dim)]} | ({} if slices is None else {"slices": [slices]})
    given = [str(each).lower() for each in (axis if isinstance(axis, list | tuple) else [axis])]
    if not given or not names.keys() >= {*given}:
        raise InputError(
            f"There is no axis {axis!r} in {by(grid.cells)} cells. Choose from {', '.join(names)}."
        )
    return [*dict.fromkeys(k for name in given for k in names[name])]
