"""Tensors that are computed once for each grid and device, and then reused by every step."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache, wraps
from typing import Any, ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")
# One list for each open `constants_in_use` block.
_collectors: list[list[Any]] = []


def cached_constant(maxsize: int) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Return a decorator that caches a function of hashable arguments, such as a grid and a device.

    Use it in place of `lru_cache` for any function that returns tensors. Callers must not change
    those in place. `maxsize` must cover all the calls of one training step.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        cached: Any = lru_cache(maxsize)(torch.inference_mode(False)(function))

        @wraps(function)
        def lookup(*args: P.args, **kwargs: P.kwargs) -> T:
            if torch.jit.is_tracing() or torch.compiler.is_compiling():
                return function(*args, **kwargs)
            value = cached(*args, **kwargs)
            for collector in _collectors:
                collector.append(value)
            return value

        return lookup

    return decorate


@contextmanager
def constants_in_use() -> Iterator[list[Any]]:
    """Yield a list that receives every cached constant used inside the block.

    A CUDA graph reads tensors by their addresses, so its owner must keep this list. Otherwise a
    cache could free a tensor that the graph still reads.
    """
    _collectors.append([])
    try:
        yield _collectors[-1]
    finally:
        _collectors.pop()
