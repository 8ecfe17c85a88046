"""A uniform grid of nodes on a rectangle or in a box."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dcrm._support import memory
from dcrm._support.errors import InputError

AXES = "xyz"
# The kernels number nodes in 32 bits.
_MOST_NODES = 2**31 - 2
# Past this length or its inverse, the powers of a cell's side overflow.
_LONGEST = 1e50
_CROPPING = ContextVar("cropping", default=False)
_SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))


def sides(dim: int) -> dict[str, tuple[Any, ...]]:
    """The index of each side's nodes, by its name: low x, high x, low y, and so on."""
    return {
        name: (*[slice(None)] * axis, end)
        for axis, names in enumerate(_SIDES[:dim])
        for name, end in zip(names, (0, -1), strict=True)
    }


def by(lengths: Iterable[float]) -> str:
    """As in "33 x 17"."""
    return " x ".join(f"{n:g}" if isinstance(n, float) else str(n) for n in lengths)


@contextmanager
def cropping(active: bool) -> Iterator[None]:
    """For reading a grid of which a part will be solved, so that the whole need only be held."""
    token = _CROPPING.set(active)
    try:
        yield
    finally:
        _CROPPING.reset(token)


def check_node_count(shape: Sequence[int]) -> None:
    """Before a header is believed. Each job has its own, closer estimate."""
    count, cropped = math.prod(shape), _CROPPING.get()
    memory.require((2.0 if cropped else 24.0) * count, f"A grid of {by(shape)} needs at least")
    if count > _MOST_NODES and not cropped:
        raise InputError(
            f"A grid of {by(shape)} is past the limit of {_MOST_NODES:,} nodes. Use a coarser grid."
        )


def check_nodal_shape(shape: Sequence[int]) -> None:
    """An array of values at nodes with a shorter axis is most likely no grid at all."""
    if min(shape) < 3:
        raise InputError(
            f"A grid needs at least 3 nodes along each axis, not {by(shape)}. Use a finer grid; "
            f"arrays are (samples, {axis_names(len(shape))})."
        )
    check_node_count(shape)


def axis_names(dim: int, prefix: str = "n") -> str:
    return ", ".join(prefix + name for name in AXES[:dim])


def pad_axis(values: Tensor, dim: int, before: int, after: int, value: float = 0) -> Tensor:
    """Add constant nodes along `dim`, which counts from the end."""
    return functional.pad(values, (*[0, 0] * (-1 - dim), before, after), value=value)


def at(*index: Any) -> Any:
    """An index into a tensor's last dimensions."""
    return (..., *index)


def strided(values: Tensor, dim: int, start: int) -> Tensor:
    """Every other node along `dim`, which counts from the end."""
    return values[at(slice(start, None, 2), *[slice(None)] * (-1 - dim))]


def split(values: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Even and odd nodes, as many of one as of the other."""
    even, odd = strided(values, dim, 0), strided(values, dim, 1)
    return even, pad_axis(odd, dim, 0, 1) if values.shape[dim] % 2 else odd


def along(values: Tensor, dim: int) -> Tensor:
    """A vector, shaped to broadcast along `dim`, which counts from the end."""
    return values.reshape(-1, *[1] * (-1 - dim))


def grid_line(values: Tensor, dim: int, index: int) -> Tensor:
    """One layer of nodes, with its axis kept. `narrow` exports a negative index wrongly to ONNX."""
    return values.select(dim, index).unsqueeze(dim)


def halo(values: Tensor, periodic: Sequence[bool]) -> Tensor:
    """Add a ring of nodes: the far side's values on a periodic axis, zeros on any other."""
    if not any(periodic):
        return functional.pad(values, (1, 1) * len(periodic))
    for dim, wraps in enumerate(periodic, -len(periodic)):
        if wraps:
            values = torch.cat([grid_line(values, dim, -1), values, grid_line(values, dim, 0)], dim)
        else:
            values = pad_axis(values, dim, 1, 1)
    return values


@dataclass(frozen=True)
class Grid:
    """Nodes on [0, Lx] x [0, Ly], or x [0, Lz] too, in axis order x, y, z.

    An axis of n nodes includes both ends, so h = L / (n - 1). A periodic axis stores no repeated
    node, so h = L / n. Left empty, `size` is all 1 and no axis is periodic. The grid's axes are the
    last of any tensor that the methods take, and `axes` names a subset of them.
    """

    shape: tuple[int, ...]
    size: tuple[float, ...] = ()
    periodic: tuple[bool, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", self.size or (1.0,) * self.dim)
        object.__setattr__(self, "periodic", self.periodic or (False,) * self.dim)
        if not all(1 / _LONGEST < length < _LONGEST for length in self.size):
            raise InputError(
                f"size must be {('two', 'three')[self.dim - 2]} positive lengths "
                f"({axis_names(self.dim, 'L')}) between {1 / _LONGEST:g} and {_LONGEST:g}, "
                f"not {self.size}."
            )

    def __str__(self) -> str:
        wraps = " and ".join(name for name, on in zip(AXES, self.periodic, strict=False) if on)
        text = f"{by(self.shape)} nodes on {by(self.size)}"
        return f"{text}, periodic in {wraps}" if wraps else text

    @cached_property
    def dim(self) -> int:
        return len(self.shape)

    @cached_property
    def cells(self) -> tuple[int, ...]:
        return tuple(n - 1 + wraps for n, wraps in zip(self.shape, self.periodic, strict=True))

    @cached_property
    def spacing(self) -> tuple[float, ...]:
        return tuple(length / n for length, n in zip(self.size, self.cells, strict=True))

    @cached_property
    def corner_volume(self) -> float:
        """The share of a cell's area or volume that belongs to one of its corners."""
        return math.prod(self.spacing) / 2**self.dim

    @property
    def corner_offsets(self) -> np.ndarray:
        """[corner, axis]: the steps from a cell's first node to its corners, as in `corners`."""
        return np.indices((2,) * self.dim).reshape(self.dim, -1).T.copy()

    def others(self, axis: int) -> list[int]:
        return [other for other in range(self.dim) if other != axis]

    def coordinates(self) -> tuple[Tensor, ...]:
        """The x, y and z of every node, each of the grid's shape, in float64."""
        axes = [
            torch.arange(count, dtype=torch.float64) * step
            for count, step in zip(self.shape, self.spacing, strict=True)
        ]
        return torch.meshgrid(*axes, indexing="ij")

    def edge(self) -> Tensor:
        """Which nodes lie on the outer boundary. A periodic axis has no ends."""
        edge = torch.zeros(self.shape, dtype=torch.bool)
        for index, nodes in enumerate(sides(self.dim).values()):
            edge[nodes] |= not self.periodic[index // 2]
        return edge

    def ends(self, values: Tensor, axis: int) -> tuple[Tensor, Tensor]:
        """Nodal values at the low and the high end of each interval along an axis."""
        dim = axis - self.dim
        if self.periodic[axis]:
            return values, values.roll(-1, dim)
        count = self.shape[axis] - 1
        return values.narrow(dim, 0, count), values.narrow(dim, 1, count)

    def steps(self, values: Tensor, axis: int) -> Tensor:
        """How far nodal values rise along each interval."""
        low, high = self.ends(values, axis)
        return high - low

    def to_end(self, values: Tensor, axis: int, high: int) -> Tensor:
        """Move values held by intervals to their low (0) or high (1) end nodes."""
        if self.periodic[axis]:
            return values.roll(high, axis - self.dim)
        return pad_axis(values, axis - self.dim, high, 1 - high)

    def spread(self, low: Tensor, high: Tensor, axis: int) -> Tensor:
        """Add values held by intervals onto their end nodes: the transpose of `ends`."""
        return self.to_end(low, axis, 0) + self.to_end(high, axis, 1)

    def corners(self, values: Tensor, axes: Sequence[int] | None = None) -> list[Tensor]:
        """Nodal values at each cell's corners, in the order (0, 0), (0, 1), (1, 0), (1, 1)."""
        corners = [values]
        for axis in range(self.dim) if axes is None else axes:
            corners = [end for corner in corners for end in self.ends(corner, axis)]
        return corners

    def gather(self, corners: Sequence[Tensor], axes: Sequence[int] | None = None) -> Tensor:
        """Add each cell's values for its corners onto the nodes: the transpose of `corners`."""
        for axis in reversed(range(self.dim) if axes is None else axes):
            pairs = zip(corners[::2], corners[1::2], strict=True)
            corners = [self.spread(low, high, axis) for low, high in pairs]
        return corners[0]

    def to_corner(self, values: Tensor, corner: int) -> Tensor:
        """Move values held by cells to one of their corner nodes."""
        for axis in range(self.dim):
            values = self.to_end(values, axis, corner >> (self.dim - 1 - axis) & 1)
        return values

    def around(self, values: Tensor, axes: Sequence[int] | None = None) -> Tensor:
        """The sum, at each node, of values held by the cells that touch it."""
        for axis in range(self.dim) if axes is None else axes:
            values = self.spread(values, values, axis)
        return values

    def centres(self, values: Tensor) -> Tensor:
        """The mean of nodal values over each cell's corners."""
        for axis in range(self.dim):
            values = torch.add(*self.ends(values, axis))
        return values / 2**self.dim
