"""The multigrid networks, run by the compiled kernels."""

import copy
import math
import weakref
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
import torch

from dcrm._grid.cell_operator import CellOperator
from dcrm._grid.grid import Grid
from dcrm._grid.kernels.links import as_volume, in_three
from dcrm._grid.operators import LinearOperator, LinkOperator
from dcrm._multigrid.aggregates import RigidAggregates
from dcrm._multigrid.hierarchy import Hierarchy
from dcrm._multigrid.kernels.blocks import BlockCycle
from dcrm._multigrid.kernels.galerkin import GalerkinCycle
from dcrm._multigrid.kernels.padded import Padded
from dcrm._multigrid.level import Level
from dcrm._multigrid.transfer import Visits, block_plan, coarsening_plan, finest_axes
from dcrm._support import vectors
from dcrm._support.aligned import aligned

# Gates that were trained as a pair overshoot a little when each sweep uses their mean.
DAMPING = 0.9
_planned = lru_cache(maxsize=16)(coarsening_plan)


def _array(weights: torch.Tensor) -> np.ndarray:
    return weights.detach().cpu().float().numpy()


# A spring holds its node if it is this share of the diagonal.
_HELD = 0.25


class Multigrid:
    """A copy of a network's weights, and its levels for one operator at a time.

    Calling it writes the correction for a residual. Cycle `k` has its own weights; with none named
    their mean is used, made symmetric and positive, since CG stalls on a cycle that is not.
    """

    #: Whether its own steps are worth taking before CG's.
    varies = True
    _scale = 1.0

    def __init__(self, network: Any) -> None:
        #: Each cycle's step and momentum.
        self.mixing = [(math.exp(step), momentum) for step, momentum in network.mixing.tolist()]

    def set_up(self, operator: LinearOperator) -> None:
        raise NotImplementedError

    def __call__(self, residual: np.ndarray, out: np.ndarray, k: int = -1) -> None:
        raise NotImplementedError

    def enrich(self) -> bool:
        """Gives CG's cycle a further coarse space, if it has one to add. Whether it did."""
        return False


def _with_mean(factors: torch.Tensor) -> np.ndarray:
    return _array(torch.cat([factors, factors.mean(0, keepdim=True)]))


def _size(residual: np.ndarray) -> float:
    """Residuals are divided by this, so that no choice of units leaves float32's range."""
    return math.sqrt(vectors.dot(residual, residual)) or 1.0


class Galerkin(Multigrid):
    def __init__(self, network: Any) -> None:
        super().__init__(network)
        first, second = network.gate_in, network.gate_out
        units = torch.cat([first.weight, first.bias[:, None], second.weight.T], 1)
        factors = _with_mean(network.relaxation.exp()).reshape(-1, 4)
        learned = _array(torch.cat([units.flatten(), second.bias]))
        self._layers = np.concatenate([learned, factors[-1] * DAMPING / 2])
        self._factors = np.stack([factors, np.zeros_like(factors)], 2).reshape(-1, 8)
        self._factors[-1] = (0, 1) * 4
        self._options = len(units), network.bottom, network.blend
        self._coarsest = network.coarsest
        self._built_for: object = None

    def set_up(self, operator: LinearOperator) -> None:
        shape, wraps, count = operator.shape, operator.periodic, len(operator.free)
        plan = _planned(shape, wraps, operator.spacing, count, self._coarsest)
        if (layout := (shape, wraps, count, operator.points, plan)) != self._built_for:
            self._cycle = GalerkinCycle(Padded(shape, wraps), *layout[2:], self._options)
            self._built_for = layout
        self._scale, self._free = operator.write_stencil(self._cycle.weights), operator.free
        self._cycle.set_up(self._layers)
        self._built_for = self._built_for if math.isfinite(self._scale) else None

    def __call__(self, residual: np.ndarray, out: np.ndarray, k: int = -1) -> None:
        if not math.isfinite((size := _size(residual)) + self._scale):
            out[...] = math.nan  # the levels are kept for later calls, and must stay finite
            return
        self._cycle(residual, 1 / size, self._factors[k], out, size / self._scale, self._free)


class Blocks(Multigrid):
    def __init__(self, network: Any) -> None:
        super().__init__(network)
        self._factors = [list(map(tuple, rows)) for rows in _with_mean(network.weights())]

    def set_up(self, operator: LinearOperator) -> None:
        assert isinstance(operator, LinkOperator)
        self._dim, links, shape = operator.dim, operator.links, operator.free_volume.shape
        self._single = None
        if operator.dtype == np.float32:  # CG uses the other half of `work`
            scratch = operator.work.ravel().view(np.float32)[operator.free.size :].reshape(shape)
        else:
            self._scale, self._single = operator.scale, aligned((6, *shape), np.float32)
            for g, single in zip(links, self._single, strict=False):
                np.multiply(g, 1 / self._scale, out=single, casting="same_kind")
            links, scratch = (self._single[0], self._single[1], self._single[2]), self._single[3]
        finest, dim = (links, operator.scaled_ground(), operator.free_volume), operator.dim

        def built(plan: Visits, rescaled: int = 0) -> BlockCycle:
            shifts = [
                (in_three([int(k in axes) for k in range(dim)], 0), twice) for axes, twice in plan
            ]
            return BlockCycle(*finest, shifts, scratch, rescaled)

        learned = block_plan(operator.shape, operator.spacing)
        plan, rescaled = _stretched_plan(operator.shape, operator.spacing)
        # Many levels that each halve two axes can afford two visits, and are the safer for them.
        self.varies = operator.stretch < 2**0.5 or (rescaled > 2 and len(plan[2][0]) > 1)
        self._for_prediction = cache(partial(built, learned))
        self._for_cg = (
            self._for_prediction if self.varies else cache(partial(built, plan, rescaled))
        )

    def __call__(self, residual: np.ndarray, out: np.ndarray, k: int = -1) -> None:
        residual, out = as_volume(residual, self._dim), as_volume(out, self._dim)
        cycle = partial(
            (self._for_cg if k < 0 else self._for_prediction)(), weights=self._factors[k]
        )
        _in_float32(
            cycle, residual, out, None if self._single is None else self._single[4:], self._scale
        )


def _stretched_plan(shape: Sequence[int], spacing: Sequence[float]) -> tuple[Visits, int]:
    """CG's levels for stretched cells or an anisotropic material, and how many even that out.

    Those halve too few axes for two visits to be cheap. So they get one, and in place of the factor
    on the correction their links are rescaled, as in cell-centred multigrid (Wesseling, J. Comput.
    Phys. 79, 1988). That cycle is positive, but may overshoot, so it needs CG.
    """
    plan: Visits = []
    while (left := [h for h, n in zip(spacing, shape, strict=True) if n > 1]) and max(
        left
    ) > 2 * min(left):
        axes = finest_axes(shape, spacing)
        shape = [(n + 1) // 2 if k in axes else n for k, n in enumerate(shape)]
        spacing = [2 * h if k in axes else h for k, h in enumerate(spacing)]
        plan.append((axes, False))
    return plan + block_plan(shape, [1.0] * len(shape)), len(plan)


class Solids(Multigrid):
    varies = False

    def __init__(self, network: Any) -> None:
        super().__init__(network)
        self._network = copy.deepcopy(network).cpu().float().requires_grad_(False)
        self._operator: Callable[[], LinearOperator | None] = lambda: None
        self._aggregates: RigidAggregates | None = None

    def set_up(self, operator: LinearOperator) -> None:
        if operator is self._operator():
            return
        assert isinstance(operator, CellOperator)
        grid, free, cells = operator.cells.grid, operator.free, operator.cells
        self._levels = self._single = self._aggregates = None
        self._operator = lambda: None
        if operator.dtype == np.float32:  # a cell problem, in units of 1. CG has half of `work`.
            modulus, ratio = cells.fields["coefficient"][0], cells.fields["poisson_ratio"][0]
            finest: Any = cells, operator.work.view(np.float32).reshape(2, *free.shape)[1]
        else:
            (modulus, ratio), length, finest = operator.isotropic(), min(grid.spacing), ()
            self._scale = (modulus.max() or 1.0) * length
            self._single = aligned((2, *free.shape), np.float32)
            modulus = modulus * (length / self._scale)
            grid = Grid(grid.shape, tuple(side / length for side in grid.size), grid.periodic)
        solid, first = modulus > 0, ratio.flat[modulus.argmax()]
        if ratio.max(where=solid, initial=first) - ratio.min(where=solid, initial=first) < 1e-6:
            ratio = np.full((1, 1, 1), first)
        moduli, ratios = (
            torch.tensor(a, dtype=torch.float32)[None, None] for a in (modulus, ratio)
        )
        self._springs = _stiff_springs(operator)
        fixed = grid.around(torch.from_numpy(solid)) & ~torch.from_numpy(free)
        fixed.view(-1)[self._springs[0]] = True
        levels = self._network.levels(Level(grid, moduli, ratios, fixed[None]))
        sweeps = [self._network.sweeps(depth).numpy() for depth in range(len(levels))]
        self._levels, self._tried = Hierarchy(levels, sweeps, *finest), False
        self._slivers = _values_of_slivers(operator, levels[0], 1.0 if finest else self._scale)
        self._operator = weakref.ref(operator)  # the levels may serve longer than it does

    def __call__(self, residual: np.ndarray, out: np.ndarray, k: int = -1) -> None:
        assert self._levels is not None
        cycle = partial(self._levels, aggregates=self._aggregates if k < 0 else None)
        _in_float32(cycle, residual, out, self._single, self._scale)
        if k < 0:
            places, compliance = self._slivers
            out.put(places, out.take(places) + compliance * residual.take(places))
        places, diagonal = self._springs
        out.put(places, residual.take(places) / diagonal)

    def enrich(self) -> bool:
        assert self._levels is not None
        if self._tried:
            return False
        self._tried, self._aggregates = True, self._levels.aggregates()
        return self._aggregates is not None


def _values_of_slivers(
    operator: CellOperator, finest: Level, scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the flat places of the values that cut cells hold more loosely than the levels do,
    and the compliance that the levels lack there, for one additive Jacobi step.

    The levels take a cut cell for a whole one of a lower modulus. That makes the nodes on its far
    side several times too stiff, and CG would take three times the steps.
    """
    if np.ndim(fractions := operator.cells.fractions) == 0:
        return np.zeros(0, int), np.zeros(0)
    by_cut = operator.cells.grid.around(torch.from_numpy(fractions < 1)).numpy()
    places = np.flatnonzero(operator.free & by_cut)
    operator.diagonal(diagonal := operator.work)
    stiffness = diagonal.take(places)
    assumed = finest.inverse.numpy().take(places) * float(finest.top) / np.float64(scale)
    soft = (stiffness > 0) & (assumed > 0) & (assumed * stiffness < 1)
    return places[soft], 1 / stiffness[soft] - assumed[soft]


def _stiff_springs(operator: LinearOperator) -> tuple[np.ndarray, np.ndarray]:
    """A solid's levels have no springs. They fix the values that stiff ones hold, and Jacobi's
    method takes those: this gives their flat places, and the diagonal there."""
    if operator.springs is None:
        return np.zeros(0, int), np.zeros(0)
    operator.diagonal(diagonal := operator.work)
    places = np.flatnonzero(operator.springs > _HELD * diagonal)
    return places, diagonal.take(places)


def _in_float32(
    cycle: Callable[..., None], residual: np.ndarray, out: np.ndarray, single: Any, scale: float
) -> None:
    """For levels that were divided by `scale`, through the two `single` vectors, if any."""
    if single is None:
        cycle(residual, out)
        return
    size, (rest, error) = _size(residual), single
    np.multiply(residual, 1 / size, out=rest, casting="same_kind")
    cycle(rest, error)
    np.multiply(error, np.float64(size / scale), out=out)
