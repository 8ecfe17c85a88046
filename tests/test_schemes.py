"""The exact minimiser of each scheme's energy, found with no network."""

import numpy as np
import pytest
import torch
from helpers import distance, mesh
from scipy import sparse
from scipy.sparse.linalg import spsolve

import dcrm
from dcrm._grid.boundary import edge_types
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.intake.arrays import build_problem
from dcrm._solvers.driver import Driver
from dcrm.cases import Parametric
from dcrm.methods import Energy
from dcrm.physics import Poisson


def minimiser(method, problem):
    """Every scheme couples nodes at most two apart, so 25 probes give its matrix."""
    system, unknown = discretise(Poisson(), problem), problem.unknown[0, 0].numpy()

    def gradient(u):
        u = u.clone().requires_grad_()
        return torch.autograd.grad(method._energy(system, u).sum(), u)[0][0, 0].numpy()

    start = problem.prescribed
    at_start = gradient(start)
    i, j = np.indices(unknown.shape)
    index = np.arange(unknown.size).reshape(unknown.shape)
    matrix = sparse.csr_array((unknown.size, unknown.size))
    for p, q in np.ndindex(5, 5):
        response = gradient(start + torch.from_numpy((i % 5 == p) & (j % 5 == q))) - at_start
        near = (i + (p - i + 2) % 5 - 2) * unknown.shape[1] + j + (q - j + 2) % 5 - 2
        used = response != 0
        matrix += sparse.csr_array((response[used], (index[used], near[used])), shape=matrix.shape)
    u = start[0, 0].numpy().copy()
    u[unknown] -= spsolve(matrix[index[unknown]][:, index[unknown]].tocsc(), at_start[unknown])
    return u


@pytest.mark.parametrize(
    ("method", "nodes", "expected", "slack"),
    [
        (Energy(), 65, 0, 1e-10),
        (Energy(), 128, 0, 1e-10),
        (Energy(scheme="paper"), 65, 0.45, 0.01),
        (Energy(scheme="paper"), 128, 0.44, 0.01),
        (Energy(scheme="paper", quadrature="trapezoid"), 65, 0.0028, 1e-4),
        (Energy(scheme="paper", quadrature="trapezoid"), 128, 0.0007, 1e-4),
    ],
)
def test_distance_from_the_five_point_solution_on_case_1(method, nodes, expected, slack):
    point = {"alpha": (20, 20), "beta": (np.pi / 4,) * 2, "gamma": (np.pi / 4,) * 2}
    (problem,) = Parametric(resolution=nodes, values="fixed", **point)._splits(0)["test"]
    truth = Driver(Poisson()).labels(problem)[0, 0]
    assert distance(minimiser(method, problem), truth) == pytest.approx(expected, abs=slack)


def simpson_error(nodes, flux=False):
    x, y = mesh((nodes, nodes))
    u = np.exp(x) * np.sin(3 * y)
    sides = {"left": "dirichlet", "bottom": "dirichlet", "top": "dirichlet"}
    types = edge_types(u.shape, sides | {"right": "neumann" if flux else "dirichlet"})
    problem = build_problem(Poisson(), {"source": 8 * u, "boundary": u, "boundary_type": types})
    return distance(minimiser(Energy(scheme="simpson"), problem), u)


def test_simpson_has_the_documented_errors():
    errors = [simpson_error(nodes) for nodes in (17, 33, 65)]
    assert errors == pytest.approx([2.4e-5, 1.5e-6, 9.9e-8], rel=0.05)


def test_simpson_is_of_fourth_order_with_a_flux():
    assert np.log2(simpson_error(33, True) / simpson_error(65, True)) == pytest.approx(4, abs=0.25)


def test_only_the_printed_energy_warns():
    problems = [build_problem(Poisson(), {"source": np.ones((9, 9))})]
    with pytest.warns(dcrm.AccuracyWarning, match="floor") as caught:
        Energy(scheme="paper")._check(problems)
        Energy(scheme="paper", quadrature="trapezoid")._check(problems)
        Energy(scheme="simpson")._check(problems)
    assert len(caught) == 1
