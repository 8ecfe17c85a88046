"""The loops that are traced from a density, against torch."""

import re
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import distance, random_fields, untrained
from mooney_rivlin import MooneyRivlin

import dcrm
from dcrm._compiler import emitting, loops
from dcrm._compiler.laws import law_of
from dcrm._grid.energy.system import System
from dcrm._grid.intake.arrays import build_problem
from dcrm._solvers.functional import CompiledFunctional, Functional
from dcrm._support import threads
from dcrm.physics import AllenCahn, Elasticity, NeoHookean

SOURCE = {"source": np.ones((7, 6))}


def assert_equals_torch(physics, fields, size=0.01):
    if (
        "poisson_ratio" not in physics._optional_fields(2)
        and fields.pop("poisson_ratio", None) is not None
    ):
        fields["cells"] = [name for name in fields["cells"] if name != "poisson_ratio"]
    system = System(physics, problem := build_problem(physics, fields))
    u, v = np.random.default_rng(0).normal(size=(2, *problem.boundary.shape[1:]))
    results = []
    assert not system.law.obstacle
    for functional in (CompiledFunctional(system), Functional(system)):
        forces, product, diagonal = np.empty((3, *u.shape))
        energy, tangent = functional.evaluate(size * u, forces), functional.tangent(size * u)
        tangent.defect(None, v, product)
        tangent.diagonal(diagonal)
        results.append([energy, forces, product, diagonal, *functional.measures(size * u).values()])
    assert max(map(distance, *results)) < 1e-10


def matrix(grad):
    return grad.movedim((0, 1), (-2, -1)) + 3 * torch.eye(len(grad), dtype=grad.dtype)


def assigned(u, g):
    out = torch.zeros(2, *u.shape[1:], dtype=u.dtype)
    out[0], out[1] = g[0, 0], u[1]
    out[1] *= g[1, 1]
    return out.prod(0)


LEAVES = [
    lambda u, g: u[0] * g[1, 0] - g[0, -1] / 3,
    lambda u, g: torch.einsum("ij...,ji...->...", g, g),
    lambda u, g: (matrix(g) @ matrix(g).mT).diagonal(dim1=-2, dim2=-1).mean(-1) / 9,
    lambda u, g: torch.det(matrix(g)) / 9,
    lambda u, g: torch.linalg.inv(matrix(g))[..., 0, 1],
    lambda u, g: torch.logdet(matrix(g)),
    lambda u, g: torch.cross(
        torch.stack([u[0], u[1], g[0, 0]]), torch.cat([g[1, :2], u[:1]]), dim=0
    )[1],
    lambda u, g: torch.linalg.norm(1 + u, dim=0),
    lambda u, g: torch.maximum(u[0], g[0, 1]) * u.amin(0),
    assigned,
]
STEPS = [
    torch.sin,
    torch.cos,
    torch.tanh,
    torch.atan,
    torch.sigmoid,
    torch.nn.functional.softplus,
    lambda x: torch.tan(x.tanh()),
    lambda x: torch.exp(-x * x),
    lambda x: torch.expm1(x / 5),
    lambda x: torch.log(2 + x**2),
    lambda x: torch.log1p(x.square()),
    lambda x: torch.sqrt(1 + x.abs() ** 3),
    lambda x: (1.5 + x * x) ** -1.3,
    lambda x: 2.0 ** x.clamp(-1, 1),
    lambda x: torch.where((x > 0.1) & (x < 2), x**2, 0.5 * x),
    lambda x: 1 / (3 + x.relu()),
]


@dataclass
class Random(dcrm.Physics):
    """Seeds from 0 to 3 use every leaf and step between them."""

    seed: int
    components = 2

    def density(self, u, grad, fields):
        rng, total = np.random.default_rng(self.seed), fields["source"][0] * u[0]
        for k in range(4 * self.seed, 4 * self.seed + 4):
            inner = STEPS[rng.integers(len(STEPS))](LEAVES[k % len(LEAVES)](u, grad))
            total = total + rng.normal() * STEPS[k % len(STEPS)](
                inner * fields["coefficient"][0] / 9
            )
        return total


@pytest.mark.parametrize("seed", range(6))
def test_a_random_law(seed):
    physics = Random(seed)
    physics.quadrature = ("gauss", "corners")[seed % 2]
    fields = random_fields(seed, physics, samples=1, by_cell=seed % 3 == 0)
    assert_equals_torch(physics, fields | {"source": fields["source"][:, 0]}, 0.05)


@pytest.mark.parametrize(
    ("physics", "dim"),
    [
        (Elasticity(), 2),
        (Elasticity(), 3),
        (NeoHookean(), 2),
        (NeoHookean(), 3),
        (MooneyRivlin(), 3),
    ],
)
def test_a_solid_on_any_grid(physics, dim, monkeypatch):
    monkeypatch.setattr(threads, "WORTHWHILE", 1)
    for seed in range(4):
        monkeypatch.setattr(torch, "get_num_threads", lambda seed=seed: 1 + seed)
        fields = random_fields(seed, physics, samples=1, dim=dim, by_cell=True)
        assert_equals_torch(physics, fields, 0.002)


def test_a_time_step():
    previous = np.random.default_rng(0).uniform(-1, 1, (3, 40))
    assert_equals_torch(AllenCahn(), {"previous": previous, "periodic": True}, 1)


@dataclass
class Power(dcrm.Physics):
    p: float = 3

    def density(self, u, grad, fields):
        return (1 + (grad**2).sum((0, 1))) ** (self.p / 2) - fields["source"][0] * u[0]


@pytest.fixture
def compilations(monkeypatch, tmp_path):
    """With an empty cache. It grows by one with each loop that is compiled."""
    made, emit = [], emitting.Emitter.__call__
    monkeypatch.setattr(emitting.Emitter, "__call__", lambda *a: made.append(1) or emit(*a))
    monkeypatch.setenv("DCRM_CACHE", str(tmp_path / "cache"))
    loops.compiled.cache_clear()
    return made


def test_a_new_parameter_compiles_nothing_and_a_new_law_does(compilations, monkeypatch):
    first = dcrm.solve(physics=Power(), **SOURCE).energy
    count = len(compilations)
    loops.compiled.cache_clear()  # as in a new process
    assert dcrm.solve(physics=Power(4.5), **SOURCE).energy > first
    assert len(compilations) == count > 0
    old = Power.density
    monkeypatch.setattr(Power, "density", lambda self, u, *rest: old(self, u, *rest) + u[0] ** 2)
    assert dcrm.solve(physics=Power(), **SOURCE).energy > first
    assert len(compilations) > count


@pytest.mark.parametrize("fault", ["damaged", "unwritable"])
def test_a_bad_cache_costs_only_a_compilation(fault, compilations, tmp_path, monkeypatch):
    expected = dcrm.solve(physics=Power(), **SOURCE).solution
    count, files = len(compilations), list((tmp_path / "cache").iterdir())
    for path in files:
        path.write_bytes(path.read_bytes()[:-9] + bytes(9 * [7]))
    if fault == "unwritable":
        monkeypatch.setenv("DCRM_CACHE", str(files[0] / "below a file"))
    loops.compiled.cache_clear()
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(dcrm.solve(physics=Power(), **SOURCE).solution, expected)
    assert len(compilations) == 2 * count == 2 * len(files)


def with_density(function):
    def density(self, u, grad, fields):
        return function(u, (grad**2).sum((0, 1))) - fields["source"][0] * u[0]

    return type("Own", (dcrm.Physics,), {"density": density})()


def test_a_law_that_cannot_be_traced_runs_in_torch_with_one_warning(monkeypatch):
    traced = with_density(lambda u, s: s + s**2)
    opaque = with_density(lambda u, s: s + s**2 + 0 * torch.erf(s))
    fields = {"source": np.ones((3, 7, 6))}
    with pytest.warns(UserWarning, match="torch's erf") as caught:
        slow = dcrm.solve(physics=opaque, **fields)
    assert len(caught) == 1
    with pytest.warns(UserWarning, match="torch's erf"):
        predicted = untrained(opaque, fields).predict(**fields, tolerance=1e-9)
    monkeypatch.delattr(Functional, "forces")
    with warnings.catch_warnings(action="error"):
        fast = dcrm.solve(physics=traced, **fields)
    assert distance(slow.solution, fast.solution) < 1e-10
    assert distance(predicted.solution, fast.solution) < 1e-8


@pytest.mark.parametrize(
    "hidden",
    [
        lambda u, s: s * (1 + u[0].detach() ** 2),
        lambda u, s: s * torch.from_numpy(np.exp(u[0].detach().numpy())),
        lambda u, s: s if (s > 0).any() else 1.0 * s,
    ],
)
def test_what_hides_from_the_tracer_is_not_compiled(hidden):
    assert re.search(r"outside torch|torch's any", law_of(with_density(hidden), 2).obstacle)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda u, s: s[None, None], "returned shape"),
        (lambda u, s: s + (u[0] - u[0].mean()) ** 2, "not pointwise"),
        (lambda u, s: s + s.roll(1, -1), "not pointwise"),
        (lambda u, s: s.log(), "not finite at the start"),
    ],
)
def test_a_bad_density_gets_one_message(function, message):
    with warnings.catch_warnings(action="error"), pytest.raises(dcrm.InputError, match=message):
        dcrm.solve(physics=with_density(function), **SOURCE)


@pytest.mark.filterwarnings("ignore:Own.density cannot be compiled")
def test_a_fault_in_the_users_code_keeps_its_traceback():
    with pytest.raises(ZeroDivisionError) as caught:
        dcrm.solve(physics=with_density(lambda u, s: 1 / 0), **SOURCE)
    assert caught.traceback[-1].name == "<lambda>"
