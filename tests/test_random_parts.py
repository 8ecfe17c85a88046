"""A sample of the stress test's random parts, and tests of the reference that judges them."""

from dataclasses import replace

import numpy as np
import pytest

import dcrm
from dcrm.conditions import Film, Fixed
from scripts.stress.parts import reference, shapes, trial
from scripts.stress.parts.mesh import Mesh
from scripts.stress.parts.problem import Condition, Polynomial, Problem


def uniform(dim, *values):
    count = len(values)
    return Polynomial(np.array(values, float), np.zeros((count, dim)), np.zeros((count, dim, dim)))


def problem_on(shape, law, conditions, **material):
    dim, count = shape.dim, 1 if law == "poisson" else shape.dim
    mesh = Mesh(shape, np.eye(dim))
    return Problem(shape, np.eye(dim), mesh, law, conditions, np.zeros(count), **material)


# The later seeds once showed faults: in the fans of 3-D facets, in a film's energy, in a huge or a
# saturating level set, in the choice of element, in `at`, and in a yielded surface's stress.
@pytest.mark.parametrize("seed", [*range(16), 71, 262, 294, 237, 415, 107, 225])
def test_a_random_part(seed):
    case = trial.draw(seed)
    verdict = trial.trial(case)
    assert verdict.outcome == "right", f"{case}: {verdict.note}"


def test_the_reference_conducts_through_a_hollow_ball():
    shape = shapes.hollow_ball(np.random.default_rng(0))
    held = Condition("fixed", (0,), uniform(3, 1)), Condition("fixed", (1,), uniform(3, 0))
    found = reference.solve(problem_on(shape, "poisson", held))
    flow = 4 * np.pi / (1 - 1 / shape.faces[1].radius)
    assert found.resultants[:, 0] == pytest.approx([flow, -flow], rel=3e-3)


@pytest.mark.parametrize("law", ["elasticity", "neo_hookean", "plasticity"])
def test_the_reference_does_not_lock_in_lames_tube(law):
    shape, ratio, pressure = shapes.sector(np.random.default_rng(2)), 0.4999, 1e-4
    conditions = (
        Condition("fixed", (2,), uniform(2, 0, 0), axis=1),
        Condition("fixed", (3,), uniform(2, 0, 0), axis=0),
        Condition("pressure", (0,), uniform(2, pressure)),
    )
    problem = problem_on(shape, law, conditions, poisson_ratio=ratio, yield_stress=1.0)
    found, outer = reference.solve(problem), shape.faces[1].radius
    r, mean = np.linalg.norm(problem.mesh.surface.x, axis=-1), pressure / (outer**2 - 1)
    radial = (1 + ratio) * mean * ((1 - 2 * ratio) * r + outer**2 / r)
    assert np.linalg.norm(found.surface_u, axis=-1) == pytest.approx(radial, rel=2e-3)
    hoop = np.linalg.eigvalsh(found.surface_stress)[..., 1]
    assert hoop == pytest.approx(mean * (1 + outer**2 / r**2), rel=0.02)


def test_a_part_that_is_a_fifth_too_stiff_is_wrong(monkeypatch):
    solve = dcrm.solve

    def stiffer(coefficient, **given):
        return solve(coefficient=1.2 * coefficient, **given)

    monkeypatch.setattr(dcrm, "solve", stiffer)
    verdict = trial.trial(trial.draw(3))
    assert verdict.outcome == "wrong" and "energy" in verdict.note


def test_a_mirror_image_that_differs_slightly_is_wrong():
    case = trial.draw(3)
    moved = replace(case.second, phase=case.second.phase + 0.01 * case.second.spacing)
    verdict = trial.trial(replace(case, second=moved))
    assert verdict.outcome == "wrong" and "mirrored" in verdict.note


def test_a_refusal_with_no_cause_is_wrong(monkeypatch):
    def refuse(**given):
        raise dcrm.InputError("The part has a wall that is thinner than a cell.")

    monkeypatch.setattr(dcrm, "solve", refuse)
    assert trial.trial(trial.draw(3)).outcome == "wrong"


def test_the_energy_holds_each_film_where_it_meets_another_or_a_support():
    films = [Film("top", 2, ambient=0), Film("right", 3, ambient=5)]
    given = {"mask": np.ones((8, 8)), "conditions": [Fixed("left", 1), *films]}
    result = dcrm.solve(**given)
    # Twice the energy is the sum of each condition's flow times its fixed or ambient value.
    assert 2 * result.energy == pytest.approx(result.resultants @ [1, 0, 5], rel=1e-9)
    assert dcrm.solve(**given, load_path=[1, 2]).energy == pytest.approx(
        np.array([1, 4]) * result.energy
    )
