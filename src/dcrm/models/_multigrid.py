"""The multigrid UNet: a learned V-cycle, fed with the residual."""

import math
from collections.abc import Callable, Sequence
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
from dcrm._multigrid.dense import apply_dense, dense_matrices
from dcrm._multigrid.matrices import SparseOperator, SparseTransfers
from dcrm._multigrid.transfer import Transfers, coarsen, coarsening_plan, own_weights
from dcrm._multigrid.w_cycle import CycleLevel, ascend, descend, visit
from dcrm._support.constants import cached_constant
from dcrm._support.linear_maps import LinearMap, apply_linear
from dcrm._support.options import Count
from dcrm.models._base import Depth, full_precision
from dcrm.models._compile import Compiled
from dcrm.models._cycles import Cycles, advance
from dcrm.models._line_search import LineSearch, damped
from dcrm.physics import Physics

_FEATURES = 5
_PLAIN_CYCLES = 4
# The fewest values for which a stage is compiled. Smaller ones gain too little to repay the wait.
_COMPILE_FROM = 2**12
Stage = TypeVar("Stage", bound=Callable[..., Any])


class MultigridUNet(Cycles):
    """A multigrid V-cycle with a learned smoother, in the shape of a UNet.

    Its kernels are the problem's own operator, with Galerkin coarsening and operator-dependent
    interpolation, as in black box multigrid (Dendy, 1982). Each cycle maps the current residual to
    a correction. That path is linear and has no biases, so the amplitude and shape of the loads do
    not matter. It learns each node's relaxation factors from the stencil, and each cycle's step and
    momentum. Nothing is inverted. Stretched cells are semi-coarsened, and a displacement is
    interpolated linearly, as only that reproduces rigid-body rotations.

    Args:
        physics: Any physics.
        cycles: The number of V-cycles.
        hidden: The width of the gate: the small network, shared by all levels, that sets each
            node's relaxation factors.
        bottom: The number of sweeps on the coarsest level.
        coarsest: The most nodes along an axis of that level.
        blend: The share of operator-dependent weights in the interpolation of a vector field. The
            rest is linear interpolation.
        reuse: The number of cycles for which a nonlinear physics keeps one linearisation.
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
        cycles: Depth = 4,
        hidden: Annotated[Count, Field(le=1024)] = 8,
        bottom: Depth = 8,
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
        # The logarithm of a factor on the Jacobi weights. Its axes are the cycle; the finest level
        # or the others; and the sweep before or after the coarse correction.
        self.relaxation = nn.Parameter(torch.zeros(cycles, 2, 2))
        self.mixing = nn.Parameter(torch.zeros(cycles, 2))
        self._compiled: dict[Callable[..., Any], Any] = {}

    def accelerate(self) -> None:
        stages: list[Callable[..., Any]] = [
            _finest,
            coarsen,
            self._gates,
            _residual,
            descend,
            ascend,
            advance,
        ]
        self._compiled = {stage: Compiled(stage) for stage in stages}

    def _compiles(self, like: Tensor) -> bool:
        large = like.numel() >= _COMPILE_FROM
        return bool(self._compiled) and not torch.is_grad_enabled() and large

    def _stage(self, stage: Stage, like: Tensor) -> Stage:
        return self._compiled[stage] if self._compiles(like) else stage

    def forward(self, system: System) -> Tensor:
        with full_precision(self.mixing):
            linear, guard = isinstance(system, LinearSystem), None
            if self.safeguard and not system.convex:
                u = feasible_start(system, partial(self.plain_cycles, spacing=system.grid.spacing))
                guard = LineSearch(system, u)
            else:
                u = system.first_guess()
            unknown, ties = system.problem.unknown.to(u.dtype), system.ties
            update = torch.zeros_like(u)
            # Each group of `span` cycles shares one linearisation, and so one hierarchy.
            span = len(self.mixing) if linear else self.reuse
            relaxations = self.relaxation.exp().split(span)
            for k, mixing in enumerate(self.mixing.unbind()):
                if k % span == 0:
                    hessian = damped(system, u, guard.damping if guard else [])
                    hessian = system.with_tie_springs(hessian)
                    operator = self._stage(_finest, u)(hessian, system.problem.unknown)
                    cycles = self._cycles(operator, system.spacing, relaxations[k // span], u)
                if linear:
                    load = cast(LinearSystem, system).forces(u)
                    residual = self._stage(_residual, u)(hessian, load, u, unknown)
                else:
                    residual = -ties.forces_to_surface(system.gradient(u)) * unknown
                correction = cycles[k % span](residual)
                ahead, update = self._stage(advance, u)(u, update, correction, unknown, mixing)
                if ties:  # the tied values follow their masters
                    update = ties.to_nodes(update * unknown)
                    ahead = u + update
                if guard is not None:
                    update = guard(u, update, residual)
                u = ahead if guard is None else u + update
            return u

    def plain_cycles(self, operator: Stencil, load: Tensor, spacing: Sequence[float]) -> Tensor:
        """Approximate a linear problem's solution by cycles without learned steps or momenta."""
        relaxation, u = self.relaxation.exp().mean(0, keepdim=True), torch.zeros_like(load)
        (cycle,) = self._cycles(operator, spacing, relaxation, load)
        free = operator.inverse_magnitude() > 0
        for _ in range(_PLAIN_CYCLES):
            u = u + free * cycle(operator.subtract_from(load, u))
        return u

    def _cycles(
        self, operator: Stencil, spacing: Sequence[float], relaxations: Tensor, like: Tensor
    ) -> list[LinearMap]:
        """Return one V-cycle for each row of `relaxations`, for residuals shaped as `like`.

        They are built from the coarsest level up. While the levels are small, the cycles are kept
        as dense matrices, all found at once, so that a visit to those levels is one product.
        """
        stencils, transfers = self._hierarchy(operator, spacing)
        gates = self._stage(self._gates, like)(stencils[:-1]) if transfers else []
        count, dim, samples = relaxations.shape[0], operator.dim, like.shape[0]

        coarsest, matrices = stencils[-1], None
        sparse = SparseOperator(coarsest) if coarsest.is_launch_bound(samples) else coarsest
        sweeps = partial(_sweep, sparse, coarsest.inverse_magnitude(), self.bottom)
        bottom: LinearMap = partial(apply_linear, sweeps, sweeps)
        if coarsest.is_launch_bound(samples * coarsest.size):
            matrices = dense_matrices(bottom, coarsest.field_shape, coarsest.weights)
            bottom = partial(apply_dense, matrices, dim)
        cycles = [bottom] * len(relaxations)

        on_finest, on_others = relaxations[(..., *[None] * (2 + dim))].unbind(1)
        for depth in reversed(range(len(transfers))):
            fine, coarse = stencils[depth : depth + 2]
            before, after = ((on_others if depth else on_finest) * gates[depth]).unbind(1)
            level = partial(_cycle_level, fine, transfers[depth])
            run: Callable[..., Tensor] = visit
            if self._compiles(before[0]):
                matrices = None
                run = partial(visit, down=self._compiled[descend], up=self._compiled[ascend])
            elif fine.is_launch_bound(samples):
                as_sparse = SparseOperator(fine), SparseTransfers(transfers[depth], fine, coarse)
                level = partial(_cycle_level, *as_sparse)
            if matrices is not None and fine.is_launch_bound(count * samples * fine.size):
                below = partial(apply_dense, matrices, dim)
                all_cycles = partial(run, level(before.unsqueeze(1), after.unsqueeze(1)), below)
                matrices = dense_matrices(all_cycles, fine.field_shape, fine.weights)
                cycles = [partial(apply_dense, matrix, dim) for matrix in matrices.unbind()]
            else:
                parts = zip(map(level, before.unbind(), after.unbind()), cycles, strict=True)
                matrices, cycles = None, [partial(run, *part) for part in parts]
        return cycles

    def _hierarchy(
        self, operator: Stencil, spacing: Sequence[float]
    ) -> tuple[list[Stencil], list[Transfers]]:
        """Return every level's operator, from the finest, and the transfers between them."""
        stencils, transfers = [operator], []
        for axes in coarsening_plan(
            operator.shape, operator.periodic, spacing, operator.components, self.coarsest
        ):
            stage = self._stage(coarsen, operator.weights[operator.centre])
            steps, operator = stage(operator, axes, self.blend)
            stencils.append(operator)
            transfers.append(Transfers(steps))
        return stencils, transfers

    def _gates(self, stencils: list[Stencil]) -> list[Tensor]:
        """Return each level's Jacobi weights before and after the coarse correction.

        Each is (2, N, components, *grid). The gate's features do not change if the operator is
        scaled, or its axes are swapped or reversed. The gate acts on each node alone, so the nodes
        of all levels pass through it together.
        """
        dim, like = stencils[0].dim, stencils[0].weights
        shapes = tuple(tuple(int(count) for count in stencil.shape) for stencil in stencils)
        inverse = torch.cat([stencil.inverse_magnitude().flatten(2) for stencil in stencils], -1)
        couplings = torch.cat([_axial_couplings(stencil).flatten(3) for stencil in stencils], -1)
        centre, low, high = (couplings * (4 * inverse)).split([1, dim, dim])
        features = [
            centre - 2,
            (low + high).sum(0, keepdim=True) + 1.5,
            (low - high).abs().sum(0, keepdim=True),
            _parities(shapes, like.dtype, like.device).expand(-1, *inverse.shape),
        ]
        hidden = _pointwise(self.gate_in, torch.cat(features)).relu()
        gates = _pointwise(self.gate_out, hidden).sigmoid() * (2.8 * inverse)
        parts = gates.split([math.prod(shape) for shape in shapes], -1)
        return [
            part.reshape(*part.shape[:-1], *shape)
            for part, shape in zip(parts, shapes, strict=True)
        ]


def _axial_couplings(stencil: Stencil) -> Tensor:
    """Stack each value's coupling to itself, to its low neighbours and to its high neighbours."""
    dim, couplings = stencil.dim, own_weights(stencil.weights, stencil.dim)
    sides = [beside(dim, axis, end) for end in (0, 1) for axis in range(dim)]
    return torch.stack([couplings[point] for point in (stencil.centre, *sides)])


@cached_constant(maxsize=16)
def _parities(
    shapes: tuple[tuple[int, ...], ...], dtype: torch.dtype, device: torch.device
) -> Tensor:
    """Return two features that tell where a node lies among the coarse nodes.

    Both come from the number of the node's indices that are odd: whether that number is odd, as 1
    or -1, and the number less its mean. The result is (2, 1, 1, the nodes of all levels).
    """
    counts = []
    for shape in shapes:
        by_axis = [
            along((torch.arange(count, device=device) % 2).to(dtype), dim)
            for dim, count in enumerate(shape, -len(shape))
        ]
        counts.append(reduce(torch.add, by_axis).flatten())
    odd = torch.cat(counts)
    return torch.stack([2 * (odd % 2) - 1, odd - len(shapes[0]) / 2])[:, None, None]


def _pointwise(layer: nn.Linear, x: Tensor) -> Tensor:
    """Return the layer applied along the first axis of x.

    Under `torch.compile` it is written as a sum, which can be fused with the operations round it.
    """
    if torch.compiler.is_compiling():
        weight, bias = (p[(..., *[None] * (x.ndim - 1))] for p in (layer.weight, layer.bias))
        return sum((weight[:, k] * x[k] for k in range(layer.in_features)), bias)
    return torch.addmm(layer.bias[:, None], layer.weight, x.flatten(1)).reshape(-1, *x.shape[1:])


def _finest(hessian: Stencil, unknown: Tensor) -> Stencil:
    """Return the finest level's operator: the Hessian on the unknowns, detached from autograd.

    The gradient with respect to an input field then passes through the residuals alone. As the
    cycles converge, it converges to the gradient of the exact solution.
    """
    return Stencil(hessian.weights.detach(), hessian.periodic, hessian.points).restricted_to(
        unknown
    )


def _residual(operator: Stencil, load: Tensor, u: Tensor, unknown: Tensor) -> Tensor:
    return (load - operator.times_differences(u)) * unknown


def _cycle_level(
    operator: Stencil | SparseOperator,
    transfers: Transfers | SparseTransfers,
    before: Tensor,
    after: Tensor,
) -> CycleLevel:
    """Return a V-cycle's level, with one Jacobi sweep before the correction and one after it."""
    restrict = partial(apply_linear, transfers.restrict, transfers.prolong)
    prolong = partial(apply_linear, transfers.prolong, transfers.restrict)
    return CycleLevel(operator.subtract_from, [before], [after], (restrict, prolong))


def _sweep(
    operator: Stencil | SparseOperator, inverse: Tensor, count: int, residual: Tensor
) -> Tensor:
    """Return the error after `count` sweeps from zero of fourth-kind Chebyshev smoothing.

    Step k is (2k - 1) / (2k + 3) times the last step plus (8k + 4) / (2k + 3) times a Jacobi step.
    Multiplied by (2k + 1) (2k + 3), the steps are a running sum, which saves an operation.
    """
    scaled_step = 4 * inverse * residual
    error = scaled_step / 3
    for k in range(1, count):
        rest = operator.subtract_from(residual, error)
        scaled_step = torch.addcmul(scaled_step, inverse, rest, value=4 * (2 * k + 1) ** 2)
        error = error.add(scaled_step, alpha=1 / ((2 * k + 1) * (2 * k + 3)))
    return error
