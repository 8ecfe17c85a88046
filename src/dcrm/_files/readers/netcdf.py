"""NetCDF, in all its formats, by the netCDF4 package."""

import mmap
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dcrm._files.options import Reading
from dcrm._files.readers import hdf5, limits
from dcrm._files.readers.variables import Variable, add, add_attributes
from dcrm._files.stored import Contents


def wrote(path: Path) -> bool:
    """Whether an HDF5 file is NetCDF-4 under another name."""
    with h5py.File(path, "r") as file:
        return "_NCProperties" in file.attrs


def read(path: Path, reading: Reading, stack: ExitStack) -> Contents:
    with warnings.catch_warnings(action="ignore"):  # of NumPy's binary interface, and harmless
        import netCDF4

    memory: Any = None
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as container:
            hdf5.check_structure(container, as_netcdf=True)
    else:  # from disk, what a classic file has lost is read as zeros
        with path.open("rb") as file:
            memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    contents = Contents({})

    def variable(stored: Any, dimensions: tuple[Any, ...] = ()) -> Variable:
        stored.set_auto_maskandscale(False)  # `Variable` unpacks NetCDF and HDF5 alike
        fill: Any = None
        # By NetCDF's conventions a byte has no default fill value, since any of 256 may be data.
        if isinstance(stored.dtype, np.dtype) and stored.dtype.itemsize > 1:
            fill = netCDF4.default_fillvals.get(stored.dtype.str[1:])
        return Variable(stored.shape, stored.__getitem__, stored.__dict__, dimensions, fill)

    def visit(group: Any, prefix: str) -> None:
        limits.check_entries(len(group.variables) + len(group.ncattrs()))
        add_attributes(contents, group.__dict__, prefix)
        for name, stored in group.variables.items():
            if name not in group.dimensions:
                axes = [
                    (axis.name, axis.group().variables.get(axis.name)) for axis in stored.get_dims()
                ]
                dimensions = tuple((k, None if v is None else variable(v)) for k, v in axes)
                add(contents, prefix + name, variable(stored, dimensions), reading)
        for name, inner in group.groups.items():
            visit(inner, f"{prefix}{name}/")

    visit(stack.enter_context(netCDF4.Dataset(path.absolute(), memory=memory)), "")
    return contents
