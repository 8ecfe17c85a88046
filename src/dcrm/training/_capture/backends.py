"""The calls to CUDA's streams and graphs. The tests put a stand-in beside them."""

import gc
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Protocol, TypeVar

import torch

T = TypeVar("T")


class Backend(Protocol):
    def warming_up(self) -> AbstractContextManager[None]:
        """Return the context for eager steps before a capture. It waits for them as it ends."""

    def watch(self, step: Callable[[], T]) -> tuple[T, bool]:
        """Run a step. Return its result, and whether it waited for the host."""

    def capture(self, step: Callable[[], T]) -> tuple[T, Callable[[], None]]:
        """Record a step without running it. Return its result, and the call that computes that."""


class CudaGraphs:
    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._stream = torch.cuda.Stream(device)
        # Graphs may share their working memory, as one runs at a time and its outputs are copied.
        self._pool = torch.cuda.graph_pool_handle()

    @contextmanager
    def warming_up(self) -> Iterator[None]:
        """Use the stream that will be captured, so that cuBLAS and autograd are set up for it."""
        torch.cuda.synchronize(self._device)
        try:
            with torch.cuda.stream(self._stream):
                yield
        finally:
            torch.cuda.synchronize(self._device)

    def watch(self, step: Callable[[], T]) -> tuple[T, bool]:
        mode = torch.cuda.get_sync_debug_mode()
        with warnings.catch_warnings(record=True, action="always") as caught:
            torch.cuda.set_sync_debug_mode("warn")
            try:
                result = step()
            finally:
                torch.cuda.set_sync_debug_mode(mode)
        return result, any("called a synchronizing" in str(each.message) for each in caught)

    def capture(self, step: Callable[[], T]) -> tuple[T, Callable[[], None]]:
        gc.collect()  # to destroy an earlier run's graph during a capture would invalidate it
        graph = torch.cuda.CUDAGraph()
        generator = torch.cuda.default_generators[self._stream.device.index]
        before = generator.clone_state()
        try:
            with torch.cuda.graph(graph, self._pool, self._stream, "thread_local"):
                result = step()
        except BaseException:
            generator.graphsafe_set_state(before)  # a failed capture leaves it unusable
            raise
        return result, graph.replay


#: By the type of device.
BACKENDS: dict[str, Callable[[torch.device], Backend]] = {"cuda": CudaGraphs}
