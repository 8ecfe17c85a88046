"""Any other energy, from its first guess to an answer that is refined and checked."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from dcrm._grid.energy.start import centred, feasible_start
from dcrm._grid.operators import LinearOperator
from dcrm._multigrid.cycles import Multigrid
from dcrm._solvers import tolerances
from dcrm._solvers.functional import Functional
from dcrm._solvers.networks import untrained
from dcrm._solvers.newton_krylov import NewtonKrylov
from dcrm._solvers.request import Request
from dcrm._solvers.stability import Stability, stabilised
from dcrm._solvers.verification import UNDERFLOW, Check, Outputs
from dcrm._support import vectors
from dcrm._support.errors import NoEquilibrium
from dcrm.models import MultigridUNet
from dcrm.physics._base import is_built_in

_BUCKLED = (
    "The loads are past a buckling load, where an equilibrium is unstable. The solution is a "
    "stable one beside it, and may be one of several. To choose, add a small load or imperfection."
)
_UNSTABLE = (
    "An equilibrium is unstable, as past a buckling load, and no stable minimum was found beside "
    "it. Lower the load, approach it in steps with load_path, or fix a displacement instead; and "
    "check that the density is bounded below."
)


def answer(
    functional: Functional,
    network: MultigridUNet | None,
    cycle_for: Callable[[LinearOperator], Multigrid],
    guess: np.ndarray,
    u: np.ndarray | None,
    request: Request,
) -> Outputs:
    """From u if it is given and better than the guess, or else from the network's prediction."""
    course, tolerance = request.course, request.tolerance
    aim = tolerances.ROUNDING if request.exact else tolerance
    newton = NewtonKrylov(functional, guess, cycle_for, course)
    first, scale = newton.energy, math.inf
    if request.predicts:
        scale = residual_scale(functional, guess, newton.size)
    if rivals := u is not None and not np.may_share_memory(u, guess):
        newton.move_to(u)
    if course and course.trend is not None and math.isfinite(newton.energy):
        newton.search(course.trend[0].numpy() * functional.free)
        course.trend = None
    if course and course.has_buckled and math.isfinite(newton.energy):
        first = max(first, newton.energy)  # the guess is unbuckled, and would lose the branch
    elif rivals and aim and not newton.energy < first:
        newton.move_to(guess)
    if (aim or u is None) and not math.isfinite(newton.energy):
        _make_feasible(newton, network or untrained(MultigridUNet))
    if u is None and network is not None:
        newton.predict(network)
    previous = guess if functional.system.physics.state else None
    if aim and (math.isfinite(newton.energy) or not request.predicts):
        newton.refine(aim, aim * scale, previous)
    accepted = tolerances.EXACT_FAILURE if request.exact else tolerance
    iterations = newton.iterations

    def minimise(start: np.ndarray) -> NewtonKrylov | None:
        nonlocal iterations
        assert aim and accepted
        other = newton.restarted(start)
        other.refine(min(aim, tolerances.STABILITY), aim * scale, previous)
        if aim > tolerances.STABILITY and not (other.settled or other.vanishes):
            other.refine(aim, aim * scale, previous)  # the reactions need only meet what was asked
        iterations += other.iterations
        return other if other.vanishes or other.error <= accepted else None

    # A residual can be small beside a large error, where stiff regions dominate it.
    estimate = {"error_estimate": newton.estimate_error()} if request.screens else {}
    stability: Stability = "stable"
    convex = functional.system.convex or (course and course.is_convex)
    if accepted and not convex and _is_near_equilibrium(newton, accepted):
        newton, stability = stabilised(newton, minimise, u if course else None)
        newton.iterations = iterations
    elif request.screens and not convex and math.isfinite(newton.energy) and newton.is_unstable():
        stability = "unstable"
    if stability == "unstable" and (course or not request.predicts):
        raise NoEquilibrium(_UNSTABLE)
    row = _checked(newton, first, accepted, request) | estimate
    if stability == "buckled":
        row["doubt"] = _BUCKLED
    elif stability == "unstable" and request.screens:
        row["fault"] = "it is unstable"  # so it is refined
    elif stability == "unstable":
        row |= {"converged": False, "doubt": _UNSTABLE}
    if request.predicts:
        row["relative_residual"] = newton.size(newton.residual) / scale
    if (request.predicts and not course) or row["fault"] == UNDERFLOW:
        return row
    # Just past a limit load, the error is small and never vanishes. No strain has such a limit.
    loaded = course and functional.system.problem.mean_gradient is None
    least = tolerances.EXACT_FAILURE if loaded else tolerances.NO_MINIMUM
    if not (row["converged"] or (not request.exact and newton.error < least)):
        physics = functional.system.physics
        advice = (
            " Check that the density is bounded below, and twice differentiable where the gradient "
            "of u is zero (add a small constant under any root)."
        )
        raise NoEquilibrium(
            f"Newton's method found no minimum of {type(physics).__name__}'s energy."
            + ("" if course and is_built_in(physics) else advice)
        )
    if course:
        course.has_buckled |= stability == "buckled" or (newton.fork is not None and newton.buckles)
    if course and functional.forgets:
        course.norm = max(course.norm, newton.norm)
        course.reactions = max(course.reactions, float(np.abs(newton.reactions).sum()))
    unasked = ("error_estimate", "iterations", "converged") if request.exact else ()
    return {name: values for name, values in row.items() if name not in unasked}


def _is_near_equilibrium(newton: NewtonKrylov, tolerance: float) -> bool:
    """Return whether Newton's method ended close enough to one for its point to be returned."""
    if not math.isfinite(newton.energy):
        return False
    is_flat = newton.norm <= tolerances.FLAT * abs(newton.energy)  # no line search can see a fall
    return newton.vanishes or is_flat or newton.error <= max(tolerance, tolerances.NO_MINIMUM)


def _make_feasible(newton: NewtonKrylov, network: MultigridUNet) -> None:
    """Moves it to where the energy is finite."""
    if network.safeguard:
        system = newton.functional.system
        inner, level = centred(system.physics, system.problem, network.mixing)
        start = feasible_start(inner, partial(network.plain_cycles, spacing=system.grid.spacing))
        newton.move_to(system.in_surface_form(start.cpu().double() + level)[0].numpy())


def _checked(
    newton: NewtonKrylov, first: float, tolerance: float | None, request: Request
) -> Outputs:
    functional, error, system = newton.functional, newton.error, newton.functional.system
    u = (
        system.in_surface_form(torch.tensor(newton.u)[None])[0].numpy()
        if system.floats
        else newton.u
    )
    check, rounding = Check(functional, u, newton.residual), 0.0
    # Before any rounding, which a stiff material would turn into large forces.
    outputs: Outputs = {"mean_stress": functional.reactions}
    if system.problem.mean_gradient is None:
        outputs = functional.measures(u) | {"reaction": functional.reaction(u)}
    if request.dtype is not np.float64:
        exact, u = u, u.astype(request.dtype).astype(float)
        check = Check(functional, u, newton.residual)
        if tolerance and newton.norm:
            rounding = math.sqrt(abs(functional.tangent(u).norm_squared(u - exact)) / newton.norm)
    has_supports = system.problem.mean_gradient is None or not all(system.grid.periodic)
    sound = check.judge(
        first + max(0.0, check.energy - newton.energy),
        (error + rounding) ** 2 * newton.norm if tolerance and has_supports else math.inf,
    )
    outputs = {"solution": u, "energy": check.energy} | outputs
    if tolerance:
        error = error / newton.share + rounding
        met = (error <= tolerance and (newton.settled or request.exact)) or _unstrained(
            newton, check
        )
        outputs |= {"error_estimate": float(error), "iterations": newton.iterations}
        outputs["converged"] = bool(sound and met)
    return outputs | {"fault": check.fault}


def _unstrained(newton: NewtonKrylov, check: Check) -> bool:
    """A law that is written in F = I + grad u cannot tell a tiny displacement from none, and nor
    can one with a stress at rest, whose energy is far from zero. A strain that Newton's method
    resolved is one, however small it is beside the displacement."""
    if newton.functional.forgets:  # its norm is never lost, and its displacement may run away
        return newton.vanishes
    least = tolerances.UNRESOLVED_DISPLACEMENT
    tiny = np.abs(newton.u).max() < least * max(newton.functional.system.grid.size)
    unloaded = newton.functional.system.problem.mean_gradient is None
    at_rest = tiny and unloaded and newton.functional.tangent(newton.u).is_solid
    noise, resolved = (
        check.noise + least**2 * abs(check.energy),
        0 < newton.error < tolerances.RESOLVED,
    )
    lost = max(1, newton.error**2) * newton.norm <= noise and not resolved
    return newton.vanishes or at_rest or lost


def residual_scale(
    functional: Functional, guess: np.ndarray, size: Callable[[np.ndarray], float]
) -> float:
    """The residual of the first guess, which is what no surrogate at all would give.

    Outside the energy's domain it is that of the law linearised at zero.
    """
    zero, loads, residual = np.zeros((3, *guess.shape))
    functional.evaluate(zero, loads)
    outer = vectors.dot(loads, loads)
    if not math.isfinite(functional.evaluate(guess, residual)):
        functional.tangent(zero).defect(loads, guess, residual)
    elif not functional.system.convex:
        outer += float(functional.reactions @ functional.reactions)
    strong = math.sqrt(np.nan_to_num(outer)) / float(functional.system.problem.areas.max())
    return max(math.hypot(size(residual), tolerances.RESIDUAL_FLOOR * strong), 1e-150)
