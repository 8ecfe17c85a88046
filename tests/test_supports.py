"""Supports and bounds on surfaces that cut through cells."""

import numpy as np
import pytest
import torch
from simulated.device import DEVICE

import dcrm
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.intake.arrays import build_problem, joined
from dcrm._modes.basis import Basis
from dcrm._modes.members import Members
from dcrm._modes.ritz import RitzStep
from dcrm._solvers.request import Request
from dcrm.conditions import Film, Fixed, Load
from dcrm.physics import Elasticity, Heat, NeoHookean, Poisson

pytestmark = pytest.mark.filterwarnings("ignore::dcrm.AccuracyWarning")
BORE, RIM = 0.43, 0.94


def everywhere(*point):
    return np.isfinite(point[0])


def shell(nodes, dim=2, shift=(0.017, -0.031, 0.008), bore=BORE):
    """Return a ring's or a hollow sphere's fields, its bore and rim, and the nodes' offsets."""
    centre = 1.1 + np.array(shift[:dim])
    offsets = (np.mgrid[(slice(0, 2.2, nodes * 1j),) * dim].T - centre).T
    r = np.linalg.norm(offsets, axis=0)
    faces = [{"centre": tuple(centre), "radius": ends} for ends in ((0, 0.7), (0.7, 2))]
    return (
        {"distance": np.maximum(bore - r, r - RIM), "size": (2.2,) * dim, "dim": dim},
        *faces,
        offsets,
    )


def order(errors):
    """Return the mean order of convergence, over grids that each halve the spacing."""
    return np.log2(abs(errors[0] / errors[-1])) / (len(errors) - 1)


def test_a_ring_that_is_held_at_its_bore_and_twisted_converges_at_second_order():
    errors = []
    for nodes in (23, 45, 89):
        fields, bore, rim, (x, y) = shell(nodes)
        centre, r = bore["centre"], np.hypot(x, y)

        def shear(x, y, centre=centre):
            return (centre[1] - y) / RIM, (x - centre[0]) / RIM

        acting = [Fixed(bore), Load(rim, per_area=shear)]
        result = dcrm.solve(physics="elasticity", coefficient=2.6, conditions=acting, **fields)
        turn = RIM**2 / 2 * (1 / BORE**2 - 1 / r**2)  # for a shear modulus of 1
        misses = (result.solution - turn * np.stack([-y, x]))[:, fields["distance"] < 0]
        energy = -np.pi * RIM**4 / 2 * (1 / BORE**2 - 1 / RIM**2)
        on_bore = np.hypot(*(result.surface_points - centre).T) < 0.7
        stress = result.surface_von_mises[on_bore] / (3**0.5 * RIM**2 / BORE**2) - 1
        errors.append([result.energy / energy - 1, misses.std(), np.sqrt(np.mean(stress**2))])
        assert abs(result.resultants.sum(0)).max() < 1e-9
        moment = (x * result.reaction[1] - y * result.reaction[0]).sum()
        assert moment == pytest.approx(-2 * np.pi * RIM**2, rel=0.01)
    energy, displacement, stress = np.transpose(errors)
    assert min(order(energy), order(displacement)) > 1.8, errors
    assert order(stress) > 0.9, errors
    assert stress[-1] < 0.02


@pytest.mark.parametrize(("physics", "dim"), [(Elasticity(), 3), (NeoHookean(), 2)])
def test_a_linear_displacement_of_a_curved_surface_gives_a_uniform_stress(physics, dim):
    fields, _, _, offsets = shell(19 if dim == 2 else 13, dim)
    fields["distance"] = np.linalg.norm(offsets, axis=0) - RIM
    slopes = np.random.default_rng(3).uniform(-0.15, 0.15, (dim, dim))
    acting = [Fixed(everywhere, lambda points: slopes @ points + 0.5)]
    result = dcrm.solve(physics=physics, conditions=acting, **fields, tolerance=1e-8)
    exact = np.tensordot(slopes, np.indices(offsets.shape[1:]) * result.spacing[0], 1) + 0.5
    inside = fields["distance"] < 0
    assert abs(result.solution - exact)[:, inside].max() < 1e-3
    assert np.ptp(result.von_mises[inside]) < 0.01 * result.von_mises[inside].mean()


@pytest.mark.parametrize("depth", [0, 5e-4, 2e-3, 0.3, 0.999])
def test_a_layer_between_two_supports_is_exact_wherever_its_faces_lie(depth):
    x = np.indices((7, 5))[0]
    low, high = 2 - depth, 3.6
    acting = [Fixed("left", 300.0), Fixed("right", 301.0)]
    result = dcrm.solve(distance=np.maximum(low - x, x - high), spacing=1, conditions=acting)
    np.testing.assert_allclose(result.resultants, np.array([-4, 4]) / (high - low), rtol=1e-3)


def test_rollers_on_cut_faces_leave_the_other_components_free():
    x, y = np.indices((12, 9))
    box = np.maximum(3.3 - x, 2.6 - y)
    acting = [Fixed("left", components="x"), Fixed("bottom", 0.1, "y"), Load("right", pressure=-2)]
    result = dcrm.solve(physics="elasticity", distance=box, spacing=1, conditions=acting)
    exact = np.stack([2 * (x - 3.3), 0.1 - 0.6 * (y - 2.6)])
    assert abs(result.solution - exact)[:, box < 0].max() < 1e-8
    np.testing.assert_allclose(result.resultants, [[-10.8, 0], [0, 0], [10.8, 0]], atol=1e-6)


def test_no_result_depends_on_which_way_a_part_faces():
    fields, bore, rim, _ = shell(12, 3)
    results = []
    for flips, axes in (((), (0, 1, 2)), ((0, 2), (1, 2, 0))):
        signs = np.where(np.isin(range(3), flips), -1, 1)
        centre = {"centre": (1.1 + signs * (np.array(bore["centre"]) - 1.1))[[*axes]]}
        total = tuple((signs * [1.0, 2.0, 3.0])[[*axes]])
        turned = fields | {"distance": np.flip(fields["distance"], flips).transpose(axes)}
        acting = [Fixed(bore | centre), Load(rim | centre, total=total)]
        results.append(dcrm.solve(physics="elasticity", conditions=acting, **turned))
    assert results[0].energy == pytest.approx(results[1].energy, rel=1e-4)
    for low, high in (("left", "right"), ("bottom", "top"), ("back", "front")):
        cube = dcrm.solve(mask=np.ones((3, 3, 3)), dim=3, conditions=[Fixed(low, 2), Fixed(high)])
        np.testing.assert_allclose(cube.resultants, [2, -2])


class Cubic(dcrm.Physics):
    """The p-Laplacian for p = 3, which has no stiffness at rest."""

    def density(self, u, grad, fields):
        return ((grad**2).sum((0, 1)) + 1e-10) ** 1.5 / 3


def test_a_law_that_stiffens_converges_at_second_order():
    errors = []
    for nodes in (23, 45, 89):
        fields, bore, rim, _ = shell(nodes)
        result = dcrm.solve(physics=Cubic(), conditions=[Fixed(bore), Fixed(rim, 1.0)], **fields)
        flow = np.pi / 2 / (RIM**0.5 - BORE**0.5) ** 2
        errors.append(result.resultants[1] / flow - 1)
    assert order(errors) > 1.7, errors


def test_a_plastic_layer_yields_at_the_strain_of_its_true_thickness():
    x = np.indices((8, 3))[0]
    common = {"physics": "plasticity", "coefficient": 1e3, "yield_stress": 1.0, "spacing": 1}
    common |= {"hardening": 10.0, "load_path": [0.1, 1, 0.5]}
    forces = []
    for low, high in ((0, 7), (0.98, 5.4)):
        acting = [Fixed("left"), Fixed("right", (0, 0.01 * (high - low)))]
        acting += [Fixed(side, components="x") for side in ("bottom", "top")]
        layer = np.maximum(low - x, x - high)
        forces.append(dcrm.solve(distance=layer, conditions=acting, **common).resultants[:, 1, 1])
    np.testing.assert_allclose(*forces, rtol=1e-3)


def test_time_steps_reach_the_steady_state():
    fields, bore, rim, _ = shell(21)
    acting = [Fixed(bore, 350.0), Film(rim, 2.0, 300.0)]
    steady = dcrm.solve(conditions=acting, **fields)
    start = np.full((21, 21), 300.0)
    late = dcrm.solve(
        physics=Heat(time_step=9), previous=start, steps=5, conditions=acting, **fields
    )
    np.testing.assert_allclose(late.solution, steady.solution, atol=1e-3)


def test_cg_takes_about_as_many_steps_as_on_a_plane_of_nodes():
    x, y = np.indices((25, 25))
    acting = [Fixed({"x": (-1, 9), "y": (0.01, 23.99)}), Load("right", total=(0, 1))]
    steps = [
        dcrm.solve(
            physics="elasticity", distance=face - x, spacing=1, conditions=acting, tolerance=1e-6
        ).iterations
        for face in (2, 1.998, 1.5, 1.998 + y / 4)
    ]
    assert max(steps) <= 1.6 * steps[0], steps


def test_torch_has_the_energy_and_the_reactions_of_the_solver():
    fields, bore, rim, _ = shell(15)
    fields["conditions"] = [Fixed(bore, (0.01, 0)), Load(rim, total=(0, 0.1))]
    result = dcrm.solve(physics="elasticity", coefficient=3.0, **fields)
    loss = dcrm.EnergyLoss("elasticity", (15, 15), **fields).double()
    u, modulus = torch.from_numpy(result.solution)[None], torch.full((1, 15, 15), 3.0).double()
    assert float(loss(u, coefficient=modulus)) == pytest.approx(result.energy)
    assert loss.residual(u, coefficient=modulus).abs().max() < 1e-7
    system = discretise(Elasticity(), build_problem(Elasticity(), fields | {"coefficient": 3.0}))
    np.testing.assert_allclose(system.derived(u)["reaction"][0], result.reaction, atol=1e-9)


def test_samples_of_different_shapes_share_a_batch():
    _, bore, rim, _ = shell(17)
    acting = {"conditions": [Fixed(bore, 1.0), Film(rim, 1.0)], "size": (2.2, 2.2)}
    shapes = [shell(17, bore=radius)[0]["distance"] for radius in (0.3, 0.5)]
    alone = np.stack([dcrm.solve(distance=shape, **acting).solution for shape in shapes])
    np.testing.assert_allclose(dcrm.solve(distance=np.stack(shapes), **acting).solution, alone)
    batch = joined([build_problem(Poisson(), acting | {"distance": shape}) for shape in shapes])
    u = torch.from_numpy(alone)[:, None]
    assert discretise(Poisson(), batch).residual(u).abs().max() < 1e-7
    model = dcrm.load("builtin:poisson")
    compiled = model.predict(distance=np.stack(shapes), **acting, bound="none").solution
    in_torch = model._operator(discretise(Poisson(), batch)).detach()[:, 0].numpy()
    for predicted in (compiled, in_torch):
        assert abs(predicted - alone)[np.stack(shapes) < 0].max() < 0.01


def test_a_prediction_balances_the_load_on_a_solid():
    fields, bore, rim, _ = shell(33)
    acting = [Fixed(bore), Load(rim, total=(1, 0))]
    result = dcrm.load("builtin:elasticity").predict(conditions=acting, bound="none", **fields)
    np.testing.assert_allclose(result.resultants[0], [-1, 0], atol=0.03)


def test_a_film_beside_a_support_gets_its_whole_flow():
    acting = [Fixed("left", 1.0), Film("top", 2.0)]
    flows = [dcrm.solve(mask=np.ones((n, n)), conditions=acting).resultants for n in (8, 64)]
    np.testing.assert_allclose(*flows, rtol=0.03)
    assert abs(flows[0].sum()) < 1e-9


def assert_gradient(loss, at, step=1e-5, rel=1e-4):
    """Compare the derivative of a function of one number with its central difference."""
    (found,) = torch.autograd.grad(loss(p := torch.tensor(at).double().requires_grad_()), p)
    ahead, behind = (float(loss(p.detach() + sign * step)) for sign in (1, -1))
    assert float(found) == pytest.approx((ahead - behind) / (2 * step), rel=rel)
    assert found != 0


def test_gradients_follow_a_supports_surface_and_its_value():
    fields, bore, rim, offsets = shell(17)
    r, solver = torch.from_numpy(np.hypot(*offsets)), dcrm.Solver("elasticity")

    def loss(radius, stretch):
        def value(x, y):
            return stretch * torch.as_tensor(x * y), np.sin(x)

        shape = {"distance": torch.maximum(radius - r, r - RIM)}
        result = solver(conditions=[Fixed(bore, value), Load(rim, total=(1, 0))], **fields | shape)
        return result.energy + result.solution.square().mean() + result.reaction.square().sum()

    assert_gradient(lambda radius: loss(radius, 0.3), BORE)
    assert_gradient(lambda stretch: loss(BORE, stretch), 0.0)


@pytest.mark.parametrize(
    "acting",
    [
        lambda p: [Load("right", per_area=lambda x, y: p * torch.as_tensor(y))],
        lambda p: [Fixed("right", lambda x, y: p * torch.as_tensor(y))],
        lambda p: [Load("right", total=p)],
        lambda p: [Film("right", p, 3.0)],
        lambda p: [Film("right", 2.0, lambda x, y: p + torch.as_tensor(x))],
    ],
)
def test_a_tensor_that_reaches_a_condition_gets_its_gradient_at_zero(acting):
    def loss(p):
        result = dcrm.Solver("poisson")(conditions=[Fixed("left", 1.0), *acting(p)], source=source)
        return result.solution.sum() + result.energy + result.resultants[1]

    source, step = np.ones((7, 7)), 1e-6
    (found,) = torch.autograd.grad(loss(p := torch.zeros(()).double().requires_grad_()), p)
    assert float(found) == pytest.approx((loss(p + step) - loss(p)).item() / step, rel=1e-4)


def test_a_side_of_the_grid_holds_only_a_part_that_reaches_it():
    x, y = np.indices((12, 9))
    with pytest.raises(dcrm.InputError):
        dcrm.solve(distance=np.maximum(abs(x - 5.5) - 5.2, abs(y - 4) - 3.4), source=1.0, spacing=1)
    bar = dcrm.solve(distance=abs(y - 4) - 3.4, source=1.0, spacing=1)
    np.testing.assert_allclose(bar.solution[:, 4], x[:, 4] * (11 - x[:, 4]) / 2, atol=1e-3)


def test_a_fixed_hole_that_could_not_resist_turning_is_refused():
    x, y = np.indices((15, 15))
    acting = [Fixed({"centre": (7, 7), "radius": (0, 2)}), Fixed("right", 0.1)]
    with pytest.raises(dcrm.InputError, match="spacing"):
        dcrm.solve(
            physics="elasticity",
            distance=0.8 - np.hypot(x - 7.1, y - 7),
            spacing=1,
            conditions=acting,
        )


def test_a_loss_with_a_cut_support_runs_on_a_device():
    fields, bore, rim, _ = shell(13)
    loss = dcrm.EnergyLoss("poisson", (13, 13), conditions=[Fixed(bore, 1), Fixed(rim)], **fields)
    u = torch.rand(2, 13, 13, generator=torch.Generator().manual_seed(0))
    expected = loss(u)
    torch.testing.assert_close(loss.to(DEVICE)(u.to(DEVICE)).cpu(), expected)


def test_a_block_rests_on_a_floor_between_two_planes_of_nodes():
    y = np.indices((7, 8))[1]
    floor = np.stack([np.full(y.shape, -np.inf), 1.35 - y])
    acting = [Fixed("left", components="x"), Load("top", pressure=5)]
    block = {"distance": 1.4 - y, "spacing": 1, "coefficient": 1e3, "conditions": acting}
    result = dcrm.solve(physics="elasticity", lower=floor, **block)
    np.testing.assert_allclose(
        result.solution[1, 3, 1:], -0.05 - 5e-3 * (y[3, 1:] - 1.4), atol=1e-6
    )
    np.testing.assert_allclose(result.reaction[1].sum(1), [2.5, 5, 5, 5, 5, 5, 2.5], rtol=1e-3)

    def loss(height):
        lower = torch.from_numpy(floor) + height
        return dcrm.Solver("elasticity")(lower=lower, **block).solution[1, 3, -1]

    assert_gradient(loss, 0.0)


@pytest.mark.parametrize("gap", [0.1, 0.6])
def test_a_cylinder_under_a_ceiling_has_the_pressure_of_hertz(gap):
    radius, modulus, force = 60.0, 1e3, 600.0
    x, y = np.indices((41, 41)) * 0.5
    top = 19 + gap / 2
    ceiling = np.stack([np.full(y.shape, np.inf), top - y])
    result = dcrm.solve(
        physics=Elasticity(plane="strain"),
        distance=np.hypot(x, y - top + radius) - radius,
        coefficient=modulus,
        spacing=0.5,
        upper=ceiling,
        conditions=[Fixed("left", components="x"), Load("bottom", total=(0, force / 8))],
    )
    peak = np.sqrt(force / 4 * modulus / (0.91 * np.pi * radius))
    width = force / 2 / (np.pi * peak)
    pressures = -result.reaction[1].sum(1)[1:5] / 0.5
    np.testing.assert_allclose(pressures, peak * np.sqrt(1 - (x[1:5, 0] / width) ** 2), rtol=0.06)


class Bush(dcrm.Family):
    physics = Elasticity()
    parameters = {"turn": (-0.02, 0.02), "grading": (0.0, 1.0)}  # noqa: RUF012

    def fields(self, turn, grading):
        fields, bore, rim, (x, _) = shell(17)
        held = Fixed(bore, lambda x, y: (-turn * y, turn * x))
        acting = [held, Load(rim, total=(0.02, 0))]
        return fields | {"coefficient": np.exp(grading * x), "conditions": acting}


def test_the_energy_finds_a_member_among_modes_that_obey_the_ties():
    members = Members(Bush())
    values = members.space.latin_hypercube(16, np.random.default_rng(0))
    systems, solutions, _ = zip(*members.each_solved(values, Request(1e-8)), strict=True)
    fields = [torch.from_numpy(u).flatten().float() for u in solutions]
    problem = systems[0].problem
    basis = Basis(fields[:-1], problem.dirichlet.flatten(), 12, problem.ties)
    known, origin = basis.coefficients(fields), torch.zeros(len(fields[0])).double()
    step, guess = RitzStep(basis, origin, systems[:4], known[:4]), known[:1]
    for _ in range(8):
        guess = step(systems[-1:], guess)
    assert (guess.float() @ basis.rows - fields[-1]).abs().max() < 1e-3 * fields[-1].abs().max()
