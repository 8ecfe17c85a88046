"""Opening a file as named arrays, whose shapes are known before any is read."""

import pickle
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from scipy import io

from dcrm._core.errors import InputError
from dcrm._files import images
from dcrm._files.options import Reading
from dcrm._files.stored import EVERYTHING, UNNAMED, Arrays, Stored
from dcrm._files.text import read_grid
from dcrm._intake.frame import as_array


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


def _mat5(path: Path) -> Arrays:
    def load(name: str) -> np.ndarray:
        values = io.loadmat(path, variable_names=[name])[name]
        return values.toarray() if hasattr(values, "toarray") else values

    return {name: Stored.lazily(shape, partial(load, name)) for name, shape, _ in io.whosmat(path)}


def _hdf5(file: h5py.File, *, reversed_axes: bool) -> Arrays:
    arrays = {
        name: Stored.of(v)
        for name, v in file.attrs.items()
        if np.asarray(v).dtype.kind in "biuf" or name == "cells"
    }

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#"):
            return
        if not item.shape:
            arrays[name] = Stored.of(item[()])
        elif reversed_axes:
            arrays[name] = Stored(item.shape[::-1], lambda part: item[..., part].T)
        else:
            arrays[name] = Stored(item.shape, item.__getitem__)

    file.visititems(visit)
    return arrays


def _pt(path: Path) -> Arrays:
    try:
        content = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError:
        raise InputError(
            "It holds more than tensors, or is damaged, and dcrm runs no code from a file. Save a "
            "plain dict of tensors with torch.save."
        ) from None
    named = content if isinstance(content, dict) else {UNNAMED: content}
    return {
        str(key): Stored.of(values) for key, values in named.items() if not isinstance(values, dict)
    }


_READERS = {".npz": _npz, ".npy": _npy, ".mat": _mat5, ".pt": _pt, ".pth": _pt}
TEXT = (".csv", ".tsv", ".txt", ".dat")
SUFFIXES = (*_READERS, ".h5", ".hdf5", *TEXT, *images.SUFFIXES)


@contextmanager
def blamed_on(path: Path) -> Iterator[None]:
    """Name the file in any error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


@contextmanager
def _readable() -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the libraries raise many kinds of error for a damaged file
        raise InputError(
            f"It cannot be read ({str(error).strip() or type(error).__name__}). It may be "
            "truncated, or hold something other than arrays of numbers; save or copy it again."
        ) from error


def read(name: str, stored: Stored, part: slice = EVERYTHING) -> np.ndarray:
    with _readable():
        return as_array(name, stored.read(part))


def read_any(stored: Stored) -> Any:
    with _readable():
        return stored.read(EVERYTHING)


@contextmanager
def opened(path: Path, reading: Reading) -> Iterator[Arrays]:
    suffix, file = path.suffix.lower(), None
    if suffix not in SUFFIXES:
        raise InputError(f"dcrm reads {', '.join(SUFFIXES)}. Save it as one of those.")
    try:
        with _readable():
            if suffix in images.SUFFIXES:
                arrays = {UNNAMED: images.open_image(path, reading)}
            elif suffix in TEXT:
                arrays = {UNNAMED: Stored.of(read_grid(path, reading))}
            elif suffix in _READERS and not h5py.is_hdf5(path):
                arrays = _READERS[suffix](path)
            else:
                file = h5py.File(path, "r")
                arrays = _hdf5(file, reversed_axes=suffix == ".mat")
        yield arrays
    finally:
        if file is not None:
            file.close()
