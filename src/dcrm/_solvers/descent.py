"""Going down one sample's nonlinear energy: by a network's cycles, or by Newton's method and CG."""

import math

import numpy as np

from dcrm._core.descent import step_length
from dcrm._core.errors import warn
from dcrm._kernels import vectors
from dcrm._kernels.memory import aligned
from dcrm._solvers.cycles import Multigrid
from dcrm._solvers.iterative import MAX_ITERATIONS, Iteration
from dcrm._solvers.landscape import Landscape
from dcrm._solvers.preconditioner import Preconditioner

_NEWTON_STEPS, _PROBES = 200, 200
# Where a step promises less than this share of the energy, the residual is the better judge.
_FLAT = 1e-10


class Descent:
    """Holds a point `u`, with its `energy` and `residual`. The energy never rises."""

    def __init__(self, landscape: Landscape, u: np.ndarray) -> None:
        self.landscape = landscape
        self.u, self.residual, self._trial, self._left = aligned((4, *u.shape), float)
        self.u[...] = u
        self.energy = landscape.evaluate(self.u, self.residual)
        areas = landscape.system.problem.areas[0].numpy()
        self._per_area = 1 / np.where(areas > 0, areas, 1.0)
        #: The steps of CG so far.
        self.iterations = 0

    def size(self, residual: np.ndarray) -> float:
        """The norm of the strong form's residual."""
        strong = residual * self._per_area
        return math.sqrt(vectors.dot(strong, strong))

    def predict(self, network: Multigrid, reuse: int) -> None:
        """The network's own steps, as `MultigridUNet` takes them."""
        update, correction = np.zeros_like(self.u), np.empty_like(self.u)
        for k, (step, momentum) in enumerate(network.mixing):
            if k % reuse == 0:
                network.set_up(self.landscape.tangent(self.u))
            network(self.residual, correction, k)
            update *= momentum
            update += step * correction
            if (length := self.search(update)) != 1:
                update = length * update if length else np.zeros_like(update)

    def search(self, step: np.ndarray) -> float:
        """Take as much of the step as is safe, and return that multiple."""
        last = [math.nan, math.nan]

        def energy_at(length: float) -> float:
            np.add(self.u, step if length == 1 else length * step, out=self._trial)
            last[:] = length, self.landscape.evaluate(self._trial, self._left)
            return last[1]

        if length := step_length(energy_at, self.energy, vectors.dot(self.residual, step)):
            self._accept(last[1] if last[0] == length else energy_at(length))
        return length

    def _accept(self, energy: float) -> None:
        self.energy = energy
        self.u, self._trial, self.residual, self._left = (
            self._trial,
            self.u,
            self._left,
            self.residual,
        )

    def refine(self, cycle: Multigrid, target: float) -> None:
        """Until the residual's size is at most `target`, or no step helps."""
        forcing = 0.1
        for _ in range(_NEWTON_STEPS):
            if not (size := self.size(self.residual)) > target:
                return
            step = self._newton_step(cycle, max(forcing * size, target / 2))
            if abs(vectors.dot(self.residual, step)) > _FLAT * abs(self.energy):
                if not self.search(step) and not self.search(self._downhill(step)):
                    return
            else:
                np.add(self.u, step, out=self._trial)
                energy = self.landscape.evaluate(self._trial, self._left)
                if not (math.isfinite(energy) and self.size(self._left) < size):
                    return
                self._accept(energy)
            # Eisenstat and Walker's second choice: solve as far as the last step proved worthwhile.
            forcing = min(0.1, (self.size(self.residual) / size) ** 2)

    def _downhill(self, step: np.ndarray) -> np.ndarray:
        reach = max(np.abs(step).max(), np.abs(self.u).max()) or 1.0
        return self.residual * (reach / np.abs(self.residual).max())

    def _solver(self, cycle: Multigrid, load: np.ndarray) -> tuple[Iteration, Preconditioner]:
        tangent = self.landscape.tangent(self.u)
        cycle.set_up(tangent)
        return Iteration(tangent, np.zeros(load.shape), load), Preconditioner(tangent, cycle)

    def _newton_step(self, cycle: Multigrid, target: float) -> np.ndarray:
        """CG stops early along a direction in which the energy curves down."""
        cg, precondition = self._solver(cycle, self.residual.copy())
        share = target / self.size(self.residual)
        while len(cg.gains) < MAX_ITERATIONS and cg.step(precondition) > 0:
            if self.size(cg.residual) <= target:
                break
            precondition.review(cg.gains, share**2 * sum(cg.gains))
        self.iterations += len(cg.gains)
        if not cg.gains[0] > 0:
            precondition(self.residual, cg.u)
        return cg.u if cg.u.any() and np.isfinite(cg.u).all() else self._downhill(0 * self.u)

    def respond(self, cycle: Multigrid, load: np.ndarray, tolerance: float | None) -> np.ndarray:
        """The Hessian's inverse times a load: to the tolerance, or by as many cycles as predict."""
        cg, precondition = self._solver(cycle, np.ascontiguousarray(load * self.landscape.free))
        gains, start = cg.gains, self.size(cg.residual)
        for count in range(1, 1 + (MAX_ITERATIONS if tolerance else len(cycle.mixing))):
            if not cg.step(precondition) > 0:
                break
            target = (tolerance or 1e-10) ** 2 * sum(gains)
            if sum(gains[-1 - count // 8 :]) <= target:
                return cg.u
            precondition.review(gains, target)
        if (tolerance or not gains[-1] > 0) and self.size(cg.residual) > 1e-12 * start:
            warn(
                "The gradient is not reliable: its solve stopped early. The solution may be no "
                "stable minimum of the energy, as near buckling. Lower the load."
            )
        return cg.u

    def is_unstable(self, cycle: Multigrid) -> bool:
        """Whether CG, on a random load, meets a direction in which the energy curves down."""
        free, problem = self.landscape.free, self.landscape.system.problem
        load = np.random.default_rng(0).standard_normal(free.shape) * free
        for own, used, loose in zip(load, free, problem.unanchored[0].flatten(), strict=True):
            own[used] -= own[used].mean() if loose else 0.0
        cg, precondition = self._solver(cycle, load)
        while len(cg.gains) < _PROBES and cg.step(precondition) > 1e-7 * sum(cg.gains):
            precondition.review(cg.gains, 1e-7 * sum(cg.gains))
        return cg.curvature < -1e-12 * sum(cg.gains)
