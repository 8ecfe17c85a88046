"""Any module that maps images to images, inside dcrm's scaling and boundary conditions."""

import functools
from collections.abc import Callable, Mapping
from importlib.util import find_spec
from typing import Annotated, Any, Literal

import torch
from pydantic import Field, InstanceOf, validate_call
from torch import Tensor, nn
from torch.nn import functional

from dcrm._grid.grid import at
from dcrm._support.errors import InputError
from dcrm._support.options import Count
from dcrm._support.targets import build
from dcrm.models._base import full_precision
from dcrm.models._image import FieldNetwork
from dcrm.physics import Physics


class _Wrapping(FieldNetwork):
    module: nn.Module

    def wrap(self, module: nn.Module) -> None:
        self.module = module
        self.any_resolution = self.any_resolution or getattr(module, "any_resolution", False)
        self.register_state_dict_post_hook(_without_metadata)

    def output(self, features: Tensor, guess: Tensor, periodic: tuple[bool, ...]) -> Tensor:
        return guess + self.scale * features


def _without_metadata(module: nn.Module, state: dict[str, Any], *_: Any) -> None:
    """neuraloperator's models put their arguments among their weights, functions and all."""
    state.pop("_metadata", None)


def _adopt_plain_tensors(module: nn.Module) -> list[str]:
    """Make a buffer of each tensor attribute, so that it is saved and follows the device.

    Returns their names in the module's `state_dict`.
    """
    known = module.state_dict().keys()
    for layer in module.modules():
        for name, values in list(vars(layer).items()):
            # A tensor with a gradient is derived from the weights, as `weight_norm`'s is.
            if isinstance(values, Tensor) and not values.requires_grad:
                delattr(layer, name)
                layer.register_buffer(name, values)
    return [name for name in module.state_dict() if name not in known]


class Custom(_Wrapping):
    """Your own `nn.Module`, from (N, in_channels, *grid) to (N, out_channels, *grid).

    It reads what `UNet` reads. Its output, scaled to the size of a solution, is added to an
    interpolation of the boundary values. Its plain tensor attributes are saved as buffers. If it
    is a neural operator, give it the attribute `any_resolution = True`.

    Args:
        physics: Any.
        module: Its class, a `functools.partial` of that, or a config node with a `_target_`. It is
            built with `in_channels` and `out_channels`.
        dim: The number of axes. Training sets it from its problems.
        reads: The optional fields that it reads, such as `film_coefficient`. Training sets it too.

    Examples:
        >>> from functools import partial
        >>> layer = partial(torch.nn.Conv2d, kernel_size=5, padding=2)
        >>> network = dcrm.models.Custom(dcrm.physics.Poisson(), module=layer)
    """

    @validate_call
    def __init__(
        self,
        physics: InstanceOf[Physics],
        *,
        module: Callable[..., Any] | dict[str, Any],
        dim: Literal[2, 3] = 2,
        reads: tuple[str, ...] = (),
    ) -> None:
        super().__init__(physics, dim=dim, reads=reads, module=module)
        sizes = {"in_channels": len(self.mean), "out_channels": self.components}
        self.wrap(
            module(**sizes)
            if callable(module)
            else build(module, "model.module", nn.Module, **sizes)
        )
        self.adopted_buffers = [f"module.{name}" for name in _adopt_plain_tensors(self.module)]
        self._name = type(self.module).__name__
        if not any(weight.requires_grad for weight in self.parameters()):
            raise InputError(f"{self._name} has no weights to train. Hold them in nn.Parameter.")
        for key in (k for k, v in self.state_dict().items() if not isinstance(v, Tensor)):
            raise InputError(f"{key} is no tensor, so it cannot be saved. Make it a buffer.")

    def stored_arguments(self) -> dict[str, Any]:
        module, options = self.arguments["module"], {}
        if isinstance(module, functools.partial):
            options, module = module.keywords, module.func
        if not isinstance(module, Mapping):
            if "<" in (name := f"{module.__module__}.{module.__qualname__}"):
                raise InputError(f"{name} cannot be imported again. Define it at a module's top.")
            module = {"_target_": name} | options
        return self.arguments | {"module": module}

    def trunk(self, image: Tensor, periodic: tuple[bool, ...]) -> Tensor:
        result = self.module(image.contiguous())
        expected = (image.shape[0], self.components, *image.shape[2:])
        if not isinstance(result, Tensor) or result.shape != expected or result.is_complex():
            found = repr(type(result))
            if isinstance(result, Tensor):
                kind = "complex values of " if result.is_complex() else ""
                found = f"{kind}shape {tuple(result.shape)}"
            raise InputError(
                f"{self._name} returned {found} for an input of {tuple(image.shape)}. It must "
                f"return {expected}: out_channels real values at each node of the same grid."
            )
        return result


class FNO(_Wrapping):
    """The Fourier neural operator (Li et al., 2021), from the neuraloperator package.

    Args:
        physics: Any.
        modes: The Fourier modes along each axis.
        width: The channels of each layer.
        layers: The number of Fourier layers.
        padding: The share by which an axis that is not periodic is lengthened, so that its ends do
            not meet.
        dim: The number of axes. Training sets it from its problems.
        reads: The optional fields that it reads, such as `film_coefficient`. Training sets it too.

    Examples:
        >>> network = dcrm.models.FNO(dcrm.physics.Poisson(), modes=8)
    """

    any_resolution = True

    @validate_call
    def __init__(
        self,
        physics: InstanceOf[Physics],
        *,
        modes: Annotated[Count, Field(ge=2)] = 16,
        width: Annotated[Count, Field(ge=2)] = 16,
        layers: Annotated[Count, Field(le=100)] = 4,
        padding: Annotated[float, Field(ge=0, le=1)] = 0.125,
        dim: Literal[2, 3] = 2,
        reads: tuple[str, ...] = (),
    ) -> None:
        if find_spec("neuralop") is None:
            raise InputError("fno needs the fno extra. In dcrm's checkout: pip install '.[fno]'")
        from neuralop import models

        options = {"modes": modes, "width": width, "layers": layers, "padding": padding}
        super().__init__(physics, dim=dim, reads=reads, **options)
        sizes = (modes,) * dim, len(self.mean), self.components, width, layers
        self.wrap(models.FNO(*sizes, positional_embedding=None))
        with torch.no_grad():  # start close to the interpolation, which is smooth
            for weight in list(self.module.parameters())[-2:]:
                weight.mul_(0.01)

    def trunk(self, image: Tensor, periodic: tuple[bool, ...]) -> Tensor:
        if image.dtype == torch.float64:
            raise InputError("model=fno has its spectra in float32. Use trainer.precision=32-true.")
        shape, share = [int(n) for n in image.shape[2:]], self.arguments["padding"]
        extra = [0 if wraps else round(share * n) for n, wraps in zip(shape, periodic, strict=True)]
        padded = functional.pad(image.contiguous(), [k for n in extra[::-1] for k in (0, n)])
        with full_precision(image):  # a CPU has no Fourier transform in half precision
            return self.module(padded)[at(*map(slice, shape))]
