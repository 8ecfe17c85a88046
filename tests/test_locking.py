"""The locking-free elements, and the default's choice between them and plain cells."""

import numpy as np
import pytest
import torch
from families import trained
from helpers import cli

import dcrm
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.intake.arrays import build_problem
from dcrm._solvers.samples import Sample
from dcrm.conditions import Fixed, Load
from dcrm.physics import Elasticity, NeoHookean, Plasticity

pytestmark = pytest.mark.filterwarnings("ignore:The surface's highest")


def strip(thickness, offset=0.0, degrees=0, length=30):
    """Return a cantilever on unit cells with a unit force across its tip, and its compliance."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    x, y = np.indices((round(length * cos) + 1, round(length * sin + thickness / cos) + 7))
    distance = abs((y - 3 - thickness / cos / 2 - offset) * cos - x * sin) - thickness / 2
    ends = [Fixed("left"), Load("right", total=(-sin, cos))]
    slenderness = x.max() / cos / thickness
    fields = {"distance": distance, "spacing": 1, "conditions": ends}
    return fields, 4 * slenderness**3 + 3.1 * slenderness


def box(cells, size, force):
    ends = [Fixed("left"), Load("right", total=force)]
    return {"mask": np.ones(cells), "size": size, "dim": len(cells), "conditions": ends}


def pulled_and_bent(forces):
    """Return a batch of strips of 12 x 1 on 12 x 2 cells, each with that force at its tip."""
    types, loads = np.zeros((1, 2, 13, 3)), np.zeros((len(forces), 2, 13, 3))
    types[:, :, 0], loads[:, :, -1] = 1, np.multiply.outer(forces, [0.25, 0.5, 0.25])
    return {"boundary_type": types, "point_load": loads, "size": (12, 1)}


@pytest.mark.parametrize(("thickness", "offset"), [(1.5, 0), (1.5, 0.1), (1.2, 0.9), (2.7, 0.62)])
def test_a_cut_cantilever_bends_as_timoshenkos_wherever_it_lies(thickness, offset):
    fields, compliance = strip(thickness, offset)
    result = dcrm.solve(physics="elasticity", **fields)
    assert result.element == "enhanced"
    assert -2 * result.energy == pytest.approx(compliance, rel=0.02)


def test_a_cut_bar_of_nearly_incompressible_material_bends_in_three_dimensions():
    _, y, z = np.indices((25, 5, 6))
    result = dcrm.solve(
        physics=Elasticity(poisson_ratio=0.499),
        distance=abs(z - 2.4) - 0.8 + 0 * y,
        spacing=(2, 1, 1),
        dim=3,
        conditions=[Fixed("left"), Load("right", total=(0, 0, 1))],
        tolerance=1e-3,
    )
    assert -2 * result.energy == pytest.approx(4 * 48**3 / (4 * 1.6**3), rel=0.05)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("law", [Elasticity(element="enhanced"), NeoHookean(element="reduced")])
def test_compiled_cut_cells_agree_with_torch(law, dim):
    places = np.indices((5,) * dim)
    ratios = np.random.default_rng(0).uniform(0, 0.49, (4,) * dim)
    given = {"distance": np.sqrt(((places - 0.3) ** 2).sum(0)) - 3.4, "poisson_ratio": ratios}
    given |= {"dim": dim, "size": (1, 2, 1.5)[:dim], "cells": ["poisson_ratio"]}
    system = discretise(law, build_problem(law, given | {"conditions": [Fixed("left")]}))
    u = 0.01 * torch.randn(1, dim, *(5,) * dim, generator=torch.manual_seed(0)).double()
    functional, forces = Sample(system).functional, np.zeros(u.shape[1:])
    assert functional.forces(u[0].numpy(), forces) == pytest.approx(float(system.energy(u)))
    np.testing.assert_allclose(-forces, system.gradient(u)[0], atol=1e-12)
    stress = functional.measures(u[0].numpy())["stress"]
    np.testing.assert_allclose(stress, system.measures(u)["stress"][0], atol=1e-10)


def test_an_enhanced_hexahedron_has_one_stiff_mode_and_six_free_ones():
    law = Elasticity(poisson_ratio=0.49999, element="enhanced")
    problem = build_problem(law, {"source": np.zeros((3, 3, 3, 3)), "dim": 3})
    mask = torch.zeros(1, 1, 2, 2, 2, dtype=torch.bool)
    mask[..., 0, 0, 0] = True
    system = discretise(law, type(problem)(problem.grid, problem.fields | {"mask": mask}))
    active = system.problem.active[0].expand(3, -1, -1, -1)
    values = np.linalg.eigvalsh(system.hessian(0 * problem.boundary).matrix(active).toarray())
    assert ((values < 1e-9).sum(), (values > 10).sum(), len(values)) == (6, 1, 24)


@pytest.mark.parametrize("ratio", [0.4999, "field"])
@pytest.mark.parametrize("law", [Elasticity, NeoHookean])
def test_a_thick_tube_that_keeps_its_volume_swells_as_lames(law, ratio):
    x, y = np.indices((20, 20))
    r, options = np.hypot(x, y), {"plane": "strain"} if law is Elasticity else {}
    field = {"poisson_ratio": np.full((20, 20), 0.4999)} if ratio == "field" else {}
    bore = Load(lambda x, y: (np.hypot(x, y) < 8) & (x > 0) & (y > 0), pressure=1e-4)
    result = dcrm.solve(
        physics=law(poisson_ratio=0.3 if field else ratio, **options),
        distance=np.maximum(7.3 - r, r - 17.6),
        spacing=1,
        conditions=[Fixed("left", components="x"), Fixed("bottom", components="y"), bore],
        **field,
    )
    exact = 1.5e-4 * 7.3**2 * 17.6**2 / (17.6**2 - 7.3**2) / 12
    assert result.element == ("enhanced" if law is Elasticity else "reduced")
    assert result.solution[0, 12, 0] == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_cut_ball_does_not_yield_under_pressure(dim):
    places = np.indices((7, 9, 6)[:dim])
    sides = zip(("left", "bottom", "back"), "xyz"[:dim], strict=False)
    result = dcrm.solve(
        physics=Plasticity(poisson_ratio=0.45),
        distance=np.sqrt((places**2).sum(0)) - 4.23,
        spacing=1,
        dim=dim,
        coefficient=2e5,
        yield_stress=100,
        conditions=[
            *(Fixed(side, components=axis) for side, axis in sides),
            Load(lambda *at: np.min(at, 0) > 1e-9, pressure=900),
        ],
        tolerance=1e-6,
    )
    assert result.equivalent_plastic_strain.max() == 0
    assert result.stress[0, *[2] * dim] == pytest.approx(-900, rel=1e-3)


def test_a_named_element_is_kept_and_a_resolved_beam_keeps_its_bound():
    coarse = box((16, 2), (16, 1), (0, 1))
    assert dcrm.solve(physics="elasticity", **coarse).element == "enhanced"
    named = dcrm.solve(physics=Elasticity(element="multilinear"), **coarse)
    assert named.element == "multilinear"
    assert -2 * named.energy < 0.75 * 4 * 16**3
    fine = dcrm.Solver("elasticity").predict(**box((64, 8), (8, 1), (0, 1)), tolerance=1e-3)
    assert (fine.element, fine.error_bound <= 1e-3) == ("multilinear", True)


@pytest.mark.parametrize("tolerance", [None, 1e-3])
def test_each_sample_of_a_batch_takes_its_own_element(tolerance):
    """The last is pulled so hard that bending holds a thousandth of its energy."""
    fields = pulled_and_bent([(1, 0), (0, 1), (800, 1)])
    model = dcrm.load("builtin:elasticity", physics=Elasticity(poisson_ratio=0))
    result = model.predict(**fields, tolerance=tolerance)
    assert result.element.tolist() == ["multilinear", "enhanced", "enhanced"]
    assert np.isfinite(result.error_bound).tolist() == [True, False, False]
    assert result.error_estimate.max() <= (tolerance or 0.1)
    assert result.solution[1:, 1, -1, 1] == pytest.approx(4 * 12**3, rel=0.03)


def test_a_thin_fin_on_a_hard_pressed_block_does_not_lock():
    mask, (types, loads) = np.zeros((60, 30)), np.zeros((2, 2, 61, 31))
    mask[:30], mask[30:, 14:16] = 1, 1
    types[:, 0], loads[1, -1, 15] = 1, 1
    loads[0, 30, :14] = loads[0, 30, 17:] = -80
    fields = {"mask": mask, "boundary_type": types[None], "point_load": loads, "spacing": 1}
    assert dcrm.solve(physics="elasticity", **fields).element == "enhanced"


def test_the_gradient_is_that_of_the_element_that_each_sample_took():
    modulus = torch.tensor([2.0, 3.0], dtype=torch.float64, requires_grad=True)
    fields = pulled_and_bent([(1, 0), (0, 1)])
    result = dcrm.Solver(Elasticity(poisson_ratio=0))(
        **fields, coefficient=modulus[:, None, None].expand(2, 13, 3)
    )
    tips = result.solution[:, :, -1, 1].sum(1)
    tips.sum().backward()
    assert tips.tolist() == pytest.approx([12 / 2, 4 * 12**3 / 3], rel=0.01)
    torch.testing.assert_close(modulus.grad, -(tips / modulus).detach())


def test_a_step_that_bends_decides_for_its_whole_path():
    def load(time):
        return pulled_and_bent([(1, 0), (1, time - 1)])["point_load"]

    fields = pulled_and_bent([(0, 0)]) | {"point_load": load}
    result = dcrm.solve(physics=Elasticity(poisson_ratio=0), **fields, steps=2)
    assert result.element.tolist() == ["multilinear", "enhanced"]
    assert result.trajectory[1, 1, 1, -1, 1] == pytest.approx(4 * 12**3, rel=0.01)


def test_the_command_marks_the_samples_that_took_enhanced_cells(tmp_path):
    np.savez(tmp_path / "in.npz", **pulled_and_bent([(1, 0), (0, 1)]))
    options = "--physics", "elasticity", "--parameters", "poisson_ratio=0"
    cli("solve", tmp_path / "in.npz", *options, "-o", tmp_path / "out.npz")
    with np.load(tmp_path / "out.npz") as out:
        assert out["enhanced"].tolist() == [False, True]
        assert out["solution"][1, 1, -1, 1] == pytest.approx(4 * 12**3, rel=0.01)


def suggested_spacing(refusal):
    return float(str(refusal.value).partition("at most ")[2].partition(",")[0])


@pytest.mark.parametrize(("law", "more"), [(NeoHookean, {}), (Plasticity, {"yield_stress": 1})])
def test_a_nonlinear_beam_on_long_cells_is_refused_with_a_spacing_that_does(law, more):
    def solve(cells, **options):
        fields = box((cells, 4), (20, 1), (0, 1e-6))
        return dcrm.solve(physics=law(poisson_ratio=0, **options), **fields, **more)

    with pytest.raises(dcrm.InputError, match="lock in shear") as refusal:
        solve(10)
    assert solve(10, element="multilinear").solution[1, -1, 2] < 0.5 * 0.032
    finer = solve(int(20 / suggested_spacing(refusal)) + 1)
    assert finer.solution[1, -1, 2] == pytest.approx(0.032, rel=0.05)


def test_an_oblique_wall_is_refused_with_a_spacing_that_does():
    with pytest.raises(dcrm.InputError, match="at an angle to the grid") as refusal:
        dcrm.solve(physics="elasticity", **strip(2, degrees=35, length=40)[0])
    spacing = suggested_spacing(refusal)
    fields, compliance = strip(2 / spacing, degrees=35, length=40 / spacing)
    result = dcrm.solve(physics="elasticity", **fields)
    assert -2 * result.energy == pytest.approx(compliance, rel=0.05)


class Lever(dcrm.Family):
    """It is only pulled at one end of the range, and bent elsewhere."""

    physics, test_samples = Elasticity(poisson_ratio=0), 4
    parameters = {"across": (0, 1)}  # noqa: RUF012

    def fields(self, across):
        return pulled_and_bent([(1, across)])


def test_a_family_keeps_one_element_and_its_surrogate_stores_it(tmp_path):
    trained(tmp_path / "run", "model.solves=12", case=Lever())
    model = dcrm.load(tmp_path / "run")
    result = model.predict(across=[0, 0.5], family=Lever(), tolerance=1e-6)
    assert result.element == "enhanced"
    assert result.largest == pytest.approx([12, 2 * 12**3], rel=0.01)
    assert model.evaluate(across=0.5).largest == pytest.approx(2 * 12**3, rel=0.03)


def test_a_network_keeps_the_element_that_it_was_trained_with(tmp_path):
    brief = "model=multigrid", "trainer.max_steps=1", "logger=none", "monitor.errors=false"
    few = {"train_samples": 2, "validation_samples": 2, "test_samples": 2}
    dcrm.train(*brief, "batch_size=2", case=Lever(**few), output=tmp_path / "run")
    assert dcrm.load(tmp_path / "run").physics.element == "enhanced"

    dcrm.load("builtin:elasticity").save(tmp_path / "own.safetensors")
    for physics in (None, Elasticity(poisson_ratio=0)):
        model = dcrm.load(tmp_path / "own.safetensors", physics=physics)
        assert model.predict(**pulled_and_bent([(0, 1)])).element == "multilinear"
