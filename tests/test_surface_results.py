"""A part's results: `at`, `volume`, and the stress on its surface and at its nodes."""

import pickle
import warnings

import numpy as np
import pytest
import torch

import dcrm
from dcrm.conditions import Fixed, Load
from dcrm.physics import Elasticity, Heat, Plasticity, Poisson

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


def either(values, *allowed, rtol=1e-5):
    """Whether each value is one of those allowed, and each of those occurs."""
    close = np.isclose(np.ravel(values)[:, None], allowed, rtol, 1e-9)
    return close.any(1).all() and close.any(0).all()


@pytest.mark.parametrize("contrast", [1.03, 1.4, 1e4])
@pytest.mark.parametrize("by_cell", [True, False])
def test_the_flux_along_a_bar_of_three_materials_is_uniform(contrast, by_cell):
    x, y = np.indices((22, 10))
    layers = np.where((x == 6) | (x > 13), contrast, 1.0)
    given = {"coefficient": layers[1:, 1:], "cells": ["coefficient"]} if by_cell else {}
    ends = [Fixed("left"), Load("right", per_area=2)]
    given = {"coefficient": layers, "distance": abs(y - 4.4) - 2.9} | given
    result = dcrm.solve(**given, spacing=1, conditions=ends)
    np.testing.assert_allclose(result.surface_flux - [-2, 0], 0, atol=2e-4)


@pytest.mark.parametrize(
    ("name", "values", "law", "stresses"),
    [
        ("coefficient", (1e3, 1.2e3), Elasticity(), (10, 12)),
        ("poisson_ratio", (0, 0.4), Elasticity(plane="strain"), (10, 10 / 0.84)),
        ("thermal_strain", (0.002, 0.001), Elasticity(), (8, 9)),
        ("yield_stress", (3, 5), Plasticity(poisson_ratio=0.49), (12**0.5, 10 / 3**0.5)),
    ],
)
def test_layers_that_are_stretched_alike_each_show_their_own_stress(name, values, law, stresses):
    y = np.indices((9, 12))[1]
    given = {"coefficient": 1e3, name: np.where(y[1:, 1:] > 5, *values[::-1]), "cells": [name]}
    held = [Fixed("left", components="x"), Fixed("right", 0.08, components="x")]
    result = dcrm.solve(physics=law, distance=abs(y - 5.3) - 4, spacing=1, conditions=held, **given)
    assert either(result.surface_stress[:, 0], *stresses, rtol=0.01)
    beside = result.at([(x, y) for y in (4.2, 4.9, 5.1, 5.8) for x in (0, 0.3, 4.5)]).stress
    np.testing.assert_allclose(beside[..., 0].ravel(), np.repeat(stresses, 6), 0.01)


def test_a_users_own_field_parts_two_materials_in_3d():
    class Own(dcrm.Physics):
        inputs = {"porosity": dcrm.Field()}  # noqa: RUF012

        def density(self, u, grad, fields):
            return (1 - fields["porosity"][0]) * (grad**2).sum((0, 1)) / 2

    x, y, z = np.indices((9, 9, 9))
    given = {"porosity": 0.2 * (x[1:, 1:, 1:] > 3), "cells": ["porosity"], "spacing": 1, "dim": 3}
    ends = [Fixed("left"), Load("right", per_area=1)]
    rod = np.hypot(y - 4.1, z - 3.8) - 3.2
    result = dcrm.solve(physics=Own(), distance=rod, conditions=ends, **given)
    np.testing.assert_allclose(result.surface_flux - [-1, 0, 0], 0, atol=1e-4)


@pytest.mark.parametrize("by_cell", [True, False])
def test_a_graded_material_is_one_material(by_cell):
    errors = []
    for cells in (12, 24):
        x = (np.indices((cells + 1 - by_cell, 7 - by_cell))[0] + by_cell / 2) / cells
        given = {"coefficient": np.exp(x), "cells": ["coefficient"] * by_cell, "spacing": 1 / cells}
        result = dcrm.solve(**given, conditions=[Fixed("left"), Load("right", per_area=1)])
        middle = abs(result.surface_points[:, 0] - 0.5) < 0.3
        errors.append(abs(result.surface_flux[middle, 0] + 1).max())
    assert errors[1] < min(errors[0] / 3, 1e-3)


def test_a_cut_face_that_presses_on_an_obstacle_shows_the_pressure():
    y = np.indices((13, 10))[1]
    upper = np.stack([np.full(y.shape, np.inf), np.where(y > 5, 7.4 - y, np.inf)])
    acting = [Fixed("left", components="x"), Load("bottom", pressure=3)]
    given = {"distance": y - 7.4, "spacing": 1, "coefficient": 1e3, "upper": upper}
    result = dcrm.solve(physics="elasticity", conditions=acting, **given)
    np.testing.assert_allclose(result.surface_stress - [0, -3, 0], 0, atol=0.01)


@pytest.mark.parametrize("kind", [2, 3])
def test_a_flux_or_a_film_in_boundary_type_is_the_surfaces_flux(kind):
    x, y = np.indices((17, 17)) / 16
    types = np.where(x == 0, 1, np.where(x == 1, kind, 0))
    given = {"boundary_type": types, "boundary": x * (2 + np.cos(6 * y))}
    given |= {"film_coefficient": 5.0} if kind == 3 else {}
    result = dcrm.solve(distance=0.2 - np.hypot(x - 0.6, y - 0.4), **given)
    x, y = result.surface_points.T
    right = (x == 1) & (abs(y - 0.5) < 0.45)
    inflow = 2 + np.cos(6 * y[right])
    inflow = inflow if kind == 2 else 5 * (inflow - result.surface_solution[right])
    np.testing.assert_allclose(-result.surface_flux[right, 0], inflow, atol=0.025 * inflow.max())


def test_a_cut_support_shows_the_flux_that_its_reactions_carry():
    r = np.hypot(*(np.indices((25, 25)) - 12.2))
    result = dcrm.solve(
        distance=r - 10, spacing=1, source=1.0, conditions=[Fixed(lambda x, y: x < 99)]
    )
    np.testing.assert_allclose(np.hypot(*result.surface_flux.T), 5, 0.01)


@pytest.mark.parametrize("solve", [dcrm.solve, dcrm.Solver("elasticity")])
def test_nodes_outside_the_part_show_no_more_than_the_surface(solve):
    r = np.hypot(*(np.indices((30, 30)) + 0.0))
    given = {"physics": "elasticity"} if solve is dcrm.solve else {}
    bore = Load({"centre": (0, 0), "radius": (0, 12.5)}, pressure=1)
    distance = np.maximum(12.04 - r, r - 24.08)
    result = solve(distance=distance, spacing=1, conditions=[*ROLLERS, bore], **given)
    nodal = np.asarray(result.von_mises)
    assert 0.85 * 7 / 3 < nodal.max() < 7 / 3
    assert nodal[nodal > 0].min() > 0.98 * 2 / 3


def test_a_nearly_incompressible_tube_has_its_pressure_on_its_planes_of_symmetry():
    r = np.hypot(*(np.indices((27, 27)) / 12))
    bore = Load({"centre": (0, 0), "radius": (0, 1.04)}, pressure=1)
    law = Elasticity(plane="strain", poisson_ratio=0.4999)
    given = {"distance": np.maximum(1 - r, r - 2), "spacing": 1 / 12}
    result = dcrm.solve(physics=law, conditions=[*ROLLERS, bore], **given)
    np.testing.assert_allclose(result.surface_stress[:, :2].sum(1), 2 / 3, atol=0.12)


def test_a_plastic_tube_has_the_elastic_peak_and_then_stays_on_its_yield_surface():
    given = {"physics": "plasticity", "coefficient": 1e3, "yield_stress": 1.0}
    elastic, _ = tube(10, load_path=[0.3], **given)
    assert elastic.surface_von_mises.max() == pytest.approx(0.3 * 2.313, rel=0.01)
    result, centre = tube(10, load_path=[0.4, 0.7], **given)
    assert result.surface_von_mises.max() == pytest.approx(1, abs=0.005)
    stress = result.at(centre + np.array([0, 1])).stress[-1]
    np.testing.assert_allclose(stress[:2], [2 / 3**0.5 - 0.7, -0.7], atol=0.03)


class Axisymmetric(dcrm.Physics):
    components = 2
    inputs = {"radius": dcrm.Field()}  # noqa: RUF012

    def density(self, u, grad, fields):
        r, shear = fields["radius"][0], grad[0, 1] + grad[1, 0]
        return r * (grad[0, 0] ** 2 + grad[1, 1] ** 2 + (u[0] / r) ** 2 + shear**2 / 2) / 2


class WithHoops(Axisymmetric):
    @dcrm.output
    def von_mises(self, u, grad, fields):
        return u[0] / fields["radius"][0]


def test_an_axisymmetric_law_has_no_von_mises_stress_but_its_own():
    radius = np.mgrid[1:2:9j, 0:1:5j][0]
    held = [Fixed("left", (0.1, 0)), Fixed("right", (0.2, 0))]
    result = dcrm.solve(physics=Axisymmetric(), radius=radius, conditions=held)
    assert "stress" in result
    assert not {"von_mises", "surface_von_mises"} & result.keys()
    own = dcrm.solve(physics=WithHoops(), radius=radius, conditions=held)
    np.testing.assert_allclose(own.surface_von_mises, 0.1)


def angle_bar(radius, shift):
    """An L, whose inner corner has a fillet of this radius."""
    x, y = np.indices((40, 40)) - 12.0 - shift - radius
    return radius - np.hypot(x.clip(max=0), y.clip(max=0)) + np.minimum(x, y).clip(min=0)


@pytest.mark.parametrize("shift", [0, 0.3, 0.75])
def test_a_sharp_corner_is_singular_in_any_sample_and_a_fillet_is_not(shift):
    given = {"spacing": 1, "conditions": [Fixed("top"), Load("right", total=1)]}
    fillets = [angle_bar(radius, shift) for radius in (4, 5, 8)]
    with warnings.catch_warnings(action="error"):
        dcrm.solve(distance=np.stack(fillets), **given)
    with pytest.warns(dcrm.AccuracyWarning, match="sharp inner corner.*sample 1; 1 of 2"):
        dcrm.solve(distance=np.stack([fillets[0], angle_bar(0, shift)]), **given)


def test_a_thick_tubes_peak_converges():
    errors = [
        abs(tube(cells, (0.8, 0.15))[0].surface_von_mises.max() * 3 / 7 - 1) for cells in (10, 40)
    ]
    assert errors[1] < errors[0] < 0.005


@pytest.mark.parametrize("power", [0.5, 1, 2])
def test_nafems_le1(power):
    x, y = np.indices((72, 61)) * 47.0
    outer, inner = (np.hypot(x / a, y / b) ** power - 1 for a, b in ((3250, 2750), (2000, 1000)))
    pull = Load({"face": (2300, 1950)}, pressure=-10)
    given = {"distance": np.maximum(outer, -inner), "coefficient": 210e3, "spacing": 47}
    result = dcrm.solve(physics="elasticity", conditions=[*ROLLERS, pull], **given)
    assert result.at((2000, 0)).stress[1] == pytest.approx(92.7, rel=0.015)


def test_a_twisted_shaft_has_its_surface_shear():
    x, _, z = np.indices((15, 21, 15))
    ends = [Fixed("top"), Load("bottom", moment=(0, np.pi * 5.6**3 / 2, 0))]
    given = {"distance": np.hypot(x - 7.2, z - 6.9) - 5.6, "spacing": 1, "tolerance": 1e-5}
    result = dcrm.solve(physics="elasticity", dim=3, conditions=ends, **given)
    middle = abs(result.surface_points[:, 1] - 10) < 5
    np.testing.assert_allclose(result.surface_von_mises[middle], 3**0.5, 0.025)


def test_a_fit_does_not_reach_across_a_slit():
    mask = np.ones((12, 9), bool)
    mask[:, 4] = False
    ends = [Fixed("left"), Fixed("right", lambda x, y: np.where(y > 4.5, 12.0, -24.0))]
    result = dcrm.solve(mask=mask, spacing=1, conditions=ends)
    assert either(result.surface_flux[:, 0], -1, 2)
    assert np.isnan(result.at((3.3, 4.5)).flux).all()


@pytest.mark.parametrize("shift", [(0.999, 0.3), (0.4, 0.9995)])
def test_a_sliver_along_a_plane_of_symmetry_does_not_spoil_the_peak(shift):
    x, y = (np.indices((29, 29)) - 1 - np.array(shift)[:, None, None]) / 12
    r, centre = np.hypot(x, y), (1 + np.array(shift)) / 12
    bore = Load({"face": tuple(centre + 0.7)}, pressure=1)
    given = {"distance": np.maximum.reduce([1 - r, r - 2, -x, -y]), "spacing": 1 / 12}
    result = dcrm.solve(physics="elasticity", conditions=[*ROLLERS, bore], **given)
    np.testing.assert_allclose(result.at(centre + np.eye(2)).von_mises, 7 / 3, 0.03)


def test_at_answers_at_the_corners_of_a_turned_square():
    x, y = np.indices((21, 21))
    turned = (x - 10.3 + 1j * (y - 9.8)) * np.exp(0.4j)
    distance = np.maximum(abs(turned.real), abs(turned.imag)) - 6
    result = dcrm.solve(distance=distance, spacing=1, conditions=[Fixed(lambda x, y: x < 99, 2)])
    corners = 6 * (1 + 1j) * 1j ** np.arange(4) * np.exp(-0.4j) * np.c_[[1, 1.03]] + 10.3 + 9.8j
    on, beyond = result.at(np.stack([corners.real, corners.imag], 2)).solution
    np.testing.assert_allclose(on, 2)
    assert np.isnan(beyond).all()


def test_at_reaches_a_bimetallic_strips_interface_from_either_side():
    layers = 0.002 - 0.001 * (np.indices((20, 12))[1] > 5)
    given = {"thermal_strain": layers, "cells": ["thermal_strain"], "size": (10, 0.1)}
    law = Elasticity(poisson_ratio=0, element="enhanced")
    result = dcrm.solve(physics=law, coefficient=200e3, conditions=[Fixed("left")], **given)
    found = result.at([(5.1, y) for y in (0, 0.0499999, 0.0500001, 0.1)]).stress[:, 0]
    np.testing.assert_allclose(found, [50, -100, 100, -50], 1e-3)


@pytest.mark.parametrize("ratio", [0.3, 0.49])
def test_a_strip_one_cell_thick_has_its_bending_stress_on_its_edges_too(ratio):
    ends = [Fixed("left"), Load("right", moment=(0, 0, 0.5))]
    given = {"mask": np.ones((20, 1, 3)), "spacing": 1, "dim": 3, "conditions": ends}
    result = dcrm.solve(physics=Elasticity(poisson_ratio=ratio, element="enhanced"), **given)
    x, y, _ = result.surface_points.T
    expected = np.outer(1 - 2 * y[x == 10], [1, 0, 0, 0, 0, 0])
    np.testing.assert_allclose(result.surface_stress[x == 10], expected, atol=0.005)


def test_a_bent_bars_surface_stress_follows_its_strain_past_first_yield():
    def turned(x, y):
        return -0.02 * (y - 2)

    given = {"coefficient": 1e3, "yield_stress": 1.0, "hardening": 500.0, "spacing": 1}
    ends = [Fixed("left", components="x"), Fixed("right", turned, components="x")]
    given |= {"mask": np.ones((20, 4)), "conditions": ends, "physics": Plasticity(poisson_ratio=0)}
    elastic, yielded = (
        dcrm.solve(load_path=path, **given).at((10, 0)).von_mises[-1]
        for path in ([0.45], [0.45, 0.7])
    )
    assert elastic == pytest.approx(0.9, rel=0.01)
    assert yielded == pytest.approx(1 + 0.4 / 3, rel=0.02)


@pytest.mark.parametrize("rate", [0.1, 3])
def test_points_are_refused_on_a_part_that_shrinks(rate):
    x = np.indices((13, 5))[0]
    given = {"physics": Heat(time_step=0.5), "previous": 0, "spacing": 1, "steps": 3}
    given["conditions"] = [Fixed("left", 1)]
    assert dcrm.solve(**given, distance=lambda t: x - 10.5).at([0, 2]).solution == pytest.approx(1)
    result = dcrm.solve(**given, distance=lambda t: x - 10.5 + rate * t)
    with pytest.raises(dcrm.InputError, match="shape"):
        result.at([0, 2])
