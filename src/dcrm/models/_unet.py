"""The compact UNet."""

from itertools import pairwise
from typing import Annotated

import torch
from pydantic import Field, InstanceOf, validate_call
from torch import Tensor, nn
from torch.nn import functional

from dcrm._core.grid import grid_line, halo
from dcrm._core.options import Count
from dcrm.models._base import ImageNetwork, input_channels, input_fields, spread_flux
from dcrm.physics import Physics
from dcrm.physics._system import System

Periodic = tuple[bool, bool]
# The energy punishes roughness hard, so the corrections must learn slowly.
_DETAIL = 0.02


class _Conv(nn.Conv2d):
    """A 3 x 3 convolution that wraps round periodic axes."""

    def __init__(self, inputs: int, outputs: int, stride: int = 1) -> None:
        super().__init__(inputs, outputs, 3, stride)

    def forward(self, x: Tensor, periodic: Periodic = (False, False)) -> Tensor:
        if any(periodic):
            x = halo(x, periodic).contiguous(memory_format=torch.channels_last)
        return functional.conv2d(x, self.weight, self.bias, self.stride, int(not any(periodic)))


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = _Conv(width, width), _Conv(width, width)

    def forward(self, x: Tensor, periodic: Periodic) -> Tensor:
        return x + self.second(functional.gelu(self.first(x, periodic)), periodic)


def _enlarge(x: Tensor, shape: tuple[int, ...], periodic: Periodic) -> Tensor:
    """Interpolate so that node i lands on node 2 i, where the strided convolution read it."""
    if periodic[0] or shape[0] % 2 == 0:
        x = torch.cat([x, x[:, :, :1] if periodic[0] else x[:, :, -1:]], 2)
    if periodic[1] or shape[1] % 2 == 0:
        x = torch.cat([x, x[..., :1] if periodic[1] else x[..., -1:]], 3)
    x = x.contiguous(memory_format=torch.channels_last)
    size = (2 * x.shape[2] - 1, 2 * x.shape[3] - 1)
    x = functional.interpolate(x, size, mode="bilinear", align_corners=True)
    return x[..., : shape[0], : shape[1]]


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


class UNet(ImageNetwork):
    """Residual blocks on `len(widths)` levels, with no normalisation layers and no dropout.

    It reads the input fields, the coordinates, the boundary data and an interpolation of the
    boundary values, to which its output is added. It serves the grid that it was trained on.

    Solutions are smooth, so the first level has half the grid's resolution, which halves the cost.
    The output is its cubic interpolation, plus a small correction for each node of the full grid.
    """

    @validate_call
    def __init__(
        self,
        physics: InstanceOf[Physics],
        *,
        widths: Annotated[tuple[Count, ...], Field(min_length=1)] = (16, 16, 32, 32, 32),
    ) -> None:
        channels = input_channels(physics) + 3 * physics.components + 3
        super().__init__(channels, widths=widths)
        self.down = nn.ModuleList(_Conv(*pair, stride=2) for pair in pairwise((channels, *widths)))
        self.encoders = nn.ModuleList(_Block(width) for width in widths)
        self.up = nn.ModuleList(nn.Conv2d(coarse, fine, 1) for fine, coarse in pairwise(widths))
        self.decoders = nn.ModuleList(_Block(width) for width in widths[:-1])
        self.head = nn.Linear(widths[0], 5 * physics.components)
        with torch.no_grad():  # start close to the interpolation, which is smooth
            for parameter in self.head.parameters():
                parameter.mul_(0.01)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def channels(self, system: System, guess: Tensor) -> list[Tensor]:
        problem, grid = system.problem, system.grid
        # A periodic axis has no origin, so its coordinate is left out.
        x, y = (
            torch.linspace(0, 0 if wraps else 1, count, dtype=guess.dtype, device=guess.device)
            for count, wraps in zip(grid.shape, grid.periodic, strict=True)
        )
        position = torch.stack(torch.meshgrid(x, y, indexing="ij"))[None]
        boundary = [guess, spread_flux(system), problem.dirichlet, problem.active]
        return [*input_fields(system), *boundary, position]

    def trunk(self, image: Tensor, periodic: Periodic) -> Tensor:
        x, skips = image, []
        for down, encoder in zip(self.down, self.encoders, strict=True):
            x = encoder(down(x, periodic), periodic)
            skips.append(x)
        for up, decoder, skip in reversed(list(zip(self.up, self.decoders, skips, strict=False))):
            x = decoder(skip + _enlarge(up(x), skip.shape[2:], periodic), periodic)
        return x

    def output(self, features: Tensor, guess: Tensor, periodic: Periodic) -> Tensor:
        components, nx, ny = guess.shape[1:]
        planes = self.head(features.permute(0, 2, 3, 1)).permute(0, 3, 1, 2).contiguous()
        smooth = _cubic(_cubic(planes[:, :components], 2, nx, periodic[0]), 3, ny, periodic[1])
        detail = functional.pixel_shuffle(planes[:, components:], 2)[..., :nx, :ny]
        return guess + self.scale * torch.add(smooth, detail, alpha=_DETAIL)
