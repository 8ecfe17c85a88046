"""Loads and fields whose squares leave the range of float64."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
import pytest
import torch
from helpers import distance

import dcrm
from dcrm.physics import AllenCahn, Heat

pytestmark = pytest.mark.filterwarnings("error::dcrm.AccuracyWarning")
PLATE = np.full((9, 9), 100.0)


def least_eigenvalue(shape):
    """Return that of the discrete Laplacian on a unit square or cube with fixed faces."""
    return sum((2 * (n - 1) * np.sin(np.pi / 2 / (n - 1))) ** 2 for n in shape)


def assert_decays(trajectory, rate, share=1e-6, least=2.0**-1022):
    """Assert that late steps shrink the field by `rate` until it underflows, and then give zero."""
    peaks = np.abs(np.asarray(trajectory, float)).reshape(len(trajectory), -1).max(1)
    count = np.count_nonzero(peaks)
    assert count < len(peaks)
    assert least <= peaks[count - 1] < 1.01 * least / rate
    np.testing.assert_allclose(peaks[16:count] / peaks[15 : count - 1], rate, share)


@pytest.mark.parametrize(
    ("shape", "steps", "options"),
    [
        ((33, 33), 3000, {}),
        ((9, 9), 250, {"tolerance": 1e-7}),
        ((9, 9), 250, {"lower": 0.0, "upper": 200.0}),
        ((5, 6, 7), 250, {"dim": 3}),
    ],
)
def test_a_body_cools_at_its_rate_until_it_underflows(shape, steps, options):
    result = dcrm.solve(physics="heat", previous=np.full(shape, 100.0), steps=steps, **options)
    assert result.converged
    assert not result.stalled
    assert_decays(result.trajectory, 1 / (1 + least_eigenvalue(shape)))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_surrogate_cools_a_plate_until_its_type_underflows(dtype):
    model = dcrm.load("builtin:poisson", physics=Heat())
    result = model(previous=torch.tensor(PLATE, dtype=dtype), steps=250, tolerance=1e-4)
    assert result.converged
    rate = 1 / (1 + least_eigenvalue(PLATE.shape))
    assert_decays(result.trajectory, rate, 1e-3, torch.finfo(dtype).tiny)


def test_convection_through_a_varying_material_keeps_its_rate():
    fields = {
        "boundary_type": np.pad(np.zeros((7, 7)), 1, constant_values=3),
        "film_coefficient": 50.0,
        "coefficient": np.random.default_rng(0).uniform(1, 9, (9, 9)),
    }
    trajectory = dcrm.solve(physics="heat", previous=PLATE, steps=200, **fields).trajectory
    assert_decays(trajectory, trajectory[20].max() / trajectory[19].max())


class Reaction(dcrm.Physics):
    inputs: ClassVar = {"previous": dcrm.Field()}
    quadrature, state = "corners", "previous"

    def density(self, u, grad, fields):
        return ((grad**2).sum((0, 1)) + (u[0] - fields["previous"][0]) ** 2) / 2 + u[0] ** 4


@pytest.mark.parametrize(
    ("physics", "rate"),
    [
        (AllenCahn(epsilon=2.0, tau=0.5), 1 / (0.5 + 2 * least_eigenvalue(PLATE.shape))),
        (Reaction(), 1 / (1 + least_eigenvalue(PLATE.shape))),
    ],
)
def test_a_nonlinear_law_decays_as_its_linearisation(physics, rate):
    result = dcrm.solve(physics=physics, previous=PLATE / 200, steps=250)
    assert_decays(result.trajectory, rate)


@pytest.mark.parametrize("tolerance", [None, 1e-8])
@pytest.mark.parametrize("load", ["source", "boundary", "point_load"])
@pytest.mark.parametrize(("physics", "shape"), [("poisson", (9, 8)), ("elasticity", (2, 9, 8))])
def test_each_sample_of_a_batch_is_proportional_to_its_own_load(physics, shape, load, tolerance):
    scales = np.array([1, 1e-170, 1e140, 1e-300])
    loads = np.multiply.outer(scales, np.random.default_rng(0).normal(size=shape))
    result = dcrm.solve(physics=physics, tolerance=tolerance, **{load: loads})
    for name in result.keys() & {"solution", "reaction", "flux", "stress", "von_mises"}:
        for values, scale in zip(result[name], scales, strict=True):
            assert distance(values / scale, result[name][0]) < 1e-7
    assert result.energy == pytest.approx(scales**2 * result.energy[0])


def test_a_load_path_of_tiny_loads_passes_through_zero():
    solve = partial(dcrm.solve, load_path=[1, 2, 0, 1], tolerance=1e-6)
    tiny, plain = (solve(source=PLATE * scale) for scale in (1e-170, 1))
    assert tiny.converged
    assert distance(tiny.trajectory / 1e-170, plain.trajectory) < 1e-5


def test_a_gradient_decays_as_the_field_does():
    previous = torch.tensor(PLATE, requires_grad=True)
    last = dcrm.Solver(Heat())(previous=previous, steps=150).solution.sum()
    last.backward()
    assert 0 < last < 1e-180
    assert ((previous.grad * previous).sum() / last).item() == pytest.approx(1)


def test_what_cannot_be_scaled_into_range_is_refused():
    @dataclass
    class Weight(dcrm.Physics):
        weight: float = 1e-170

        def density(self, u, grad, fields):
            return (grad**2).sum((0, 1)) / 2 - self.weight * u[0]

    with pytest.raises(dcrm.InputError, match=r"underflow.*units"):
        dcrm.solve(physics=Weight(), boundary=0 * PLATE)
    with pytest.raises(dcrm.InputError, match=r"not finite.*units"):
        dcrm.solve(source=1e200 * PLATE)
