"""Choosing a reader for a file."""

import re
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
    itk,
    netcdf,
    nifti,
    nrrd,
    scanco,
    stl,
    tables,
    text,
    tiff,
    vtk,
)
from dcrm._files.stored import Contents, readable
from dcrm._support.errors import InputError

_ECLIPSE = (".inc", ".grdecl", ".data")
TEXT = (".csv", ".tsv", ".txt", ".dat", ".xyz", ".asc", *_ECLIPSE)
READ_AT_ONCE = (*TEXT, *vtk.SUFFIXES, *stl.SUFFIXES)
_NETCDF = (".nc", ".nc4", ".cdf")
#: Their headers may name other files, which hold the values.
DETACHED = (*itk.SUFFIXES, *nrrd.SUFFIXES)
_SCANS = (*nifti.SUFFIXES, *DETACHED, *dicom.SUFFIXES, *scanco.SUFFIXES)
OF_ONE_ARRAY = (".npy", *TEXT, *images.SUFFIXES, *_SCANS)
SUFFIXES = tuple(
    dict.fromkeys(
        [*arrays.READERS, ".h5", ".hdf5", *_NETCDF, *OF_ONE_ARRAY, *vtk.SUFFIXES, *stl.SUFFIXES]
    )
)


def read_text(path: Path, reading: Reading) -> Contents:
    """Read a text file in the format that its content shows, whatever its suffix is."""
    lines = text.read_lines(path)[reading.skip_rows :]
    if esri.recognises(lines):
        return esri.read(lines, reading)
    if eclipse.recognises(lines):
        return eclipse.read(path, lines, reading)
    return tables.read(lines, reading)


def _name_of(path: Path) -> str:
    """Without the version that OpenVMS, on Scanco's scanners, adds."""
    return re.sub(r";\d+$", "", path.name.lower())


def suffix_of(path: Path) -> str:
    found = re.search(r"(?<=.)(\.(nii|raw)\.gz|\.[^.]+)\Z", _name_of(path), re.S)
    return found[0] if found else ""


def stem_of(path: Path) -> str:
    return path.name.lower() if path.is_dir() else _name_of(path).removesuffix(suffix_of(path))


def is_readable(path: Path) -> bool:
    return suffix_of(path) in SUFFIXES or dicom.recognises(path)


def companions(path: Path) -> list[Path]:
    """The other files that it takes values from, or a folder's slices."""
    if path.is_dir():
        return dicom.slices_in(path) or images.slices_in(path)
    if not path.is_file():  # a pipe could be read only once
        return []
    if (suffix := suffix_of(path)) in TEXT:
        return eclipse.included(path)
    if suffix in tiff.SUFFIXES:
        return tiff.other_parts(path)
    if suffix in DETACHED:
        return itk.data_files(path)
    return sorted(hdf5.linked_files(path, set())) if h5py.is_hdf5(path) else []


@contextmanager
def opened(path: Path, reading: Reading) -> Iterator[Contents]:
    suffix = suffix_of(path)
    if not (path.is_dir() or is_readable(path)):
        raise InputError(f"dcrm reads {', '.join(SUFFIXES)}. Save it as one of those.")
    with ExitStack() as stack:
        with readable():
            if path.is_dir():
                files = dicom.slices_in(path)
                contents = (
                    dicom.read(files, reading) if files else images.read_slices(path, reading)
                )
            elif suffix in images.SUFFIXES:
                contents = images.read(path, reading)
            elif suffix in dicom.SUFFIXES or suffix not in SUFFIXES:
                contents = dicom.read([path], reading)
            elif suffix in nifti.SUFFIXES:
                contents = nifti.read(path, reading)
            elif suffix in DETACHED:
                contents = (nrrd if suffix in nrrd.SUFFIXES else itk).read(path)
            elif suffix in scanco.SUFFIXES:
                contents = scanco.read(path, suffix)
            elif suffix in stl.SUFFIXES:
                contents = stl.read(path, reading)
            elif suffix in vtk.SUFFIXES:
                contents = vtk.read(path)
            elif suffix in TEXT:
                contents = read_text(path, reading)
            elif suffix in arrays.READERS and not h5py.is_hdf5(path):
                contents = Contents(arrays.READERS[suffix](path))
            elif suffix in _NETCDF or netcdf.wrote(path):
                contents = netcdf.read(path, reading, stack)
            else:
                contents = hdf5.read(
                    stack.enter_context(h5py.File(path, "r")), suffix, reading, stack
                )
        yield contents
