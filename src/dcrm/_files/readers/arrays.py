"""NumPy's, MATLAB's (up to v7) and PyTorch's files."""

import pickle
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy
import torch

from dcrm._files.stored import UNNAMED, Arrays, Stored
from dcrm._support.errors import InputError

_DEEPEST = 20


def _npy(path: Path) -> Arrays:
    return {UNNAMED: Stored.of(np.load(path, mmap_mode="r", allow_pickle=False))}


def _npz(path: Path) -> Arrays:
    def load(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            with archive.open(member) as file:
                old = np.lib.format.read_magic(file) == (1, 0)
                header = (
                    np.lib.format.read_array_header_1_0
                    if old
                    else np.lib.format.read_array_header_2_0
                )
                arrays[member.removesuffix(".npy")] = Stored.lazily(
                    header(file)[0], partial(load, member)
                )
    return {UNNAMED: arrays["arr_0"]} if list(arrays) == ["arr_0"] else arrays


def _nested(key: str, value: Any, depth: int = 0) -> Iterator[tuple[str, Stored]]:
    """The arrays in dicts, structs and cell arrays, under keys such as "run/source"."""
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
    if parts is None:
        yield key, _leaf(key, value)
    elif depth < _DEEPEST:
        empty = True
        for name, part in parts:
            empty = False
            yield from _nested(f"{key}/{name}" if key else str(name), part, depth + 1)
        if empty:
            yield key, Stored.broken(f"{key!r} is empty. Give it values, or remove it.")
    else:
        raise InputError(f"Its values are nested over {_DEEPEST} deep. Save the arrays themselves.")


def _leaf(key: str, value: Any) -> Stored:
    if scipy.sparse.issparse(value):
        return Stored.lazily(value.shape, value.toarray)
    try:
        return Stored.of(value)
    except (ValueError, RuntimeError):
        return Stored.broken(f"{key!r} is not a rectangular array of numbers. Save it as one.")


def _mat5(path: Path) -> Arrays:
    def load(name: str) -> Any:
        return scipy.io.loadmat(path, variable_names=[name])[name]

    def dense(name: str) -> Any:
        return _leaf(name, load(name)).read_any()

    arrays: Arrays = {}
    for name, shape, kind in scipy.io.whosmat(path):
        if kind in ("struct", "cell"):
            arrays.update(_nested(name, load(name)))
        else:
            arrays[name] = Stored.lazily(shape, partial(dense, name))
    return arrays


def _pt(path: Path) -> Arrays:
    try:
        content = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError:
        raise InputError(
            "It holds more than tensors, or is damaged, and dcrm runs no code from a file. Save a "
            "plain dict of tensors with torch.save."
        ) from None
    return dict(_nested(UNNAMED, content))


READERS = {".npz": _npz, ".npy": _npy, ".mat": _mat5, ".pt": _pt, ".pth": _pt}
