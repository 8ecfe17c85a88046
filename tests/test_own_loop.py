"""`dcrm.EnergyLoss` and `surrogate.module()`, as a loop of a user's own calls them."""

import copy
import pickle
from runpy import run_path

import numpy as np
import pytest
import torch
from helpers import ROOT, distance, random_fields, untrained
from test_manual import run_code

import dcrm
from dcrm.conditions import Film, Fixed, Load
from dcrm.models import MultigridUNet, UNet
from dcrm.physics import AllenCahn, Elasticity, Heat, NeoHookean, Poisson

pytestmark = pytest.mark.filterwarnings("ignore:The surface's highest", "ignore:A result failed")
FRAME = ("size", "periodic", "cells")
RNG = np.random.default_rng(0)


class Screened(dcrm.Physics):
    def density(self, u, grad, fields):
        stored = fields["coefficient"][0] * (grad**2).sum((0, 1)) + u[0] ** 2
        return stored / 2 - fields["source"][0] * u[0]


def assert_solves_as_solve_does(physics, fields, per_call):
    """The loss has solve's energy and no residual at solve's solution, and is higher nearby."""
    exact = dcrm.solve(physics=physics, **fields)
    u, dim = torch.from_numpy(exact.solution), len(exact.grid)
    constants = {name: v for name, v in fields.items() if name not in per_call}
    given = {name: torch.as_tensor(fields[name]) for name in per_call}
    loss = dcrm.EnergyLoss(physics, u.shape[-dim:], **constants)
    u = u if np.ndim(exact.energy) else u[None]
    np.testing.assert_allclose(loss(u, **given), exact.energy, rtol=1e-8)
    torch.testing.assert_close(loss.constrain(u, **given), u, rtol=0, atol=1e-10)
    nearby = u + 1e-4 * torch.from_numpy(RNG.normal(size=u.shape))
    assert (loss(nearby, **given) > loss(u, **given)).all()
    assert loss.residual(u, **given).norm() < 1e-4 * loss.residual(nearby, **given).norm()


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    "physics",
    [
        Poisson(),
        Heat(time_step=0.1),
        AllenCahn(epsilon=0.3),
        Elasticity(element="multilinear"),
        Elasticity(element="enhanced"),
        NeoHookean(element="multilinear"),
        Screened(),
    ],
    ids=["poisson", "heat", "allen_cahn", "elasticity", "enhanced", "neo_hookean", "own"],
)
def test_the_minimum_is_the_solution_for_each_law(physics, dim):
    shape, count = (6, 5, 4)[:dim], physics._count_components(dim)
    types = np.zeros(shape)
    types[0], types[-1] = 1, 2
    fields = {"boundary": 0.01 * RNG.normal(size=(2, count, *shape)), "boundary_type": types}
    for name, field in physics._input_fields(dim).items():
        values = RNG.uniform(1, 2, (2, field.components, *shape))
        fields[name] = values if field.positive else values / 50
    fields["size"] = (2, 1, 1)[:dim]
    assert_solves_as_solve_does(physics, fields, physics.inputs.keys())


@pytest.mark.parametrize("seed", range(12))
def test_any_field_may_be_a_constant_or_come_with_the_call(seed):
    physics = Elasticity(element="multilinear") if seed % 3 == 2 else Poisson()
    fields = random_fields(seed, physics, by_cell=seed % 2)
    names = [name for name in fields if name not in FRAME]
    for per_call in ([], names, *([name] for name in names)):
        assert_solves_as_solve_does(physics, fields, per_call)


def test_a_calls_field_replaces_a_constant_and_what_followed_from_it():
    shape, types = (7, 6), np.zeros((7, 6))
    types[0], types[-1] = 1, 2
    hole = np.ones((6, 5))
    hole[2:4, 2] = 0
    constants = {"source": np.ones(shape), "coefficient": 2.0, "boundary": 0.0}
    constants["boundary_type"] = types
    loss, u = dcrm.EnergyLoss("poisson", shape, **constants), torch.rand(1, *shape).double()
    for changed in (
        {"boundary": 1.0},  # the constants have no flux
        {"coefficient": RNG.uniform(1, 2, shape)},  # theirs is uniform
        {"coefficient_y": 5.0},
        {"boundary_type": 0 * types, "source": 0.0},  # they fix the level
        {"boundary_type": types + (types == 2), "film_coefficient": 3.0, "boundary": 1.0},
        {"mask": hole},
        {"point_load": RNG.uniform(size=shape)},
    ):
        fresh = dcrm.EnergyLoss("poisson", shape, **constants | changed)
        for method in ("forward", "constrain", "residual"):
            expected = getattr(fresh, method)(u)
            torch.testing.assert_close(getattr(loss, method)(u, **changed), expected)


def test_zeros_in_a_calls_coefficient_are_voids():
    coefficient = RNG.uniform(1, 2, (2, 7, 7))
    coefficient[0, 2:5, 2:5] = 0
    fields = {"coefficient": coefficient, "source": 1.0, "cells": "coefficient"}
    assert_solves_as_solve_does(Poisson(), fields, ["coefficient"])


def test_a_film_may_come_with_the_call():
    types = np.zeros((6, 5))
    types[-1] = 3
    fields = {"boundary_type": types, "boundary": 1.0, "source": 2.0, "film_coefficient": 4.0}
    assert_solves_as_solve_does(Poisson(), fields, ["film_coefficient"])
    with pytest.raises(dcrm.InputError, match="needs the field 'film_coefficient'"):
        dcrm.EnergyLoss("poisson", (6, 5), boundary_type=types)(torch.ones(1, 6, 5))


def test_a_part_with_conditions():
    x, y = np.mgrid[0:1:13j, 0:1:13j]
    hole = Fixed(lambda x, y: np.hypot(x - 0.5, y - 0.5) < 0.3, value=1.0)
    conditions = [hole, Load("right", total=2.0), Film("left", coefficient=3.0, ambient=0.5)]
    part = {"distance": 0.23 - np.hypot(x - 0.5, y - 0.5), "conditions": conditions}
    assert_solves_as_solve_does(Poisson(), part | {"source": x}, ["source"])
    assert_solves_as_solve_does(Poisson(), part | {"coefficient": 1 + x}, ["coefficient"])
    loss = pickle.loads(pickle.dumps(dcrm.EnergyLoss("poisson", x.shape, **part)))
    for name in ("boundary", "mask", "distance"):
        with pytest.raises(dcrm.InputError, match=f"{name} cannot be given in a call"):
            loss(torch.ones(1, 13, 13), **{name: 1.0})


@pytest.mark.parametrize("law", [Poisson, Elasticity, NeoHookean])
def test_gradients_match_finite_differences(law):
    count, types = law().components, np.zeros((3, 4))
    types[0], types[-1] = 1, 2
    loss = dcrm.EnergyLoss(law(), (3, 4), boundary_type=types)
    u, source, boundary = (0.02 * torch.rand(3, 1, count, 3, 4).double()).unbind()
    inputs = [t.requires_grad_() for t in (u, source, boundary, torch.rand(3, 4).double() + 1)]

    def outputs(u, source, boundary, coefficient):
        fields = {"source": source, "boundary": boundary, "coefficient": coefficient}
        fixed = loss.residual(torch.zeros_like(u), source=source, coefficient=coefficient)
        return loss(u, **fields), loss.residual(u, **fields), fixed

    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)


def test_the_gradient_in_a_laws_parameter_is_the_solvers():
    ratio, source = torch.tensor(0.3, dtype=torch.float64, requires_grad=True), torch.ones(2, 6, 5)
    physics = Elasticity(poisson_ratio=ratio)
    exact = dcrm.Solver(physics)(source=source.double())
    energy = dcrm.EnergyLoss(physics, (6, 5))(exact.solution.detach()[None], source=source)
    torch.testing.assert_close(*(torch.autograd.grad(e, ratio) for e in (energy, exact.energy)))


def test_precision_channel_axis_and_copies():
    loss = dcrm.EnergyLoss("elasticity", (6, 5), source=(0.1, 0.7))
    u = torch.rand(3, 2, 6, 5).bfloat16()
    exact = loss(u.double())
    with torch.autocast("cpu"):
        torch.testing.assert_close(loss(u), exact.float())
        torch.testing.assert_close(loss.residual(u), loss.residual(u.double()).float())
    for other in (copy.deepcopy(loss), pickle.loads(pickle.dumps(loss))):
        assert other.double()(u).equal(exact)
    assert loss.bfloat16()(u).dtype == torch.float32

    scalar, u = dcrm.EnergyLoss("poisson", (6, 5)), torch.rand(3, 1, 6, 5)
    with torch.inference_mode():  # as in Lightning's validation, which comes before training
        residual = scalar.residual(2 * u, source=3 * u)
    assert residual.shape == scalar.constrain(u).shape == u.shape
    assert scalar(u.requires_grad_(), source=u).equal(scalar(u[:, 0], source=u[:, 0]))
    assert dcrm.EnergyLoss("heat", (6, 5)).constrain(u).equal(scalar.constrain(u))  # no previous
    assert scalar(u, source=torch.ones(3)).equal(scalar(u, source=1))  # a number for each sample


def test_a_constant_flux_may_be_balanced_by_a_calls_source():
    types = np.pad(np.zeros((3, 3)), 1, constant_values=2)
    fields = {"boundary_type": types, "boundary": 1.0, "source": -4.0}
    assert_solves_as_solve_does(Poisson(), fields, ["source"])
    with pytest.raises(dcrm.InputError, match="admits no solution"):
        dcrm.EnergyLoss("poisson", (5, 5), boundary_type=types, boundary=1)(torch.ones(1, 5, 5))
    with pytest.raises(dcrm.InputError, match="admits no solution"):
        dcrm.EnergyLoss("poisson", (5, 5), boundary_type=types, source=1)


@pytest.mark.parametrize(
    ("physics", "shape", "constants", "message"),
    [
        ("plasticity", (5, 5), {}, "has history"),
        ("poisson", (5, 5), {"lower": 0}, "bounds lower cannot"),
        ("poisson", 5, {}, "two or three axes"),
        ("poisson", (5, 5), {"size": (1, 1, 1)}, "same number of axes"),
        ("poisson", (5, 5), {"sorce": 1}, "'source'"),
        ("poisson", (5, 5), {"source": np.ones((4, 4))}, "the grid has 5 x 5 nodes"),
        ("poisson", (5, 5), {"coefficient": -1}, "above zero"),
        ("poisson", (5, 5), {"source": torch.ones((), requires_grad=True)}, "in each call"),
    ],
)
def test_bad_constants_are_refused(physics, shape, constants, message):
    with pytest.raises(dcrm.InputError, match=message):
        dcrm.EnergyLoss(physics, shape, **constants)


@pytest.mark.parametrize(
    ("shape", "fields", "message"),
    [
        ((5, 6), {}, r"must be \(samples, 5, 6\) or"),
        ((2, 6, 5), {}, "u has shape"),
        ((2, 5, 6), {"sorce": 1}, "'source'"),
        ((2, 5, 6), {"source": torch.ones(2, 4, 5)}, "named in cells"),
        ((2, 5, 6), {"source": torch.ones(3, 5, 6)}, "3 samples, but u has 2"),
        ((2, 5, 6), {"source": "one"}, "real numbers"),
        ((2, 5, 6), {"upper": 1}, "bounds upper cannot"),
        ((2, 5, 6), {"size": (2, 1)}, "size cannot be given in a call"),
    ],
)
def test_a_bad_call_is_refused(shape, fields, message):
    with pytest.raises(dcrm.InputError, match=message):
        dcrm.EnergyLoss("poisson", (5, 6))(torch.ones(shape), **fields)


def test_constants_with_several_samples_need_as_many_in_u():
    loss = dcrm.EnergyLoss("poisson", (5, 6), source=RNG.normal(size=(3, 5, 6)))
    with pytest.raises(dcrm.InputError, match="3 samples, but u has 1"):
        loss(torch.ones(1, 5, 6))


def perturbed(surrogate):
    """An untrained UNet adds nothing to its first guess, so give every weight a value."""
    for weight in surrogate._operator.parameters():
        weight.add_(0.05 * torch.randn_like(weight))
    return surrogate


@pytest.mark.parametrize(
    ("physics", "network", "dim"),
    [
        (Poisson(), UNet, 2),
        (Elasticity(), UNet, 2),
        (Poisson(), MultigridUNet, 3),
        (Elasticity(), MultigridUNet, 2),
    ],
)
def test_a_module_gives_what_predict_gives(physics, network, dim):
    fields = random_fields(3, physics, dim=dim, by_cell=True)
    surrogate = perturbed(untrained(physics, fields, network))
    expected = surrogate.predict(bound="none", **fields).solution
    module = pickle.loads(pickle.dumps(surrogate.module()))
    assert distance(module(**fields).detach(), expected) < 1e-5
    varying = {k: torch.tensor(v).float() for k, v in fields.items() if np.shape(v)[:1] == (2,)}
    varying = {k: v for k, v in varying.items() if k not in FRAME}
    cells = {"cells": "coefficient"} if network.general else {}
    assert distance(module(**varying, **cells).detach(), expected) < 1e-4


def test_fine_tuning_a_module_leaves_the_surrogate_unchanged(unet_run):
    surrogate = dcrm.load(unet_run)
    module, shape = surrogate.module(), surrogate._support.grid.shape
    source, loss = 10 * torch.ones(1, *shape), dcrm.EnergyLoss("poisson", shape)
    before = surrogate.predict(source=source, boundary=0, bound="none").solution
    optimiser, energies = torch.optim.Adam(module.parameters(), 1e-3), []
    for _ in range(10):
        optimiser.zero_grad()
        energies.append(loss(module(source=source, boundary=0), source=source).mean())
        energies[-1].backward()
        optimiser.step()
    assert energies[-1] < energies[0]
    assert (surrogate.predict(source=source, boundary=0, bound="none").solution == before).all()
    with pytest.raises(dcrm.InputError, match="trained with no point_load"):
        module(source=source, point_load=source)


def test_a_familys_module_takes_the_parameters():
    surrogate = dcrm.load(ROOT / "tests/formats/family-v3/surrogate.safetensors")
    parameters = {"left": torch.tensor([[1.5], [2.5]]), "right": torch.tensor([1.5, 2, 3])}
    expected = surrogate.evaluate(field=True, end=0.7, **parameters).solution
    module = surrogate.module()
    torch.testing.assert_close(module(end=0.7, **parameters), expected)
    torch.testing.assert_close(module.double()(end=0.7, **parameters).float(), expected)
    module(end=0.7, **parameters).sum().backward()
    assert all(weight.grad is not None for weight in module.parameters())
    with pytest.raises(dcrm.InputError, match="The parameters are left, right, end"):
        module(**parameters)


def test_the_guides_code_runs():
    names = run_code("docs/own-loop.md")
    assert distance(names["answer"], names["exact"]) < 0.005
    assert names["energies"][-1] < names["energies"][0]


def test_the_gallerys_fno_learns_darcy_flow():
    learn = run_path(str(ROOT / "examples/gallery/own_loop.py"))["learn"]
    _, pressure, exact = learn(steps=60, nodes=9)
    assert distance(pressure, exact) < 0.2
