"""The multigrid UNet gives a CPU's answers on a device, in few kernels and without waiting."""

import numpy as np
import pytest
import torch
from helpers import distance, random_fields, seeds
from hypothesis import given, settings
from hypothesis import strategies as st
from simulated import device
from simulated.device import DEVICE
from simulated.graph import Graph

import dcrm
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.intake.arrays import build_problem
from dcrm._support import launches
from dcrm.cases import Cantilever, Cooling, Darcy, Hyperelastic, Phases
from dcrm.models import MultigridUNet
from dcrm.models._operator import Operator
from dcrm.physics import Elasticity, Heat, Poisson


class MinimalSurface(Poisson):
    """A law with no closed form, so that autograd gives its gradient and its Hessian."""

    def density(self, u, grad, fields):
        area = (1 + grad.square().sum((0, 1))).sqrt()
        return fields["coefficient"][0] * area - fields["source"][0] * u[0]


def operator_for(physics, **options):
    """Return a network whose weights are all random, so that no two cycles are alike."""
    torch.manual_seed(0)
    network = MultigridUNet(physics, **options)
    with torch.no_grad():
        for weight in network.parameters():
            weight.add_(0.1 * torch.randn_like(weight))
    return Operator(physics, network)


def step(operator, problem):
    """Return the prediction, and the gradient of a loss that has the energy and the residual."""
    system = discretise(operator.physics, problem)
    u = operator(system)
    loss = system.energy(u).sum() + system.residual(u).square().mean()
    gradients = torch.autograd.grad(loss, list(operator.parameters()))
    return u.detach(), torch.cat([gradient.flatten() for gradient in gradients])


def draw(case, samples):
    (problem,) = case._draw(samples, np.random.default_rng(0))
    return problem


@settings(max_examples=16)
@given(seeds, st.sampled_from([Poisson(), Elasticity()]), st.sampled_from([2, 2, 3]))
def test_sparse_and_dense_matrices_give_what_the_stencils_give(seed, physics, dim):
    fields = random_fields(seed, physics, dim=dim)
    if seed % 3 == 0:  # one operator for all samples
        fields["coefficient"] = fields["coefficient"][0]
    problem = build_problem(physics, fields | {"dim": dim})
    operator = operator_for(physics, cycles=2, bottom=3, blend=0.3).double()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(launches, "_CPU_PRODUCTS", 0)
        expected = step(operator, problem)
        for products in (2**14, 2**21):  # mostly sparse matrices, and mostly dense ones
            patch.setattr(launches, "_CPU_PRODUCTS", products)
            for found, wanted in zip(step(operator, problem), expected, strict=True):
                assert distance(found, wanted) < 1e-9


def test_the_weights_gradient_equals_finite_differences():
    problem = draw(Darcy(resolution=(34, 21), domain="l_shape"), 2)
    operator = operator_for(Poisson(), cycles=2).double()
    names, weights = zip(*operator.named_parameters(), strict=True)

    def predict(*values):
        given = dict(zip(names, values, strict=True))
        return torch.func.functional_call(operator, given, discretise(Poisson(), problem))

    assert torch.autograd.gradcheck(predict, weights, atol=1e-9, fast_mode=True)


@pytest.mark.parametrize("products", [0, 2**24], ids=["stencils", "matrices"])
@pytest.mark.parametrize(
    "case", [Darcy(resolution=17), Cantilever(resolution=9, high=2)], ids=["darcy", "solid"]
)
def test_the_coefficients_gradient_converges_to_the_exact_one(case, products, monkeypatch):
    """At the solution u, the derivative of the least energy is that of the energy with u held."""
    monkeypatch.setattr(launches, "_CPU_PRODUCTS", products)
    problem = draw(case, 1)
    coefficient = problem.fields["coefficient"].clone().requires_grad_()
    system = discretise(case.physics, problem.with_fields(coefficient=coefficient))
    torch.manual_seed(0)
    u = Operator(case.physics, MultigridUNet(case.physics, cycles=20, bottom=24)).double()(system)
    # With zero boundary values, the least energy is minus half the loads' work.
    (found,) = torch.autograd.grad(-(system.load * u).sum() / 2, coefficient, retain_graph=True)
    (exact,) = torch.autograd.grad(system.energy(u.detach()).sum(), coefficient)
    assert distance(found, exact) < 1e-4


@pytest.mark.parametrize(
    ("case", "physics"),
    [
        (Darcy(resolution=12, dim=3), None),
        (Cooling(resolution=9, physics=Heat(time_step=0.01)), None),
        (Cantilever(resolution=10), None),
        (Phases(resolution=8), None),
        (Darcy(resolution=5), MinimalSurface()),
    ],
    ids=["darcy3d", "heat", "elasticity", "allen_cahn", "own_law"],
)
def test_a_captured_step_replays_on_another_batch(case, physics):
    problems = draw(case, 4)
    operator = operator_for(physics or case.physics, cycles=2, bottom=2, safeguard=False).double()
    expected = step(operator, problems[2:])
    operator.to(DEVICE)
    step(operator, problems[:2].to(DEVICE))  # this uploads the constants
    batch, graph = problems[:2].to(DEVICE), Graph()
    with graph.capturing():
        outputs = step(operator, batch)
    for name, values in problems[2:].fields.items():
        batch.fields[name].copy_(values)
    graph.replay()
    for found, wanted in zip(outputs, expected, strict=True):
        assert distance(found.cpu(), wanted) < 1e-9


def counted_step(case, samples, **options):
    torch.manual_seed(0)
    operator = Operator(case.physics, MultigridUNet(case.physics, **options)).to(DEVICE)
    problem = draw(case, samples).to(DEVICE, torch.float32)
    step(operator, problem)
    with device.counting() as counts:
        step(operator, problem)
    return counts


def test_a_darcy_step_takes_few_kernels_and_no_copies():
    counts = counted_step(Darcy(resolution=85), 4, cycles=5)
    assert counts.kernels < 1700
    assert not counts.copies


def test_a_line_search_reads_the_device_once_a_cycle():
    case = Hyperelastic(resolution=9, contrast=2, stretch=(0.01, 0.02), shear=(0.01, 0.02))
    counts = counted_step(case, 2, cycles=2, reuse=2, bottom=2)
    assert counts.copies.total() == 2 + 2, counts.copies  # the start is checked and measured too


def load_with_room_for(samples):
    """Return a surrogate on the device, and the sizes of the batches that its network is given."""
    model, sizes = dcrm.load("builtin:poisson", device=str(DEVICE)), []

    def allocate(network, arguments):
        sizes.append(len(arguments[0].problem))
        if sizes[-1] > samples:
            raise torch.OutOfMemoryError

    model._operator.network.register_forward_pre_hook(allocate)
    return model, sizes


def test_a_prediction_takes_one_large_batch_and_one_download():
    fields = Darcy(resolution=256).sample(5, np.random.default_rng(0))
    model, sizes = load_with_room_for(5)
    model.predict(source=np.ones((5, 5)))  # the bound's preconditioner reads the weights once
    with device.counting() as counts:
        found = model.predict(**fields)
    assert sizes == [1, 5]
    assert sum(n for place, n in counts.copies.items() if "to the host" in place) == 1
    assert distance(found.solution, dcrm.load("builtin:poisson").predict(**fields).solution) < 1e-5


def test_a_batch_is_halved_until_it_fits_in_the_devices_memory():
    source, boundary = np.random.default_rng(0).normal(size=(2, 3, 9, 9))
    fields = {"source": source, "boundary": boundary + 300}
    model, sizes = load_with_room_for(2)
    found, expected = (m.predict(**fields).solution for m in (model, dcrm.load("builtin:poisson")))
    assert sizes == [3, 1, 2]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5)
    with pytest.raises(dcrm.InputError, match="9 x 9 nodes does not fit"):
        load_with_room_for(0)[0].predict(**fields)
