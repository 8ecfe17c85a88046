"""Many weights laid out in one vector, so that an optimiser updates them all in a few kernels."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

#: Returns a weight as the matrix or tensor that an optimiser preconditions. For a weight that takes
#: plain Adam steps, it returns None.
AsBlock = Callable[[Tensor], Tensor | None]
# Blocks are padded into one batch while that makes the batch at most this much larger.
_PADDING_RATIO = 1.25
# A GPU pads by so many values more, as they cost it less than launching the kernels again.
_FREE_PADDING = 2**18


def as_real(values: Tensor) -> Tensor:
    """Return complex values as pairs of real ones, and real values as they are."""
    return torch.view_as_real(values) if values.is_complex() else values


@dataclass(frozen=True)
class Bucket:
    """Blocks of similar shapes, padded with zeros into one batch."""

    weights: list[Tensor]
    #: The shape of each weight's block, before padding.
    shapes: list[torch.Size]
    #: The part of the packed vector that these weights fill.
    span: slice
    #: For each entry of the batch, its index in the packed vector.
    gather: Tensor
    #: For each entry of `span`, its index in the flattened batch.
    scatter: Tensor

    def batch(self, packed: Tensor) -> Tensor:
        """Return this bucket's part of a packed vector, as (weights, *padded shape)."""
        return packed.index_select(0, self.gather.flatten()).view(self.gather.shape)

    def write(self, batch: Tensor, packed: Tensor) -> None:
        """Copy a batch, without its padding, into this bucket's part of a packed vector."""
        torch.index_select(batch.flatten(), 0, self.scatter, out=packed[self.span])


class Packing:
    """The layout of weights of one type and device in a packed vector.

    The vector holds each bucket in turn, then the weights that have no block, then one zero, which
    the padding of the buckets points to.
    """

    def __init__(self, weights: Sequence[Tensor], as_block: AsBlock) -> None:
        self._like = as_real(weights[0].detach())
        blocks = {w: None if w.is_complex() else as_block(w.detach()) for w in weights}
        shapes = {w: block.shape for w, block in blocks.items() if block is not None}
        groups = _similar(shapes, 0 if self._like.is_cpu else _FREE_PADDING)
        self.plain_weights = [w for w in weights if w not in shapes]
        self.weights = [w for group in groups for w in group] + self.plain_weights
        ends = list(accumulate((as_real(w).numel() for w in self.weights), initial=0))
        self._starts, self._size = dict(zip(self.weights, ends, strict=False)), ends[-1]
        #: The part of the packed vector that `plain_weights` fill.
        self.plain_span = slice(ends[len(shapes)], self._size)
        self.buckets = [self._bucket(group, as_block) for group in groups]

    def zeros(self) -> Tensor:
        """Return a new packed vector."""
        return self._like.new_zeros(self._size + 1)

    def view(self, packed: Tensor, weight: Tensor) -> Tensor:
        """Return a weight's part of a packed vector, with that weight's shape and memory layout."""
        layout = torch.empty_like(as_real(weight), device="meta")
        return packed.as_strided(layout.shape, layout.stride(), self._starts[weight])

    def _bucket(self, weights: list[Tensor], as_block: AsBlock) -> Bucket:
        start = self._starts[weights[0]]
        span = slice(start, start + sum(weight.numel() for weight in weights))
        positions = torch.arange(span.stop)
        blocks = [as_block(self.view(positions, weight)) for weight in weights]
        shapes = [block.shape for block in blocks if block is not None]
        gather = torch.full((len(weights), *_enclosing(shapes)), self._size)
        for padded, block, shape in zip(gather, blocks, shapes, strict=True):
            padded[tuple(map(slice, shape))] = block
        scatter = gather.flatten().argsort()[: span.stop - start]
        device = self._like.device
        return Bucket(weights, shapes, span, gather.to(device), scatter.to(device))


def _enclosing(shapes: Sequence[torch.Size]) -> list[int]:
    return [max(lengths) for lengths in zip(*shapes, strict=True)]


def _similar(shapes: dict[Tensor, torch.Size], free_padding: int) -> list[list[Tensor]]:
    """Return the weights in groups whose blocks need little padding to share one shape."""
    groups: list[list[Tensor]] = []
    for weight in sorted(shapes, key=lambda weight: tuple(shapes[weight])):
        merged = [shapes[member] for member in (*(groups[-1] if groups else ()), weight)]
        padded_size = len(merged) * math.prod(_enclosing(merged))
        if groups and padded_size <= _PADDING_RATIO * sum(map(math.prod, merged)) + free_padding:
            groups[-1].append(weight)
        else:
            groups.append([weight])
    return groups
