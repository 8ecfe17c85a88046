"""The arrays inside dicts, lists, structs and cell arrays, each under a key."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy

from dcrm._files.readers import limits
from dcrm._files.stored import Stored
from dcrm._support.errors import InputError


def flattened(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the values in dicts, structs and cell arrays, under keys such as "run/source"."""
    parts: Any = None
    if isinstance(value, dict):
        parts = value.items()
    elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        parts = ((name, value[name].flat[0]) for name in value.dtype.names)
    elif isinstance(value, np.ndarray) and (value.dtype.names or value.dtype == object):
        items = value.ravel("F")
        parts = (
            (k + 1, items[k : k + 1] if value.dtype.names else items[k]) for k in range(value.size)
        )
        if all(isinstance(item, np.ndarray) and item.dtype.kind == "U" for item in items):
            parts = None  # a list of names
    elif isinstance(value, list | tuple) and any(isinstance(item, dict) for item in value):
        parts = enumerate(value)
    empty = True
    for name, part in parts or ():
        empty = False
        yield from flattened(f"{key}/{name}" if key else str(name), part)
    if empty:
        yield key, value if parts is None else {}


def entry_of(key: str, value: Any) -> Stored:
    """Return the entry for one value. Lists and sparse matrices become arrays only if used."""
    if isinstance(value, dict):
        return Stored.broken(f"{key!r} is empty. Give it values, or remove it.")
    if scipy.sparse.issparse(value):
        return Stored.lazily(value.shape, partial(_dense, value))
    if not isinstance(value, list | tuple):
        return Stored.of(value)
    lengths = []
    first: Any = value
    while isinstance(first, list | tuple):
        lengths.append(len(first))
        first = first[0] if first else 0
    return Stored.lazily((*lengths, *np.shape(first)), partial(_rectangular, key, value))


def _rectangular(key: str, lists: Any) -> np.ndarray:
    try:
        return np.asarray(lists)
    except (ValueError, RuntimeError):
        raise InputError(
            f"{key!r} is not a rectangular array of numbers. Save it as one."
        ) from None


def _dense(sparse: Any) -> np.ndarray:
    limits.require_memory(sparse.shape, sparse.dtype.itemsize)
    return sparse.toarray()
