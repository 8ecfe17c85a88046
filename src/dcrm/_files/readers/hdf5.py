"""HDF5, and MATLAB's v7.3, which is built on it."""

from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import h5py

from dcrm._files.options import Reading
from dcrm._files.readers import limits
from dcrm._files.readers.variables import Variable, add, add_attributes
from dcrm._files.stored import Contents, Stored, quoted
from dcrm._support.errors import InputError


def read(file: h5py.File, suffix: str, reading: Reading, stack: ExitStack) -> Contents:
    """Return the file's data sets and attributes. Linked files stay open until `stack` closes."""
    check_structure(file)
    contents = Contents({})

    def visit(group: h5py.Group, prefix: str, above: list[h5py.Group]) -> None:
        add_attributes(contents, group.attrs, prefix)
        filename = group.file.filename
        for name in group:  # unlike visititems, this sees soft and external links
            if name.startswith("#"):
                continue
            key, item = prefix + name, _followed(group, name)
            if not isinstance(item, str) and item.file.filename != filename:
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


def check_structure(file: h5py.File, *, as_netcdf: bool = False) -> None:
    """Refuse a file that is past the limits on nesting and entries, once its links are followed.

    `read` skips MATLAB's own groups and any link back to an enclosing group. The NetCDF library
    skips neither, so `as_netcdf` follows both.
    """
    # Each group is listed once, however many links lead to it. Holding it keeps its file open.
    groups: list[h5py.Group] = [file["/"]]
    numbers = {groups[0]: 0}
    sizes: dict[int, int] = {}
    children: dict[int, list[int]] = {}
    entries = 0

    def subgroups(group: h5py.Group) -> list[int]:
        found = []
        for name in group.id:
            with suppress(KeyError, OSError, RuntimeError):  # reading names a broken link
                is_group = h5py.h5g.get_objinfo(group.id, name).type == h5py.h5g.GROUP
                if is_group and (as_netcdf or not name.startswith(b"#")):
                    found.append(numbers.setdefault(child := group[name], len(groups)))
                    if found[-1] == len(groups):
                        groups.append(child)
        return found

    def visit(path: list[int]) -> None:
        nonlocal entries
        limits.check_depth(len(path) - 1)
        if (number := path[-1]) not in sizes:
            sizes[number] = len(groups[number]) + len(groups[number].attrs)
        entries += sizes[number]
        limits.check_entries(entries)
        if number not in children:
            children[number] = subgroups(groups[number])
        for child in children[number]:
            if as_netcdf or child not in path:
                visit([*path, child])

    visit([0])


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
    if item.shape is None or (item.is_virtual and (fault := _missing_part(item, 0, {})[0])):
        fault = "holds no values" if item.shape is None else fault
        contents.arrays[key] = Stored.broken(f"{key!r} {fault}. Restore or write that.", shape)
    elif reversed_axes and item.attrs.get("MATLAB_empty"):  # its data are then its shape
        contents.arrays[key] = Stored.broken(f"{key!r} is empty. Give it values, or remove it.")
        contents.spare.add(key)
    elif reversed_axes and shape:
        contents.arrays[key] = Stored(shape, lambda part: item[..., part].T)
        if item.attrs.get("MATLAB_class") == b"char":  # text, which MATLAB stores as integers
            contents.spare.add(key)
    else:
        dimensions = []
        for axis in item.dims if {"DIMENSION_LIST", "DIMENSION_LABELS"} & item.attrs.keys() else ():
            scale: Any = axis[0] if len(axis) else None
            name = axis.label or (Path(scale.name).name if scale else "")
            # NetCDF keeps an empty data set for a dimension that has no coordinates.
            real = scale and b"not a netCDF variable" not in bytes(scale.attrs.get("NAME", b""))
            coordinates = Variable(scale.shape, scale.__getitem__, scale.attrs) if real else None
            dimensions.append((name, coordinates))
        add(contents, key, Variable(shape, item.__getitem__, item.attrs, (*dimensions,)), reading)


def _missing_part(
    item: h5py.Dataset, depth: int, known: dict[tuple[Path, str], int]
) -> tuple[str | None, int]:
    """Return what a virtual data set lacks, or None, and the number of its parts at all levels.

    HDF5 fills a missing part with zeros, and says nothing. `known` holds the number of parts of
    each virtual source that has been found whole, so that none is checked twice.
    """
    covered = parts = 0
    for space, name, key, source_space in item.virtual_sources():
        path = Path(item.file.filename) if name == "." else Path(item.file.filename).parent / name
        part = f"is a virtual data set whose part {quoted([key])} in {quoted([name])}"
        try:
            with h5py.File(path if path.exists() else name, "r") as file:
                source = file[key]
                if source.is_virtual and (path, key) not in known:
                    if depth > 8:
                        return f"{part} is circular", parts
                    fault, known[path, key] = _missing_part(source, depth + 1, known)
                    if fault:
                        return f"{part} {fault}", parts
                some = source_space.get_select_type() == h5py.h5s.SEL_HYPERSLABS
                ends = source_space.get_select_bounds()[1] if some else ()
                beyond = any(end >= n for end, n in zip(ends, source.shape, strict=False))
                if beyond or source.size < space.get_select_npoints():
                    return f"{part} is too short", parts
        except (OSError, KeyError):
            return f"{part} is missing", parts
        covered += space.get_select_npoints()
        parts += 1 + known.get((path, key), 0)
        limits.check_entries(parts)
    if covered < item.size:
        fault = f"is a virtual data set whose parts cover {covered:,} of its {item.size:,} values"
        return fault, parts
    return None, parts


def linked_files(path: Path, seen: set[Path]) -> set[Path]:
    """Return `seen`, with the files added that this one takes values from, however indirectly."""
    waiting = [path]
    while waiting:
        file = waiting.pop()
        for name in _named_files(file):
            # HDF5 looks beside the file, and in the working folder.
            for other in ((file.parent / name).resolve(), Path(name).resolve()):
                if other.is_file() and other not in seen:
                    seen.add(other)
                    waiting.append(other)
    return seen


def _named_files(path: Path) -> set[str]:
    """Return the file names in a file's external links and its virtual or external data sets."""
    names: set[str] = set()

    def note(name: str, link: Any) -> None:
        if isinstance(link, h5py.ExternalLink):
            names.add(link.filename)
        elif isinstance(link, h5py.HardLink) and isinstance(item := file[name], h5py.Dataset):
            names.update(part[1] for part in (item.virtual_sources() if item.is_virtual else ()))
            names.update(part[0] for part in item.external or ())

    with suppress(OSError, InputError), h5py.File(path, "r") as file:  # reading it will say why
        check_structure(file)
        file.visititems_links(note)
    return names
