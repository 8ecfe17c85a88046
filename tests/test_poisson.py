"""The reference solver against closed forms and scikit-fem."""

import itertools

import numpy as np
import pytest
import skfem
import torch
from helpers import distance, mesh, random_fields, seeds
from hypothesis import given, settings
from skfem.helpers import dot, grad

import dcrm
from dcrm._grid.boundary import edge_types
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.intake.arrays import build_problem
from dcrm._solvers import preconditioner
from dcrm._solvers.driver import Driver
from dcrm.cases import Parametric
from dcrm.physics import Poisson

SIZE = (1.5, 0.8)
ENDS = [*itertools.product(["dirichlet", "neumann"], repeat=2), ("periodic", "periodic")]


def closed_form_error(cells, ends_x, ends_y):
    periodic = ends_x[0] == "periodic", ends_y[0] == "periodic"
    shape = cells + 1 - periodic[0], 2 * cells + 1 - periodic[1]
    x, y = mesh(shape, SIZE, periodic)
    kx, ky = 2 * np.pi / SIZE[0], 2 * np.pi / SIZE[1]
    u = np.sin(kx * x + 0.4) * np.cos(ky * y + 1)
    ux, uy = (
        kx * np.cos(kx * x + 0.4) * np.cos(ky * y + 1),
        -ky * np.sin(kx * x + 0.4) * np.sin(ky * y + 1),
    )
    types = edge_types(
        shape, dict(zip(["left", "right", "bottom", "top"], ends_x + ends_y, strict=True))
    )

    # At a corner the flux is the mean of both sides', weighted by the length of their grid edges.
    flux, length = np.zeros((2, *shape))
    hx, hy = x[1, 0], y[0, 1]
    for end, sign in ((0, -1), (-1, 1)):
        if not periodic[0]:
            flux[end] += sign * ux[end] * hy
            length[end] += hy
        if not periodic[1]:
            flux[:, end] += sign * uy[:, end] * hx
            length[:, end] += hx
    boundary = np.where(types == 1, u, flux / np.where(length, length, 1))
    result = dcrm.solve(
        source=(kx**2 + ky**2) * u,
        boundary=boundary,
        boundary_type=types,
        size=SIZE,
        periodic=periodic,
    )
    return np.abs(result.solution - u).max()


@pytest.mark.parametrize("ends_y", ENDS, ids="-".join)
@pytest.mark.parametrize("ends_x", ENDS, ids="-".join)
def test_second_order_for_every_pair_of_boundaries(ends_x, ends_y):
    coarse, fine = (closed_form_error(cells, ends_x, ends_y) for cells in (24, 48))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)


def test_second_order_against_scikit_fem_for_a_smooth_coefficient():
    def a(x, y):
        return 2 + np.sin(3 * x) * np.cos(2 * y)

    def f(x, y):
        return np.exp(x) * (1 + y)

    def error(n):
        x, y = mesh((n, n), SIZE)
        basis = skfem.Basis(skfem.MeshQuad.init_tensor(x[:, 0], y[0]), skfem.ElementQuad2())
        matrix = skfem.BilinearForm(lambda u, v, w: a(*w.x) * dot(grad(u), grad(v))).assemble(basis)
        load = skfem.LinearForm(lambda v, w: f(*w.x) * v).assemble(basis)
        fem = skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs()))[: n * n]
        return distance(
            dcrm.solve(source=f(x, y), coefficient=a(x, y), size=SIZE).solution.ravel(), fem
        )

    assert np.log2(error(17) / error(33)) == pytest.approx(2, abs=0.1)


@given(seeds)
@settings(max_examples=60)
def test_the_solution_minimises_the_energy_and_zeroes_the_residual(seed):
    fields = random_fields(seed)
    if seed % 2:
        fields["coefficient"] = 2.5  # takes the padded filter and, where it applies, the transform
    problem = build_problem(Poisson(), fields)
    system, u = discretise(Poisson(), problem), Driver(Poisson()).labels(problem)
    assert system.residual(u).abs().max() < 1e-9 * system.residual(system.first_guess()).abs().max()
    nudge = 1e-3 * torch.from_numpy(np.random.default_rng(seed).normal(size=u.shape))
    for sign in (1, -1):
        assert (system.energy(system.constrain(u + sign * nudge)) > system.energy(u)).all()


def test_case_1_spans_the_published_range():
    point = {"alpha": (20, 20), "beta": (np.pi / 4,) * 2, "gamma": (np.pi / 4,) * 2}
    (problem,) = Parametric(values="fixed", **point)._splits(0)["test"]
    u = Driver(Poisson()).labels(problem)
    assert (float(u.min()), float(u.max())) == pytest.approx((-2.665, 3.731), abs=2e-3)


def test_a_shared_operator_is_factorised_once(monkeypatch):
    factorise, calls = preconditioner.banded, []
    monkeypatch.setattr(
        preconditioner, "banded", lambda weights: calls.append(1) or factorise(weights)
    )
    rng = np.random.default_rng(0)
    coefficient = np.tile(rng.uniform(1, 2, (64, 64)), (150, 1, 1))
    dcrm.solve(source=rng.normal(size=(150, 64, 64)), coefficient=coefficient)  # three batches
    assert len(calls) == 1


def test_a_corner_flux_does_not_leak_onto_a_free_side():
    x, _ = mesh((9, 7))
    types = edge_types((9, 7), {"left": "dirichlet", "right": "neumann"})
    result = dcrm.solve(boundary=3.0 * (types == 2), boundary_type=types, coefficient=2)
    np.testing.assert_allclose(result.solution, 1.5 * x, atol=1e-12)


def test_with_no_dirichlet_node_the_source_must_balance():
    with pytest.raises(dcrm.InputError, match="admits no solution"):
        dcrm.solve(source=np.ones((8, 8)), periodic=(True, True))
