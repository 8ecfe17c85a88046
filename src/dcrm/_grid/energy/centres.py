"""What a reduced term takes, and a cell's mean over its points, in torch."""

import torch
from torch import Tensor


def cell_mean(values: Tensor, dim: int, shares: Tensor | None) -> Tensor:
    """Of (..., points, N, *cells), over what is inside. It keeps the axis.

    `shares` is (N, points, *cells).
    """
    if shares is None:
        return values.mean(-2 - dim, keepdim=True)
    weights = shares.movedim(1, 0) / shares.sum(1)
    return (values * weights).sum(-2 - dim, keepdim=True)


def matrices(second: Tensor, shapes: Tensor, shares: Tensor | None) -> Tensor:
    """Each cell's, as `elements.assemble` takes them, from a reduced term's second derivatives."""
    dim = len(shapes) - 1
    means = cell_mean(shapes.mT[(..., *[None] * (1 + dim))], dim, shares)[:, :, 0]
    return torch.einsum("ka...,lb...,ckdl...->abcd...", means, means, second.sum(4)).movedim(4, 2)
