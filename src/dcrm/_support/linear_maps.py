"""Linear functions whose backward pass is their transpose."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

LinearMap = Callable[[Tensor], Tensor]


def apply_linear(function: LinearMap, transpose: LinearMap, values: Tensor) -> Tensor:
    """Return `function(values)`, differentiable in `values` alone.

    The backward pass calls `transpose`. That saves no tensors, and avoids the field of zeros that
    autograd would fill and add for every slice.
    """
    if values.requires_grad and torch.is_grad_enabled():
        return _Linear.apply(values, function, transpose)
    return function(values)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, function: LinearMap, transpose: LinearMap) -> Tensor:
        ctx.backward_maps = transpose, function
        return function(values)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        transpose, function = ctx.backward_maps
        return apply_linear(transpose, function, grads[0]), None, None
