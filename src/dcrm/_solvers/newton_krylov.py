"""The Newton-Krylov method, through which every nonlinear solve on a CPU goes."""

import math
import weakref
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from dcrm._grid.energy.system import System
from dcrm._grid.operators import LinearOperator, StencilOperator
from dcrm._multigrid.cycles import Multigrid
from dcrm._solvers import tolerances
from dcrm._solvers.conjugate_gradients import ConjugateGradients, relative_error, started
from dcrm._solvers.course import Course
from dcrm._solvers.functional import Functional
from dcrm._solvers.preconditioner import Preconditioner
from dcrm._support import memory, vectors
from dcrm._support.aligned import aligned
from dcrm._support.line_search import step_length
from dcrm.models import MultigridUNet
from dcrm.models._line_search import damped, next_damping


class _Trial(NamedTuple):
    """The end of a step, which is not kept alive for it."""

    step: "weakref.ref[np.ndarray]"
    u: np.ndarray
    residual: np.ndarray
    energy: float
    reactions: np.ndarray


class Fork(NamedTuple):
    """A point near a saddle, which Newton's method may have left on either side."""

    u: np.ndarray
    #: The energy that the quadratic model promised there, had the Hessian been positive.
    energy: float


def strong_size(system: System) -> Callable[[np.ndarray], float]:
    """From a residual to the norm of the strong form's."""
    areas = system.problem.areas[0].numpy()
    (weights,) = np.where(areas > 0, areas, 1.0) ** -2
    return lambda residual: math.sqrt(sum(vectors.weighted_square(weights, r) for r in residual))


def balanced(system: System, load: np.ndarray) -> np.ndarray:
    """Take the mean off one sample's load, in place, in each component whose level is free.

    Whatever does not sum to zero, if only by rounding, would drive that level. Returns the load.
    """
    for c in np.flatnonzero(system.problem.unanchored[0]) if system.floats else ():
        free = system.problem.unknown[0, c].numpy()
        np.subtract(load[c], load[c].sum() / np.count_nonzero(free), load[c], where=free)
    return load


class NewtonKrylov:
    """Line-search Newton-CG (Nocedal and Wright, Numerical Optimization, 2006, section 7.1).

    It holds a point `u`, with its `energy` and `residual` r. With H the Hessian at u, the Newton
    decrement estimates the relative `error` in the energy norm: error^2 = r . H^-1 r / u . H u.
    `cycle_for` gives the cycle that preconditions CG. On a load path, it takes what the `course`
    knows, and adds to it.
    """

    def __init__(
        self,
        functional: Functional,
        u: np.ndarray,
        cycle_for: Callable[[LinearOperator], Multigrid],
        course: Course | None = None,
    ) -> None:
        self.functional, self._cycle_for, self._course = functional, cycle_for, course or Course()
        self._most_steps = tolerances.PATH_NEWTON_STEPS if course else tolerances.NEWTON_STEPS
        if course and course.cycle and not np.array_equal(course.free, functional.free):  # type: ignore[arg-type]
            course.cycle = None
        self.u, self.residual = (aligned(u.shape, float) for _ in range(2))
        self.error, self.norm = math.inf, 0.0
        self._least = tolerances.UNLOADED * self._course.norm
        self.move_to(u)
        self.size = strong_size(functional.system)
        #: What the tolerance is relative to, as a share of the root of `norm`, which is u . H u.
        self.share = 1.0
        #: Whether nothing is strained, as in a mechanism, so that no relative error is defined.
        self.vanishes = False
        #: Whether the next step would leave the reactions as they are, to the tolerance.
        self.settled = True
        self._arithmetic: type | None = None
        #: The steps of CG so far.
        self.iterations = 0
        #: The direction that `is_unstable` last found, scaled so that its curvature is -1.
        self.unstable_mode = np.zeros(0)
        #: The first point near an equilibrium at which a step met negative curvature.
        self.fork: Fork | None = None
        #: Whether it is on its way down from a saddle point, and so follows a curved valley.
        self.buckles = self._course.has_buckled

    def move_to(self, u: np.ndarray) -> None:
        self.u[...] = u
        self.energy = self.functional.evaluate(self.u, self.residual)
        self.reactions = self.functional.reactions
        self._trial: _Trial | None = None

    def restarted(self, u: np.ndarray) -> "NewtonKrylov":
        """Return the method for the same problem, afresh at u beside a saddle point."""
        self._course.cycle = None
        other = NewtonKrylov(self.functional, u, self._cycle_for, self._course)
        other.buckles = True
        return other

    def predict(self, network: MultigridUNet) -> None:
        """The network's own steps, as its `forward` takes them."""
        system, damping = self.functional.system, 0.0
        cycle = self._cycle_for(self.functional.tangent(self.u))
        update, correction = np.zeros_like(self.u), np.empty_like(self.u)
        for k, (step, momentum) in enumerate(cycle.mixing):
            if k % network.reuse == 0 and damping and not system.convex_tangent:
                hessian = damped(system, torch.from_numpy(self.u)[None], [damping])
                cycle.set_up(StencilOperator(hessian, self.functional.free, system.grid.spacing))
            elif k % network.reuse == 0:
                cycle.set_up(self.functional.tangent(self.u))
            cycle(self.residual, correction, k)
            vectors.turn(update, momentum, correction, correction, step)
            self._trial = None  # its step has changed in place
            if system.convex or not network.safeguard:
                self._accept(self._try(update))
                continue
            if (length := self.search(update)) != 1:
                update = length * update if length else np.zeros_like(update)
            damping = next_damping(damping, length)

    def search(self, step: np.ndarray) -> float:
        """Take as much of the step as lowers the energy enough, and return that multiple."""
        multiple = lru_cache(1)(lambda length: step if length == 1 else length * step)

        def energy_at(length: float) -> float:
            return self._try(multiple(length)).energy

        if length := step_length(energy_at, self.energy, vectors.dot(self.residual, step)):
            self._accept(self._try(multiple(length)))
        return length

    def _try(self, step: np.ndarray) -> _Trial:
        if (last := self._trial) is None or last.step() is not step:
            u, residual = last[1:3] if last else (aligned(step.shape, float) for _ in range(2))
            energy = self.functional.evaluate(np.add(self.u, step, out=u), residual)
            last = _Trial(weakref.ref(step), u, residual, energy, self.functional.reactions)
        self._trial = last
        return last

    def _accept(self, end: _Trial) -> None:
        _, self.u, self.residual, self.energy, self.reactions = end
        self._trial = None

    def refine(self, tolerance: float, target: float, previous: np.ndarray | None = None) -> None:
        """Until error <= share tolerance and size(r) <= target, and the next step would change the
        reactions by no more than the tolerance; or until no step helps. That last step is taken.

        Each solve stops at a relative error of max(eta, min(tolerance / error, target / size) / 2),
        where eta is at most (error / last error)^2 (Eisenstat and Walker, 1996, choice 2).

        The decrement is the error only where convergence is fast. Where it is slow, the tolerance
        is tightened, and must be met twice running. `previous` is a time step's start.
        """
        asked, stalls, largest, creeps = tolerance, 0, 0.0, False
        course, first, last = self._course, self.energy, self.error
        course.contrast = course.contrast or self.functional.tangent(self.u).contrast
        tolerance = min(tolerance, tolerances.STIFF_INCLUSION / course.contrast**0.5)
        if self.u.ndim == 4 and tolerance >= tolerances.FLOAT32_TOLERANCE:
            course.takes_float32 = course.takes_float32 or self._float32_serves()
            self._arithmetic = np.float32 if course.takes_float32 else None
        for count in range(tolerances.NEWTON_STEPS):
            if count >= self._most_steps and not self.buckles:
                self.error = max(self.error, last)
                break
            if not (size := self.size(self.residual)) > 0:
                self.error = size
                return
            step = self.u  # so that the last one's memory serves CG
            last, step = self.error, self._newton_step(tolerance, target / size)
            fall, largest = abs(vectors.dot(self.residual, step)), max(largest, self.norm)
            if count < 2:  # later, the errors of huge steps would pass for stress
                elastic = max(course.norm, largest)
            if self.functional.forgets and first - self.energy > tolerances.RUNAWAY * elastic:
                self.error, self.settled = math.inf, False
                return
            if self.fork and self.fork.energy - self.energy > tolerances.BUCKLING_GAIN * largest:
                self.buckles = True
            negligible = tolerances.VANISHED_ENERGY * largest
            self.vanishes = self.norm <= tolerances.VANISHED_NORM * largest or (
                fall <= negligible and (self.vanishes or abs(self.energy) <= negligible)
            )
            if max(last / 2, tolerances.NOISY) < self.error < tolerances.ASYMPTOTIC and not creeps:
                floor = min(tolerance, tolerances.TIGHTEST_NEWTON)
                tolerance, creeps = max(tolerance / tolerances.CREEPING, floor), True
            if self.error <= tolerance:
                self.share = self._share(step, previous, asked)
                tolerance = min(tolerance, self.share * asked)
            met = max(self.error, last if creeps else 0) <= tolerance and size <= target
            met = met and self._reactions_settle(step, max(tolerance, min(asked, tolerances.NOISY)))
            # The energy is lost in rounding at a strain of 1e-8, but the residual is not. So a
            # body counts as unstrained only once the steps no longer lower its residual.
            resolved = fall > tolerances.ROUNDING**2 * largest and stalls < tolerances.STALLS
            if self.vanishes and resolved and not met and self._take(step, -math.inf):
                stalls += self.error > last / 2
                continue
            patience = tolerances.CREEPING if creeps and self.error > tolerances.NOISY / 10 else 0
            if met or self.vanishes or stalls >= max(patience, tolerances.STALLS):
                settled = met or self._reactions_settle(step, max(asked, tolerances.NOISY))
                if met and self._ends_with(step, fall):
                    return
                if not self._confirmed(step, fall):
                    stalls, largest, self.error, self.vanishes = 0, 0.0, math.inf, False
                    course.cycle = None
                elif not met or self._still_meets(tolerance, target):
                    self.settled = settled
                    return
                continue
            flat = fall <= (noise := tolerances.FLAT * max(abs(self.energy), self.norm))
            stalls += flat and self.error > last / 2
            if self.buckles and not flat and self._bends_with(step):
                continue
            if (flat or not self.search(step)) and not (
                self._take(step, noise / 100 if flat else -math.inf)
                or (flat and self.search(step))
                or self.search(self._downhill(step))
            ):
                break
        else:
            self.error = max(self.error, last)
        self.share = self._share(step, previous, max(asked, tolerances.EXACT_FAILURE))
        self.settled = self._reactions_settle(step, max(asked, tolerances.NOISY))

    def _bends_with(self, step: np.ndarray) -> bool:
        """Take a step that raises the energy, if the next steps more than make up for that.

        A straight step stretches a slender part that it should turn, so a line search would cut it
        to almost nothing. This is the watchdog technique (Nocedal and Wright, section 15.6).
        Returns whether the point has moved.
        """
        if self._try(step).energy < self.energy:
            return False
        start, energy, estimates = self.u.copy(), self.energy, (self.error, self.norm)
        for length in tolerances.WATCHED_LENGTHS:
            if (end := self._try(length * step)).energy < energy:
                break
            self._accept(end)
            for _ in range(tolerances.WATCHED_STEPS if math.isfinite(end.energy) else 0):
                self.error = math.inf
                self.search(self._newton_step(0.0, 1.0))
                if self.energy < energy:
                    self.error, self.norm = estimates
                    return True
            self.move_to(start)
        self.error, self.norm = estimates
        return False

    def _take(self, step: np.ndarray, rise: float) -> bool:
        """The whole step, if the residual falls or the energy rises by no more than that."""
        end = self._try(step)
        lowers = math.isfinite(end.energy) and self.size(end.residual) < self.size(self.residual)
        if taken := lowers or end.energy <= self.energy + rise:
            self._accept(end)
        return taken

    def _ends_with(self, step: np.ndarray, fall: float) -> bool:
        """Takes the step, if a convex law with history went along it as its Hessian foretold.

        Then few points began to yield on the way, and the decrement needs no dearer check.
        """
        if not (self._course.is_convex and self.functional.forgets):
            return False
        end = self._try(step)
        if foretold := abs(vectors.dot(end.residual, step)) <= tolerances.FORETOLD * fall:
            self._accept(end)
        return foretold

    def _confirmed(self, step: np.ndarray, fall: float) -> bool:
        """Takes the step if it helps. Whether the residual that is left bears the decrement out.

        The decrement assumes that the Hessian stays as it is. But a node that a stiff penalty holds
        may be about to come free. So each is given the stiffness that it has a little further on.
        """
        self._take(step, -math.inf if self.vanishes else 0.0)
        here, further = np.empty((2, *step.shape))
        self.functional.tangent(self.u).diagonal(here)
        residual, here = balanced(self.functional.system, self.residual.copy()), np.abs(here)
        noise = tolerances.ROUNDING**2 * vectors.weighted_square(here, self.u)
        jacobi = np.divide(residual, here, np.zeros_like(here), where=here > 0)
        self.functional.tangent(self.u + 2 * jacobi).diagonal(further)
        compliance = np.fmin(here, np.abs(further), out=further)
        np.divide(1, compliance, out=compliance, where=compliance > 0)
        return (
            not vectors.weighted_square(compliance, residual) > tolerances.BORNE_OUT * fall + noise
        )

    def _still_meets(self, tolerance: float, target: float) -> bool:
        """After the last step, whose error this estimates anew unless it is down to rounding."""
        if (size := self.size(self.residual)) > 0 and self.error > tolerances.SMALLEST:
            self._newton_step(tolerance, 1.0)
        return self.error <= tolerance and size <= target

    def _share(self, step: np.ndarray, previous: np.ndarray | None, tolerance: float) -> float:
        """An offset or a penalty inflates the norm, and a time step may change u by far less."""
        sizes = [self.norm]
        if not self.functional.forgets:  # or else the norm is that work
            sizes.append(tolerances.WORK_FACTOR * abs(self.functional.work(self.u)))
        if previous is not None:
            change = self.u + step - previous
            sizes.append(abs(self.functional.tangent(self.u).norm_squared(change)))
        least = min(1.0, tolerances.TIGHTEST_NEWTON / tolerance)
        return max(least, math.sqrt(np.nanmin(sizes) / self.norm))

    def _reactions_settle(self, step: np.ndarray, tolerance: float) -> bool:
        if not self.reactions.size or self.error < tolerances.SMALLEST:
            return True
        change = np.abs(self._try(step).reactions - self.reactions).sum()
        least = math.sqrt(tolerances.UNLOADED) * self._course.reactions
        return bool(change <= tolerance * max(np.abs(self.reactions).sum(), least))

    def _float32_serves(self) -> bool:
        """For the Hessian's products, which it speeds up. Units or the law may rule it out."""
        if self.functional.system.law.has_eigenvalues:  # their quotients need more digits
            return False
        tangent, (exact, rough) = self.functional.tangent(self.u), np.empty((2, *self.u.shape))
        norm, tangent.arithmetic = abs(tangent.defect(None, self.u, exact)), np.float32
        tangent.defect(None, self.u, rough)
        self.norm = norm if tangent.ground is None and not self.functional.forgets else 0.0
        (low, high), share = tolerances.FLOAT32_RANGE, tolerances.FLOAT32_AGREEMENT
        return low < norm < high and abs(rough - exact).max() < share * abs(exact).max()

    def _downhill(self, step: np.ndarray) -> np.ndarray:
        reach = max(np.abs(step).max(), np.abs(self.u).max()) or 1.0
        return self.residual * (reach / np.abs(self.residual).max())

    def _solver(self, load: np.ndarray) -> tuple[ConjugateGradients, Preconditioner]:
        tangent, self._trial = self.functional.tangent(self.u), None
        tangent.arithmetic = self._arithmetic
        if (course := self._course).cycle is None:
            course.cycle, course.free = self._cycle_for(tangent), tangent.free
            course.cycle.set_up(tangent)
        memory.trim(load.nbytes)
        cg = started(tangent, load)
        balanced(self.functional.system, cg.residual)
        return cg, Preconditioner(tangent, course.cycle)

    def estimate_error(self) -> float:
        """Return the relative error of u by the Newton decrement, without taking the step."""
        if not math.isfinite(self.energy):
            return math.inf
        if not self.residual.any():
            return 0.0
        self._newton_step(tolerances.REFINED_PREDICTION, 1.0)
        return self.error

    def _newton_step(self, tolerance: float, share: float) -> np.ndarray:
        """It also sets `error` and `norm`."""
        (cg, precondition), last = self._solver(self.residual), self.error
        # After a short step the norm is as it was; and a stress that is capped changes less still.
        short = tolerances.SHORT_STEP ** (1 if self.functional.forgets else 3)
        if self.buckles or (last > short and (self.iterations or not self.norm)):
            norm = self.functional.norm_squared(cg.operator, self.u)
            if self.functional.forgets:
                self._least = max(self._least, tolerances.RELAXED * norm)
            self.norm = max(norm, self._least) or 1e-300

        def rule(cg: ConjugateGradients) -> float | None:
            error = math.sqrt(sum(cg.gains) / self.norm) or 1e-300
            forcing = min(error / last, 1) ** 2 if 0 < last < math.inf else 1
            enough = 0.0 if self.vanishes else min(tolerance / error, share, 1.0) / 2
            return relative_error(max(min(forcing, tolerances.LOOSEST_FORCING), enough))(cg)

        cg.run(precondition, rule)
        self.iterations += len(cg.gains)
        if cg.curves_down and self.fork is None and not self._course.is_convex:
            self._note_fork(sum(cg.gains))
        if cg.curvature < 0:  # the step goes on downhill
            cg.u -= cg.slope / cg.curvature * cg.direction
        fall = vectors.dot(self.residual, cg.u)
        if not 0 < fall < math.inf:
            self.error, self._course.cycle = math.inf, None
            return self._downhill(0 * self.u)
        self.error = math.sqrt(fall + cg.rest() / tolerances.RATE_SAFETY) / math.sqrt(self.norm)
        if self.error > tolerances.SHORT_STEP or len(cg.gains) > tolerances.FEW_STEPS:
            self._course.cycle = None
        return cg.u

    def _note_fork(self, gained: float) -> None:
        """Keep the point as the `fork`, if CG gained little before it met negative curvature."""
        if gained < tolerances.ASYMPTOTIC**2 * self.norm:
            self.fork = Fork(self.u.copy(), self.energy - gained / 2)

    def is_unstable(self) -> bool:
        """Return whether CG, on a random load, meets a direction in which the energy curves down.

        That direction becomes `unstable_mode`.
        """
        load = np.random.default_rng(0).standard_normal(self.u.shape)
        cg, precondition = self._solver(load)
        cg.run(precondition, relative_error(tolerances.PROBED), tolerances.PROBES)
        if cg.curves_down:
            self.unstable_mode = cg.direction / math.sqrt(-cg.curvature)
        return cg.curves_down

    def energy_after(self, step: np.ndarray) -> float:
        """Return the energy at the end of a step, without taking it."""
        return self._try(step).energy
