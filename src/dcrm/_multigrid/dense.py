"""Linear functions of a small grid's fields, such as a multigrid cycle, as dense matrices.

A cycle on the coarsest levels is many operations on few values, so the time goes into launching
them. Its matrix is built once in a forward pass, and each later visit is then a single product.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from dcrm._support.constants import cached_constant
from dcrm._support.linear_maps import LinearMap


def dense_matrices(function: LinearMap, shape: Sequence[int], like: Tensor) -> Tensor:
    """Return the matrices of a linear function of fields, (..., N, inputs, outputs).

    Args:
        function: It is called once, on all unit vectors, as (inputs, *shape). It may put further
            axes in front of its result, and each of their entries then gets its own matrices.
        shape: The shape of a field, (N, components, *grid).
        like: A tensor of the fields' dtype and device.
    """
    one_sample = shape[1:]
    units = _identity(math.prod(one_sample), like.dtype, like.device).unflatten(1, one_sample)
    images = function(units[:, None].expand(-1, *shape))
    return images.flatten(-len(one_sample)).transpose(-3, -2)


@cached_constant(maxsize=32)
def _identity(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.eye(size, dtype=dtype, device=device)


def apply_dense(matrices: Tensor, dim: int, fields: Tensor) -> Tensor:
    """Return the fields multiplied by the result of `dense_matrices`, on a grid of `dim` axes.

    `fields` is (N, components, *grid), or (..., vectors, N, components, *grid).
    """
    flat = fields.flatten(-1 - dim)
    if flat.ndim == 2:
        return (flat.unsqueeze(1) @ matrices).reshape(fields.shape)
    images = (flat.transpose(-3, -2) @ matrices).transpose(-3, -2)
    return images.unflatten(-1, fields.shape[-1 - dim :])
