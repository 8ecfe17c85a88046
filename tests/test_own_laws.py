"""A user's law gets all that a built-in one has, and is never solved as another."""

import os
import subprocess
import sys
import warnings
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pytest
import torch
from helpers import distance, random_fields, train, untrained
from torch.nn.functional import softplus

import dcrm
from dcrm._compiler import laws
from dcrm._compiler.laws import law_of
from dcrm._grid.energy import compiled
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.energy.system import System
from dcrm._grid.intake import repeats
from dcrm._grid.intake.arrays import build_problem
from dcrm._solvers import nonlinear, preconditioner
from dcrm._solvers.functional import CompiledFunctional, Functional
from dcrm._solvers.networks import classical
from dcrm._solvers.newton_krylov import NewtonKrylov
from dcrm._solvers.set_up import SetUp
from dcrm.physics import AllenCahn, Elasticity, Heat, NeoHookean, Poisson

ONE = np.ones((9, 7))
POISSONS_PEAK = 0.0749707367


def scalar(function, **declarations):
    """From (u, its gradient, coefficient, source)."""

    def density(self, u, grad, fields):
        return function(u[0], grad[0], fields["coefficient"][0], fields["source"][0])

    return type("Own", (dcrm.Physics,), {"density": density, **declarations})()


def squared(grad):
    return (grad**2).sum(0)


def copied(kind, **parameters):
    """A built-in law's density, in a class that dcrm does not know."""
    members = {
        "density": lambda *given: kind.density(*given),
        "shift_invariant": kind.shift_invariant,
    }
    return type("Copy", (kind,), members)(**parameters)


def pulled(dim, stretch, side=4):
    held, move = np.zeros((2, 1, dim, *[side + 1] * dim))
    held[:, :, [0, -1]], move[0, 0, -1] = 1, stretch
    modulus = np.random.default_rng(0).uniform(1, 5, [side] * dim)
    return {
        "coefficient": modulus,
        "cells": ["coefficient"],
        "boundary_type": held,
        "boundary": move,
        "dim": dim,
    }


@dataclass
class Ogden(dcrm.Physics):
    """With a power of 2 it is the neo-Hookean law, for a Poisson's ratio of 0.3."""

    power: Any = 2.0
    components = 3
    inputs: ClassVar = {"coefficient": dcrm.Field(positive=True)}
    shift_invariant = True

    def density(self, u, grad, fields):
        f = grad.movedim((0, 1), (-2, -1)) + torch.eye(len(grad)).to(grad)
        squares, j = torch.linalg.eigvalsh(f.mT @ f), torch.det(f)
        shear = (
            2 / self.power**2 * (squares ** (self.power / 2) - 1).sum(-1) - 2 / self.power * j.log()
        )
        return fields["coefficient"][0] * (shear / 2.6 + 0.3 / 1.04 * ((j * j - 1) / 2 - j.log()))


class PlaneOgden(Ogden):
    components, plane = 2, "strain"


@pytest.mark.parametrize(
    ("function", "quadratic", "fields"),
    [
        (lambda u, g, k, s: k * squared(g) - s * u, True, {"coefficient"}),
        (lambda u, g, k, s: g.norm(dim=0) ** 2.0 + s.exp() * u.abs() ** 2, True, {"source"}),
        (lambda u, g, k, s: torch.where(k > 1, squared(g), u), True, {"coefficient"}),
        (lambda u, g, k, s: squared(g) + u.abs(), False, set()),
        (lambda u, g, k, s: squared(g) + u.relu() ** 2, False, set()),
        (lambda u, g, k, s: squared(g) * u, False, set()),
    ],
)
def test_linearity_and_the_operators_fields_come_from_the_trace(function, quadratic, fields):
    law = law_of(scalar(function), 2)
    assert (law.is_quadratic, law.stiffness_fields) == (quadratic, fields)


@pytest.mark.parametrize(
    ("kind", "parameters", "dim"),
    [
        (Poisson, {}, 2),
        (Heat, {"time_step": 0.01}, 2),
        (Elasticity, {"element": "multilinear"}, 2),
        (Elasticity, {"element": "multilinear", "plane": "strain"}, 2),
        (Elasticity, {"element": "multilinear"}, 3),
    ],
)
@pytest.mark.parametrize("tolerance", [None, 1e-8])
def test_a_quadratic_law_takes_the_linear_path(kind, parameters, dim, tolerance, monkeypatch):
    monkeypatch.delattr(nonlinear, "answer")
    for seed in range(3):
        fields = random_fields(seed, kind(), dim=dim, by_cell=True)
        fields |= {"previous": fields["boundary"]} if kind.state else {}
        found, expected = (
            dcrm.solve(physics=physics, tolerance=tolerance, **fields)
            for physics in (copied(kind, **parameters), kind(**parameters))
        )
        assert found.keys() == expected.keys()
        for name in expected.keys() - {"iterations", "error_estimate", "converged"}:
            scale = np.abs(expected[name]).max() + 1e-3
            assert np.abs(found[name] - expected[name]).max() < 1e-5 * scale, name


def test_samples_share_an_operator_only_if_all_that_it_reads_is_equal():
    physics = scalar(lambda u, g, k, s: s * squared(g) / 2 - k * u, shift_invariant=True)
    peaks = dcrm.solve(physics=physics, coefficient=ONE, source=[1.0, 1.0, 4.0]).solution.max(
        (1, 2)
    )
    np.testing.assert_allclose(peaks, POISSONS_PEAK / np.array([1, 1, 4]))


def test_a_quadratic_with_no_minimum_is_not_taken_for_one():
    with pytest.raises(dcrm.InputError, match="admits no solution"):
        dcrm.solve(
            physics=scalar(lambda u, g, k, s: squared(g) - s * u), source=ONE, boundary_type=0 * ONE
        )
    helmholtz = scalar(lambda u, g, k, s: squared(g) - 30 * u**2 - s * u)
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(Exception, match=r"minimum|unstable"),
    ):
        dcrm.solve(physics=helmholtz, source=ONE)


@pytest.mark.parametrize(("physics", "dim"), [(PlaneOgden(), 2), (Ogden(), 3)])
def test_ogdens_law_is_compiled_and_has_its_stress(physics, dim):
    with warnings.catch_warnings(action="error"):
        found = dcrm.solve(physics=physics, **pulled(dim, 0.3))
    expected = dcrm.solve(physics="neo_hookean", **pulled(dim, 0.3))
    for name in ("solution", "stress", "strain", "von_mises", "reaction"):
        assert distance(found[name], expected[name]) < 1e-8, name


@pytest.mark.parametrize(("kind", "dim"), [(PlaneOgden, 2), (Ogden, 3)])
@pytest.mark.parametrize(
    "stretches", [(0, 0, 0), (0.2, 0.2, 0), (0, 0.2, 0.2), (0.1, 0.1 + 1e-7, 0.3)]
)
def test_the_hessian_holds_at_equal_eigenvalues(kind, dim, stretches):
    """In the compiled loops and in torch, against differences of the forces."""
    system = System(kind(3.5), build_problem(kind(), pulled(dim, 0)))
    u = np.stack([s * x for s, x in zip(stretches, system.grid.coordinates(), strict=False)])
    v, (product, high, low) = np.random.default_rng(0).normal(size=u.shape), np.empty((3, *u.shape))
    for functional in (CompiledFunctional(system), Functional(system)):
        functional.tangent(u).defect(None, v, product)
        functional.evaluate(u + 1e-6 * v, high)
        functional.evaluate(u - 1e-6 * v, low)
        assert distance(product, (high - low) / 2e-6) < 1e-7


def test_stress_and_strain_of_a_uniform_shear_and_stretch():
    x, y = np.meshgrid(*[np.linspace(0, 1, 4)] * 2, indexing="ij")
    f, given = np.array([[1.2, 0.3], [0, 1]]), {"boundary": np.stack([0.2 * x + 0.3 * y, 0 * x])}
    result, j = dcrm.solve(physics=PlaneOgden(), coefficient=2.6, **given), 1.2
    cauchy = (f @ f.T - np.eye(2) + 0.75 * (j * j - 1) * np.eye(2)) / j
    green = (f.T @ f - np.eye(2)) / 2
    np.testing.assert_allclose(result.stress[:, 1, 2], cauchy[[0, 1, 0], [0, 1, 1]])
    np.testing.assert_allclose(result.strain[:, 1, 2], green[[0, 1, 0], [0, 1, 1]] * [1, 1, 2])
    small = dcrm.solve(physics="elasticity", **given)
    np.testing.assert_allclose(small.strain[:, 0, 0], [0.2, 0, 0.3], atol=1e-12)


@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.filterwarnings("ignore:Own.density cannot")
def test_any_other_law_has_a_flux(opaque):
    physics = scalar(
        lambda u, g, k, s: squared(g) + squared(g) ** 2 + 0 * (u.erf() if opaque else u)
    )
    flux = dcrm.solve(physics=physics, boundary=2 * ONE.cumsum(0) / 8).flux
    np.testing.assert_allclose(flux, np.stack([-(2 * 2 + 4 * 2**3) * ONE, 0 * ONE]), atol=1e-8)


class Pressed(Elasticity):
    @dcrm.output
    def dilatation(self, u, grad, fields):
        return grad[0, 0] + grad[1, 1]

    @dcrm.output
    def von_mises(self, u, grad, fields):
        return u * fields["source"]


def test_an_output_joins_the_result_and_its_gradient():
    fields = random_fields(1, Pressed())
    result = dcrm.solve(physics=Pressed(), **fields)
    assert distance(result.dilatation, result.strain[:, :2].sum(1)) < 1e-12
    assert distance(result.von_mises, result.solution * fields["source"]) < 1e-12
    source = torch.ones(2, 6, 5, dtype=torch.float64, requires_grad=True)
    (total := dcrm.Solver(Pressed())(source=source).dilatation[0].sum()).backward()
    assert source.grad.sum() == pytest.approx(total.item())  # it is linear in the load


@pytest.mark.parametrize(
    ("name", "output"), [("energy", lambda s, u, g, f: u[0]), ("total", lambda s, u, g, f: u.sum())]
)
def test_a_bad_output_is_refused(name, output):
    with pytest.raises(dcrm.InputError, match=f"Own.{name} must return"):
        dcrm.solve(physics=type("Own", (Poisson,), {name: dcrm.output(output)})(), source=ONE)


def force(physics, dim=2, **options):
    result = dcrm.Solver(physics)(**pulled(dim, 0.3), **options)
    return result.reaction[0, 0, -1].sum() + result.von_mises.mean() + result.energy[0]


@pytest.mark.parametrize(
    ("make", "value", "dim"),
    [
        (PlaneOgden, 3.0, 2),
        (Ogden, 3.0, 3),
        (lambda v: Elasticity(poisson_ratio=v), 0.2, 2),
        (lambda v: NeoHookean(poisson_ratio=v), 0.2, 2),
    ],
)
def test_the_gradient_in_a_parameter(make, value, dim):
    parameter = torch.tensor(value, dtype=torch.float64, requires_grad=True)
    force(make(parameter), dim).backward()
    expected = (force(make(value + 1e-5), dim) - force(make(value - 1e-5), dim)) / 2e-5
    assert parameter.grad.item() == pytest.approx(expected.item(), rel=1e-6)


def test_parameters_are_found_wherever_they_are_kept_and_count_once():
    a = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    b, layer = 3 * a, torch.nn.Linear(1, 1, bias=False).double()
    torch.nn.init.ones_(layer.weight)
    physics = scalar(lambda u, g, k, s: (a + b) * squared(g) / 2 - layer(s[..., None])[..., 0] * u)
    (peak := dcrm.Solver(physics)(source=ONE).solution.max()).backward()
    assert peak.item() == pytest.approx(POISSONS_PEAK / 8)
    assert (a.grad, layer.weight.grad.item()) == pytest.approx((-peak.item() / 2, peak.item()))
    with pytest.warns(dcrm.AccuracyWarning, match="dcrm.Solver"):
        dcrm.solve(physics=physics, source=ONE)
    with pytest.warns(dcrm.AccuracyWarning, match="dcrm.Solver"):
        dcrm.solve(source=torch.ones(5, 5, requires_grad=True))


def test_the_gradient_in_a_time_step_through_a_rollout():
    def mean(step):
        return dcrm.Solver(Heat(time_step=step))(previous=ONE, steps=3).solution.mean()

    mean(step := torch.tensor(0.01, dtype=torch.float64, requires_grad=True)).backward()
    assert step.grad.item() == pytest.approx(
        float(mean(0.010001) - mean(0.009999)) / 2e-6, rel=1e-6
    )


def test_a_solver_keeps_its_trace_until_something_changes(monkeypatch):
    hidden, traces, trace = type("Settings", (), {"load": 1.0}), [], laws.trace
    monkeypatch.setattr(laws, "trace", lambda *given: traces.append(0) or trace(*given))
    stiffness = torch.tensor(1.0, dtype=torch.float64)
    solver = dcrm.Solver(
        scalar(lambda u, g, k, s: stiffness * squared(g) / 2 - hidden.load * s * u)
    )

    def peak():
        return solver.predict(source=ONE).solution.max() / POISSONS_PEAK

    assert (peak(), len(traces), peak(), len(traces)) == pytest.approx((1, 1, 1, 1))
    stiffness += 1e-8
    assert peak() == pytest.approx(1 - 1e-8, rel=2e-9)
    hidden.load = 3.0  # only the check against torch can see this
    with warnings.catch_warnings(action="error"):
        assert peak() == pytest.approx(3)


def test_one_number_a_sample():
    for shape in [(3,), (3, 1, 1), (3, 1, 1, 1)]:
        a = torch.tensor([1.0, 2, 4], dtype=torch.float64).reshape(shape).requires_grad_()
        peaks = dcrm.Solver()(coefficient=a, source=ONE).solution.amax((1, 2))
        peaks.sum().backward()
        torch.testing.assert_close(a.grad.flatten(), -peaks.detach() / a.detach().flatten())
        assert peaks[0].item() == pytest.approx(4 * peaks[2].item())


def in_numpy(function, values):
    return torch.as_tensor(function(values.detach().numpy()))


@pytest.mark.parametrize(
    ("coefficient", "expected", "warning"),
    [
        (lambda k: in_numpy(lambda a: np.where(a > 2, 10.0, 1.0), k), 10, "NumPy"),
        (lambda k: in_numpy(lambda a: np.clip(a, 0, 1), k), 1, "NumPy"),
        (lambda k: 1 + 9 * ((k > 1) + (k > 2)), 10, None),
        (lambda k: 1 + 9 * ((k > 1).float() + (k > 2)), 19, None),
        (lambda k: 1e18 * torch.sigmoid(-k * 40 / 3), 1e18 / (1 + np.exp(40)), None),
        (lambda k: softplus(k, beta=1000), 3, None),
        (lambda k: (k * 1e10 / 3e10) ** 40, 1, None),
        # A cast that the tracer cannot see, and that matters only on these fields.
        (lambda k: 1 + ((k > 1).short() + (k > 2).short()), 3, "differs from torch's"),
    ],
)
def test_a_law_is_solved_as_torch_defines_it(coefficient, expected, warning):
    physics = scalar(lambda u, g, k, s: coefficient(k) * g.norm(dim=0) ** 2 / 2 - s * u)
    if warning:  # torch's own Hessian of a norm is NaN at rest
        physics = scalar(lambda u, g, k, s: coefficient(k) * squared(g) / 2 - s * u)
    with warnings.catch_warnings(record=True, action="always") as caught:
        peak = dcrm.solve(physics=physics, coefficient=3 * ONE, source=ONE).solution.max()
    assert peak == pytest.approx(POISSONS_PEAK / expected)
    assert [warning in str(item.message) for item in caught] == [True] * bool(warning)


@pytest.mark.parametrize(
    "factor",
    [
        lambda u, k: 1 + torch.linspace(0, 1, u.shape[-1], dtype=u.dtype),
        lambda u, k: k / k.max(),
        lambda u, k: k.mean().clamp(min=1),
        lambda u, k: k.amax(-1, keepdim=True),
        lambda u, k: u.shape[-1],
        lambda u, k: k.flip(-2),
    ],
)
def test_what_depends_on_other_points_is_refused(factor):
    with pytest.raises(dcrm.InputError, match="not pointwise"):
        dcrm.solve(physics=scalar(lambda u, g, k, s: factor(u, k) * squared(g) - s * u), source=ONE)


def test_a_long_density_runs_in_torch_on_a_small_grid():
    torch.manual_seed(0)
    layers = torch.nn.Linear(1, 32), torch.nn.Softplus(), torch.nn.Linear(32, 32), torch.nn.Tanh()
    network = torch.nn.Sequential(*layers).double().requires_grad_(False)
    physics = scalar(
        lambda u, g, k, s: squared(g) + 0.1 * network(squared(g)[..., None]).mean(-1) - s * u
    )
    with pytest.warns(UserWarning, match="too many to compile"):
        assert dcrm.solve(physics=physics, source=ONE).solution.max() == pytest.approx(
            0.0375, rel=0.02
        )
    with pytest.warns(UserWarning, match="may take minutes"):
        assert law_of(physics, 2).compiles_for(10**6)


def test_a_field_is_not_a_modulus():
    physics = scalar(lambda u, g, k, s: (1 - s) ** 2 * squared(g) / 2 - k * u)
    assert dcrm.solve(physics=physics, source=0 * ONE).solution.max() == pytest.approx(
        POISSONS_PEAK
    )
    tail = np.exp(-400 * np.hypot(*np.mgrid[-0.5:0.5:65j, -0.5:0.5:65j]) ** 2) / 2
    assert dcrm.solve(physics=physics, source=tail, tolerance=1e-2).iterations < 10


@pytest.mark.parametrize("step", [1e-3, 1e-8])
@pytest.mark.parametrize("law", ["built in", "quadratic", "nonlinear"])
def test_a_time_steps_tolerance_is_relative_to_its_change(law, step):
    class Step(dcrm.Physics):
        inputs, state, quadrature = {"previous": dcrm.Field()}, "previous", "corners"

        def density(self, u, grad, fields):
            stored = squared(grad[0]) / 2 + (
                1e-15 * squared(grad[0]) ** 2 if law == "nonlinear" else 0
            )
            return stored + (u[0] - fields["previous"][0]) ** 2 / (2 * step)

    mode = np.outer(np.cos(np.linspace(0, np.pi, 17)), np.ones(5))
    fields = {"previous": 300 + 10 * mode, "boundary_type": 0 * mode, "steps": 10}
    result = dcrm.solve(
        physics=Heat(time_step=step) if law == "built in" else Step(), tolerance=1e-3, **fields
    )
    fall = 10 - 10 / (1 + step * (2 - 2 * np.cos(np.pi / 16)) * 16**2) ** 10
    assert result.converged
    assert 310 - result.solution.max() == pytest.approx(fall, rel=3e-3)


def test_a_slow_phase_field_does_not_freeze():
    given = {
        "physics": AllenCahn(epsilon=0.1, tau=1e-4),
        "previous": 0.5 + 0 * ONE,
        "periodic": True,
    }
    assert dcrm.solve(**given, steps=5, tolerance=1e-2).solution.mean() - 0.5 == pytest.approx(
        5e-4 * 0.375, rel=0.02
    )


@pytest.mark.parametrize("power", [2, 4])
def test_an_offset_does_not_hide_an_error(power):
    def solution(level, tolerance):
        physics = scalar(
            lambda u, g, k, s: k * squared(g) + (u - level) ** 2 + (u - level) ** power - s * u
        )
        rough = 10 ** np.random.default_rng(0).uniform(-1, 1, (33, 33))
        return (
            dcrm.solve(
                physics=physics, coefficient=rough, source=1, boundary=level, tolerance=tolerance
            ).solution
            - level
        )

    assert distance(solution(3e3, 1e-3), solution(0.0, None)) < 3e-3


@pytest.mark.parametrize(("penalty", "tolerance"), [(1e5, 1e-4), (1e13, 1e-4), (1e13, None)])
def test_a_stiff_penalty_is_solved_or_said_not_to_be(penalty, tolerance, monkeypatch):
    """A string, held at 0 and pushed down onto a floor, which it touches over half its length."""
    physics = scalar(
        lambda u, g, k, s: squared(g) / 2 + 32 * u + penalty / 2 * (-1 - u).relu() ** 2,
        quadrature="corners",
    )
    x, types = np.linspace(0, 1, 33)[:, None] * np.ones(3), np.zeros((33, 3))
    types[[0, -1]] = 1
    exact = 16 * np.clip(abs(x - 0.5) - 0.25, 0, None) ** 2 - 1
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = dcrm.solve(physics=physics, boundary_type=types, tolerance=tolerance)
        except dcrm.InputError:
            result = dcrm.Result(converged=False)
    solved = result.get("converged", True)
    assert solved or penalty > 1e5
    assert not solved or np.abs(result.solution - exact).max() < 2e-3
    assert not any("dcrm solve" in str(item.message) for item in caught)


def test_a_decrement_is_confirmed_after_its_step():
    """From just inside a stiff floor that the solution does not touch, where it is tiny."""
    physics = scalar(lambda u, g, k, s: squared(g) / 2 - u + 1e13 * (-u).relu() ** 2)
    system = discretise(physics, build_problem(physics, {"source": ONE}))
    start = -1e-9 * system.problem.unknown[0].numpy()
    (newton := NewtonKrylov(CompiledFunctional(system), start, classical)).refine(1e-3, np.inf)
    assert newton.u.max() == pytest.approx(POISSONS_PEAK, rel=3e-3)


def test_a_rollout_whose_network_diverges_is_refined():
    k = np.where(np.random.default_rng(0).uniform(size=(40, 30)) < 0.4, 400, 0.026)
    types, cells = np.zeros((41, 31)), {"coefficient": k, "capacity": np.where(k > 1, 3.4e6, 1.2e3)}
    types[0] = 1
    given = cells | {"cells": list(cells), "spacing": 1e-3, "previous": 293 + 0 * types}
    given |= {"boundary_type": types, "boundary": 373, "steps": 100}
    result = dcrm.load("builtin:poisson", physics=Heat()).predict(**given)
    exact = dcrm.solve(physics=Heat(), **given).solution
    assert result.refined.any()
    assert abs(result.solution - exact).max() < 0.01 * 80


def test_losing_a_bound_does_not_lose_the_answer(monkeypatch):
    cells = np.random.default_rng(0).uniform(1, 9, (8, 8))
    works = [
        lambda: dcrm.effective(coefficient=cells, physics="elasticity", axis=0),
        lambda: dcrm.Solver("elasticity").predict(**pulled(2, 0.1), tolerance=1e-4),
    ]
    with warnings.catch_warnings(action="error"):
        bounded = [work() for work in works]
    monkeypatch.setattr(SetUp, "solve", lambda *_: None)
    with pytest.warns(dcrm.AccuracyWarning, match="its own solve failed") as caught:
        modulus, field = (work() for work in works)
    assert (len(caught), "lower" in modulus, field.error_bound) == (2, False, np.inf)
    assert modulus.effective == pytest.approx(bounded[0].effective, rel=1e-3)
    assert distance(field.solution, bounded[1].solution) < 1e-3


@pytest.mark.parametrize("physics", [Poisson(), Elasticity(), NeoHookean(), PlaneOgden(2.5)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_compiled_loss_equals_torchs(physics, dtype):
    fields = random_fields(4, physics, samples=3)
    fields = {k: v for k, v in fields.items() if k != "source" or k in physics.inputs}
    problem, results = build_problem(physics, fields | {"boundary": 0}).to("cpu", dtype), []
    point = 0.002 * torch.randn(3, *problem.boundary.shape[1:], generator=torch.manual_seed(0))
    for system in (
        System(physics, problem).compile(),
        System(physics, problem.to("cpu", torch.float64)),
    ):
        u = point.to(system.problem.boundary).requires_grad_()
        losses = system.quick_energy(u), system.residual(u).square().flatten(1).mean(1)
        slopes = [torch.autograd.grad(loss @ u.new_tensor([1, 2, 3]), u)[0] for loss in losses]
        results.append([values.detach() for values in (*losses, *slopes)])
    assert max(map(distance, *results)) < (1e-10 if dtype == torch.float64 else 1e-3)


def test_training_runs_the_compiled_loss(tmp_path, monkeypatch):
    calls, forward = [], compiled.CompiledEnergy.__call__
    monkeypatch.setattr(
        compiled.CompiledEnergy, "__call__", lambda *a: calls.append(0) or forward(*a)
    )
    monkeypatch.setattr("dcrm.training._train.require_for_training", lambda *a: None)
    train(tmp_path, "case=elasticity", "model=unet", "trainer.max_steps=3")
    assert len(calls) == 3


def test_a_surrogate_of_a_quadratic_law_still_reports_its_residual():
    physics, fields = copied(Poisson), random_fields(2, contrast=100)
    result = untrained(physics, fields).predict(**fields, tolerance=1e-5)
    assert max(*result.relative_residual, *result.error_estimate) <= 1e-5
    assert distance(result.solution, dcrm.solve(**fields).solution) < 1e-4


def test_every_weight_of_a_small_solids_network_gets_a_gradient():
    network = dcrm.models.SolidMultigrid(Elasticity(), cycles=2)
    network(
        discretise(
            Elasticity(), build_problem(Elasticity(), pulled(3, 0.1)).to("cpu", torch.float32)
        )
    ).sum().backward()
    assert all(weight.grad is not None for weight in network.parameters())


def test_kernels_run_as_python_and_their_cache_moves(tmp_path):
    def run(script, **variables):
        environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
        subprocess.run([sys.executable, "-c", script], env=environment, check=True)

    check = "dcrm.cases.Case; assert round(dcrm.effective([[1.0], [3]], axis=1).effective, 9) == 2"
    run(
        f"import dcrm; {check}; dcrm.Solver().predict(source=[[1.0] * 5] * 5, tolerance=1e-3)",
        NUMBA_DISABLE_JIT="1",
    )
    run("import numpy as n, dcrm._support.vectors as v; v.dot(*n.eye(2))", DCRM_CACHE=str(tmp_path))
    assert list(tmp_path.rglob("*.nbc"))


def test_a_repeated_call_checks_only_the_values_and_misses_nothing(monkeypatch):
    solver, calls, take_in = dcrm.Solver("elasticity"), [], repeats.take_in
    monkeypatch.setattr(repeats, "take_in", lambda *a, **k: calls.append(0) or take_in(*a, **k))
    types, rng = np.zeros((7, 5)), np.random.default_rng(0)
    types[0], types[-1], holed = 1, 2, np.ones((6, 4))
    holed[2, 1] = 0

    def fields(**changes):
        drawn = {"coefficient": holed * rng.uniform(1, 9, (6, 4)), "source": rng.normal(size=2)}
        return drawn | {
            "boundary": rng.normal(size=(2, 7, 5)),
            "boundary_type": types,
            "cells": "coefficient",
            **changes,
        }

    def check(given, taken_in):
        calls.clear()
        found = solver.predict(**given)
        assert len(calls) == taken_in
        np.testing.assert_array_equal(
            found.stress, dcrm.solve(physics="elasticity", **given).stress
        )

    check(fields(boundary=np.zeros((2, 7, 5))), 1)
    check(fields(), 0)
    holed[3, 1] = 0
    check(fields(), 1)
    types[-1] = 1  # in place
    check(fields(), 1)
    check(fields(), 0)
    for bad in ({"source": np.array([1, np.nan])}, {"coefficient": -holed}):
        solver.predict(**fields())
        with pytest.raises(dcrm.InputError, match="must be"):
            solver.predict(**fields(**bad))


def test_a_narrow_grid_of_stark_contrast_is_factorised_by_its_band(monkeypatch):
    fields = pulled(2, 0.1, 12) | {"tolerance": 1e-6, "bound": "estimate"}
    fields["coefficient"] = np.where(fields["coefficient"] > 2, 1, 1e-9)
    with monkeypatch.context() as patch:
        patch.delattr(preconditioner, "factorise")
        found = dcrm.Solver("elasticity").predict(**fields)
    monkeypatch.setattr(preconditioner, "_NARROW", 0)
    expected = dcrm.Solver("elasticity").predict(**fields)
    assert found.iterations < 5 < expected.iterations
    assert distance(found.stress, expected.stress) < 1e-5
