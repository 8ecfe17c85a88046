"""Choosing a reader for a file."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import h5py

from dcrm._files.options import Reading
from dcrm._files.readers import (
    arrays,
    dicom,
    eclipse,
    esri,
    hdf5,
    images,
    netcdf,
    scans,
    tables,
    text,
    vtk,
)
from dcrm._files.stored import Contents, readable
from dcrm._support.errors import InputError

_ECLIPSE = (".inc", ".grdecl", ".data")
TEXT = (".csv", ".tsv", ".txt", ".dat", ".xyz", ".asc", *_ECLIPSE)
READ_AT_ONCE = (*TEXT, *vtk.SUFFIXES)
_NETCDF = (".nc", ".nc4", ".cdf")
OF_ONE_ARRAY = (".npy", *TEXT, *images.SUFFIXES, *scans.SUFFIXES)
SUFFIXES = tuple(
    dict.fromkeys([*arrays.READERS, ".h5", ".hdf5", *_NETCDF, *OF_ONE_ARRAY, *vtk.SUFFIXES])
)


def read_text(path: Path, reading: Reading) -> Contents:
    """The content tells the format, since users save all of them as .txt."""
    lines = text.read_lines(path)[reading.skip_rows :]
    if esri.recognises(lines):
        return esri.read(lines, reading)
    if eclipse.recognises(lines):
        return eclipse.read(path, lines, reading)
    return tables.read(lines, reading)


def suffix_of(path: Path) -> str:
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def stem_of(path: Path) -> str:
    return path.name.lower().removesuffix("" if path.is_dir() else suffix_of(path))


def companions(path: Path) -> list[Path]:
    """The other files that it takes values from, or a folder's slices."""
    if path.is_dir():
        return dicom.slices_in(path) or images.slices_in(path)
    if suffix_of(path) in TEXT:
        return eclipse.included(path)
    return scans.data_files(path) if suffix_of(path) in scans.DETACHED else []


@contextmanager
def opened(path: Path, reading: Reading) -> Iterator[Contents]:
    suffix = suffix_of(path)
    if suffix not in SUFFIXES and not path.is_dir():
        raise InputError(f"dcrm reads {', '.join(SUFFIXES)}. Save it as one of those.")
    with ExitStack() as stack:
        with readable():
            if path.is_dir():
                files = dicom.slices_in(path)
                contents = dicom.read(files) if files else images.read_slices(path, reading)
            elif suffix in images.SUFFIXES:
                contents = images.read(path, reading)
            elif suffix in scans.SUFFIXES:
                contents = scans.read(path)
            elif suffix in vtk.SUFFIXES:
                contents = vtk.read(path)
            elif suffix in TEXT:
                contents = read_text(path, reading)
            elif suffix in arrays.READERS and not h5py.is_hdf5(path):
                contents = Contents(arrays.READERS[suffix](path))
            elif suffix in _NETCDF or netcdf.wrote(path):
                contents = netcdf.read(path, reading, stack)
            else:
                contents = hdf5.read(stack.enter_context(h5py.File(path, "r")), suffix, reading)
        yield contents
