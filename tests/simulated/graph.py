"""A stand-in for a CUDA graph, which records torch's operators and replays them, on any device.

    graph = Graph()
    with graph.capturing():
        loss = step(static_batch)
    static_batch.copy_(batch)
    graph.replay()  # `loss` now belongs to `batch`

It keeps the rules of a real graph:

- Capturing computes nothing. Existing tensors and the random generator are left as they were, and
  the floating-point tensors made inside the block hold NaN until the first replay.
- A replay runs none of the captured Python, so numbers and branches are frozen. It reads and writes
  the memory that the capture did, and draws new random numbers from the default generator.
- Reading a tensor on the host, or making one from host data, raises while capturing.

Unlike CUDA, it records operators on CPU tensors too. Streams and memory pools are not simulated.
"""

from contextlib import contextmanager
from functools import partial
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from simulated.operators import reads_on_host, tensors_in, written_tensors

aten = torch.ops.aten


class Graph:
    def __init__(self):
        #: For each recorded call: the operator, its arguments, and the new tensors that it fills.
        self.calls = []

    @contextmanager
    def capturing(self):
        """Record the operators that run inside the block, and then undo their effects."""
        recorder = _Recorder()
        readers = {name: partial(_refuse, f"Tensor.{name}") for name in ("numpy", "tolist")}
        try:
            with torch.random.fork_rng([]), mock.patch.multiple(Tensor, **readers), recorder:
                yield self
        finally:
            recorder.undo()
        self.calls = recorder.calls

    @torch.inference_mode()
    def replay(self):
        with torch._C._DisableAutocast():  # the casts are among the recorded calls
            for op, (args, kwargs), outputs in self.calls:
                results = tensors_in(op(*args, **kwargs))
                for position, output in outputs.items():
                    output.copy_(results[position])


def _refuse(what, *args, **kwargs):
    raise RuntimeError(f"{what} needs the host, which is not permitted while capturing a graph.")


class _Recorder(TorchDispatchMode):
    """Runs each operator, so that Python sees the right shapes, and notes how to undo it."""

    def __init__(self):
        super().__init__()
        self.calls, self._earlier_values = [], []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if op is aten.lift_fresh.default:  # a tensor made from Python or NumPy data
            if args[0].ndim or not args[0].is_cpu:
                _refuse("A tensor from host data")
            op = aten.clone.default  # each replay starts again from the same number
        if reads_on_host(op, args):
            _refuse(op)
        if op.is_view or torch.Tag.inplace_view in op.tags or op.namespace == "profiler":
            return op(*args, **kwargs)

        for tensor in written_tensors(op, args, kwargs):
            self._earlier_values.append((tensor.detach(), tensor.clone()))
        result = op(*args, **kwargs)
        inputs, results = tensors_in((args, kwargs)), tensors_in(result)
        mixed = len({tensor.device for tensor in inputs + results}) > 1
        if mixed and (op in (aten.copy_.default, aten._to_copy.default) or _has_cpu_array(inputs)):
            _refuse(f"{op} between devices")

        def held(tensor):
            """A device's kernel takes a CPU scalar by value, and all else by address."""
            return tensor.clone() if mixed and tensor.is_cpu else tensor.detach()

        addresses = {tensor.untyped_storage().data_ptr() for tensor in inputs}
        outputs = {
            position: tensor.detach()
            for position, tensor in enumerate(results)
            if tensor.untyped_storage().data_ptr() not in addresses
        }
        self.calls.append((op, tree_map_only(Tensor, held, (args, kwargs)), outputs))
        return result

    @torch.inference_mode()
    def undo(self):
        for tensor, value in reversed(self._earlier_values):
            tensor.copy_(value)
        for _, _, outputs in self.calls:
            for tensor in filter(torch.is_floating_point, outputs.values()):
                tensor.fill_(torch.nan)


def _has_cpu_array(tensors):
    return any(tensor.is_cpu and tensor.ndim for tensor in tensors)
