"""The networks, inside the operator that adds their boundary conditions."""

import numpy as np
import pytest
import torch
from helpers import distance, random_fields, seeds
from hypothesis import given, settings

from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.intake.arrays import build_problem
from dcrm._multigrid.transfer import coarsen
from dcrm._solvers.driver import Driver
from dcrm.cases import Cantilever, Darcy
from dcrm.methods import Batch, Energy, Residual, Supervised
from dcrm.methods._scales import Scales
from dcrm.models import MultigridUNet, PaperUNet, UNet
from dcrm.models._operator import Operator
from dcrm.physics import AllenCahn, Elasticity, Poisson

MODELS = {
    "unet": UNet,
    "multigrid": lambda physics: MultigridUNet(physics, cycles=2),
    "unet_paper": lambda physics: PaperUNet(physics, width=1),
}
UNIT = Scales(1.0, 1.0, 1.0)


def operator(name, physics=None):
    torch.manual_seed(0)
    return Operator(physics or Poisson(), MODELS[name](physics or Poisson()))


def plain_problem(shape, samples=3):
    source, boundary = np.random.default_rng(0).normal(size=(2, samples, *shape))
    return build_problem(Poisson(), {"source": source, "boundary": boundary})


@pytest.mark.parametrize("physics", [Poisson(), Elasticity()], ids=str)
@pytest.mark.parametrize("name", ["unet", "multigrid"])
@given(seeds)
@settings(max_examples=15)
def test_boundary_values_hold_exactly_for_random_weights(name, physics, seed):
    problem, model = (
        build_problem(physics, random_fields(seed, physics)),
        operator(name, physics),
    )
    with torch.no_grad():
        for weight in model.parameters():
            weight.normal_(std=0.1)
        u = model(discretise(physics, problem))
    fixed = problem.dirichlet.expand_as(u)
    assert torch.equal(u[fixed], problem.boundary[fixed])
    assert (problem.mean(u) * problem.unanchored).abs().max() < 1e-10 * u.abs().max()


@pytest.mark.parametrize("shape", [(3, 3), (4, 37), (64, 5)])
@pytest.mark.parametrize("name", ["unet", "multigrid"])
def test_any_grid_size(name, shape):
    u = operator(name)(discretise(Poisson(), plain_problem(shape)))
    assert u.shape == (3, 1, *shape)
    assert u.isfinite().all()


@pytest.mark.parametrize("name", MODELS)
def test_a_prediction_is_the_same_alone_and_in_a_batch(name):
    model, problem = operator(name), plain_problem((64, 65))
    model(discretise(Poisson(), problem))  # moves any running statistics
    together, alone = (model.eval()(discretise(Poisson(), p)) for p in (problem, problem[1:2]))
    torch.testing.assert_close(together[1:2], alone, rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_every_weight_gets_a_gradient(name):
    model, system = operator(name), discretise(Poisson(), plain_problem((64, 64)))
    system.energy(model(system)).sum().backward()
    assert [key for key, w in model.named_parameters() if w.grad is None or not w.grad.any()] == []


def test_the_papers_unet_has_the_shapes_of_table_1():
    with torch.device("meta"):
        network = PaperUNet(Poisson())
    shapes = []
    for block in [network.stem, *network.contracting, *network.expanding, network.head]:
        block.register_forward_hook(lambda _, __, output: shapes.append(tuple(output.shape[1:3])))
    network(discretise(Poisson(), plain_problem((128, 128)).to("meta", torch.float32)))
    down = [(32, 128), (64, 64), (128, 32), (256, 16), (512, 8), (1024, 4)]
    assert shapes == [*down, (2048, 2), *reversed(down), (1, 128)]
    assert network.stem.in_channels == 2
    dropout = [any(isinstance(m, torch.nn.Dropout) for m in block) for block in network.contracting]
    assert dropout == [True] * 3 + [False] * 3


def test_the_unet_wraps_round_a_periodic_axis():
    source = np.random.default_rng(0).normal(size=(64, 64))
    pair = np.stack([source, np.roll(source, 32, 0)]) - source.mean()
    system = discretise(
        Poisson(), build_problem(Poisson(), {"source": pair, "periodic": (True, True)})
    )
    u = operator("unet")(system).detach()
    assert distance(u[0].roll(32, 1), u[1]) < 1e-3


@pytest.mark.parametrize("physics", [Poisson(), Elasticity()], ids=str)
@given(seeds)
@settings(max_examples=25)
def test_coarse_operators_are_galerkin_products(physics, seed):
    problem = build_problem(physics, random_fields(seed, physics))
    fine = discretise(physics, problem).operator.restricted_to(problem.unknown)
    while min(fine.weights.shape[-2:]) > 1:
        transfers, coarse = coarsen(fine, (0, 1))
        v = u = torch.from_numpy(
            np.random.default_rng(seed).normal(size=coarse.weights[0, 0, :, 0].shape)
        )
        for transfer in reversed(transfers):
            u = transfer.prolong(u)
        u = fine.subtract_from(0 * u, u)
        for transfer in transfers:
            u = transfer.restrict(u)
        torch.testing.assert_close(u, coarse.subtract_from(0 * v, v))
        fine = coarse


@pytest.mark.parametrize("shape", [(33, 33), (130, 130), (20, 150)])
def test_multigrid_converges_at_a_rate_that_the_grid_does_not_spoil(shape):
    (problem,) = Darcy(resolution=shape)._draw(1, np.random.default_rng(0))
    torch.manual_seed(0)
    with torch.no_grad():
        u = Operator(Poisson(), MultigridUNet(Poisson(), cycles=8))(discretise(Poisson(), problem))
    assert distance(u, Driver(Poisson()).labels(problem)) < 1e-3


@pytest.mark.parametrize("nodes", [32, 33, 34])
def test_multigrid_bends_a_cantilever_on_odd_and_even_grids(nodes):
    (problem,) = Cantilever(resolution=nodes, high=1)._draw(2, np.random.default_rng(0))
    torch.manual_seed(0)
    model = Operator(Elasticity(), MultigridUNet(Elasticity(), cycles=12, bottom=24))
    with torch.no_grad():
        u = model(discretise(Elasticity(), problem))
    assert distance(u, Driver(Elasticity()).labels(problem)) < 0.01


@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("name", ["unet", "multigrid"])
def test_under_autocast_the_output_stays_float32(name, half):
    model, types = operator(name), []
    system = discretise(Poisson(), plain_problem((33, 47)).to("cpu", torch.float32))
    for module in model.modules():
        module.register_forward_hook(
            lambda m, _, output: types.append((type(m).__name__, output.dtype))
        )
    with torch.autocast("cpu", half):
        mixed = model(system)
    assert dict(types).get("Linear", torch.float32) == torch.float32 == mixed.dtype
    assert dict(types).get("_Conv", half) == half
    assert distance(mixed.detach(), model(system).detach()) < 1e-3


@pytest.mark.parametrize("method", [Energy(), Residual(), Supervised()], ids=str)
@pytest.mark.parametrize("physics", [Poisson(), Elasticity(), AllenCahn()], ids=str)
@pytest.mark.parametrize("name", ["unet", "multigrid"])
def test_tensors_follow_the_device(name, physics, method):
    fields = random_fields(5, physics)
    fields["solution"] = fields["source"]
    if physics.state:
        fields["previous"], _ = fields.pop("source"), fields.pop("coefficient")
    system = discretise(physics, build_problem(physics, fields).to("meta", torch.float32))
    model = Operator(
        physics,
        UNet(physics, widths=(4, 4))
        if name == "unet"
        else MultigridUNet(physics, cycles=1, bottom=2),
    ).to("meta")
    method.loss(Batch(system, UNIT), model(system)).sum().backward()
    assert {weight.grad.device.type for weight in model.parameters()} == {"meta"}
