"""Writing results a batch at a time, so that they need not fit in memory."""

import tempfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy

from dcrm._files import vtk
from dcrm._files.dataset import FORMAT_VERSION
from dcrm._files.series import write_series
from dcrm._grid.grid import Grid, Placement
from dcrm._support.atomic import replacing
from dcrm._support.errors import InputError

Arrays = Mapping[str, np.ndarray]


def _with_grid(arrays: Arrays, grid: Grid) -> dict[str, Any]:
    extent = {"size": np.array(grid.size), "periodic": np.array(grid.periodic)}
    if grid.dim == 2:  # as version 1 has it, so that every release reads it
        return {**arrays, **extent, "format_version": np.array(1)}
    return {**arrays, **extent, "dim": np.array(3), "format_version": np.array(FORMAT_VERSION)}


def _npz(path: Path, arrays: Arrays, grid: Grid) -> None:
    with path.open("wb") as file:
        np.savez(file, **_with_grid(arrays, grid))


def _mat(path: Path, arrays: Arrays, grid: Grid) -> None:
    if any(values.nbytes >= 2**31 for values in arrays.values()):
        raise InputError("A .mat file holds at most 2 GB in an array. Write .h5 instead.")
    with path.open("wb") as file:
        scipy.io.savemat(file, _with_grid(arrays, grid))


VTK = {".vtk": vtk.write_legacy, ".vti": vtk.write_xml}
_AT_ONCE: dict[str, Callable[..., None]] = {".npz": _npz, ".mat": _mat, **VTK}
SUFFIXES = (*_AT_ONCE, ".h5", ".hdf5")


def write(
    path: Path,
    batches: Iterable[Arrays],
    count: int,
    grid: Grid,
    placement: Placement,
    duration: float = 1,
) -> None:
    """`batches` hold `count` samples in all, and a step of theirs lasts `duration`.

    If they raise, `path` stays as it was.
    """
    with replacing(path) as scratch, ExitStack() as stack:
        if path.suffix.lower() not in _AT_ONCE:
            _hdf5(scratch, batches, count, grid)
            return
        spools: dict[str, IO[bytes]] = {}
        for batch in batches:
            for name, values in batch.items():
                if name not in spools:
                    spools[name] = stack.enter_context(tempfile.TemporaryFile(dir=path.parent))
                spools[name].write(values.tobytes())
        arrays = {
            name: np.memmap(spools[name], values.dtype, "r", shape=(count, *values.shape[1:]))
            for name, values in batch.items()
        }
        writer = _AT_ONCE[path.suffix.lower()]
        writer = partial(writer, placement=placement) if path.suffix.lower() in VTK else writer
        writer(scratch, arrays, grid)
        if "trajectory" in arrays and path.suffix.lower() in VTK:
            write_series(path, arrays, grid, duration, writer, stack)


def _hdf5(path: Path, batches: Iterable[Arrays], count: int, grid: Grid) -> None:
    with h5py.File(path, "w") as file:
        file.update(_with_grid({}, grid))
        done = 0
        for batch in batches:
            for name, values in batch.items():
                dataset = file.require_dataset(name, (count, *values.shape[1:]), values.dtype)
                dataset[done : done + len(values)] = values
            done += len(values)
