"""Compiled loops, kept in memory and on disk under a digest of all that their code depends on."""

import ast
import ctypes
import os
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from platformdirs import user_cache_path

from dcrm._compiler.emitting import Emitter
from dcrm._compiler.expressions import Term
from dcrm._compiler.forms import Element, Form
from dcrm._support.atomic import replacing
from dcrm._support.errors import InputError

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_int64] * 2, *[ctypes.c_void_p] * 3)


@dataclass(frozen=True)
class Loop:
    """`run` takes the arguments that `Emitter` describes, and releases the interpreter's lock."""

    run: Callable[..., float]
    arrays: list[Any]
    values: list[Any]
    #: It owns the machine code.
    engine: Any


@cache
def _host() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return (
        llvm.get_process_triple(),
        llvm.get_host_cpu_name(),
        llvm.get_host_cpu_features().flatten(),
    )


def lanes(dtype: np.dtype) -> int:
    return 16 if dtype == np.float32 and "+avx512f" in _host()[2] else 8


@cache
def _generator() -> bytes:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return sha256(b"".join(sources) + repr((_host(), llvm.llvm_version_info)).encode()).digest()


@cache
def compiled(
    form: Callable[..., Form],
    element: Element,
    terms: tuple[Term, ...],
    dtype: np.dtype,
    stored: tuple[tuple[Hashable, np.dtype], ...],
) -> Loop:
    """The loop for `form(element, *terms)`, in `dtype`, over arrays of the `stored` types."""
    keys = [getattr(term, "key", term) for term in (*terms, element.contraction)]
    plain = replace(element, contraction=None)
    name = sha256(_generator() + repr((form.__name__, plain, keys, dtype, stored)).encode())
    folder = Path(os.environ.get("DCRM_CACHE") or user_cache_path("dcrm"))
    path = folder / f"{name.hexdigest()[:40]}.loop"
    with global_compiler_lock:  # LLVM is shared with Numba
        triple, cpu, features = _host()
        machine = llvm.Target.from_triple(triple).create_target_machine(cpu, features, jit=True)
        if (saved := _read(path)) is None:
            types: Mapping[Hashable, str] = {array: kind.name for array, kind in stored}
            emitter = Emitter(dtype.name, lanes(dtype), types)
            code = machine.emit_object(llvm.parse_assembly(emitter(form(element, *terms))))
            saved = repr((emitter.arrays, emitter.values)).encode() + b"\n" + code
            with suppress(InputError, OSError), replacing(path) as scratch:
                scratch.write_bytes(_checksum(path, saved) + saved)
        header, _, code = saved.partition(b"\n")
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        arrays, values = ast.literal_eval(header.decode())
        return Loop(_SIGNATURE(engine.get_function_address("loop")), arrays, values, engine)


def _checksum(path: Path, content: bytes) -> bytes:
    return sha256(path.name.encode() + content).digest()


def _read(path: Path) -> bytes | None:
    """None if it is missing or damaged."""
    with suppress(OSError):
        saved = path.read_bytes()
        if saved[:32] == _checksum(path, saved[32:]):
            return saved[32:]
    return None
