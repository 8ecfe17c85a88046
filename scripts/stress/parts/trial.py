"""One random part through `dcrm.solve`, judged against the reference and against itself."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

import dcrm
from scripts.stress.parts import drawing, reference
from scripts.stress.parts.allowance import SAME, allowance
from scripts.stress.parts.mesh import Mesh
from scripts.stress.parts.posing import Posing, clearances, mirrored, pose, shifted
from scripts.stress.parts.problem import Problem
from scripts.stress.parts.reference import Solution
from scripts.stress.trial import Verdict

_VOIGT = {2: [[0, 2], [2, 1]], 3: [[0, 5, 4], [5, 1, 3], [4, 3, 2]]}
_PROBES = 150
_REFINEMENT = {2: 2.5, 3: 1.67}


@dataclass(frozen=True)
class Case:
    """A seed's problem and reference, posed twice. `is_same` if both have the same cells."""

    problem: Problem
    reference: Solution | None
    first: Posing
    second: Posing
    is_same: bool

    def __str__(self) -> str:
        return f"{self.problem}; {self.first}"


@dataclass(frozen=True)
class Answer:
    """What is compared, in the problem's frame and with no units. Fields are at the probes."""

    volume: float
    areas: np.ndarray
    energy: float
    resultants: np.ndarray
    solution: np.ndarray
    stress: np.ndarray


def draw(seed: int) -> Case:
    rng = np.random.default_rng([seed, 0x9A27])
    problem, solution = drawing.solved(drawing.draw(rng))
    first, is_same = pose(rng, problem), bool(rng.random() < 0.6)
    return Case(problem, solution, first, (mirrored if is_same else shifted)(rng, first), is_same)


def trial(case: Case) -> Verdict:
    if case.reference is None:
        return Verdict("unjudged", "the reference found no stable solution")
    try:
        ratios = errors(case)
    except dcrm.InputError as error:
        return Verdict("refused" if _is_real(case, str(error)) else "wrong", f"refused: {error}")
    if ratios is None:
        return Verdict("unconverged")
    if faults := [f"{name} {ratio:.3g}" for name, ratio in ratios.items() if not ratio <= 1]:
        return Verdict("wrong", f"error over allowed: {', '.join(faults)}")
    return Verdict("right", compared="mirrored" if case.is_same else "shifted")


def errors(case: Case) -> dict[str, float] | None:
    """Return each comparison's error over what is allowed, or None if a solve did not converge.

    The reference's mesh is coarse, for speed. If dcrm disagrees with it, a finer one decides.
    """
    with warnings.catch_warnings(action="ignore", category=dcrm.AccuracyWarning):
        results = [dcrm.solve(**posing.arguments()) for posing in (case.first, case.second)]
    if not all(result.get("converged", True) for result in results):
        return None
    ratios = _compared(case, results)
    if any(ratio > 1 for name, ratio in ratios.items() if not name.startswith("mirrored")):
        finer = refined(case.problem)
        if solution := reference.solve(finer):
            return _compared(replace(case, problem=finer, reference=solution), results)
    return ratios


def refined(problem: Problem) -> Problem:
    shape = problem.shape
    return replace(problem, mesh=Mesh(shape, problem.rotation, _REFINEMENT[shape.dim]))


def _compared(case: Case, results: list[dcrm.Result]) -> dict[str, float]:
    probes = Probes(case)
    first, second = answer(case.first, results[0], probes), answer(case.second, results[1], probes)
    truth = probes.of(case.reference)
    ratios = _ratios(case, first, truth, _allowed(case, first, truth))
    if case.is_same:
        again = _ratios(case, second, first, dict.fromkeys(ratios, SAME))
    else:
        again = _ratios(case, second, truth, _allowed(case, second, truth))
    label = "mirrored" if case.is_same else "shifted"
    return ratios | {f"{label} {name}": ratio for name, ratio in again.items()}


class Probes:
    """Some of the reference's Gauss points, inside the part and on its surface.

    They keep three cells and half the smallest feature from sharp edges, where fields may be
    singular. The surface's include the one with the highest stress.
    """

    def __init__(self, case: Case) -> None:
        problem, mesh, rng = case.problem, case.problem.mesh, np.random.default_rng(0)
        clear = max(3 * case.first.cell, problem.shape.feature / 2)
        inner, outer = (each.x.reshape(-1, mesh.dim) for each in (mesh.inside, mesh.surface))
        self.inner, self.outer = (
            np.flatnonzero(clearances(problem, points) >= min(clear, reach))
            for points in (inner, outer)
            for reach in [clearances(problem, points).max() * 0.9]
        )
        stress = np.linalg.norm(case.reference.surface_stress, axis=(-2, -1)).ravel()
        peak = self.outer[stress[self.outer].argmax()]
        self.inner = rng.permutation(self.inner)[:_PROBES]
        self.outer = np.r_[peak, rng.permutation(self.outer)[:_PROBES]]
        self.points = np.vstack([inner[self.inner], outer[self.outer]])

    def of(self, found: Solution) -> Answer:
        inner, outer, stress = (
            each.reshape(-1, *each.shape[2:])
            for each in (found.u, found.surface_u, found.surface_stress)
        )
        solution = np.vstack([inner[self.inner], outer[self.outer]])
        return Answer(
            found.volume, found.areas, found.energy, found.resultants, solution, stress[self.outer]
        )


def answer(posing: Posing, result: dcrm.Result, probes: Probes) -> Answer:
    """Return what dcrm's result says, in the problem's frame and with no units."""
    problem, level = posing.problem, posing.units.level
    at = result.at(posing.to_dcrm(probes.points))
    resultants = np.reshape(result.resultants, (len(problem.conditions), -1))
    solution = np.reshape(at.solution - level, (len(probes.points), -1))
    stress = at.stress[:, _VOIGT[problem.shape.dim]] if problem.is_solid else at.flux[:, None]
    # Raising a conductor's level takes the work of its loads and its source off the energy.
    loads = [each.kind in ("total", "per_area") for each in problem.conditions]
    inflow = resultants[loads].sum() + (
        problem.factor * problem.source.sum() * posing.unit("force")
    ) * (result.volume / posing.unit("volume"))
    return Answer(
        volume=result.volume / posing.unit("volume"),
        areas=result.areas / posing.unit("area"),
        energy=(result.energy + level * inflow) / posing.unit("energy"),
        resultants=resultants @ posing.turn / posing.unit("force"),
        solution=solution @ posing.turn / posing.unit("solution"),
        stress=posing.turn.T @ stress[len(probes.inner) :] @ posing.axes / posing.unit("stress"),
    )


def _allowed(case: Case, found: Answer, truth: Answer) -> dict[str, float | np.ndarray]:
    allowed = allowance(case.problem, case.first.cell)
    per_area = [each.kind not in ("fixed", "total") for each in case.problem.conditions]
    load_error = abs(found.areas / truth.areas - 1)[per_area].max(initial=0)
    return {
        "volume": allowed.volume,
        "areas": allowed.areas,
        "energy": allowed.energy + 2 * load_error,
        "resultants": allowed.energy + load_error,
        "solution": allowed.solution + load_error,
        "stress": allowed.stress + load_error,
    }


def _ratios(case: Case, found: Answer, wanted: Answer, allowed: dict) -> dict[str, float]:
    """Return each quantity's largest error over what is allowed. NaN is a missing value.

    Stress is relative to the largest at the probes, or to its root mean square in the part.
    """
    truth, weights = case.reference, case.problem.mesh.inside.weights
    mean_square = np.average((truth.stress**2).sum((-2, -1)), weights=weights)
    scales = {
        "volume": truth.volume,
        "areas": truth.areas,
        "energy": truth.energy_scale,
        "resultants": truth.force_scale,
        "solution": np.linalg.norm(truth.u, axis=-1).max(),
        "stress": max(np.linalg.norm(wanted.stress, axis=(1, 2)).max(), mean_square**0.5),
    }
    ratios = {}
    for name, scale in scales.items():
        difference = np.atleast_1d(getattr(found, name) - getattr(wanted, name))
        sizes = np.linalg.norm(difference.reshape(len(difference), -1), axis=1)
        ratios[name] = float(np.max(sizes / scale / allowed[name]))
    return ratios


def _is_real(case: Case, message: str) -> bool:
    """Whether a refusal names a cause that the part has.

    Every drawn problem is well posed, so only a slender bar has one: a wall of under two cells, or
    shear locking, if it is a solid that is nonlinear or lies at an angle to the grid.
    """
    problem = case.problem
    if not problem.shape.length or "wall" not in message:
        return False
    if "lock" not in message:
        return problem.shape.feature < 2 * case.first.cell
    is_oblique = abs(problem.rotation).max(0).min() < 1 - 1e-9
    return problem.is_solid and (is_oblique or problem.law != "elasticity")
