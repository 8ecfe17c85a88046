"""Rollouts and load paths of parts, and of laws that name a load themselves."""

import numpy as np
import pytest

import dcrm
from dcrm.conditions import Film, Fixed, Load
from dcrm.physics import Heat

X, Y = np.mgrid[0:1:13j, 0:1:9j]


def test_each_time_step_has_its_resultants_and_they_heat_the_part():
    acting = [Film("left", 3.0, 1.0), Load("top", total=0.5)]
    result = dcrm.solve(physics=Heat(time_step=0.1), previous=0 * X, conditions=acting, steps=5)
    heat = np.trapezoid(np.trapezoid(result.trajectory, Y[0]), X[:, 0])
    assert result.resultants.shape == (5, 2)
    np.testing.assert_allclose(0.1 * result.resultants.sum(1).cumsum(), heat)


def test_material_that_is_added_starts_from_its_previous_value():
    def mask(time):
        return X[1:, 1:] < 0.55 + (time > 1.5)

    previous = np.where(X < 0.55, 300.0, 500.0)
    given = {"previous": previous, "mask": mask, "boundary_type": 0, "coefficient": 1e-9}
    result = dcrm.solve(physics=Heat(time_step=1), steps=2, **given)
    assert not result.trajectory[0, -1].any()
    np.testing.assert_allclose(result.solution, previous, rtol=1e-5)


def test_a_load_path_scales_a_laws_own_thermal_strain():
    class Bar(dcrm.Physics):
        inputs = {"thermal_strain": dcrm.Field(default=0.0)}  # noqa: RUF012

        def density(self, u, grad, fields):
            return (grad[0, 0] - fields["thermal_strain"][0]) ** 2 + grad[0, 1] ** 2

    given = {"thermal_strain": 0.02 + 0 * X, "conditions": [Fixed("left")]}
    result = dcrm.solve(physics=Bar(), load_path=[0.25, -1], **given)
    assert result.trajectory[:, -1, 0] == pytest.approx([0.005, -0.02])
