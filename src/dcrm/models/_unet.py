"""The compact UNet."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Literal

import torch
from pydantic import Field, InstanceOf, validate_call
from torch import Tensor, nn
from torch.nn import functional

from dcrm._grid.grid import at, grid_line, halo
from dcrm._support.constants import cached_constant
from dcrm._support.options import Count
from dcrm.models._image import FieldNetwork, channels_last, store_kernels_channels_last
from dcrm.physics import Physics

Periodic = tuple[bool, ...]
# The energy punishes roughness hard, so the corrections must learn slowly.
_DETAIL = 0.02
# Up to this many nodes along an axis, interpolating by one dense product is the quickest way.
_DENSE_NODES = 512
_LAYERS = {2: nn.Conv2d, 3: nn.Conv3d}


class _Conv(nn.Module):
    """A convolution three nodes wide that wraps round periodic axes."""

    def __init__(self, dim: int, inputs: int, outputs: int, stride: int = 1) -> None:
        super().__init__()
        layer = _LAYERS[dim](inputs, outputs, 3)
        self.weight, self.bias, self.stride = layer.weight, layer.bias, stride

    def forward(self, x: Tensor, periodic: Periodic) -> Tensor:
        if any(periodic):
            x = channels_last(halo(x, periodic))
        convolve = functional.conv2d if len(periodic) == 2 else functional.conv3d
        # A stride changes nothing on an axis of one node, but there PyTorch's CPU kernel for
        # bfloat16 returns uninitialised gradients.
        strides = [self.stride if count > 1 else 1 for count in x.shape[2:]]
        return convolve(x, self.weight, self.bias, strides, int(not any(periodic)))


class _Block(nn.Module):
    def __init__(self, dim: int, width: int) -> None:
        super().__init__()
        self.first, self.second = _Conv(dim, width, width), _Conv(dim, width, width)

    def forward(self, x: Tensor, periodic: Periodic) -> Tensor:
        return x + self.second(functional.gelu(self.first(x, periodic)), periodic)


def _cropped(x: Tensor, shape: Sequence[int]) -> Tensor:
    return x[at(*map(slice, shape))]


def _enlarge(x: Tensor, shape: Sequence[int], periodic: Periodic) -> Tensor:
    """Interpolate so that node i lands on node 2 i, where the strided convolution read it."""
    for dim, (count, wraps) in enumerate(zip(shape, periodic, strict=True), 2):
        if wraps or count % 2 == 0:
            x = torch.cat(
                [x, x[(*[slice(None)] * dim, slice(1) if wraps else slice(-1, None))]], dim
            )
    size = [2 * count - 1 for count in x.shape[2:]]
    mode = "bilinear" if len(size) == 2 else "trilinear"
    return _cropped(
        functional.interpolate(channels_last(x), size, mode=mode, align_corners=True), shape
    )


def _unpacked(planes: Tensor) -> Tensor:
    """Channels to the nodes of a grid twice as fine: `pixel_shuffle`, for any number of axes."""
    counts, dim = planes.shape[2:], planes.ndim - 2
    blocks = planes.reshape(-1, planes.shape[1] // 2**dim, *[2] * dim, *counts)
    order = [k for axis in range(2, 2 + dim) for k in (dim + axis, axis)]
    return blocks.permute(0, 1, *order).reshape(-1, blocks.shape[1], *[2 * n for n in counts])


def _cubic(x: Tensor, dim: int, count: int, periodic: bool) -> Tensor:
    """Double the nodes along an axis. Straight lines would leave a visible grid in the error."""
    first, last = grid_line(x, dim, 0), grid_line(x, dim, -1)
    if periodic:
        padded = torch.cat([last, x, x.narrow(dim, 0, 2)], dim)
    else:
        start, end = first - grid_line(x, dim, 1), last - grid_line(x, dim, -2)
        padded = torch.cat([first + start, x, last + end, last + 2 * end], dim)
    a, b, c, d = (padded.narrow(dim, k, x.shape[dim]) for k in range(4))
    between = (9 * (b + c) - (a + d)) / 16
    return torch.stack([x, between], dim + 1).flatten(dim, dim + 1).narrow(dim, 0, count)


@cached_constant(maxsize=12)
def _cubic_matrix(count: int, periodic: bool, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return `_cubic` as a matrix, with a row for each coarse node and `count` columns."""
    identity = torch.eye((count + 1) // 2, dtype=dtype, device=device)
    return _cubic(identity, 1, count, periodic).contiguous()


def _doubled(x: Tensor, dim: int, count: int, periodic: bool) -> Tensor:
    """Return `_cubic` of x. On a small grid it takes one kernel, where the formula takes forty."""
    if torch.jit.is_tracing() or count > _DENSE_NODES:
        return _cubic(x, dim, count, periodic)
    matrix = _cubic_matrix(count, periodic, x.dtype, x.device)
    return (x.movedim(dim, -1) @ matrix).movedim(-1, dim)


class UNet(FieldNetwork):
    """A compact UNet (Ronneberger et al., 2015) of residual blocks, with no batch norm or dropout.

    It reads the input fields, the coordinates, the boundary data and an interpolation of the
    boundary values, to which its output is added. It serves the grid that it was trained on.

    Solutions are smooth, so the first level has half the grid's resolution, which halves the cost.
    The output is its cubic interpolation, plus a small correction for each node of the full grid.

    Args:
        physics: Any.
        widths: The channels of each level, from the finest.
        dim: The number of axes. Training sets it from its problems.
        reads: The optional fields that it reads, such as `film_coefficient`. Training sets it too.

    Examples:
        >>> network = dcrm.models.UNet(dcrm.physics.Poisson(), widths=(16, 32, 64))
    """

    @validate_call
    def __init__(
        self,
        physics: InstanceOf[Physics],
        *,
        widths: Annotated[tuple[Count, ...], Field(min_length=1)] = (16, 16, 32, 32, 32),
        dim: Literal[2, 3] = 2,
        reads: tuple[str, ...] = (),
    ) -> None:
        super().__init__(physics, dim=dim, reads=reads, widths=widths)
        pairs = pairwise((len(self.mean), *widths))
        self.down = nn.ModuleList(_Conv(dim, *pair, stride=2) for pair in pairs)
        self.encoders = nn.ModuleList(_Block(dim, width) for width in widths)
        self.up = nn.ModuleList(_LAYERS[dim](coarse, fine, 1) for fine, coarse in pairwise(widths))
        self.decoders = nn.ModuleList(_Block(dim, width) for width in widths[:-1])
        self.head = nn.Linear(widths[0], (1 + 2**dim) * self.components)
        with torch.no_grad():  # start close to the interpolation, which is smooth
            for parameter in self.head.parameters():
                parameter.mul_(0.01)
        store_kernels_channels_last(self)

    def trunk(self, image: Tensor, periodic: Periodic) -> Tensor:
        x, skips = image, []
        for down, encoder in zip(self.down, self.encoders, strict=True):
            x = encoder(down(x, periodic), periodic)
            skips.append(x)
        for up, decoder, skip in reversed(list(zip(self.up, self.decoders, skips, strict=False))):
            x = decoder(skip + _enlarge(up(x), skip.shape[2:], periodic), periodic)
        return x

    def output(self, features: Tensor, guess: Tensor, periodic: Periodic) -> Tensor:
        components, *shape = guess.shape[1:]
        axes = range(2, features.ndim)
        planes = self.head(features.permute(0, *axes, 1))
        planes = planes.permute(0, axes[-1], *range(1, axes[-1])).contiguous()
        smooth = planes[:, :components]
        for dim, count, wraps in zip(axes, shape, periodic, strict=True):
            smooth = _doubled(smooth, dim, count, wraps)
        detail = _cropped(_unpacked(planes[:, components:]), shape)
        return guess + self.scale * torch.add(smooth, detail, alpha=_DETAIL)
