"""The UNet of the paper's Table 1."""

from collections.abc import Sequence
from typing import Annotated

import torch
from pydantic import Field, InstanceOf, validate_call
from torch import Tensor, nn
from torch.nn import functional

from dcrm._grid.energy.system import System
from dcrm._grid.problem import Problem
from dcrm._support.errors import InputError
from dcrm._support.options import Count
from dcrm.models._image import (
    ImageNetwork,
    input_channels,
    input_fields,
    store_kernels_channels_last,
)
from dcrm.physics import Physics

_LEVELS = 6
_LEVELS_WITH_DROPOUT = 3


def _two_convolutions(inputs: int, outputs: int, *activation: nn.Module) -> list[nn.Module]:
    return [
        layer
        for width in (inputs, outputs)
        for layer in (nn.Conv2d(width, outputs, 3, padding=1), nn.BatchNorm2d(outputs), *activation)
    ]


class _Expanding(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(*_two_convolutions(3 * width, width, nn.ReLU()))

    def forward(self, x: Tensor, skip: Tensor) -> Tensor:
        x = functional.interpolate(x, skip.shape[2:], mode="bilinear", align_corners=True)
        return self.layers(torch.cat([x, skip], 1))


class PaperUNet(ImageNetwork):
    """The UNet of Table 1 in Fuhg et al.: six contracting and six expanding blocks.

    It reads the source and an image of the boundary data, as in the paper, so it refuses a variable
    coefficient and a mask. Its training ends by settling; see `SurrogateModule`.

    Args:
        physics: Any, in 2-D.
        width: The channels of the first level. The last has 64 times as many.
        dropout: The probability of dropout in the first three contracting blocks.

    Examples:
        >>> network = dcrm.models.PaperUNet(dcrm.physics.Poisson(), width=4)
    """

    settle = 0.5

    @validate_call
    def __init__(
        self,
        physics: InstanceOf[Physics],
        *,
        width: Count = 32,
        dropout: Annotated[float, Field(ge=0, lt=1)] = 0.5,
    ) -> None:
        channels = (
            input_channels(physics, 2) - ("coefficient" in physics.inputs) + physics.components
        )
        super().__init__(channels, 2, width=width, dropout=dropout)
        widths = [width * 2**level for level in range(_LEVELS)]
        self.stem = nn.Conv2d(channels, width, 3, padding=1)
        self.contracting = nn.ModuleList()
        for level, inputs in enumerate(widths):
            noise = [nn.Dropout(dropout)] if level < _LEVELS_WITH_DROPOUT else []
            layers = _two_convolutions(inputs, 2 * inputs, *noise, nn.LeakyReLU(0.2))
            self.contracting.append(nn.Sequential(*layers, nn.MaxPool2d(2)))
        self.expanding = nn.ModuleList(_Expanding(outputs) for outputs in reversed(widths))
        self.head = nn.Conv2d(width, physics.components, 3, padding=1)
        store_kernels_channels_last(self)

    def suited_to(self, physics: Physics, problems: Sequence[Problem]) -> "PaperUNet":
        optional = physics._optional_fields(2).keys()
        if any(p.grid.dim > 2 or optional & p.fields.keys() for p in problems):
            raise InputError(
                f"model=unet_paper takes no volumes, and reads no {' or '.join(optional)}. Use "
                "model=unet or model=multigrid for this case."
            )
        return self

    def channels(self, system: System, guess: Tensor) -> list[Tensor]:
        problem = system.problem
        if min(problem.grid.shape) < 2**_LEVELS:
            raise InputError(
                f"model=unet_paper halves the grid {_LEVELS} times, so it needs {2**_LEVELS} nodes "
                f"or more along each axis, not {problem.grid}. Raise case.resolution, or use "
                "model=unet."
            )
        if not problem.uniform or not problem.shares("coefficient"):
            raise InputError(
                "model=unet_paper reads no coefficient and no mask. Use model=unet or "
                "model=multigrid for this case."
            )
        named = zip(system.physics.inputs, input_fields(system), strict=True)
        return [*(values for name, values in named if name != "coefficient"), problem.boundary]

    def trunk(self, image: Tensor, periodic: tuple[bool, ...]) -> Tensor:
        x = self.stem(image)
        skips = []
        for block in self.contracting:
            skips.append(x)
            x = block(x)
        for block in self.expanding:
            x = block(x, skips.pop())
        return x

    def output(self, features: Tensor, guess: Tensor, periodic: tuple[bool, ...]) -> Tensor:
        return self.scale * self.head(features)
