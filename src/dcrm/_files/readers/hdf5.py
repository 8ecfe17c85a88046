"""HDF5, and MATLAB's v7.3, which is built on it."""

from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dcrm._files.options import Reading
from dcrm._files.readers.variables import Variable, add, add_attributes
from dcrm._files.stored import Contents, Stored, quoted


def read(file: h5py.File, suffix: str, reading: Reading, stack: ExitStack) -> Contents:
    """Files that it links to stay open until the `stack` closes."""
    contents = Contents({})

    def visit(group: h5py.Group, prefix: str, above: list[h5py.Group]) -> None:
        add_attributes(contents, group.attrs, prefix)
        for name in group:  # unlike visititems, this sees soft and external links
            if name.startswith("#"):
                continue
            key, item = prefix + name, _followed(group, name)
            if not isinstance(item, str) and item.file.filename != group.file.filename:
                stack.callback(item.file.close)
            if isinstance(item, str):
                contents.arrays[key] = Stored.broken(
                    f"{key!r} {item}. Restore it, or store the values themselves."
                )
            elif isinstance(item, h5py.Group):
                if item not in above:
                    visit(item, f"{key}/", [*above, item])
            elif isinstance(item, h5py.Dataset) and not item.is_scale:
                _add_dataset(contents, key, item, reading, reversed_axes=suffix == ".mat")

    visit(file, "", [file])
    return contents


def _followed(group: h5py.Group, name: str) -> h5py.HLObject | str:
    """The object, or why there is none."""
    try:
        return group[name]
    except (KeyError, OSError, RuntimeError):
        link = group.get(name, getlink=True)
        target = [getattr(link, part) for part in ("filename", "path") if hasattr(link, part)]
        return f"is a link to {quoted(target)}, which is missing"


def _add_dataset(
    contents: Contents, key: str, item: h5py.Dataset, reading: Reading, *, reversed_axes: bool
) -> None:
    shape = (item.shape or ())[:: -1 if reversed_axes else 1]
    if item.shape is None or (item.is_virtual and (fault := _missing_part(item))):
        fault = "holds no values" if item.shape is None else fault
        contents.arrays[key] = Stored.broken(f"{key!r} {fault}. Restore or write that.", shape)
    elif reversed_axes and shape:
        contents.arrays[key] = Stored(shape, lambda part: item[..., part].T)
    else:
        dimensions = []
        for axis in item.dims if {"DIMENSION_LIST", "DIMENSION_LABELS"} & item.attrs.keys() else ():
            scale: Any = axis[0] if len(axis) else None
            name = axis.label or (Path(scale.name).name if scale else "")
            # NetCDF keeps an empty data set for a dimension that has no coordinates.
            real = scale and b"not a netCDF variable" not in bytes(scale.attrs.get("NAME", b""))
            dimensions.append(
                (
                    name,
                    Variable(scale.shape, partial(_unpacked, scale), scale.attrs) if real else None,
                )
            )
        add(
            contents,
            key,
            Variable(shape, partial(_unpacked, item), item.attrs, tuple(dimensions)),
            reading,
        )


def _unpacked(item: h5py.Dataset, index: tuple[slice, ...]) -> np.ndarray:
    """As the CF conventions say. Missing values are told by the packed ones, and become NaN."""
    values, attributes = np.asarray(item[index]), Variable((), item.__getitem__, item.attrs)
    if (packed := values.dtype).kind not in "iuf":
        return values
    if attributes.text("_Unsigned").lower() == "true":
        values = values.view(packed.str.replace("i", "u"))

    def given(*names: str) -> np.ndarray:
        numbers = np.array([number for name in names for number in attributes.numbers(name)])
        return numbers.view(values.dtype) if numbers.dtype == packed else numbers

    marks = given("_FillValue", "missing_value")
    marks = marks.astype(packed) if packed.kind == "f" else marks
    missing, ends = (
        np.isin(values, marks),
        given("valid_range"),
    )
    for low in [*ends[:1], *given("valid_min")]:
        missing |= values < low
    for high in [*ends[1:], *given("valid_max")]:
        missing |= values > high
    for scale in attributes.numbers("scale_factor"):
        values = values * np.float64(scale)
    for offset in attributes.numbers("add_offset"):
        values = values + np.float64(offset)
    return np.where(missing, np.nan, values) if missing.any() else values


def _missing_part(item: h5py.Dataset, depth: int = 0) -> str | None:
    """HDF5 fills what a virtual data set lacks with zeros, and says nothing."""
    covered = 0
    for space, name, key, source_space in item.virtual_sources():
        path = Path(item.file.filename) if name == "." else Path(item.file.filename).parent / name
        part = f"is a virtual data set whose part {quoted([key])} in {quoted([name])}"
        try:
            with h5py.File(path if path.exists() else name, "r") as file:
                source = file[key]
                if source.is_virtual and (
                    fault := "is circular" if depth > 8 else _missing_part(source, depth + 1)
                ):
                    return f"{part} {fault}"
                some = source_space.get_select_type() == h5py.h5s.SEL_HYPERSLABS
                ends = source_space.get_select_bounds()[1] if some else ()
                beyond = any(end >= n for end, n in zip(ends, source.shape, strict=False))
                if beyond or source.size < space.get_select_npoints():
                    return f"{part} is too short"
        except (OSError, KeyError):
            return f"{part} is missing"
        covered += space.get_select_npoints()
    if covered < item.size:
        return f"is a virtual data set whose parts cover {covered:,} of its {item.size:,} values"
    return None


def linked_files(path: Path, seen: set[Path]) -> set[Path]:
    """Those that it takes values from, however indirectly. They join those `seen`."""
    names: list[str] = []

    def note(name: str, link: Any) -> None:
        if isinstance(link, h5py.ExternalLink):
            names.append(link.filename)
        elif isinstance(link, h5py.HardLink) and isinstance(item := file[name], h5py.Dataset):
            names.extend(part[1] for part in (item.virtual_sources() if item.is_virtual else ()))
            names.extend(part[0] for part in item.external or ())

    with suppress(OSError), h5py.File(path, "r") as file:
        file.visititems_links(note)
    # HDF5 looks beside the file, and in the working folder.
    for other in {place.resolve() for name in names for place in (path.parent / name, Path(name))}:
        if other.is_file() and other not in seen:
            seen.add(other)
            linked_files(other, seen)
    return seen
