"""The multigrid UNet: a learned V-cycle, fed with the residual."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Annotated, Any, TypeVar, cast

import torch
from pydantic import Field, InstanceOf, validate_call
from torch import Tensor, nn

from dcrm._grid.energy.linear import LinearSystem
from dcrm._grid.energy.start import feasible_start
from dcrm._grid.energy.system import System
from dcrm._grid.grid import along
from dcrm._grid.stencil import Stencil, beside
from dcrm._multigrid.transfer import Transfer, coarsen, coarsening_plan, own_weights
from dcrm._support.options import Count
from dcrm.models._base import full_precision
from dcrm.models._compile import Compiled
from dcrm.models._cycles import Cycles, advance
from dcrm.models._line_search import LineSearch, damped
from dcrm.physics import Physics

_FEATURES = 5
_PLAIN_CYCLES = 4
# Smaller levels gain too little from compiling to repay the wait.
_COMPILE_FROM = 2**12
Stage = TypeVar("Stage", bound=Callable[..., Any])


@dataclass(frozen=True)
class _Level:
    operator: Stencil
    before: Tensor
    after: Tensor
    transfers: list[Transfer]


class MultigridUNet(Cycles):
    """A multigrid V-cycle with a learned smoother, in the shape of a UNet.

    Its kernels are the problem's own operator, with Galerkin coarsening and operator-dependent
    interpolation, as in black box multigrid (Dendy, 1982). Each cycle maps the current residual to
    a correction. That path is linear and has no biases, so the amplitude and shape of the loads do
    not matter. It learns each node's relaxation factors from the stencil, and each cycle's step and
    momentum. Nothing is inverted. Stretched cells are semi-coarsened, and a displacement is
    interpolated linearly, as only that reproduces rigid-body rotations.

    Args:
        physics: Any.
        cycles: The number of V-cycles.
        hidden: The units of the gate, shared by all levels, that sets the relaxation factors.
        bottom: The number of sweeps on the coarsest level.
        coarsest: The most nodes along an axis of that level.
        blend: A vector field is interpolated linearly, but for this share of operator-dependent
            weights.
        reuse: The cycles for which a nonlinear physics keeps one linearisation.
        safeguard: Whether a nonlinear physics has a line search, which shortens a step that would
            raise the energy or leave its domain.

    Examples:
        >>> network = dcrm.models.MultigridUNet(dcrm.physics.Elasticity(), cycles=8)
    """

    @validate_call
    def __init__(
        self,
        physics: InstanceOf[Physics],
        *,
        cycles: Count = 4,
        hidden: Count = 8,
        bottom: Count = 8,
        coarsest: Annotated[int, Field(ge=3, strict=True)] = 3,
        blend: Annotated[float, Field(ge=0, le=1)] = 0.0,
        reuse: Count = 1,
        safeguard: bool = True,
    ) -> None:
        super().__init__(
            cycles=cycles,
            hidden=hidden,
            bottom=bottom,
            coarsest=coarsest,
            blend=blend,
            reuse=reuse,
            safeguard=safeguard,
        )
        self.bottom, self.coarsest, self.blend = bottom, coarsest, blend
        self.reuse, self.safeguard = reuse, safeguard
        self.gate_in = nn.Linear(_FEATURES, hidden)
        self.gate_out = nn.Linear(hidden, 2)
        with torch.no_grad():
            for parameter in self.gate_out.parameters():
                parameter.mul_(0.1)
        # For each cycle: the log of a factor on the sweeps before and after, on the finest level
        # and on the others; and the log of its step, and its momentum.
        self.relaxation = nn.Parameter(torch.zeros(cycles, 2, 2))
        self.mixing = nn.Parameter(torch.zeros(cycles, 2))
        self._compiled: dict[Callable[..., Any], Any] = {}

    def accelerate(self) -> None:
        stages: list[Callable[..., Any]] = [
            _finest,
            self._level,
            _residual,
            _descend,
            _ascend,
            advance,
        ]
        self._compiled = {stage: Compiled(stage) for stage in stages}

    def _stage(self, stage: Stage, like: Tensor) -> Stage:
        if self._compiled and not torch.is_grad_enabled() and like.numel() >= _COMPILE_FROM:
            return self._compiled[stage]
        return stage

    def forward(self, system: System) -> Tensor:
        with full_precision(self.mixing):
            linear, guard = isinstance(system, LinearSystem), None
            if self.safeguard and not system.convex:
                u = feasible_start(system, partial(self.plain_cycles, spacing=system.grid.spacing))
                guard = LineSearch(system, u)
            else:
                u = system.first_guess()
            unknown = system.problem.unknown.to(u.dtype)
            update = torch.zeros_like(u)
            cycles = zip(self.relaxation.exp(), self.mixing, strict=True)
            for k, (relaxation, mixing) in enumerate(cycles):
                if k == 0 or not (linear or k % self.reuse):
                    hessian = damped(system, u, guard.damping if guard else [])
                    operator = self._stage(_finest, u)(hessian, system.problem.unknown)
                    levels, coarsest = self._hierarchy(operator, system.spacing)
                if linear:
                    load = cast(LinearSystem, system).forces(u)
                    residual = self._stage(_residual, u)(hessian, load, u, unknown)
                else:
                    residual = -system.gradient(u) * unknown
                correction = self._cycle(levels, coarsest, residual, relaxation)
                ahead, update = self._stage(advance, u)(u, update, correction, unknown, mixing)
                if guard is not None:
                    update = guard(u, update, residual)
                u = ahead if guard is None else u + update
            return u

    def plain_cycles(self, operator: Stencil, load: Tensor, spacing: Sequence[float]) -> Tensor:
        """Plain cycles on a linear problem, without the steps and momenta."""
        levels, coarsest = self._hierarchy(operator, spacing)
        relaxation, u = self.relaxation.exp().mean(0), torch.zeros_like(load)
        free = operator.inverse_magnitude() > 0
        for _ in range(_PLAIN_CYCLES):
            u = u + free * self._cycle(
                levels, coarsest, operator.subtract_from(load, u), relaxation
            )
        return u

    def _hierarchy(
        self, operator: Stencil, spacing: Sequence[float]
    ) -> tuple[list[_Level], Stencil]:
        levels = []
        for axes in coarsening_plan(
            operator.shape, operator.periodic, spacing, operator.components, self.coarsest
        ):
            level, operator = self._stage(self._level, operator.weights[operator.centre])(
                operator, axes
            )
            levels.append(level)
        return levels, operator

    def _level(self, operator: Stencil, axes: tuple[int, ...]) -> tuple[_Level, Stencil]:
        inverse = operator.inverse_magnitude()
        before, after = self._gate(operator, inverse) * inverse
        transfers, coarse = coarsen(operator, axes, self.blend)
        return _Level(operator, before, after, transfers), coarse

    def _gate(self, operator: Stencil, inverse: Tensor) -> Tensor:
        """Two relaxation factors a node, from features that ignore scale, turns and mirrors."""
        dim = operator.dim
        couplings = own_weights(operator.weights, dim)
        pairs = [
            (couplings[beside(dim, axis, 0)], couplings[beside(dim, axis, 1)])
            for axis in range(dim)
        ]
        parities = [
            along((torch.arange(count, device=couplings.device) % 2).to(couplings.dtype), axis)
            for axis, count in enumerate(operator.shape, -dim)
        ]
        odd, scale = reduce(torch.add, parities), 4 * inverse
        features = [
            couplings[operator.centre] * scale - 2,
            reduce(torch.add, (weight for pair in pairs for weight in pair)) * scale + 1.5,
            reduce(torch.add, ((low - high).abs() for low, high in pairs)) * scale,
            2 * (odd % 2) - 1,
            odd - dim / 2,
        ]
        x = torch.stack([feature.expand_as(inverse) for feature in features])
        return 2.8 * _pointwise(self.gate_out, _pointwise(self.gate_in, x).relu()).sigmoid()

    def _cycle(
        self, levels: list[_Level], coarsest: Stencil, residual: Tensor, relaxation: Tensor
    ) -> Tensor:
        finest, others = relaxation
        skips = []
        for depth, level in enumerate(levels):
            factors = others if depth else finest
            error, coarse = self._stage(_descend, residual)(level, residual, factors)
            skips.append((level, residual, factors, error))
            residual = coarse
        error = _sweep(coarsest, residual, self.bottom)
        for level, residual, factors, skipped in reversed(skips):
            error = self._stage(_ascend, residual)(level, residual, factors, skipped, error)
        return error


def _pointwise(layer: nn.Linear, x: Tensor) -> Tensor:
    """A linear layer over the first axis. Written as a sum, the compiler fuses it."""
    if torch.compiler.is_compiling():
        weight, bias = (p[(..., *[None] * (x.ndim - 1))] for p in (layer.weight, layer.bias))
        return sum((weight[:, k] * x[k] for k in range(layer.in_features)), bias)
    return torch.addmm(layer.bias[:, None], layer.weight, x.flatten(1)).reshape(-1, *x.shape[1:])


def _finest(hessian: Stencil, unknown: Tensor) -> Stencil:
    return hessian.restricted_to(unknown)


def _residual(operator: Stencil, load: Tensor, u: Tensor, unknown: Tensor) -> Tensor:
    return (load - operator.times_differences(u)) * unknown


def _descend(level: _Level, residual: Tensor, factors: Tensor) -> tuple[Tensor, Tensor]:
    error = factors[0] * level.before * residual
    rest = level.operator.subtract_from(residual, error)
    for transfer in level.transfers:
        rest = transfer.restrict(rest)
    return error, rest


def _ascend(
    level: _Level, residual: Tensor, factors: Tensor, error: Tensor, coarse: Tensor
) -> Tensor:
    for transfer in reversed(level.transfers):
        coarse = transfer.prolong(coarse)
    error = error + coarse
    rest = level.operator.subtract_from(residual, error)
    return torch.addcmul(error, factors[1] * level.after, rest)


def _sweep(operator: Stencil, residual: Tensor, count: int) -> Tensor:
    """Jacobi sweeps with the fixed momenta of the fourth-kind Chebyshev polynomials."""
    inverse = operator.inverse_magnitude()
    error = step = 4 / 3 * inverse * residual
    for k in range(1, count):
        rest = operator.subtract_from(residual, error)
        momentum, gain = (2 * k - 1) / (2 * k + 3), (8 * k + 4) / (2 * k + 3)
        step = torch.addcmul(momentum * step, inverse, rest, value=gain)
        error = error + step
    return error
