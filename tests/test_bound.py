"""The error bound against the true error."""

import numpy as np
import pytest
import torch
from helpers import random_fields, seeds
from hypothesis import given, settings
from hypothesis import strategies as st

from dcrm._intake.arrays import build_problem
from dcrm._solvers.bound import Certifier
from dcrm._solvers.reference import ReferenceSolver
from dcrm.physics import Elasticity, Poisson
from dcrm.physics._system import discretise

PHYSICS = st.sampled_from([Poisson(), Poisson(), Elasticity(), Elasticity(plane="strain")])
SIZES = st.sampled_from([1e-5, 1e-2, 0.3, 1, 100, 1e5])


def trial(physics, seed, contrast, size, tolerance=None, **layout):
    """A certified prediction that is off by noise, by a smooth field or by a factor; its error."""
    problem = build_problem(physics, random_fields(seed, physics, contrast, **layout))
    system, truth = discretise(physics, problem), ReferenceSolver(physics)(problem)
    noise = torch.from_numpy(np.random.default_rng(seed).normal(size=truth.shape))
    fault = [noise, noise.cumsum(2).cumsum(3) / 10, -truth][seed % 3]
    certified = Certifier(physics)(problem, system.constrain(truth + size * fault), tolerance)

    everything = torch.ones_like(problem.unknown[0])
    errors = []
    for k in range(len(problem)):
        matrix = discretise(physics, problem[k : k + 1]).operator.matrix(everything)
        error, whole = (certified.solution - truth)[k].numpy().ravel(), truth[k].numpy().ravel()
        errors.append(np.sqrt(error @ matrix @ error / (whole @ matrix @ whole)))
    return certified, np.array(errors)


@given(PHYSICS, seeds, st.sampled_from([1, 30, 1e4]), SIZES)
@settings(max_examples=100)
def test_never_below_the_true_error(physics, seed, contrast, size):
    certified, errors = trial(physics, seed, contrast, size)
    assert (certified.bound.numpy() >= errors).all()


@given(PHYSICS, seeds, st.sampled_from([1, 2, 4]), SIZES)
@settings(max_examples=100)
def test_within_three_times_the_error_up_to_contrast_four(physics, seed, contrast, size):
    certified, errors = trial(physics, seed, contrast, size)
    assert (errors <= certified.bound.numpy()).all()
    assert (certified.bound.numpy() <= 3 * errors).all()


@given(PHYSICS, seeds, st.sampled_from([1e-2, 1e-8]))
@settings(max_examples=25)
def test_refinement_reaches_the_tolerance(physics, seed, tolerance):
    certified, errors = trial(physics, seed, 20, 1, tolerance)
    assert (errors <= certified.bound.numpy() + 1e-13).all()
    assert (certified.bound <= tolerance).all()
    assert (certified.iterations > 0).all()


@given(
    PHYSICS,
    seeds,
    st.sampled_from([1, 30, 1e4]),
    SIZES,
    st.sampled_from([(2, True), (3, False), (3, True)]),
)
@settings(max_examples=20)
def test_in_volumes_and_by_cell(physics, seed, contrast, size, layout):
    layout = dict(zip(("dim", "by_cell"), layout, strict=True))
    certified, errors = trial(physics, seed, contrast, size, **layout)
    assert (errors <= certified.bound.numpy()).all()
    if isinstance(physics, Poisson):
        assert (certified.bound.numpy() <= 3 * errors).all()
    certified, errors = trial(physics, seed, contrast, size, 1e-7, **layout)
    assert (errors <= certified.bound.numpy() + 1e-12).all()
    assert (certified.bound <= 1e-7).all()


def test_a_prediction_within_the_tolerance_is_left_alone():
    certified, errors = trial(Poisson(), 2, 4, 1e-3, tolerance=0.1)
    assert not certified.iterations.any()
    assert errors == pytest.approx(1e-3, rel=0.5)


def test_a_constant_solution_has_a_bound_of_zero_or_infinity():
    problem = build_problem(Poisson(), {"boundary": np.full((2, 5, 5), 298.0)})
    u = problem.boundary.clone()
    u[1, 0, 2, 2] += 1
    exact, wrong = Certifier(Poisson())(problem, u).bound
    assert exact == 0
    assert wrong > 1e6
