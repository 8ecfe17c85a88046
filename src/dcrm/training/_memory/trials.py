"""Small trials whose memory is counted, and which leave no trace on the run."""

import io
import random
import tracemalloc
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from dcrm._support import memory


@contextmanager
def trial() -> Iterator[None]:
    """Run a block in silence, and put back the global random generators afterwards.

    An error ends the block and is dropped, unless it is about memory. The run itself meets any
    real fault, and reports it in its own words.
    """
    states = random.getstate(), np.random.get_state()
    try:
        with (
            torch.random.fork_rng([]),
            warnings.catch_warnings(action="ignore"),
            redirect_stdout(io.StringIO()),
        ):
            yield
    except Exception as error:
        if isinstance(error, memory.TooLarge) or memory.ran_out(error):
            raise
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])


class Meter(TorchDispatchMode):
    """Counts the bytes of the tensors made inside its block, on a CPU or on the meta device.

    `held` is what is still alive, such as the tensors saved for a backward pass, and `peak` the
    most that ever was. NumPy's arrays count towards the peak while `tracemalloc` is tracing.
    """

    def __init__(self) -> None:
        super().__init__()
        self.held = self.peak = 0
        self._traced_before = tracemalloc.get_traced_memory()[0]
        tracemalloc.reset_peak()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or the first use would import the compiler, which takes a second

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        result = func(*args, **kwargs or {})
        if any(output.alias_info for output in func._schema.returns):  # a view, or in place
            return result
        self.note_peak()
        given = [each.untyped_storage() for each in args if _is_dense(each)]
        for tensor in filter(_is_dense, [result] if _is_dense(result) else tree_leaves(result)):
            storage = tensor.untyped_storage()
            if not any(storage is other for other in given):
                self.held += storage.nbytes()
                weakref.finalize(storage, self._free, storage.nbytes())
        self.note_peak()
        return result

    def _free(self, size: int) -> None:
        self.held -= size

    def note_peak(self) -> None:
        arrays = tracemalloc.get_traced_memory()[1] - self._traced_before
        tracemalloc.reset_peak()
        self.peak = max(self.peak, self.held + arrays)


def _is_dense(value: object) -> bool:
    return isinstance(value, Tensor) and value.layout == torch.strided


def peak_of(work: Callable[[], object]) -> int:
    """Return the most bytes of new tensors that `work` holds at once."""
    with Meter() as meter:
        work()
    return meter.peak


def peak_with_arrays(work: Callable[[], object]) -> int:
    """Return the most bytes of new tensors and NumPy arrays that `work` holds at once."""
    was_tracing = tracemalloc.is_tracing()
    tracemalloc.start()
    try:
        with Meter() as meter:
            work()
        meter.note_peak()
    finally:
        if not was_tracing:
            tracemalloc.stop()
    return meter.peak
