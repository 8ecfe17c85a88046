"""A second torch device, "sim", whose tensors live in CPU memory and use the CPU's kernels.

Like CUDA, it refuses `.numpy()` and operations that mix devices, and it supports autocast and
`GradScaler`. It also counts kernel launches, and the copies that would make a host wait for a GPU.

    from simulated import device

    dcrm.train("experiment=smoke", *device.TRAINER, "trainer.precision=16-mixed", output=folder)
    with device.counting() as counts:
        network.to(device.DEVICE)(inputs).sum().backward()
    assert counts.kernels < 400
    assert not counts.copies  # a failure shows the source line of each copy

Autograd counts a process's devices at its first backward pass, so `conftest.py` imports this module
at start-up. The device is used only where it is named: `torch.accelerator` and Lightning's
`accelerator=auto` do not see it. It would disturb autograd's CUDA streams, so the test modules that
import it are skipped on a machine with CUDA.

Random numbers come from the CPU's default generator. Timing, memory, streams, `torch.compile`,
`torch.Generator("sim")` and branches on `is_cuda` are not simulated.
"""

import traceback
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import pytest
import torch
from lightning.pytorch.accelerators import Accelerator, AcceleratorRegistry
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.strategies import SingleDeviceStrategy, StrategyRegistry
from lightning.pytorch.trainer.connectors.accelerator_connector import _AcceleratorConnector
from torch import Tensor
from torch._C import DispatchKey, DispatchKeySet
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map_only

from simulated.operators import reads_on_host, written_tensors

if torch.cuda.is_available():
    pytest.skip("the simulated device cannot share a process with CUDA", allow_module_level=True)

NAME = "sim"
#: The overrides that make a training run use the device.
TRAINER = (f"trainer.accelerator={NAME}", f"trainer.strategy={NAME}")
aten = torch.ops.aten
_CPU_KERNEL = DispatchKeySet(DispatchKey.CPU)


@dataclass
class Counts:
    """The kernels launched, and the blocking copies by direction and source line."""

    kernels: int = 0
    copies: Counter = field(default_factory=Counter)


_open_counts = []


@contextmanager
def counting():
    """Yield the `Counts` of the device's work inside the block. Blocks may be nested."""
    _open_counts.append(Counts())
    try:
        yield _open_counts[-1]
    finally:
        _open_counts.pop()


def _count_copy(direction):
    """Charge a blocking copy to the innermost line outside torch and these stand-ins."""
    internal = tuple(f"{Path(file).parent}/" for file in (torch.__file__, __file__))
    lines = (
        f"{frame.f_code.co_filename}:{line}"
        for frame, line in traceback.walk_stack(None)
        if not frame.f_code.co_filename.startswith(internal)
    )
    place = next(lines, "the backward pass")
    for counts in _open_counts:
        counts.copies[f"{direction} at {place}"] += 1


def _device_storage(host):
    """Return a device storage that shares the memory of a CPU storage, and keeps it as `host`."""
    storage = torch._C._construct_storage_from_data_pointer(host.data_ptr(), DEVICE, host.nbytes())
    storage.host = host
    return storage


def _point_at(tensor, host):
    """Make a device tensor share the memory and the layout of a CPU tensor, and return it."""
    layout = host.storage_offset(), host.shape, host.stride()
    storage = _device_storage(host.untyped_storage())
    return aten.set_.source_Storage_storage_offset.redispatch(_CPU_KERNEL, tensor, storage, *layout)


def _host_view(tensor):
    """Return a CPU tensor that shares the memory of a device tensor."""
    view = torch.empty(0, dtype=tensor.dtype)
    storage = getattr(tensor.untyped_storage(), "host", view.untyped_storage())
    view.set_(storage, tensor.storage_offset(), tensor.shape, tensor.stride())
    torch._C._set_conj(view, tensor.is_conj())
    torch._C._set_neg(view, tensor.is_neg())
    return view


def _check_and_count(op, args, kwargs):
    """Raise if CUDA would refuse the call's CPU tensors. Otherwise count what the call costs."""
    name = op.overloadpacket.__name__
    on_cpu = [t for t in tree_leaves((args, kwargs)) if isinstance(t, Tensor) and t.is_cpu]
    if name == "copy_" and on_cpu:
        return _count_copy("to the host" if args[0].is_cpu else "to the device")
    indexes = name in ("index", "index_put_", "_index_put_impl_")
    takes_scalars = (
        indexes or torch.Tag.pointwise in op.tags or "fill" in name or "_foreach" in name
    )
    for tensor in on_cpu:
        is_written = any(tensor is other for other in written_tensors(op, args, kwargs))
        if indexes and any(tensor is index for index in args[1]):
            _count_copy("to the device")
        elif tensor.ndim or is_written or not takes_scalars:
            raise RuntimeError(
                f"Expected all tensors to be on the same device, but {op} got {DEVICE} and cpu."
            )
    if reads_on_host(op, args):
        _count_copy("to the host")
    elif not name.startswith(("empty", "resize")):
        for counts in _open_counts:
            counts.kernels += 1


def _run_on_cpu(op, *args, **kwargs):
    """Run an operator on CPU views of its arguments, and return its results as device tensors."""
    _check_and_count(op, args, kwargs)
    originals = {}

    def to_host(value):
        if isinstance(value, torch.device):
            return torch.device("cpu")
        view = value if value.is_cpu else _host_view(value)
        originals[id(view)] = value
        return view

    def to_device(result):
        tensor = originals.get(id(result))
        if tensor is None:
            return _point_at(torch._C._acc.create_empty_tensor((0,), result.dtype), result)
        return tensor if tensor.shape == result.shape else _point_at(tensor, result)  # resized

    args, kwargs = tree_map_only((Tensor, torch.device), to_host, (args, kwargs))
    # A Python number in a tensor's place needs the overload that takes a scalar.
    given = zip(op._schema.arguments, args, strict=False)
    if any(str(each.type) == "Tensor" and not isinstance(v, Tensor | None) for each, v in given):
        op = op.overloadpacket
    with torch._C._DisableAutocast():
        return tree_map_only(Tensor, to_device, op(*args, **kwargs))


def _run_in_precision(op, dtype, *args, **kwargs):
    """Run an operator as autocast does: in `dtype`, or else in the active half precision."""

    def cast(tensor):
        if tensor.is_cpu or not tensor.is_floating_point() or tensor.dtype == torch.float64:
            return tensor
        return tensor.to(dtype or torch.get_autocast_dtype(NAME))

    with torch._C._DisableAutocast():
        return op(*tree_map_only(Tensor, cast, args), **kwargs)


# The part of CUDA's autocast policy that networks on grids meet.
_AUTOCAST = dict.fromkeys(
    ("conv1d", "conv2d", "conv3d", "conv_transpose2d", "conv_transpose3d", "linear", "einsum")
)
_AUTOCAST |= dict.fromkeys(("matmul", "mm", "mv", "bmm", "addmm", "baddbmm"))
_AUTOCAST |= dict.fromkeys(
    ("exp", "log", "pow", "rsqrt", "sum", "softmax", "layer_norm", "group_norm", "mse_loss"),
    torch.float32,
)
_AUTOCAST |= {f"upsample_{k}": torch.float32 for k in ("nearest2d", "bilinear2d", "trilinear3d")}
# Operators with no CPU kernel of their own, whose generic one does not serve a new device.
_UNDIVIDED = ("copy_", "convolution", "convolution_backward", "_linalg_check_errors")


def _register_operators():
    """Give the device every CPU kernel. The returned libraries must be kept alive."""
    library, fallbacks = torch.library.Library("aten", "IMPL"), torch.library.Library("_", "IMPL")
    fallbacks.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    for qualified in torch._C._dispatch_get_all_op_names():
        if not qualified.startswith("aten::"):
            continue
        name, _, overload = qualified.removeprefix("aten::").partition(".")
        has = partial(torch._C._dispatch_has_kernel_for_dispatch_key, qualified)
        is_kernel = has("CPU") or name in _UNDIVIDED or name.startswith("_foreach")
        if not (is_kernel or name in _AUTOCAST):
            continue
        op = getattr(getattr(aten, name), overload or "default")
        if name in _AUTOCAST and not op._schema.is_mutable:
            library.impl(op, partial(_run_in_precision, op, _AUTOCAST[name]), "AutocastPrivateUse1")
        if op.is_view or name in ("set_", "is_set_to"):
            library.impl(op, partial(op.redispatch, _CPU_KERNEL), "PrivateUse1")
        elif is_kernel and not has("CompositeImplicitAutograd"):
            library.impl(op, partial(_run_on_cpu, op), "PrivateUse1")
    return library, fallbacks


class _DeviceModule(backend_registration._DummyBackendModule):
    """What torch finds as `torch.sim`."""

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)


def _register_device():
    """Add the device to torch, but leave the machine's default accelerator as it was."""
    accelerator, or_cpu = torch._C._accelerator_getAccelerator(), torch._C._get_accelerator()
    backend_registration._setup_privateuseone_for_python_backend(NAME, _DeviceModule())
    torch._C._accelerator_getAccelerator = lambda: accelerator
    torch._C._get_accelerator = lambda check=False: or_cpu

    # A device written in Python has no allocator, which `deepcopy` and `torch.load` would ask for.
    clone = torch.UntypedStorage.clone
    torch.UntypedStorage.clone = lambda storage: (
        _device_storage(clone(storage.host)) if storage.device.type == NAME else clone(storage)
    )
    torch.serialization.register_package(
        0,
        lambda storage: None,
        lambda storage, place: _device_storage(storage) if place.startswith(NAME) else None,
    )


class SimulatedAccelerator(Accelerator):
    def setup_device(self, device):
        pass

    def teardown(self):
        pass

    parse_devices = staticmethod(lambda devices: devices)
    get_parallel_devices = staticmethod(lambda devices: [DEVICE])
    auto_device_count = staticmethod(lambda: 1)
    is_available = staticmethod(lambda: True)
    name = staticmethod(lambda: NAME)


def _register_with_lightning():
    AcceleratorRegistry.register(NAME, SimulatedAccelerator)
    StrategyRegistry.register(NAME, SingleDeviceStrategy, device=DEVICE)
    usual_precision = _AcceleratorConnector._check_and_init_precision

    def precision(connector):
        """Lightning itself would autocast on CUDA for any accelerator but the CPU."""
        flag, plugin = connector._precision_flag, connector._precision_plugin_flag
        if connector._accelerator_flag == NAME and not plugin and flag.endswith("-mixed"):
            return MixedPrecision(flag, NAME)
        return usual_precision(connector)

    _AcceleratorConnector._check_and_init_precision = precision


_register_device()
DEVICE = torch.device(NAME, 0)
_LIBRARIES = _register_operators()
_register_with_lightning()
