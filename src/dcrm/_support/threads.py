"""Sharing work between threads. Kernels release the interpreter's lock, so plain threads serve."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import torch

#: Below this many values, handing work to a thread costs more than it saves.
WORTHWHILE = 2**18
T = TypeVar("T")
_local = threading.local()
if hasattr(os, "register_at_fork"):  # OpenMP hangs in a forked process, once its parent has used it
    os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


def count() -> int:
    """As many as torch uses, unless this is itself one of the threads."""
    return 1 if hasattr(_local, "worker") else torch.get_num_threads()


@cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, so it gets a pool of its own."""
    return ThreadPoolExecutor(workers, "dcrm", lambda: setattr(_local, "worker", True))


def start(work: Callable[[], T], size: int) -> Callable[[], T]:
    """Begin the work beside this thread if that pays; the returned function gives its result."""
    if size < WORTHWHILE or count() == 1:
        return cache(work)
    return _pool(os.getpid(), count()).submit(work).result


def each(work: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    items = list(items)
    if len(items) == 1 or count() == 1:
        return list(map(work, items))
    return list(_pool(os.getpid(), count()).map(work, items))


def cuts(length: int, size: int) -> list[int]:
    """Where `spread` begins each share, and where it ends the last."""
    parts = 1 if size < WORTHWHILE else min(count(), length)
    return [length * part // parts for part in range(parts + 1)]


def spread(kernel: Callable[..., Any], length: int, size: int, *arguments: Any) -> float:
    """Runs `kernel(start, stop, *arguments)` on shares of `range(length)`, and sums any results."""
    if size < WORTHWHILE or len(ends := cuts(length, size)) == 2:
        return kernel(0, length, *arguments)
    pool = _pool(os.getpid(), count())
    others = [pool.submit(kernel, *share, *arguments) for share in pairwise(ends[1:])]
    return sum(
        filter(None, [kernel(*ends[:2], *arguments), *(future.result() for future in others)])
    )
