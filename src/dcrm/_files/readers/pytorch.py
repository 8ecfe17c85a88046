"""PyTorch's files of tensors. None of their code is run."""

import pickle
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import torch

from dcrm._files.readers import limits
from dcrm._files.readers.nested import entry_of, flattened
from dcrm._files.stored import UNNAMED, Arrays
from dcrm._support import memory
from dcrm._support.errors import InputError


def read(path: Path) -> Arrays:
    mapped, loaded_bytes = False, path.stat().st_size
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
        limits.check_entries(len(members))
        # torch.save compresses nothing, but a file may have been zipped again.
        mapped = all(member.compress_type == zipfile.ZIP_STORED for member in members)
        loaded_bytes = sum(m.file_size for m in members if not mapped or m.filename.endswith("pkl"))
    memory.require(loaded_bytes, "It is loaded whole, and needs at least")
    try:
        content = torch.load(path, "cpu", weights_only=True, mmap=mapped)
    except pickle.UnpicklingError:
        raise InputError(
            "It holds more than tensors, or is damaged, and dcrm runs no code from a file. Save a "
            "plain dict of tensors with torch.save."
        ) from None
    extent = _extent(content, 0, {})
    memory.require(extent.copied_bytes, "Its lists and expanded tensors need")
    return {key: entry_of(key, value) for key, value in flattened(UNNAMED, content)}


class _Extent(NamedTuple):
    """The size of an unpickled value, if each shared part were written out every time."""

    entries: int = 0
    levels: int = 0
    #: The bytes that are not in the file's mapped storage: of lists, and of expanded tensors.
    copied_bytes: int = 0


def _extent(value: Any, depth: int, known: dict[int, _Extent]) -> _Extent:
    """Return a value's extent, and refuse it if that is past the limits.

    `known` holds the extent of each container that has been measured, so none is measured twice.
    """
    if isinstance(value, torch.Tensor) and value.layout == torch.strided:
        expanded = value.nbytes > value.untyped_storage().nbytes()
        return _Extent(copied_bytes=value.nbytes if expanded else 0)
    if not isinstance(value, dict | list | tuple):
        return _Extent()
    if id(value) not in known:
        limits.check_depth(depth)
        items = list(value.values() if isinstance(value, dict) else value)
        # A list becomes one array, unless it holds dicts; then each of its items is an entry.
        keyed = isinstance(value, dict) or any(isinstance(item, dict) for item in items)
        parts = [_extent(item, depth + 1, known) for item in items]
        entries = sum(part.entries for part in parts)
        copied_bytes = sum(part.copied_bytes for part in parts)
        if keyed:
            entries += len(items)
        else:
            entries += sum(isinstance(item, list | tuple) for item in items)
            copied_bytes += sum(getattr(item, "nbytes", 8) for item in items)
        levels = 1 + max((part.levels for part in parts), default=0)
        limits.check_depth(levels)
        limits.check_entries(entries)
        known[id(value)] = _Extent(entries, levels, copied_bytes)
    return known[id(value)]
