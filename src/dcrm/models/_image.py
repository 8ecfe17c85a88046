"""Networks that read the raw fields as the channels of an image, and their scaling."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from dcrm._grid.boundary import transfinite
from dcrm._grid.energy.system import System
from dcrm._grid.grid import Grid, check_nodal_shape
from dcrm._grid.problem import NEUMANN, OF_CONDITIONS, Problem, repeated
from dcrm._support.constants import cached_constant
from dcrm._support.errors import InputError
from dcrm.models._base import Network, full_precision
from dcrm.models._compile import Compiled
from dcrm.physics import Field, Physics

LAYOUTS = {2: torch.channels_last, 3: torch.channels_last_3d}


class ImageNetwork(Network):
    """Normalised fields go in as channels; the output, rescaled, is added to a base field."""

    mean: Tensor
    deviation: Tensor
    scale: Tensor

    def __init__(self, channels: int, axes: int, **arguments: Any) -> None:
        super().__init__(**arguments)
        self.register_buffer("mean", torch.zeros(channels, *[1] * axes))
        self.register_buffer("deviation", torch.ones(channels, *[1] * axes))
        self.register_buffer("scale", torch.ones(()))
        self._run = self.trunk

    def channels(self, system: System, guess: Tensor) -> list[Tensor]:
        raise NotImplementedError

    def trunk(self, image: Tensor, periodic: tuple[bool, ...]) -> Tensor:
        """The layers that may run in half precision."""
        raise NotImplementedError

    def output(self, features: Tensor, guess: Tensor, periodic: tuple[bool, ...]) -> Tensor:
        raise NotImplementedError

    def _image(self, system: System, guess: Tensor) -> Tensor:
        channels = self.channels(system, guess)
        return torch.cat([repeated(c.to(guess.dtype), guess.shape[0]) for c in channels], 1)

    def forward(self, system: System) -> Tensor:
        with full_precision(self.mean):
            guess = system.first_guess()
            image = self._image(system, guess).sub_(self.mean).div_(self.deviation)
        features = self._run(channels_last(image), system.grid.periodic)
        with full_precision(self.mean):
            return self.output(features.to(guess.dtype), guess, system.grid.periodic)

    def calibrate(self, systems: Sequence[System], solution_scale: float) -> None:
        image = torch.cat([self._image(system, system.first_guess()) for system in systems])
        deviation, mean = torch.std_mean(image, (0, *range(2, image.ndim)), keepdim=True)
        varies = deviation > 1e-6 * mean.abs()
        constant = torch.where(mean == 0, 1.0, mean.abs())
        self.mean.copy_(mean[0])
        self.deviation.copy_(torch.where(varies, deviation, constant)[0])
        self.scale.fill_(solution_scale)

    def accelerate(self) -> None:
        self._run = Compiled(self.trunk)


class FieldNetwork(ImageNetwork):
    """It reads the inputs, the boundary data, their interpolation and the coordinates.

    Training sets `dim`, and the optional fields that it `reads` too, from its problems.
    """

    def __init__(self, physics: Physics, dim: int, reads: tuple[str, ...], **options: Any) -> None:
        components, optional = physics._count_components(dim), physics._optional_fields(dim)
        if unknown := set(reads) - optional.keys():
            raise ValueError(f"reads may hold {', '.join(optional)}, but not {unknown.pop()!r}")
        channels = input_channels(physics, dim) + 3 * components + 1 + dim
        channels += sum(optional[name].components for name in reads)
        super().__init__(channels, dim, **options, dim=dim, reads=reads)
        self.components = components

    def suited_to(self, physics: Physics, problems: Sequence[Problem]) -> Self:
        grid = problems[0].grid
        check_nodal_shape(grid.shape)
        if any(problem.fields.keys() & OF_CONDITIONS for problem in problems):
            raise InputError("This network cannot read conditions. Use model=multigrid or modes.")
        optional = physics._optional_fields(grid.dim)
        reads = tuple(name for name in optional if any(name in p.fields for p in problems))
        arguments: dict[str, Any] = self.arguments | {"dim": grid.dim, "reads": reads}
        return self if arguments == self.arguments else type(self)(physics, **arguments)

    def channels(self, system: System, guess: Tensor) -> list[Tensor]:
        problem, grid = system.problem, system.grid
        position = _coordinates(grid, guess.dtype, guess.device)
        boundary = [guess, spread_flux(system), problem.dirichlet, problem.active]
        optional = [
            _optional_channel(problem, name, field)
            for name, field in system.physics._optional_fields(grid.dim).items()
            if name in self.arguments["reads"]
        ]
        return [*input_fields(system), *boundary, position, *optional]


@cached_constant(maxsize=2)
def _coordinates(grid: Grid, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return (1, axes, *grid), from 0 to 1. A periodic axis has no origin, so it gets zeros."""
    axes = [
        torch.linspace(0, 0 if wraps else 1, count, dtype=dtype, device=device)
        for count, wraps in zip(grid.shape, grid.periodic, strict=True)
    ]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"))[None]


def store_kernels_channels_last(network: nn.Module) -> None:
    """Lay the convolution kernels out as the images are, which saves a copy in each layer."""
    for kernel in (weight for weight in network.parameters() if weight.ndim > 3):
        kernel.data = kernel.data.to(memory_format=LAYOUTS[kernel.ndim - 2])


def channels_last(x: Tensor) -> Tensor:
    return x.contiguous(memory_format=LAYOUTS[x.ndim - 2])


def _optional_channel(problem: Problem, name: str, field: Field) -> Tensor:
    if field.positive:  # a conductivity along one axis
        return _channel(problem, name if name in problem.fields else "coefficient", field)
    if name not in problem.fields:
        return problem.boundary.new_full(
            (1, field.components, *problem.grid.shape), field.default or 0
        )
    if name == "film_coefficient":
        return _spread(problem.fields[name], problem.convective, problem)
    return problem.at_nodes(name)


def input_channels(physics: Physics, dim: int) -> int:
    return sum(field.components for field in physics._input_fields(dim).values())


def input_fields(system: System) -> list[Tensor]:
    return [_channel(system.problem, *item) for item in system.physics.inputs.items()]


def _channel(problem: Problem, name: str, field: Field) -> Tensor:
    """At the nodes, and a positive field by its logarithm."""
    values = problem.at_nodes(name)
    if field.positive and name in problem.by_cell:
        values = torch.where(problem.active, values, 1.0)
    return values.log() if field.positive else values


def spread_flux(system: System) -> Tensor:
    """The flux through Neumann and convective nodes, where u is zero."""
    problem, neumann = system.problem, system.problem.fields["boundary_type"] == NEUMANN
    if problem.film is not None:
        flux = torch.where(neumann, problem.boundary, problem.film * problem.boundary)
        return _spread(flux, neumann | problem.convective, problem)
    if not problem.has_flux:
        return torch.zeros_like(problem.boundary[:1])
    return _spread(problem.boundary, neumann, problem)


def _spread(values: Tensor, given: Tensor, problem: Problem) -> Tensor:
    """Boundary data, interpolated across the domain so that every node sees it."""
    values = torch.where(given, values, 0.0)
    return torch.where(given, values, transfinite(values, torch.ones_like(given), problem.grid))
