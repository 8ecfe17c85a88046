"""A uniform grid of nodes on a rectangle."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dcrm._core.errors import InputError

MAX_NODES = 4097**2
EDGES: dict[str, Any] = {
    "left": np.s_[0, :],
    "right": np.s_[-1, :],
    "bottom": np.s_[:, 0],
    "top": np.s_[:, -1],
}


def check_node_count(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_NODES:
        raise InputError(
            f"A grid of {' x '.join(map(str, shape))} nodes is past the limit of {MAX_NODES:,} "
            "(4097 x 4097). Use a coarser grid."
        )


def pad_axis(values: Tensor, axis: int, before: int, after: int, value: float = 0) -> Tensor:
    """Add constant nodes along a grid axis (0 is x, 1 is y) of a (..., nx, ny) tensor."""
    return functional.pad(values, (before, after) if axis else (0, 0, before, after), value=value)


def grid_line(values: Tensor, dim: int, index: int) -> Tensor:
    """One line of nodes, with its axis kept. `narrow` exports a negative index wrongly to ONNX."""
    return values.select(dim, index).unsqueeze(dim)


def halo(values: Tensor, periodic: tuple[bool, bool]) -> Tensor:
    """Add a ring of nodes: the far side's values on a periodic axis, zeros on any other."""
    if not any(periodic):
        return functional.pad(values, (1, 1, 1, 1))
    for axis, wraps in enumerate(periodic):
        if wraps:
            dim = axis - 2
            values = torch.cat([grid_line(values, dim, -1), values, grid_line(values, dim, 0)], dim)
        else:
            values = pad_axis(values, axis, 1, 1)
    return values


@dataclass(frozen=True)
class Grid:
    """Nodes on [0, Lx] x [0, Ly], in axis order x, y.

    An axis of n nodes includes both ends, so h = L / (n - 1). A periodic axis stores no repeated
    node, so h = L / n.
    """

    shape: tuple[int, int]
    size: tuple[float, float] = (1.0, 1.0)
    periodic: tuple[bool, bool] = (False, False)

    def __post_init__(self) -> None:
        if min(self.shape) < 3:
            raise InputError(
                f"A grid needs at least 3 nodes along each axis, not {self.shape[0]} x "
                f"{self.shape[1]}. Use a finer grid; arrays are (samples, nx, ny)."
            )
        check_node_count(self.shape)
        if not all(0 < length < math.inf for length in self.size):
            raise InputError(f"size must be two positive lengths (Lx, Ly), not {self.size}.")

    def __str__(self) -> str:
        wraps = " and ".join(name for name, on in zip("xy", self.periodic, strict=True) if on)
        text = f"{self.shape[0]} x {self.shape[1]} nodes on {self.size[0]:g} x {self.size[1]:g}"
        return f"{text}, periodic in {wraps}" if wraps else text

    @property
    def cells(self) -> tuple[int, int]:
        return self.shape[0] - 1 + self.periodic[0], self.shape[1] - 1 + self.periodic[1]

    @property
    def spacing(self) -> tuple[float, float]:
        return self.size[0] / self.cells[0], self.size[1] / self.cells[1]

    def coordinates(self) -> tuple[Tensor, Tensor]:
        """The x and y of every node, each (nx, ny), in float64."""
        axes = [
            torch.arange(count, dtype=torch.float64) * step
            for count, step in zip(self.shape, self.spacing, strict=True)
        ]
        x, y = torch.meshgrid(*axes, indexing="ij")
        return x, y

    def edge(self) -> Tensor:
        """Which nodes lie on the outer edge, (nx, ny). A periodic axis has no ends."""
        edge = torch.zeros(self.shape, dtype=torch.bool)
        if not self.periodic[0]:
            edge[[0, -1], :] = True
        if not self.periodic[1]:
            edge[:, [0, -1]] = True
        return edge

    def ends(self, values: Tensor, axis: int) -> tuple[Tensor, Tensor]:
        """Nodal values at the low and the high end of each interval along an axis."""
        if self.periodic[axis]:
            return values, values.roll(-1, axis - 2)
        count = self.cells[axis]
        return values.narrow(axis - 2, 0, count), values.narrow(axis - 2, 1, count)

    def to_end(self, values: Tensor, axis: int, high: int) -> Tensor:
        """Move values held by intervals to their low (0) or high (1) end nodes."""
        if self.periodic[axis]:
            return values.roll(high, axis - 2)
        return pad_axis(values, axis, high, 1 - high)

    def spread(self, low: Tensor, high: Tensor, axis: int) -> Tensor:
        """Add values held by intervals onto their end nodes: the transpose of `ends`."""
        return self.to_end(low, axis, 0) + self.to_end(high, axis, 1)

    def corners(self, values: Tensor) -> list[Tensor]:
        """Nodal values at each cell's corners, in the order (0, 0), (0, 1), (1, 0), (1, 1)."""
        return [corner for side in self.ends(values, 0) for corner in self.ends(side, 1)]

    def to_corner(self, values: Tensor, corner: int) -> Tensor:
        """Move values held by cells to one of their corner nodes."""
        return self.to_end(self.to_end(values, 0, corner // 2), 1, corner % 2)

    def around(self, values: Tensor) -> Tensor:
        """The sum, at each node, of values held by the cells that touch it."""
        along = self.spread(values, values, 0)
        return self.spread(along, along, 1)
