"""NumPy's, MATLAB's (up to v7) and PyTorch's files."""

import pickle
import warnings
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy
import torch

from dcrm._files.readers import limits, matlab
from dcrm._files.stored import UNNAMED, Arrays, Stored
from dcrm._support import memory
from dcrm._support.errors import InputError

# The bytes that one value takes, for the classes of MATLAB that are narrower than a double.
_MATLAB_BYTES = {"logical": 1, "int8": 1, "uint8": 1, "int16": 2, "uint16": 2}
_MATLAB_BYTES |= {"int32": 4, "uint32": 4, "single": 4, "char": 4}


def _npy(path: Path) -> Arrays:
    return {UNNAMED: Stored.of(np.load(path, mmap_mode="r", allow_pickle=False))}


def _npz(path: Path) -> Arrays:
    def load(member: str, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        limits.require_memory(shape, dtype.itemsize)
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    arrays = {}
    with zipfile.ZipFile(path) as archive:
        limits.check_entries(len(archive.namelist()))
        for member in archive.namelist():
            with archive.open(member) as file:
                if np.lib.format.read_magic(file) == (1, 0):
                    shape, _, dtype = np.lib.format.read_array_header_1_0(file)
                else:
                    shape, _, dtype = np.lib.format.read_array_header_2_0(file)
            key = member.removesuffix(".npy")
            arrays[key] = Stored.lazily(shape, partial(load, member, shape, dtype))
    return {UNNAMED: arrays["arr_0"]} if list(arrays) == ["arr_0"] else arrays


def _flattened(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the values in dicts, structs and cell arrays, under keys such as "run/source"."""
    parts: Any = None
    if isinstance(value, dict):
        parts = value.items()
    elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        parts = ((name, value[name].flat[0]) for name in value.dtype.names)
    elif isinstance(value, np.ndarray) and (value.dtype.names or value.dtype == object):
        items = value.ravel("F")
        parts = (
            (k + 1, items[k : k + 1] if value.dtype.names else items[k]) for k in range(value.size)
        )
        if all(isinstance(item, np.ndarray) and item.dtype.kind == "U" for item in items):
            parts = None  # a list of names
    elif isinstance(value, list | tuple) and any(isinstance(item, dict) for item in value):
        parts = enumerate(value)
    empty = True
    for name, part in parts or ():
        empty = False
        yield from _flattened(f"{key}/{name}" if key else str(name), part)
    if empty:
        yield key, value if parts is None else {}


def _stored(key: str, value: Any) -> Stored:
    """Return the entry for one value. Lists and sparse matrices become arrays only if used."""
    if isinstance(value, dict):
        return Stored.broken(f"{key!r} is empty. Give it values, or remove it.")
    if scipy.sparse.issparse(value):
        return Stored.lazily(value.shape, partial(_dense, value))
    if not isinstance(value, list | tuple):
        return Stored.of(value)
    lengths = []
    first: Any = value
    while isinstance(first, list | tuple):
        lengths.append(len(first))
        first = first[0] if first else 0
    return Stored.lazily((*lengths, *np.shape(first)), partial(_rectangular, key, value))


def _rectangular(key: str, lists: Any) -> np.ndarray:
    try:
        return np.asarray(lists)
    except (ValueError, RuntimeError):
        raise InputError(
            f"{key!r} is not a rectangular array of numbers. Save it as one."
        ) from None


def _dense(sparse: Any) -> np.ndarray:
    limits.require_memory(sparse.shape, sparse.dtype.itemsize)
    return sparse.toarray()


def _mat5(path: Path) -> Arrays:
    def load(name: str, shape: tuple[int, ...], kind: str) -> Any:
        limits.require_memory(shape, _MATLAB_BYTES.get(kind, 8))
        return _stored(name, _matlab_values(path, [name])[name]).read_any()

    variables = scipy.io.whosmat(path)
    limits.check_entries(len(variables))
    if any(kind in ("struct", "cell", "object", "function") for _, _, kind in variables):
        matlab.check_nested_variables(path)
    arrays: Arrays = {}
    nested = []
    for name, shape, kind in variables:
        if kind in ("struct", "cell"):
            nested.append(name)
        elif name != "__function_workspace__":  # MATLAB's own record, and no variable
            arrays[name] = Stored.lazily(shape, partial(load, name, shape, kind))
    if nested:
        arrays |= {key: _stored(key, value) for key, value in _matlab_values(path, nested).items()}
    return arrays


def _matlab_values(path: Path, names: list[str]) -> dict[str, Any]:
    """Return the values in these variables by key, each in the type that it has in MATLAB.

    MATLAB stores doubles that are whole numbers in the smallest integer type that holds them.
    """

    def load(*, as_in_matlab: bool) -> dict[str, Any]:
        loaded = scipy.io.loadmat(path, variable_names=names, mat_dtype=as_in_matlab)
        return dict(entry for name in names for entry in _flattened(name, loaded[name]))

    with warnings.catch_warnings(record=True, action="always") as caught:
        values = load(as_in_matlab=True)
    # SciPy's conversion drops imaginary parts. Complex values must stay so, to be refused if used.
    if any(warning.category is np.exceptions.ComplexWarning for warning in caught):
        values |= {k: v for k, v in load(as_in_matlab=False).items() if np.iscomplexobj(v)}
    return values


def _pt(path: Path) -> Arrays:
    mapped, loaded_bytes = False, path.stat().st_size
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
        limits.check_entries(len(members))
        # torch.save compresses nothing, but a file may have been zipped again.
        mapped = all(member.compress_type == zipfile.ZIP_STORED for member in members)
        loaded_bytes = sum(m.file_size for m in members if not mapped or m.filename.endswith("pkl"))
    memory.require(loaded_bytes, "It is loaded whole, and needs at least")
    try:
        content = torch.load(path, "cpu", weights_only=True, mmap=mapped)
    except pickle.UnpicklingError:
        raise InputError(
            "It holds more than tensors, or is damaged, and dcrm runs no code from a file. Save a "
            "plain dict of tensors with torch.save."
        ) from None
    extent = _extent(content, 0, {})
    memory.require(extent.copied_bytes, "Its lists and expanded tensors need")
    return {key: _stored(key, value) for key, value in _flattened(UNNAMED, content)}


class _Extent(NamedTuple):
    """The size of an unpickled value, if each shared part were written out every time."""

    entries: int = 0
    levels: int = 0
    #: The bytes that are not in the file's mapped storage: of lists, and of expanded tensors.
    copied_bytes: int = 0


def _extent(value: Any, depth: int, known: dict[int, _Extent]) -> _Extent:
    """Return a value's extent, and refuse it if that is past the limits.

    `known` holds the extent of each container that has been measured, so none is measured twice.
    """
    if isinstance(value, torch.Tensor) and value.layout == torch.strided:
        expanded = value.nbytes > value.untyped_storage().nbytes()
        return _Extent(copied_bytes=value.nbytes if expanded else 0)
    if not isinstance(value, dict | list | tuple):
        return _Extent()
    if id(value) not in known:
        limits.check_depth(depth)
        items = list(value.values() if isinstance(value, dict) else value)
        # A list becomes one array, unless it holds dicts; then each of its items is an entry.
        keyed = isinstance(value, dict) or any(isinstance(item, dict) for item in items)
        parts = [_extent(item, depth + 1, known) for item in items]
        entries = sum(part.entries for part in parts)
        copied_bytes = sum(part.copied_bytes for part in parts)
        if keyed:
            entries += len(items)
        else:
            entries += sum(isinstance(item, list | tuple) for item in items)
            copied_bytes += sum(getattr(item, "nbytes", 8) for item in items)
        levels = 1 + max((part.levels for part in parts), default=0)
        limits.check_depth(levels)
        limits.check_entries(entries)
        known[id(value)] = _Extent(entries, levels, copied_bytes)
    return known[id(value)]


READERS = {".npz": _npz, ".npy": _npy, ".mat": _mat5, ".pt": _pt, ".pth": _pt}
