"""Writing results a batch at a time, so that they need not fit in memory."""

import io
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from itertools import product
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy

from dcrm._files import vtk
from dcrm._files.dataset import FORMAT_VERSION
from dcrm._files.series import at_step, write_series
from dcrm._grid.grid import Grid
from dcrm._grid.intake.footprint import IN_MEMORY
from dcrm._support import mapping
from dcrm._support.atomic import replacing
from dcrm._support.errors import InputError
from dcrm._support.limits import require_disk
from dcrm._support.placement import Placement

Arrays = Mapping[str, np.ndarray]
_PIECE = 2**23  # bytes


def _with_grid(arrays: Arrays, grid: Grid) -> dict[str, Any]:
    extent = {"size": np.array(grid.size), "periodic": np.array(grid.periodic)}
    if grid.dim == 2:  # as version 1 has it, so that every release reads it
        return {**arrays, **extent, "format_version": np.array(1)}
    return {**arrays, **extent, "dim": np.array(3), "format_version": np.array(FORMAT_VERSION)}


class _Releasing(io.BufferedWriter):
    """NumPy writes a large array in pieces, after each of which its memory can go."""

    def write(self, piece: Any) -> int:
        mapping.release()
        return super().write(piece)


def _npz(path: Path, arrays: Arrays, grid: Grid) -> None:
    with _Releasing(io.FileIO(path, "w")) as file:
        np.savez(file, **_with_grid(arrays, grid))


def _mat(path: Path, arrays: Arrays, grid: Grid) -> None:
    if any(values.nbytes >= 2**31 for values in arrays.values()):
        raise InputError("A .mat file holds at most 2 GB in an array. Write .h5 instead.")
    with path.open("wb") as file:
        scipy.io.savemat(file, _with_grid(arrays, grid))


VTK = {".vtk": vtk.write_legacy, ".vti": vtk.write_xml}
_AT_ONCE: dict[str, Callable[..., None]] = {".npz": _npz, ".mat": _mat, **VTK}
SUFFIXES = (*_AT_ONCE, ".h5", ".hdf5")


def to_threshold_by(inputs: Mapping[str, Any], count: int) -> dict[str, np.ndarray]:
    """From labels, moduli and a mask, for each sample or for all, to arrays with 0 in voids."""
    arrays = {name: np.asarray(each) for name, each in inputs.items()}
    if arrays.keys() >= {"mask", "coefficient"}:
        arrays["coefficient"] = np.where(arrays.pop("mask"), arrays["coefficient"], 0)
    return {name: np.broadcast_to(v, (count, *v.shape[1:])) for name, v in arrays.items()}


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
        batches = _if_they_fit(iter(batches), count, path)
        if path.suffix.lower() not in _AT_ONCE:
            _hdf5(scratch, batches, count, grid)
            return
        spools: dict[str, IO[bytes]] = {}
        for batch in batches:
            for name, values in batch.items():
                if name not in spools:
                    spools[name] = stack.enter_context(tempfile.TemporaryFile(dir=path.parent))
                spools[name].writelines(piece.tobytes() for _, piece in _pieces(values))
        arrays: dict[str, np.ndarray] = {
            name: mapping.mapped(spools[name], values.dtype, (count, *values.shape[1:]))
            for name, values in batch.items()
            if spools[name].tell() == count * values[:1].nbytes  # not if some inputs lack it
        }
        writer = _AT_ONCE[path.suffix.lower()]
        writer = partial(writer, placement=placement) if path.suffix.lower() in VTK else writer
        if "trajectory" in arrays and path.suffix.lower() in VTK:
            write_series(path, arrays, grid, duration, writer, stack)
            arrays |= at_step(arrays, grid, -1, fields_only=True)
        writer(scratch, arrays, grid)


def _if_they_fit(batches: Iterator[Arrays], count: int, path: Path) -> Iterator[Arrays]:
    """Yield the batches, once the first has shown that all `count` samples fit on the disk."""
    first = next(batches)
    copies = 2 if path.suffix.lower() in _AT_ONCE else 1  # those formats are spooled first
    size = copies * count * sum(values[:1].nbytes for values in first.values())
    require_disk(size, path.resolve().parent, "The results", "Write fewer, or choose another disk.")
    yield first
    del first
    yield from batches


def _pieces(values: np.ndarray) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
    """In order, each with its place. A long run is mapped from a file, and no copy of it fits."""
    if values.nbytes <= IN_MEMORY or values.ndim < 2:
        yield (slice(0, len(values)),), values
        return
    rows = max(1, _PIECE // values[0, 0].nbytes)
    for sample, first in product(range(len(values)), range(0, values.shape[1], rows)):
        place = slice(sample, sample + 1), slice(first, first + rows)
        yield place, values[place]
        mapping.release()


def _hdf5(path: Path, batches: Iterable[Arrays], count: int, grid: Grid) -> None:
    with h5py.File(path, "w") as file:
        file.update(_with_grid({}, grid))
        done = 0
        for batch in batches:
            for name, values in batch.items():
                dataset = file.require_dataset(name, (count, *values.shape[1:]), values.dtype)
                for (samples, *steps), piece in _pieces(values):
                    dataset[done + samples.start : done + samples.stop, *steps] = piece
            done += len(values)
