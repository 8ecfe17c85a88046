"""A part's results: `at`, `volume`, and the stress on its surface and at its nodes."""

import pickle

import numpy as np
import pytest
import torch

import dcrm
from dcrm.conditions import Fixed, Load
from dcrm.physics import Elasticity, Heat, Poisson

pytestmark = pytest.mark.filterwarnings("ignore:The surface's highest", "ignore:.*free to shift")
ROLLERS = [Fixed("left", components="x"), Fixed("bottom", components="y")]


def tube(cells, shift=(0.3, 0.6), **given):
    """Radii 1 and 2 under a unit pressure, and the centre. Its hoop stress is (1 + 4 / r²) / 3."""
    centre = 2 + (1 + np.array(shift)) / cells
    r = np.hypot(*(np.indices((4 * cells + 5,) * 2) / cells - centre[:, None, None]))
    bore = Load({"centre": tuple(centre), "radius": (0, 1.5)}, pressure=1)
    fields = {"distance": np.maximum(1 - r, r - 2), "spacing": 1 / cells, "conditions": [bore]}
    return dcrm.solve(**{"physics": "elasticity"} | fields | given), centre


def test_at_follows_lames_tube_up_to_its_true_surface_and_no_further():
    result, centre = tube(16)
    angles = np.linspace(0, 6, 50)
    rays = np.stack([np.cos(angles), np.sin(angles)], 1)
    for radius in (1, 1.02, 1.05, 1.4, 2):
        radial, hoop = (1 - 4 / radius**2) / 3, (1 + 4 / radius**2) / 3
        found = result.at(centre + radius * rays)
        assert found.stress.shape == (50, 3)
        expected = (radial**2 - radial * hoop + hoop**2) ** 0.5
        np.testing.assert_allclose(found.von_mises, expected, rtol=0.03)
    for radius in (0, 0.99, 2.01, 50):
        assert np.isnan(result.at(centre + radius * rays).solution).all()
    on_surface = pickle.loads(pickle.dumps(result)).at(result.surface_points)
    np.testing.assert_allclose(on_surface.stress, result.surface_stress, atol=1e-9)
    assert result.volume == pytest.approx(3 * np.pi, rel=2e-3)


def test_at_answers_on_a_balls_surface():
    r = np.linalg.norm(np.indices((13,) * 3) - 6.2, axis=0)
    held = [Fixed(lambda x, y, z: x < 99)]
    ball = dcrm.solve(distance=r - 4.7, spacing=1, dim=3, source=1.0, conditions=held)
    rays = np.random.default_rng(0).normal(size=(200, 3))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    np.testing.assert_allclose(ball.at(6.2 + 4.7 * rays).flux, 4.7 / 3 * rays, atol=0.25)
    np.testing.assert_allclose(ball.at(ball.surface_points).flux, ball.surface_flux, atol=1e-7)
    assert np.isnan(ball.at(6.2 + 5 * rays).flux).all()


def test_at_keeps_the_axes_of_samples_steps_and_points_and_wraps_round():
    start = np.random.default_rng(1).normal(size=(2, 8, 9))
    result = dcrm.solve(
        physics=Heat(time_step=0.01), previous=start, periodic=(True, False), steps=3
    )
    found = result.at([[(3 / 8, 0.25), (-5 / 8, 0.25), (15 / 16, 0.5), (0.5, 1.1)]])
    assert (found.solution.shape, found.flux.shape) == ((2, 1, 4), (2, 3, 1, 4, 2))
    for k in (0, 1):
        np.testing.assert_allclose(found.flux[:, :, 0, k], result.flux[..., 3, 2])
    seam = result.trajectory[:, :, [0, -1], 4].mean(2)
    np.testing.assert_allclose(found.trajectory[:, :, 0, 2], seam)
    assert np.isnan(found.solution[:, 0, 3]).all()
    assert result.at(np.zeros((0, 2))).solution.shape == (2, 0)
    with pytest.raises(dcrm.InputError, match="last axis of 2"):
        result.at([1, 2, 3])


def test_at_and_volume_are_differentiable():
    x, y = torch.from_numpy(np.mgrid[0:2:21j, 0:1:11j])

    def values(given):
        ends = [Fixed("left"), Load("right", total=given[0])]
        distance = given[1] - torch.hypot(x - 1.02, y - 0.47)
        result = dcrm.Solver()(distance=distance, size=(2, 1), conditions=ends)
        found = result.at(given[2:])
        return torch.stack([found.solution, found.flux[0], result.volume])

    given = torch.tensor([2, 0.233, 1.04, 0.74], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(values, given, atol=1e-3, rtol=1e-2, fast_mode=True)


def test_a_laws_own_outputs_keep_the_names_volume_and_at():
    class Own(Poisson):
        @dcrm.output
        def volume(self, u, grad, fields):
            return 2 * u[0]

        @dcrm.output
        def at(self, u, grad, fields):
            return 3 * u[0]

    result = dcrm.solve(physics=Own(), source=np.ones((5, 5)), conditions=[Fixed("left")])
    np.testing.assert_allclose([3 * result.volume, 2 * result.at], [6 * result.solution] * 2)


def test_a_tilted_crystal_in_plane_strain_has_the_von_mises_stress_of_all_six_components():
    factor = np.random.default_rng(3).normal(size=(6, 6))
    matrix, strain = factor @ factor.T + np.eye(6), np.array([0.01, -0.003, 0.02])
    given = {"physics": Elasticity(plane="strain"), "periodic": True, "strain": strain}
    result = dcrm.effective(np.zeros((4, 4), int), materials={0: matrix}, **given)
    normal, shear = np.split(matrix[:, [0, 1, 5]] @ strain, 2)
    expected = np.sqrt(((normal - np.roll(normal, 1)) ** 2).sum() / 2 + 3 * (shear**2).sum())
    np.testing.assert_allclose(result.von_mises, expected, 1e-5)
