"""NumPy's files, and the table of all the readers of plain arrays."""

import zipfile
from functools import partial
from pathlib import Path

import numpy as np

from dcrm._files.readers import limits, matlab, pytorch
from dcrm._files.stored import UNNAMED, Arrays, Stored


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


READERS = {
    ".npz": _npz,
    ".npy": _npy,
    ".mat": matlab.read,
    ".pt": pytorch.read,
    ".pth": pytorch.read,
}
