"""A quadratic energy, from its first guess to an answer that is refined and checked."""

import math
from typing import Any

import numpy as np

from dcrm._grid.operators import LinkOperator
from dcrm._solvers import tolerances
from dcrm._solvers.certificate import Certificate
from dcrm._solvers.conjugate_gradients import ConjugateGradients
from dcrm._solvers.newton_krylov import strong_size
from dcrm._solvers.nonlinear import residual_scale
from dcrm._solvers.quadratic import Quadratic
from dcrm._solvers.request import Request
from dcrm._solvers.samples import Sample
from dcrm._solvers.set_up import SetUp
from dcrm._solvers.verification import DIVERGED, Check, Outputs
from dcrm._support import memory, vectors
from dcrm._support.aligned import aligned

_UNSOLVED = "the solver did not converge"
_NO_BOUND = "No bound could be proved, as its own solve failed. An estimate was used in its place."


def begun(energy: Quadratic, u: np.ndarray) -> ConjugateGradients:
    cg = ConjugateGradients(energy.operator, u, aligned(u.shape, u.dtype))
    energy.residual(u, cg.residual)
    return cg


def predict(
    energy: Quadratic,
    set_up: SetUp,
    cg: ConjugateGradients,
    guess: np.ndarray | None,
    first: float,
    *,
    predicts: bool,
    refines: bool,
) -> float:
    """Takes the network's steps, if it `predicts`, and gives the energy then.

    If that is above the `first` guess's, the guess takes its place, and unless CG `refines` that,
    the energy is given as NaN. A guess of None is zero.
    """
    u = cg.u
    predicts = predicts and bool(cg.residual.any())
    needed = not refines or (predicts and not set_up.precondition.exact and set_up.cycle.varies)
    if predicts and needed:
        cg.predict(set_up.cycle)
    value = energy.value(u)
    if value <= first < math.inf or not (predicts or refines):
        return value
    diverged = not value - first <= tolerances.ENERGY_EXCESS * abs(first)
    diverged = diverged and not value - first <= Check(energy, u, energy.operator.work).noise
    if refines or diverged:
        u[...], cg.direction[...] = 0 if guess is None else guess, 0
        value = energy.evaluate(u, cg.residual)
    return math.nan if diverged and not refines else value


def answer(
    sample: Sample,
    set_up: SetUp,
    energy: Quadratic,
    u: np.ndarray,
    guess: np.ndarray | None,
    request: Request,
    *,
    given: bool,
) -> Outputs:
    """Predicts unless u is `given`; then refines, rounds and checks u in place."""
    operator, tolerance, system = set_up.operator, request.tolerance, sample.system
    first = energy.constant if guess is None else energy.value(np.ascontiguousarray(guess))
    fault, row, error = None, dict[str, Any](), math.nan
    if request.exact:
        error, residual = tolerances.EXACT_CLAIM, np.empty_like(u)
        fault = None if given else _solve(energy, set_up, u, residual, trusted=system.convex)
    else:
        cg, fault, error, row = _refine(sample, set_up, energy, u, guess, first, request, given)
        residual = cg.residual
        del cg  # its other vectors make room for the outputs
    memory.trim(u.nbytes)
    if system.floats:
        u[...] = sample.constrained(u)
    check, reaction = Check(energy, u, residual, energy.level), sample.reaction(energy, u)
    if tolerance and _is_unbalanced(check, energy, reaction, tolerance):
        held = ~sample.part(system.problem.unanchored).ravel() | (not system.floats)
        claim = (tolerances.CLAIM_FACTOR * error) ** 2 * abs(energy.norm)
        if energy.balance(u, check.imbalance, held, claim):
            check, reaction = Check(energy, u, residual, energy.level), sample.reaction(energy, u)
    derived = sample.measures(operator, u) | {"reaction": reaction}
    offset = guess is not None and abs(energy.level).max() > tolerances.LARGE_OFFSET * np.ptp(u)
    if request.dtype is not np.float64 or offset:
        error, added = _round(energy, u, request.dtype, error)
        first, check = first + added, Check(energy, u, residual, energy.level)
    sound = check.judge(first, max(error, tolerance or 0) ** 2 * abs(energy.norm))
    if request.bound != "none" and not request.exact:
        proved = request.bound == "guaranteed" and system.convex
        row["error_bound" if proved else "error_estimate"] = (
            math.inf if "doubt" in row else float(error)
        )
    if tolerance and "iterations" in row:
        unloaded = not (energy.applied * operator.free).any()
        met = error <= tolerance or (
            unloaded and energy.norm <= max(4 * energy.nothing, check.noise)
        )
        row["converged"] = bool(sound and met and not fault)
    work = 0.0 if guess is None else float((_sums(energy.applied) * energy.level.ravel()).sum())
    return {"energy": check.energy - work, **derived, **row, "fault": fault or check.fault}


def _solve(
    energy: Quadratic, set_up: SetUp, u: np.ndarray, residual: np.ndarray, *, trusted: bool
) -> str | None:
    """To rounding. Gives the fault, if any. A problem that is `trusted` has a solution."""
    energy.residual(u, residual)
    if (cg := set_up.solve(residual)) is not None:
        u += cg.u
    return _UNSOLVED if cg is None or not (trusted or _is_minimum(cg, residual)) else None


def _is_minimum(cg: ConjugateGradients, first_residual: np.ndarray) -> bool:
    return not (cg.curves_down or cg.leaves_a_load(np.abs(first_residual).max()))


def _refine(
    sample: Sample,
    set_up: SetUp,
    energy: Quadratic,
    u: np.ndarray,
    guess: np.ndarray | None,
    first: float,
    request: Request,
    given: bool,
) -> tuple[ConjugateGradients, str | None, float, Outputs]:
    """CG as it ends, any fault, the error, and what else is to be told."""
    tolerance, system, operator = request.tolerance, sample.system, set_up.operator
    energy.floor = max(
        tolerances.LEAST_NORM_SHARE, tolerances.TIGHTEST[request.dtype] / (tolerance or 1e-2)
    )
    # The previous state is so near that CG does better from it than the network's own steps.
    stepping = bool(tolerance and system.physics.state)
    options = {"predicts": not (given or stepping), "refines": bool(tolerance)}
    value = predict(energy, set_up, cg := begun(energy, u), guess, first, **options)
    fault = DIVERGED if math.isnan(value) and not given else None
    if request.bound == "none" or not math.isfinite(energy.norm):
        return cg, fault, math.nan, {}
    if tolerance and guess is not None and not energy.applied.any():
        zero = (
            tolerances.ZERO_FLOW if isinstance(operator, LinkOperator) else tolerances.ZERO_STRAIN
        )
        energy.nothing = first * min(zero, tolerances.ZERO_BY_CONTRAST / operator.contrast)
    estimator = set_up.estimator if request.bound == "guaranteed" else None
    aim = tolerance and tolerance / (1 if request.dtype is np.float64 else 2)  # room to round
    moved, before = max(0.0, 2 * (first - value)) if stepping else math.inf, None
    if not system.convex:
        before = cg.residual.copy()
    result = Certificate(cg, energy, set_up.precondition, estimator, aim, moved=moved)
    row: Outputs = {"iterations": result.iterations} if tolerance else {}
    if estimator and not result.estimator:
        row["doubt"] = _NO_BOUND
    if before is not None and not _is_minimum(cg, before):
        fault = _UNSOLVED
    if tolerance and request.predicts and not system.convex:
        row |= _lower_the_residual(sample, set_up, cg, u * 0 if guess is None else guess, tolerance)
    else:
        u[...] = result.solution
    return cg, fault, result.error, row


def _lower_the_residual(
    sample: Sample, set_up: SetUp, cg: ConjugateGradients, guess: np.ndarray, tolerance: float
) -> Outputs:
    """Where no bound can be proved, a prediction's residual meets the tolerance too."""
    size = strong_size(sample.alone)
    scale = residual_scale(sample.functional, np.ascontiguousarray(guess), size)

    def rule(cg: ConjugateGradients) -> float | None:
        share = tolerance * scale / (size(cg.residual) or math.inf)
        return share**2 * cg.gains[-1] if 0 < share < 1 else None

    if rule(cg) is not None and not cg.exhausted:
        cg.run(set_up.precondition, rule)
    return {"iterations": len(cg.gains), "relative_residual": size(cg.residual) / scale}


def _sums(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), -1).sum(1)


def _is_unbalanced(check: Check, energy: Quadratic, reaction: np.ndarray, tolerance: float) -> bool:
    """By more than the tolerance, of the net load or of the reactions, whichever is less."""
    imbalance, net = np.abs(check.imbalance).max(), np.abs(_sums(energy.applied)).max()
    gross = np.abs(reaction).sum()
    scale = min(net, gross or net) if net > tolerances.CANCELLED * gross else gross / 2
    return bool(imbalance > tolerance / 2 * scale)


def _round(energy: Quadratic, u: np.ndarray, dtype: type, error: float) -> tuple[float, float]:
    """Rounds u + level in place. Returns the relative error then, and the energy that was added.

    A change d of the unknowns adds d . A d - 2 r . d to the squared error. The change in the fixed
    values is added by the triangle inequality. So is the whole change, if that gives less, as where
    a stiff part is rounded together with its support.
    """
    level, operator = energy.level.astype(float), energy.operator
    rounded = (u + level).astype(dtype) - level
    change, before = (rounded - u) * operator.free, energy.evaluate(u, operator.work)
    gained = -2 * vectors.dot(operator.work, change) + operator.norm_squared(change)
    norm, rest = energy.norm, operator.norm_squared(rounded - u - change)
    parts = gained, rest, operator.norm_squared(rounded - u) if rest else math.inf
    u[...] = rounded
    if norm > 0 and math.isfinite(error):
        inner, outer, whole = ((1 + error) * math.sqrt(max(0.0, part) / norm) for part in parts)
        error = min(math.hypot(error, inner) + outer, error + whole)
    return error, energy.value(u) - before
