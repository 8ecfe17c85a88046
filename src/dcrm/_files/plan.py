"""How a file's fields lie on a grid, worked out from shapes and options before any is read."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from dcrm._files.cropping import Crop
from dcrm._files.layouts import Layout
from dcrm._files.options import Reading, option
from dcrm._files.stored import Stored
from dcrm._grid.grid import AXES, Grid, by
from dcrm._grid.intake.frame import Frame, Shape, as_names, frame_keys
from dcrm._grid.intake.materials import PROPERTIES, Materials
from dcrm._support.errors import InputError
from dcrm._support.placement import Placement
from dcrm.physics import Physics
from dcrm.physics._base import BY_AXIS


@dataclass(frozen=True)
class Plan:
    layout: Layout
    frame: Frame
    grid: Grid
    count: int
    #: Each field, with its (N, components, *axes) as the file has them.
    fields: dict[str, tuple[Stored, Shape]]
    #: The fields that are stored at cell centres and belong on nodes.
    centred: frozenset[str]
    #: Where the size and the periodic axes came from; empty for the defaults.
    origins: dict[str, str]
    #: The part that `grid` is of the file's.
    crop: Crop | None = None

    @property
    def placement(self) -> Placement:
        """Where the grid's first node lies."""
        firsts = np.array([span.start for span in self.crop.spans] if self.crop else [0])
        whole = next(iter(self.placements().values()), Placement())
        return whole.moved(firsts * self.grid.spacing)

    def placements(self) -> dict[str, Placement]:
        """Return where each field that says so puts the first node, before any crop."""
        found = {}
        for name, (stored, shape) in self.fields.items():
            placement = stored.placement
            if placement is None and stored.start:
                placement = Placement((*stored.start, 0.0)[:3])
            if placement is not None:
                is_mask = name == "mask" and (stored.by_cell or shape[2:] == self.grid.cells)
                inside = is_mask or name in self.frame.cells | self.centred
                found[name] = placement.moved(np.multiply(self.grid.spacing, -inside / 2).tolist())
        return found

    @property
    def slices(self) -> int | None:
        return next((s.slices for s, _ in self.fields.values() if s.slices is not None), None)


def make_plan(
    layout: Layout,
    physics: Physics,
    reading: Reading,
    fallback: Mapping[str, Any],
    *,
    volumes: bool,
) -> Plan:
    """`fallback` holds keys for the frame that the file may lack.

    With `volumes`, as for effective properties, materials are by cell and three axes are a volume.
    """
    keys, origins = _frame_keys(layout, physics, reading)
    fields = {
        name: _arranged(stored, reading)
        for name, stored in layout.fields.items()
        if name not in frame_keys(physics)
    }
    may = set(physics._pointwise_fields(3))
    cells = {*reading.cells, *as_names(keys.get("cells", ()))}
    cells |= {name for name in may & fields.keys() if fields[name].by_cell}
    cells |= may & {"coefficient"} if volumes or reading.materials else set()
    cells |= may & {*Materials(reading.materials).names} - PROPERTIES.keys()
    centred: set[str] = {
        name for name in ("boundary", "solution") if name in fields and fields[name].by_cell
    }
    if reading.cell_centred or layout.cell_centred:
        cells |= may & fields.keys() - {"source", physics.state}
        centred = fields.keys() - cells - {"mask"}

    implied = max((_implied_dim(stored, reading, volumes) for stored in fields.values()), default=2)
    dim = Frame.of(physics, keys, implied).dim
    for key in {"size", "periodic"} & fallback.keys() - keys.keys():
        if len(fallback[key]) == dim and not (
            key == "size" and ("spacing" in keys or any(s.spacing for s in fields.values()))
        ):
            keys[key], origins[key] = fallback[key], "the training"
    if isinstance(reading.periodic, str):
        keys["periodic"] = [axis in reading.periodic for axis in AXES[:dim]]
    frame = Frame.of(physics, keys | {"cells": cells}, dim)
    if dim == 2:
        fields = {name: _flattened(stored) for name, stored in _in_the_plane(fields).items()}
    if "expansion" in fields.keys() - may:  # only an effective property has it
        frame = dataclasses.replace(frame, cells=frame.cells | {"expansion"})
    frame, shapes = frame.shapes(physics, {name: stored.shape for name, stored in fields.items()})

    order = slice(None, None, -1 if reading.transpose else 1)
    as_stored = dataclasses.replace(
        frame, cells=frame.cells | centred, periodic=frame.periodic[order]
    )
    count, nodes = as_stored.extent(shapes)
    grid = frame.grid(nodes[order])
    if frame.spacing:
        frame = dataclasses.replace(frame, size=grid.size, spacing=())
    if any(0 < len(stored.spacing) < dim for stored in fields.values()):
        raise InputError(
            "It has coordinates for only x and y, so it is no volume. Leave --dim out."
        )
    spacings = [stored.spacing[-dim:][order] for stored in fields.values() if stored.spacing]
    if any(not np.allclose(spacing, spacings[0], rtol=1e-3, atol=0) for spacing in spacings):
        raise InputError(
            f"Its fields have cells of different sizes: {', '.join(map(by, spacings))}. "
            "Resample them onto one grid."
        )
    if spacings:
        stated_size = tuple(h * n for h, n in zip(spacings[0], grid.cells, strict=True))
        if not frame.size:
            frame, origins["size"] = (
                dataclasses.replace(frame, size=stated_size),
                "the file's coordinates",
            )
        elif not np.allclose(stated_size, frame.size, rtol=1e-3, atol=0):
            if not (reading.size or reading.spacing):
                raise InputError(
                    f"Its coordinates span {by(stated_size)}, and {origins['size']} gives "
                    f"{by(frame.size)}. Say which holds with {option('size')}."
                )
            layout.notes.append(f"its own size of {by(stated_size)}")
    elif not frame.size and (volumes or any(stored.by_cell for stored in fields.values())):
        longest = 1 if volumes else max(grid.cells)
        frame = dataclasses.replace(frame, size=tuple(n / longest for n in grid.cells))
    if reading.dim is None and "dim" not in keys:
        _refuse_ambiguous_stack(fields, shapes, frame, reading)
    on_nodes = [stored for name, stored in fields.items() if name not in frame.cells | centred]
    if any(stored.staggered for stored in on_nodes) and not (reading.size or reading.spacing):
        raise InputError(
            "Its coordinates start half a step from zero, as those of cell centres do. If they "
            f"are, give {option('cell_centred')}. If they are nodes, give --size or --spacing."
        )
    if reading.transpose:
        fields = {name: _transposed(stored, dim) for name, stored in fields.items()}
    planned = {name: (stored, shapes[name]) for name, stored in fields.items()}
    grid = frame.grid(grid.shape)
    if crop := Crop.of(grid, reading.crop) if reading.crop else None:
        grid, frame = crop.grid, dataclasses.replace(frame, size=crop.grid.size)
    plan = Plan(layout, frame, grid, count, planned, frozenset(centred), origins, crop)
    _refuse_misaligned(plan)
    return plan


def _refuse_misaligned(plan: Plan) -> None:
    """Refuse fields from several files that do not lie over each other, index by index."""
    for (first, one), (second, other) in pairwise(plan.placements().items()):
        apart = math.dist(one.origin, other.origin) > min(plan.grid.spacing)
        if apart or not np.allclose(one.directions, other.directions, atol=1e-2):
            raise InputError(
                f"{first} and {second} do not lie over each other: their grids differ in their "
                "origin or in the directions of their axes. Resample them onto one grid."
            )


def _frame_keys(
    layout: Layout, physics: Physics, reading: Reading
) -> tuple[dict[str, Any], dict[str, str]]:
    """From the options, or else the file's own keys."""
    stored = {key: layout.fields[key] for key in frame_keys(physics) if key in layout.fields}
    keys = {key: values.read_any() for key, values in stored.items()}
    origins = {key: values.origin for key, values in stored.items()}
    if reading.size is not None and reading.spacing is not None:
        raise InputError("size and spacing both set the grid's sides. Give one of them.")
    unused = "size" if reading.spacing else "spacing" if reading.size or "size" in keys else None
    if unused in keys:
        layout.notes.append(f"{origins[unused]}, as the sides are given otherwise")
        del keys[unused], origins[unused]
    for key in ("size", "spacing", "periodic", "dim"):
        if (value := getattr(reading, key)) is not None:
            if key in stored:
                layout.notes.append(f"{origins.get(key)}, as --{key} is given")
            # Letters tell the number of axes only if z is among them.
            letters = isinstance(value, str)
            keys[key] = ([False] * 3 if "z" in value else False) if letters else value
            origins[key] = f"--{key}"
    return keys, origins | ({"size": origins["spacing"]} if "spacing" in keys else {})


def _transposed(stored: Stored, dim: int) -> Stored:
    """Its facts alone, as `convert` turns the values."""
    slices = None if stored.slices is None else dim - 1 - stored.slices
    placement = stored.placement and stored.placement.with_axes(range(dim)[::-1])
    return stored.but(placement=placement, slices=slices, start=stored.start[::-1])


def _arranged(stored: Stored, reading: Reading) -> Stored:
    shape = reading.shape
    if (
        shape
        and stored.dim is None
        and max(stored.shape, default=1) == math.prod(stored.shape) == math.prod(shape)
    ):
        listed = stored.rearranged(shape, lambda v: v.reshape(shape, order="F"), "x fastest")
        return listed.but(dim=len(shape))
    if (
        reading.samples == "last"
        and stored.dim is None
        and len(stored.shape) > (reading.dim or len(reading.size or "xy"))
    ):
        moved = (stored.shape[-1], *stored.shape[:-1])
        return stored.rearranged(moved, lambda v: np.moveaxis(v, -1, 0), "samples last")
    return stored


def _implied_dim(stored: Stored, reading: Reading, volumes: bool) -> int:
    if stored.dim is None:
        return 3 if volumes and len(stored.shape) > 2 and reading.samples is None else 2
    if reading.shape is not None and not volumes:
        return len(reading.shape) if stored.dim == 3 else 2
    # A volume one cell thick would have every node on its fixed boundary.
    flat = 1 in stored.shape[-3:] and (not volumes or len(reading.shape or "xyz") == 2)
    return 2 if flat else stored.dim


def _in_the_plane(fields: dict[str, Stored]) -> dict[str, Stored]:
    """Of a volume one cell thick, the conductivities along the two axes that are left."""
    given = [fields[name] for name in BY_AXIS if name in fields]
    if "coefficient" not in fields or not all(s.dim == 3 and 1 in s.shape[-3:] for s in given):
        return fields
    along = [fields.get(name, given[0]) for name in BY_AXIS]
    del along[-1 - given[0].shape[::-1].index(1)]
    kept = dict(zip(BY_AXIS, along[: 1 + (along[1] is not along[0])], strict=False))
    return {name: stored for name, stored in fields.items() if name not in BY_AXIS} | kept


def _flattened(stored: Stored) -> Stored:
    """A volume one cell thick, as a plane."""
    if stored.dim != 3 or 1 not in stored.shape[-3:]:
        return stored
    thin = -1 - stored.shape[::-1].index(1)
    shape, spacing, start = (
        tuple(np.delete(v, thin).tolist()) if v else ()
        for v in (stored.shape, stored.spacing, stored.start)
    )
    remark = f"its one layer along {AXES[thin]} is read as a plane"
    placement = stored.placement and stored.placement.with_axes(np.delete(range(3), thin).tolist())
    plane = stored.rearranged(shape, lambda v: v.reshape(shape), remark)
    return plane.but(dim=2, spacing=spacing, start=start, placement=placement, slices=None)


def _refuse_ambiguous_stack(
    fields: Mapping[str, Stored], shapes: Mapping[str, Shape], frame: Frame, reading: Reading
) -> None:
    """Refuse a stack whose first axis may well not be its samples."""
    stacks = {shapes[name] for name, s in fields.items() if s.dim is None and len(s.shape) == 3}
    if frame.dim == 3 or reading.samples is not None or len(stacks) != 1:
        return
    count, components, nx, ny = stacks.pop()
    # A field that all samples share confirms the grid.
    if components > 1 or count == 1 or (1, 1, nx, ny) in shapes.values():
        return
    read_as = f"{by((count, nx, ny))} values may be {count} samples of {nx} x {ny}."
    if count == nx == ny:
        raise InputError(
            f"{read_as} If so, give --dim 2; if they are one volume, {option('dim', '3')}."
        )
    if count == nx or 4 * ny <= min(count, nx):
        colour = " If they are the colours of a picture, save it in grey." if ny in (3, 4) else ""
        raise InputError(
            f"{read_as} If the last axis holds {ny} samples, as is usual in MATLAB, give "
            f"{option('samples', 'last')}; if not, --samples first.{colour}"
        )
