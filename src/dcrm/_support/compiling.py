"""How the kernels are compiled: once for each type of array, for any shape, and kept on disk."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from llvmlite import ir
from numba.core import caching, cgutils, compiler_lock, event
from numba.extending import intrinsic

from dcrm._support import collector

# Sums may be reordered, which vectorising needs; infinities and NaN keep their meaning. Kernels
# allocate nothing, so views need no reference counts, which would cost more than a short row.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
_CONFIG: Any = numba.config
_INNER: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}


def _widen(context: Any) -> Any:
    """Lets the calling function use 512-bit vectors, which LLVM leaves unused unless asked."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return target.get_dummy_value()

    return numba.void(), generate


def _fetch(context: Any, array: Any, index: Any) -> Any:
    """Asks for `array[index]` to be brought into the cache. It may lie outside the array."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = target.make_array(array)(target, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *map(cgutils.int32_t, (0, 3, 1))])
        return target.get_dummy_value()

    return numba.void(array, index), generate


def _hint(generate: Callable[..., Any]) -> Any:
    """It changes no result, so where the kernels run as plain Python it does nothing."""
    return (lambda *_: None) if _CONFIG.DISABLE_JIT else intrinsic(generate)


wide_vectors, prefetch = _hint(_widen), _hint(_fetch)


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a loop that only kernels call."""
    return numba.njit(function, **_INNER)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `inner`, for a few lines that a call would cost more than."""
    return numba.njit(function, forceinline=True, **_INNER)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    dispatcher: Any = numba.njit(function, **_OPTIONS)
    if _CONFIG.DISABLE_JIT:
        return function
    with (
        suppress(RuntimeError),
        _in_our_cache(),
    ):  # if nothing can be written, each process compiles
        dispatcher.enable_caching()
        dispatcher._cache._cache_file._source_stamp = _stamp(function.__code__.co_filename)
        # Numba would first import all that it can compile, which a loaded kernel never needs.
        dispatcher._cache.load_overload = dispatcher._cache._load_overload
    compile_for = dispatcher.compile

    def compile_alone(signature: Any) -> Any:
        """Numba's cache can mix up two versions of a function that are saved at the same time."""
        with compiler_lock.global_compiler_lock, event.install_listener("numba:compile", _NOTICE):
            try:
                with _lock(dispatcher.stats.cache_path, os.getpid()), collector.paused():
                    return compile_for(signature)
            except numba.NumbaError:
                raise
            except Exception:  # a full disk or a damaged file, either of which raises many kinds
                dispatcher._cache = caching.NullCache()
                return compile_for(signature)

    dispatcher.compile = compile_alone
    return dispatcher


@contextmanager
def _in_our_cache() -> Iterator[None]:
    """`DCRM_CACHE` moves our kernels, and no other package's. `NUMBA_CACHE_DIR` comes first."""
    before = _CONFIG.CACHE_DIR
    _CONFIG.CACHE_DIR = before or os.environ.get("DCRM_CACHE", "")
    try:
        yield
    finally:
        _CONFIG.CACHE_DIR = before


@cache
def _stamp(source: str) -> bytes:
    """Of all kernels' source. Numba's own would miss a change to a loop in another file."""
    paths = [
        Path(source),
        Path(__file__),
        *sorted(Path(__file__).parents[1].glob("*/kernels/*.py")),
    ]
    return sha256(b"".join(path.read_bytes() for path in paths)).digest()


@cache
def _lock(folder: str | None, process: int) -> AbstractContextManager[Any]:
    """A forked process may not use its parent's."""
    return nullcontext() if folder is None else FileLock(Path(folder) / "kernels.lock")


class _Notice(event.Listener):
    said = False

    def on_start(self, event: Any) -> None:
        if not self.said:
            self.said = True
            print("Compiling dcrm's kernels. That takes up to 30 s, once.", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        pass


_NOTICE = _Notice()
