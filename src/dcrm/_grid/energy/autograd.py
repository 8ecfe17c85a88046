"""An energy's derivative, by torch."""

from collections.abc import Callable

import torch
from torch import Tensor


def derivative(energy: Callable[[Tensor], Tensor], u: Tensor, tied: bool = False) -> Tensor:
    """It is differentiable if u needs that, or if it is to be `tied` to all else."""
    differentiable = u.requires_grad and torch.is_grad_enabled()
    with torch.enable_grad():
        point = u if differentiable else u.detach().requires_grad_()
        return torch.autograd.grad(
            energy(point).sum(), point, create_graph=differentiable or tied, materialize_grads=True
        )[0]
