"""A law's own tensors and networks, and every result, on a device other than the CPU."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import ROOT, random_fields, train, untrained
from simulated import device
from simulated.device import DEVICE
from torch import nn
from torch.utils._pytree import tree_leaves

import dcrm
from dcrm._support.constants import constants_in_use
from dcrm.conditions import Fixed, Load
from dcrm.models import UNet
from dcrm.physics import AllenCahn, Elasticity, Heat, NeoHookean, Poisson

pytestmark = pytest.mark.filterwarnings("ignore:The surface's highest")
CONDUCTIVITY = torch.tensor([[2.0, 0.5], [0.5, 1.0]])


@dataclass
class Layered(dcrm.Physics):
    """Its density uses a tensor in each of the ways that a user might."""

    weights = torch.tensor([1.0, 3.0])

    def density(self, u, grad, fields):
        slopes = grad[0].movedim(0, -1)
        flux = torch.zeros(slopes.shape, dtype=u.dtype)
        flux[...] = torch.einsum("ij,...j->...i", CONDUCTIVITY, slopes)
        flux += slopes * (2 * self.weights) + slopes * torch.tensor([0.5, 0.25])
        flux += slopes @ torch.eye(2).to(grad).mul_(2) + slopes * u.new_tensor([0.1, 0.2])
        flux += slopes * self.weights.to(u.device) * torch.tensor([1.0, 2.0], device=u.device)
        return (flux * slopes).sum(-1) / 2 - fields["source"][0] * u[0]

    @dcrm.output
    def weighted(self, u, grad, fields):
        return grad[0].movedim(0, -1) @ self.weights.to(u.dtype)


class Learned(dcrm.Physics):
    """Conduction with a reaction term that is a small network in float32."""

    def __init__(self):
        torch.manual_seed(0)
        self.network = nn.Sequential(nn.Linear(1, 2), nn.Softplus())

    def density(self, u, grad, fields):
        reaction = self.network(u[0][..., None]).sum(-1)
        return (grad**2).sum((0, 1)) / 2 + reaction - fields["source"][0] * u[0]


@dataclass
class Frozen(Learned):
    def __post_init__(self):
        super().__init__()
        self.network.requires_grad_(False)


def energy_and_slope(loss, u, **fields):
    u = u.clone().requires_grad_()
    with torch.autocast(u.device.type):
        energy = loss(u, **fields)
    return energy, torch.autograd.grad(energy.sum(), u)[0]


@pytest.mark.parametrize(
    "physics",
    [
        Poisson(),
        Heat(),
        AllenCahn(),
        Elasticity(),
        Elasticity(element="enhanced"),
        NeoHookean(),
        Layered(),
        Frozen(),
    ],
    ids=lambda physics: type(physics).__name__,
)
def test_a_loss_on_the_device_equals_the_cpus_and_copies_nothing(physics):
    types = np.zeros((6, 5))
    types[0], types[-1] = 1, 2
    loss = dcrm.EnergyLoss(
        physics,
        (6, 5),
        boundary_type=types,
        cells=["coefficient"] * ("coefficient" in physics.inputs),
    )
    u = 0.01 * torch.rand(2, physics.components, 6, 5)
    fields = {"boundary": u / 2, **dict.fromkeys(physics.inputs, u + 1)}
    if "coefficient" in fields:
        fields["coefficient"] = torch.rand(2, 5, 4) + 1
    expected = energy_and_slope(loss, u, **fields)
    loss, u = loss.to(DEVICE), u.to(DEVICE)
    fields = {name: values.to(DEVICE) for name, values in fields.items()}
    energy_and_slope(loss, u, **fields)
    with device.counting() as counts:
        found = energy_and_slope(loss, u, **fields)
        loss.residual(u, **fields | {"boundary": 0.0})
    assert not counts.copies
    torch.testing.assert_close([values.cpu() for values in found], expected)


def test_a_constant_that_changes_is_not_stale_and_is_kept_for_a_graph(monkeypatch):
    monkeypatch.setattr(Layered, "weights", torch.tensor([1.0, 3.0]))
    loss, u = dcrm.EnergyLoss(Layered(), (5, 5)), torch.rand(1, 5, 5)
    before = loss(u.to(DEVICE)).item()
    Layered.weights.numpy()[0] = 7  # torch cannot see this change
    with constants_in_use() as used:
        after = loss(u.to(DEVICE)).item()
    assert before < after == pytest.approx(loss(u).item())
    assert [7, 3] in [each.tolist() for each in used if isinstance(each, torch.Tensor)]


@pytest.mark.parametrize("law", ["Layered", "Frozen"])
def test_a_law_with_tensors_on_the_cpu_trains_and_predicts_on_the_device(law, tmp_path):
    physics = f"+case.physics._target_={__name__}.{law}"
    run = train(tmp_path / "run", *device.TRAINER, "trainer.max_steps=2", physics)
    here, there = (dcrm.load(run, trust_code=True, device=where) for where in ("cpu", str(DEVICE)))
    source = np.ones(here._support.grid.shape)
    expected, found = (model.predict(source=source, bound="none") for model in (here, there))
    np.testing.assert_allclose(found.solution, expected.solution, atol=1e-5)


def test_a_laws_network_gets_the_same_gradient_wherever_it_is():
    source, gradients = torch.ones(1, 5, 5), []
    for law_device, fields_device in (
        ("cpu", "cpu"),
        (DEVICE, "cpu"),
        (DEVICE, DEVICE),
        ("cpu", DEVICE),
    ):
        physics, given = Learned(), source.to(fields_device)
        weight = physics.network.to(law_device)[0].weight
        exact = dcrm.Solver(physics)(source=given)
        energy = dcrm.EnergyLoss(physics, (5, 5))(exact.solution.detach(), source=given)
        slopes = [torch.autograd.grad(y.sum(), weight)[0] for y in (exact.solution, energy)]
        gradients.append(torch.cat(slopes).cpu())
    assert gradients[0].abs().min() > 0
    torch.testing.assert_close(gradients[1:], gradients[:1] * 3)


def test_a_loss_owns_its_laws_network():
    loss = dcrm.EnergyLoss(physics := Learned(), (5, 5)).to(DEVICE)
    assert [*loss.parameters()] == [*physics.network.parameters()]
    assert physics.network[0].weight.device == DEVICE


@pytest.mark.parametrize(
    ("law", "parameter", "options"),
    [
        (Elasticity, "poisson_ratio", {}),
        (Elasticity, "poisson_ratio", {"element": "enhanced"}),
        (NeoHookean, "poisson_ratio", {}),
        (Heat, "time_step", {}),
        (AllenCahn, "tau", {}),
    ],
)
def test_a_built_in_laws_parameter_may_be_on_the_device(law, parameter, options):
    def gradient(where):
        value = torch.tensor(0.3, device=where, requires_grad=True)
        physics = law(**{parameter: value}, **options)
        name = physics.state or "source"
        fields = {name: torch.full((1, physics.components, 5, 5), 0.5, device=where)}
        result = dcrm.Solver(physics)(steps=2 if physics.state else 1, **fields)
        return torch.autograd.grad(result.solution.sum() + result.reaction.max(), value)[0].item()

    assert gradient(DEVICE) == pytest.approx(gradient("cpu"), rel=1e-5)


def on_device(*shape, value=1.0):
    return torch.full(shape, value, device=DEVICE)


def part():
    x, y = torch.meshgrid(*[torch.linspace(0, 1, 9)] * 2, indexing="ij")
    return 0.3 - torch.hypot(x, y)


CALLS = {
    "an output of its own": lambda: (Layered(), {"source": on_device(5, 5)}),
    "only a mask": lambda: ("poisson", {"source": 1.0, "mask": on_device(4, 4).bool()}),
    "time steps": lambda: ("heat", {"previous": on_device(5, 5), "steps": 2}),
    "a field in time": lambda: (
        "heat",
        {"previous": 0.0, "source": lambda time: on_device(5, 5, value=time), "steps": 2},
    ),
    "a load path": lambda: (
        "plasticity",
        {
            "source": on_device(2, 5, 5),
            "yield_stress": 0.4,
            "load_path": on_device(2).cumsum(0) / 2,
        },
    ),
    "bounds": lambda: ("poisson", {"source": np.ones((5, 5)), "upper": on_device(value=0.02)}),
    "a part": lambda: (
        "elasticity",
        {"distance": part().to(DEVICE), "conditions": [Fixed("top"), Load("right", total=(1, 0))]},
    ),
    "a part's load": lambda: (
        "poisson",
        {
            "distance": part().numpy(),
            "conditions": [Fixed("top"), Load("right", total=on_device().requires_grad_())],
            "load_path": [0.5, 1],
        },
    ),
    "a law's parameter": lambda: (
        Elasticity(poisson_ratio=on_device(value=0.3).requires_grad_()),
        {"source": np.ones((2, 5, 5))},
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_every_result_is_on_the_inputs_device(name):
    physics, fields = CALLS[name]()
    result = dcrm.Solver(physics)(**fields)
    assert {key: {t.device for t in tree_leaves(v)} for key, v in result.items()} == {
        key: {DEVICE} for key in result
    }


def test_a_surrogates_results_are_on_the_inputs_device():
    heat = dcrm.load("builtin:poisson", physics=Heat(), device=str(DEVICE))
    family = dcrm.load(ROOT / "tests/formats/family-v3/surrogate.safetensors")
    for result in (
        heat(previous=on_device(5, 5).requires_grad_(), steps=2, tolerance=1e-3),
        dcrm.load("builtin:poisson")(source=1.0, distance=part().to(DEVICE)),
        family(left=on_device(2, value=2.0), right=2, end=0.7),
    ):
        assert {values.device for values in tree_leaves(dict(result))} == {DEVICE}


def test_a_module_follows_to_the_device_and_copies_nothing():
    fields = random_fields(1)
    family = dcrm.load(ROOT / "tests/formats/family-v3/surrogate.safetensors")
    for surrogate, inputs in (
        (
            untrained(Poisson(), fields, UNet),
            {k: fields[k] for k in ("source", "coefficient", "boundary")},
        ),
        (family, {"left": [1.5, 2.5], "right": 2.0, "end": 0.7}),
    ):
        module = surrogate.module()
        inputs = {name: torch.tensor(values).float() for name, values in inputs.items()}
        expected = module(**inputs)
        module, inputs = module.to(DEVICE), {name: v.to(DEVICE) for name, v in inputs.items()}
        module(**inputs)
        with device.counting() as counts:
            (found := module(**inputs)).sum().backward()
        assert not counts.copies
        torch.testing.assert_close(found.cpu(), expected)
