"""Grids inside a program's block, with a ring of nodes round each so that loops need no edges."""

import math
from dataclasses import dataclass
from functools import cached_property

from dcrm._multigrid.kernels.program import COPY, Program
from dcrm._support.aligned import Array


@dataclass(frozen=True)
class Padded:
    """One node before each axis and two after it. They hold zero, or a periodic axis' far side."""

    shape: tuple[int, ...]
    periodic: tuple[bool, ...]

    @cached_property
    def whole(self) -> tuple[int, ...]:
        return tuple(count + 3 for count in self.shape)

    @cached_property
    def size(self) -> int:
        return math.prod(self.whole)

    @cached_property
    def strides(self) -> tuple[int, ...]:
        return tuple(math.prod(self.whole[axis + 1 :]) for axis in range(len(self.shape)))

    @property
    def first(self) -> int:
        """The place of the first real node, and so the farthest that a neighbour lies."""
        return sum(self.strides)

    def offset(self, point: tuple[int, ...]) -> int:
        """From a node to that point of its stencil."""
        return sum((i - 1) * stride for i, stride in zip(point, self.strides, strict=True))

    def slabs(self, axis: int) -> tuple[int, int]:
        """The number of blocks that each run the length of an axis, and their stride."""
        return math.prod(self.whole[:axis]), self.whole[axis] * self.strides[axis]

    def resized(self, axis: int, count: int) -> "Padded":
        return Padded((*self.shape[:axis], count, *self.shape[axis + 1 :]), self.periodic)

    def view(self, block: Array, array: int) -> Array:
        """The real nodes."""
        whole = block[array : array + self.size].reshape(self.whole)
        return whole[(slice(1, -2),) * len(self.shape)]

    def rows(self, block: Array, array: int) -> Array:
        """Contiguous, as (nx, ny, nz) or (nx, 1, ny) with the ring's room after each axis."""
        whole = self.whole if len(self.shape) == 3 else (self.whole[0], 1, self.whole[1])
        return block[array + self.first : array + self.first + self.size].reshape(whole)

    def copy(
        self,
        program: Program,
        axis: int,
        out: tuple[int, int],
        source: tuple["Padded", int, int],
        layers: int = 1,
        *,
        step: int = 1,
        adds: bool = False,
    ) -> None:
        """Layers along an axis, to (array, first layer) from (grid, array, first layer)."""
        (array, layer), (other, given, start), width = out, source, self.strides[axis]
        slabs, stride = self.slabs(axis)
        places = array + (layer + 1) * width, stride, given + (start + 1) * width
        words = *places, other.slabs(axis)[1], layers, width, step, adds
        program.add(COPY, slabs, *words, size=slabs * layers * width)

    def wrap(self, program: Program, *arrays: int) -> None:
        for axis, (count, wraps) in enumerate(zip(self.shape, self.periodic, strict=True)):
            for array in arrays if wraps else ():
                self.copy(program, axis, (array, -1), (self, array, count - 1))
                self.copy(program, axis, (array, count), (self, array, 0))


class Allotter:
    """Hands out places in a block. Neighbours of a ring's nodes fall in gaps that hold zero."""

    def __init__(self) -> None:
        self.size = 0

    def numbers(self, count: int) -> int:
        self.size += count
        return self.size - count

    def array(self, grid: Padded) -> int:
        start = -(-(self.size + grid.first) // 16) * 16
        # An odd number of cache lines apart, arrays do not compete for the same few of them.
        start += 16 * (start // 16 % 2 == self.size // 16 % 2)
        self.size = start + grid.size + grid.first
        return start
