"""The paddings against the paper's figures, and the lift of the boundary values."""

import numpy as np
import torch
from helpers import mesh

from dcrm._grid.boundary import edge_types, pad
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.grid import sides
from dcrm._grid.intake.arrays import build_problem
from dcrm.physics import Poisson

# Node (i, j) holds the number ij, as in the figures.
U = torch.tensor([[10.0 * i + j for j in range(7)] for i in range(7)], dtype=torch.float64)


def padded(**fields):
    return pad(U[None, None], build_problem(Poisson(), {"source": np.zeros((7, 7))} | fields))[0, 0]


def test_dirichlet_padding_is_a_ring_of_the_boundary_value():
    expected = torch.full((9, 9), 5.0, dtype=torch.float64)
    expected[1:-1, 1:-1] = U
    assert torch.equal(padded(boundary=5), expected)


def test_neumann_padding_mirrors_and_averages_the_corners():
    ring = padded(boundary_type=edge_types((7, 7), dict.fromkeys(sides(2), "neumann")))
    assert ring[0, 1:-1].tolist() == [10, 11, 12, 13, 14, 15, 16]
    assert ring[-1, 1:-1].tolist() == [50, 51, 52, 53, 54, 55, 56]
    assert ring[1:-1, 0].tolist() == [1, 11, 21, 31, 41, 51, 61]
    assert ring[1:-1, -1].tolist() == [5, 15, 25, 35, 45, 55, 65]
    assert ring[::8, ::8].tolist() == [[(10 + 1) / 2, (16 + 5) / 2], [(50 + 61) / 2, (56 + 65) / 2]]


def test_a_ghost_node_adds_twice_the_spacing_times_the_flux():
    types = edge_types((7, 7), {"left": "dirichlet", "right": "neumann"})
    ring = padded(boundary_type=types, boundary=3.0, size=(1.2, 1))
    torch.testing.assert_close(ring[-1, 1:-1], U[-2] + 2 * 0.2 * 3)


def test_periodic_padding_takes_the_far_side():
    ring = padded(periodic=(True, True))
    assert ring[0, 1:].tolist() == [60, 61, 62, 63, 64, 65, 66, 60]
    assert ring[1:-1, -1].tolist() == [0, 10, 20, 30, 40, 50, 60]
    np.testing.assert_array_equal(ring, np.pad(U, 1, "wrap"))


def test_the_lift_reproduces_a_sum_of_functions_of_x_and_y():
    x, y = mesh((9, 12))
    u = np.sin(3 * x) + y**3 + x * y
    guess = discretise(Poisson(), build_problem(Poisson(), {"boundary": u})).first_guess()
    np.testing.assert_allclose(guess[0, 0], u, atol=1e-14)
