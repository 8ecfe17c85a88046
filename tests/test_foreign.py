"""Other people's data sets, each rebuilt by the method of its own generator."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import cli, distance, mesh, save_h5, save_mat73, told, unsolved
from scipy import interpolate, io, sparse
from scipy.sparse.linalg import spsolve

import dcrm
from dcrm._files.dataset import Dataset
from dcrm._files.options import Reading

pytestmark = pytest.mark.usefixtures("in_a_folder_with_spaces")


def five_point(across_x, across_y, h):
    """-div(a grad u) on the inner nodes, from a on the links that touch them."""
    n = across_x.shape[1]
    difference, same = sparse.eye(n + 1, n) - sparse.eye(n + 1, n, -1), sparse.eye(n)
    slopes = sparse.kron(difference, same), sparse.kron(same, difference)
    terms = zip(slopes, (across_x, across_y), strict=True)
    return sum(d.T @ sparse.diags(a.ravel()) @ d for d, a in terms).tocsc() / h**2


def darcy_on_nodes(a):
    n, u = len(a), np.zeros(a.shape)
    matrix = five_point(
        (a[1:] + a[:-1])[:, 1:-1] / 2, (a[:, 1:] + a[:, :-1])[1:-1] / 2, 1 / (n - 1)
    )
    u[1:-1, 1:-1] = spsolve(matrix, np.ones((n - 2) ** 2)).reshape(n - 2, n - 2)
    return u


def two_phases(points):
    x, y = np.meshgrid(points, points, indexing="ij")
    return np.sin(5 * x + 1) + np.cos(4 * y + 3 * x) > 0.3


def test_the_papers_data_set(capsys):
    Path("set").mkdir()
    x, y = mesh((33, 33))
    labels = [k * np.exp(x) * np.sin(3 * y) for k in (1, 2, 10)]
    for k, u in zip((1, 2, 10), labels, strict=True):
        io.savemat(f"set/BCMultiPoissonCalc_{k}.mat", {"gf": 8 * u, "u": u})
    solution, said = told(capsys, "set")
    assert distance(solution, labels) < 1e-3
    assert "and 2 more like it: 3 samples" in said
    assert "Warning" not in said


@pytest.mark.parametrize("save", [io.savemat, save_mat73])
def test_fno_darcy_has_its_labels_at_cell_centres(save, capsys):
    """Its generator takes splines from the centres to the nodes, solves, and takes them back."""
    centres, nodes = (np.arange(121) + 0.5) / 121, np.linspace(0, 1, 121)

    def moved(values, here, there):
        for axis in (0, 1):
            values = interpolate.CubicSpline(here, values, axis)(there)
        return values

    a = np.where(two_phases(centres), 12.0, 3.0)
    u = darcy_on_nodes(moved(a, centres, nodes))
    save("darcy.mat", {"coeff": [a, a], "sol": [moved(u, nodes, centres)] * 2, "Kcoeff": [a, a]})
    solution, said = told(capsys, "darcy.mat")
    ((_, problem),) = Dataset([Path("darcy.mat")], dcrm.physics.Poisson(), Reading())
    assert distance(problem.labels[0, 0], u) < 5e-4
    assert distance(solution[0], u) < 5e-4 < 0.015 < distance(moved(u, nodes, centres), u)
    assert "cell centres" in said
    assert "'Kcoeff'" in said


def test_pdebench_darcy_has_a_transient_for_labels(capsys):
    """Its generator steps from a random start to t = 2, with zero in the ghost cells."""
    centres = (np.arange(32) + 0.5) / 32
    nu = np.where(two_phases(centres), 1.0, 0.1)
    a = np.pad(nu, 1, "edge")
    matrix = five_point((a[1:] + a[:-1])[:, 1:-1] / 2, (a[:, 1:] + a[:, :-1])[1:-1] / 2, 1 / 32)
    u = np.random.default_rng(0).uniform(size=32 * 32)
    for _ in range(10_000):
        u += 2e-4 * (10 - matrix @ u)
    arrays = {"nu": [nu, nu], "tensor": np.tile(u.reshape(32, 32), (2, 1, 1, 1))}
    arrays |= {"x-coordinate": centres, "y-coordinate": centres}
    save_h5("2D_DarcyFlow_beta10.0_Train.hdf5", arrays)
    solution, said = told(capsys, "2D_DarcyFlow_beta10.0_Train.hdf5")
    steady = dcrm.solve(coefficient=nu, cells=["coefficient"], source=10).solution
    np.testing.assert_allclose(solution[1], steady)
    assert "transient" in said
    assert "Check the source's sign" not in said
    assert (
        "Warning" not in told(capsys, "2D_DarcyFlow_beta10.0_Train.hdf5", "--ignore", "tensor")[1]
    )
    save_h5("renamed.h5", arrays)
    assert "source=BETA" in unsolved("renamed.h5")


def test_neuraloperator():
    phases = two_phases(np.linspace(0, 1, 33))
    u = darcy_on_nodes(np.where(phases, 12.0, 3.0))
    torch.save({"x": torch.tensor(phases[None]), "y": torch.tensor(u[None])}, "darcy.pt")
    assert "--phases" in unsolved("darcy.pt")
    cli("solve", "darcy.pt", "--phases", 3, 12, "-o", "out.npz")
    np.testing.assert_allclose(np.load("out.npz")["solution"][0], u, atol=1e-14)
