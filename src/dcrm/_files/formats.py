"""Choosing a reader for a file."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import h5py

from dcrm._core.errors import InputError
from dcrm._files.options import Reading
from dcrm._files.readers import arrays, eclipse, esri, hdf5, images, netcdf, tables, text
from dcrm._files.stored import Contents, readable

_ECLIPSE = (".inc", ".grdecl", ".data")
TEXT = (".csv", ".tsv", ".txt", ".dat", ".xyz", ".asc", *_ECLIPSE)
_NETCDF = (".nc", ".nc4", ".cdf")
SUFFIXES = (*arrays.READERS, ".h5", ".hdf5", *_NETCDF, *TEXT, *images.SUFFIXES)


def read_text(path: Path, reading: Reading) -> Contents:
    """The content tells the format, since users save all of them as .txt."""
    lines = text.read_lines(path)[reading.skip_rows :]
    if esri.recognises(lines):
        return esri.read(lines, reading)
    if eclipse.recognises(lines):
        return eclipse.read(path, lines, reading)
    return tables.read(lines, reading)


@contextmanager
def opened(path: Path, reading: Reading) -> Iterator[Contents]:
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES and not path.is_dir():
        raise InputError(f"dcrm reads {', '.join(SUFFIXES)}. Save it as one of those.")
    with ExitStack() as stack:
        with readable():
            if path.is_dir():
                contents = images.read_slices(path)
            elif suffix in images.SUFFIXES:
                contents = images.read(path, reading)
            elif suffix in TEXT:
                contents = read_text(path, reading)
            elif suffix in arrays.READERS and not h5py.is_hdf5(path):
                contents = Contents(arrays.READERS[suffix](path))
            elif suffix in _NETCDF and not h5py.is_hdf5(path):
                contents = netcdf.read_classic(path, reading, stack)
            else:
                contents = hdf5.read(stack.enter_context(h5py.File(path, "r")), suffix, reading)
        yield contents
