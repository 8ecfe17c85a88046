"""Running a law's methods on any device, wherever the law keeps its own tensors and networks."""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from dcrm._support.constants import cached_constant
from dcrm._support.devices import moved

# Unlike pointwise operations, these refuse operands of different dtypes.
_PRODUCTS = frozenset(
    """linear bilinear matmul __matmul__ __rmatmul__ mm bmm mv addmm einsum tensordot inner dot
    linalg_vecdot linalg_matmul linalg_solve layer_norm prelu""".split()  # noqa: SIM905
)
# These make a tensor that a density may then fill with values from the device.
_BLANKS = (torch.zeros, torch.ones, torch.empty, torch.full)


class OnDevice(TorchFunctionMode):
    """A context in which an operation on tensors of several devices runs on `device`.

    A law's tensor may be an attribute, a global, a network's weight or a temporary, so it is moved
    when an operation combines it with a tensor from elsewhere. Gradients flow back through the
    move. A matrix product of mixed dtypes runs in the widest, so that one network serves both
    training in float32 and solving in float64.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device = device

    def __torch_function__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name, device = kwargs or {}, getattr(op, "__name__", ""), self._device
        if device.type != "cpu":
            if op in _BLANKS and kwargs.get("device") is None:
                return op(*args, **kwargs | {"device": device})
            if (values := _about_to_be_uploaded(op, args, kwargs, device)) is not None:
                return to_device(values, device)

        tensors = [*_tensors_in(args), *_tensors_in(kwargs.values())]
        if any(tensor.device != tensors[0].device for tensor in tensors[1:]):
            # An operation in place has to run where the tensor that it changes is.
            in_place = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
            device = tensors[0].device if in_place else device
            args, kwargs = tree_map_only(Tensor, lambda t: to_device(t, device), (args, kwargs))
        if name in _PRODUCTS and any(tensor.dtype != tensors[0].dtype for tensor in tensors):
            dtype = reduce(torch.promote_types, (tensor.dtype for tensor in tensors))
            args, kwargs = tree_map_only(Tensor, lambda t: t.to(dtype), (args, kwargs))
        return op(*args, **kwargs)


def _tensors_in(values: Iterable[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors_in(value)


def _about_to_be_uploaded(
    op: Callable[..., Tensor], args: Any, kwargs: dict[str, Any], device: torch.device
) -> Tensor | None:
    """If the operation only copies values from the CPU to the device, return them on the CPU."""
    if op is Tensor.new_tensor and args[0].device == device:
        op, args, kwargs = (
            torch.tensor,
            args[1:],
            {"dtype": args[0].dtype, "device": device} | kwargs,
        )
    if op in (torch.tensor, torch.as_tensor) and kwargs.get("device") == device:
        return None if [*_tensors_in(args)] else op(*args, **kwargs | {"device": "cpu"})
    if op is Tensor.to and args[0].is_cpu:
        options = (*args[1:], *kwargs.values())
        if device in [option for option in options if isinstance(option, torch.device)]:
            return args[0].to(next((o for o in options if isinstance(o, torch.dtype)), None))
    return None


def to_device(values: Tensor, device: torch.device) -> Tensor:
    """Return the tensor on that device. A constant from the CPU is uploaded only once."""
    if values.device == device:
        return values
    needs_gradient = values.requires_grad and torch.is_grad_enabled()
    if needs_gradient or not values.is_cpu or not values.numel() or torch.compiler.is_compiling():
        return moved(values, device, None)
    # The key is the content, so a tensor that was changed in place is never stale, and one that the
    # density makes afresh in every call is found again.
    flat = values.detach().resolve_conj().flatten().clone(memory_format=torch.contiguous_format)
    content = flat.view(torch.uint8).numpy().tobytes()
    # The law gets a copy, which it may change in place.
    return _uploaded(content, values.dtype, device).view(values.shape).clone()


@cached_constant(maxsize=256)
def _uploaded(content: bytes, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.frombuffer(bytearray(content), dtype=dtype).to(device)
