"""NetCDF, in all its formats, by the netCDF4 package."""

import mmap
import warnings
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dcrm._files.options import Reading
from dcrm._files.readers.variables import Variable, add, add_attributes
from dcrm._files.stored import Contents
from dcrm._support.errors import warn


def wrote(path: Path) -> bool:
    """Whether an HDF5 file is NetCDF-4 under another name."""
    with h5py.File(path, "r") as file:
        return "_NCProperties" in file.attrs


def read(path: Path, reading: Reading, stack: ExitStack) -> Contents:
    with warnings.catch_warnings(action="ignore"):  # of NumPy's binary interface, and harmless
        import netCDF4

    memory: Any = None
    if not h5py.is_hdf5(path):  # from disk, what a classic file has lost is read as zeros
        with path.open("rb") as file:
            memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    contents = Contents({})

    def visit(group: Any, prefix: str) -> None:
        add_attributes(contents, group.__dict__, prefix)
        for name, stored in group.variables.items():
            if name not in group.dimensions:
                axes = [
                    (axis.name, axis.group().variables.get(axis.name)) for axis in stored.get_dims()
                ]
                dimensions = tuple((k, None if v is None else _variable(v)) for k, v in axes)
                add(contents, prefix + name, _variable(stored, dimensions), reading)
        for name, inner in group.groups.items():
            visit(inner, f"{prefix}{name}/")

    visit(stack.enter_context(netCDF4.Dataset(path.absolute(), memory=memory)), "")
    return contents


def _variable(stored: Any, dimensions: tuple[Any, ...] = ()) -> Variable:
    marks_gaps = Variable((), stored.__getitem__, stored.__dict__).marks_gaps
    return Variable(
        stored.shape, partial(_values, stored, marks_gaps), stored.__dict__, dimensions, True
    )


def _values(stored: Any, marks_gaps: bool, index: tuple[slice, ...]) -> np.ndarray:
    values: Any = np.ma.asarray(stored[index])
    values = values.astype(float).filled(np.nan) if np.ma.is_masked(values) else values.data
    if not marks_gaps and values.dtype.kind == "f" and (count := np.isnan(values).sum()):
        warn(f"{stored.name!r} has {count:,} NaN or unwritten values, which are masked.")
    return values
