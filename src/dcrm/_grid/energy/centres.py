"""Means over a cell, at which a law's reduced terms are evaluated, in torch."""

import torch
from torch import Tensor


def cell_mean(values: Tensor, dim: int, shares: Tensor | None) -> Tensor:
    """Return the mean of (..., points, N, *cells) over what is inside each cell.

    The points' axis is kept, with length 1. `shares` is (N, points, *cells).
    """
    if shares is None:
        return values.mean(-2 - dim, keepdim=True)
    weights = shares.movedim(1, 0) / shares.sum(1)
    return (values * weights).sum(-2 - dim, keepdim=True)


def matrices(second: Tensor, shapes: Tensor, shares: Tensor | None) -> Tensor:
    """Return each cell's matrix for a reduced term, as `elements.assemble` takes them.

    `second` holds the term's second derivatives. `shapes` is [slot, point, corner], and may have
    further axes for the samples and the cells.
    """
    dim = len(shapes) - 1
    shapes = shapes if shapes.ndim > 3 else shapes[(..., *[None] * (1 + dim))]
    means = cell_mean(shapes.transpose(1, 2), dim, shares)[:, :, 0]
    return torch.einsum("ka...,lb...,ckdl...->abcd...", means, means, second.sum(4)).movedim(4, 2)
