"""The error bound against the true error."""

import warnings
from unittest import mock

import numpy as np
import pytest
import torch
from helpers import certified, random_fields, seeds
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.sparse.linalg import spsolve

import dcrm
from dcrm._grid.boundary import edge_types
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.intake.arrays import build_problem, take_in
from dcrm._multigrid import deflation
from dcrm._solvers import preconditioner
from dcrm._solvers.driver import Driver
from dcrm.cases import Cantilever
from dcrm.physics import Elasticity, Poisson

pytestmark = pytest.mark.filterwarnings("ignore:A result failed")  # they are spoilt on purpose
PHYSICS = st.sampled_from([Poisson(), Poisson(), Elasticity(), Elasticity(plane="strain")])
SIZES = st.sampled_from([1e-5, 1e-2, 0.3, 1, 100, 1e5])


def trial(physics, seed, contrast, size, tolerance=None, **layout):
    """A certified prediction that is off by noise, by a smooth field or by a factor; its error."""
    problem = build_problem(physics, random_fields(seed, physics, contrast, **layout))
    system, truth = discretise(physics, problem), Driver(physics).labels(problem)
    noise = torch.from_numpy(np.random.default_rng(seed).normal(size=truth.shape))
    fault = [noise, noise.cumsum(2).cumsum(3) / 10, -truth][seed % 3]
    result = certified(system, system.constrain(truth + size * fault), tolerance)

    everything = torch.ones_like(problem.unknown[0])
    errors = []
    for k in range(len(problem)):
        matrix = discretise(physics, problem[k : k + 1]).operator.matrix(everything)
        error, whole = (result["solution"] - truth)[k].numpy().ravel(), truth[k].numpy().ravel()
        errors.append(np.sqrt(error @ matrix @ error / (whole @ matrix @ whole)))
    return result, np.array(errors)


@given(PHYSICS, seeds, st.sampled_from([1, 30, 1e4]), SIZES)
@settings(max_examples=40)
def test_never_below_the_true_error(physics, seed, contrast, size):
    certified, errors = trial(physics, seed, contrast, size)
    assert (certified["error_bound"].numpy() >= errors).all()


@given(PHYSICS, seeds, st.sampled_from([1, 2, 4]), SIZES)
@settings(max_examples=40)
def test_within_three_times_the_error_up_to_contrast_four(physics, seed, contrast, size):
    certified, errors = trial(physics, seed, contrast, size)
    assert (errors <= certified["error_bound"].numpy()).all()
    assert (certified["error_bound"].numpy() <= 3 * errors).all()


@given(PHYSICS, seeds, st.sampled_from([1e-2, 1e-8]))
@settings(max_examples=25)
def test_refinement_reaches_the_tolerance(physics, seed, tolerance):
    certified, errors = trial(physics, seed, 20, 1, tolerance)
    assert (errors <= certified["error_bound"].numpy() + 1e-13).all()
    assert (certified["error_bound"] <= tolerance).all()
    assert (certified["iterations"] > 0).all()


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
    assert (errors <= certified["error_bound"].numpy()).all()
    if isinstance(physics, Poisson):
        assert (certified["error_bound"].numpy() <= 3 * errors).all()
    certified, errors = trial(physics, seed, contrast, size, 1e-7, **layout)
    assert (errors <= certified["error_bound"].numpy() + 1e-12).all()
    assert (certified["error_bound"] <= 1e-7).all()


@given(
    seeds,
    st.sampled_from([2, 3]),
    st.sampled_from([4, 1e4, 1e7]),
    st.sampled_from([None, 1e-2, 1e-5]),
)
@settings(max_examples=40)
def test_conduction_in_a_porous_body_is_bounded_within_three_times(seed, dim, contrast, tolerance):
    """With the shipped networks, and with no factorisation to fall back on."""
    rng = np.random.default_rng(seed)
    a = rng.choice([0, 1, 1, contrast, contrast], (20, 17) if dim == 2 else (7, 6, 8))
    a[0] = 1
    nodes = tuple(n + 1 for n in a.shape)
    types = edge_types(nodes, {"left": "dirichlet", "top": "dirichlet"})
    fields = {"coefficient": a, "cells": ["coefficient"], "boundary_type": types, "dim": dim}
    fields["boundary"] = rng.normal(size=nodes) * types
    problem, _ = take_in(Poisson(), fields)
    system, unknown = discretise(Poisson(), problem), problem.unknown[0]
    truth = system.first_guess()
    for _ in range(2):
        load = system.gradient(truth)[0, unknown].numpy()
        truth[0, unknown] -= torch.from_numpy(spsolve(system.operator.matrix(unknown), load))
    model = dcrm.load("builtin:poisson" if dim == 2 else "builtin:poisson3d")
    with (
        mock.patch.object(preconditioner, "_LARGEST_CUT", 0),
        warnings.catch_warnings(action="ignore"),
    ):
        result = model.predict(**fields, tolerance=tolerance)
    error = float(
        (
            system.norm_squared(truth - torch.from_numpy(result.solution))
            / system.norm_squared(truth)
        ).sqrt()
    )
    assert error <= result.error_bound <= (tolerance or np.inf)
    assert result.error_bound <= 3 * error or contrast > 1e4


@pytest.mark.parametrize("tolerance", [None, 1e-4])
def test_an_estimate_is_close_and_has_its_own_name(tolerance):
    fields = Cantilever(resolution=33, domain="holes").sample(6, np.random.default_rng(0))
    model, system = (
        dcrm.load("builtin:elasticity"),
        discretise(Elasticity(), build_problem(Elasticity(), fields)),
    )
    result = model.predict(**fields, bound="estimate", tolerance=tolerance)
    truth = torch.from_numpy(dcrm.solve(physics="elasticity", **fields).solution)
    errors = (
        system.norm_squared(truth - torch.from_numpy(result.solution)) / system.norm_squared(truth)
    ).sqrt()
    np.testing.assert_allclose(result.error_estimate, errors, rtol=0.3)
    assert (result.error_estimate <= (tolerance or 1)).all()
    assert "error_bound" not in result
    assert not {"error_bound", "error_estimate"} & model.predict(**fields, bound="none").keys()
    with pytest.raises(dcrm.InputError, match="needs a bound or an estimate"):
        model.predict(**fields, bound="none", tolerance=0.1)


def test_islands_take_fewer_steps_and_a_slow_cycle_gives_way_to_a_factorisation(monkeypatch):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(96, 96)), 1.5)
    fields = {"coefficient": np.where(noise > 0.03, 1e6, 1), "cells": ["coefficient"], "source": 1}
    factorised, calls = preconditioner._factorised, []
    monkeypatch.setattr(
        preconditioner, "_factorised", lambda operator: calls.append(1) or factorised(operator)
    )

    def refined():
        result = dcrm.load("builtin:poisson").predict(**fields, tolerance=1e-5)
        assert result.error_bound <= 1e-5
        return result.iterations

    assert refined() < 5  # so narrow a plane of such contrast is factorised from the start
    monkeypatch.setattr(preconditioner, "_NARROW", 0)
    steps = refined()
    assert not calls
    monkeypatch.setattr(deflation, "_CONTRAST", np.inf)
    refined()
    assert calls
    monkeypatch.setattr(preconditioner, "_LARGEST_CUT", 0)
    assert refined() > 2 * steps


def test_a_prediction_within_the_tolerance_is_left_alone():
    certified, errors = trial(Poisson(), 2, 4, 1e-3, tolerance=0.1)
    assert not certified["iterations"].any()
    assert errors == pytest.approx(1e-3, rel=0.5)


def test_a_constant_solution_has_a_bound_of_zero_or_infinity():
    problem = build_problem(Poisson(), {"boundary": np.full((2, 5, 5), 298.0)})
    u = problem.boundary.clone()
    u[1, 0, 2, 2] += 1
    exact, wrong = certified(discretise(Poisson(), problem), u)["error_bound"]
    assert exact == 0
    assert wrong > 1e6
