"""Never wrong without saying so: hard inputs with known answers, and the exit check."""

import multiprocessing
import pickle
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import ClassVar

import numpy as np
import pytest
import torch
from helpers import ROOT, cli, distance, refused, smoke
from mooney_rivlin import MooneyRivlin
from torch.autograd import forward_ad

import dcrm
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.intake.arrays import build_problem
from dcrm._solvers import conjugate_gradients, linear, set_up
from dcrm._support import compiling
from dcrm._support.devices import true_float32
from dcrm.cases import Cantilever
from dcrm.physics import Elasticity, Poisson
from scripts.stress.drawing import Draw, draw
from scripts.stress.trial import trial

PLAIN = Elasticity(element="multilinear")
HARD = ROOT / "tests" / "hard_cases"
CELLS = {"cells": ["coefficient"]}
pytestmark = pytest.mark.filterwarnings("ignore:Left out")


def speckle(seed, shape, share):
    return np.random.default_rng(seed).uniform(size=shape) < share


def ends(shape, *rows):
    types = np.zeros(shape)
    types[list(rows)] = 1
    return types


@pytest.mark.parametrize("name", sorted(path.stem for path in HARD.iterdir()))
def test_a_case_that_the_stress_test_once_found(name):
    verdict = trial(Draw.load(HARD / f"{name}.npz"))
    assert verdict.outcome == ("unconverged" if "unconverged" in name else "right"), verdict.note


@pytest.mark.parametrize("seed", range(24))
def test_a_slice_of_the_stress_test(seed):
    verdict = trial(draw(seed))
    assert verdict.outcome in ("right", "refused", "no claim"), verdict.note


# The right values here are from an independent sparse solve in extended precision.
def test_struts_that_slide_apart_are_never_worse_for_a_tighter_tolerance():
    young, rise = np.zeros((64, 8)), np.rint(2 * np.sin(np.linspace(0, np.pi, 64)))[:, None]
    young[(np.arange(8) >= rise) & (np.arange(8) < rise + 2)] = young[:, -1] = 1
    values = [
        dcrm.effective(coefficient=young, physics="elasticity", axis=0, tolerance=t).effective
        for t in 10.0 ** -np.arange(2, 11)
    ]
    assert (np.diff(values) <= 1e-13).all()
    assert values == pytest.approx([0.217914] * 9, rel=1e-2)
    assert values[-1] == pytest.approx(0.217914, rel=1e-5)


def test_a_thin_frame_and_a_sparse_cell():
    frame = np.pad(np.zeros((127, 127)), (1, 0), constant_values=1)
    shear = dcrm.effective(coefficient=frame, physics="elasticity", periodic=True, tolerance=1e-6)
    assert shear.effective[2, 2] == pytest.approx(3.57e-7, rel=1e-2)
    sparse = dcrm.effective(
        coefficient=speckle(0, (12,) * 3, 0.2), physics="elasticity", periodic=True
    )
    assert sparse.converged
    assert sparse.upper[5] == pytest.approx(0.006248, rel=3e-3)


def test_pieces_that_hold_one_another_by_their_corners_all_count():
    young, pull = (
        1.0 * speckle(14, (32, 32), 0.6),
        np.stack([ends((33, 33), -1), np.zeros((33, 33))]),
    )
    young[[0, -1]] = 1
    grips = {"boundary_type": ends((33, 33), 0, -1), "boundary": pull, "size": (32, 32)}
    with pytest.warns(dcrm.AccuracyWarning, match="fixed only up to it"):
        result = dcrm.solve(physics=PLAIN, coefficient=young, **CELLS, **grips)
    assert result.energy == pytest.approx(0.07920, rel=1e-3)


@pytest.mark.parametrize("length", [1e-9, 1, 1e6])
def test_a_three_hinged_arch_stands_and_its_half_turns(length):
    young, (pins, load) = np.zeros((4, 2)), np.zeros((2, 2, 5, 3))
    young[:2, 0] = young[2:, 1] = pins[:, 0, 1] = pins[:, 4, 2] = load[1, 2, 1] = 1
    fields = {"physics": "elasticity", "coefficient": young, "size": (4 * length, 2 * length)}
    fields |= {"point_load": load, **CELLS}
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", "The part bends")  # it is one cell thick
        result = dcrm.solve(**fields, boundary_type=pins)
    assert result.energy == pytest.approx(-result.solution[1, 2, 1] / 2)
    pins[:, 4, 2], pins[:, 0, 0], load[1, 4, 1] = 0, 1, 1
    with pytest.raises(dcrm.InputError, match=r"sample 0.*cell \(2, 1\).*turn about z"):
        dcrm.solve(**fields, boundary_type=pins)


def test_a_users_solid_may_not_be_turned_about_a_hinge():
    pins, load = np.zeros((2, 3, 4, 3, 3))
    pins[:, 0, 0], load[1, -1, -1] = 1, 1e-3
    block = {"physics": MooneyRivlin(), "boundary_type": pins, "dim": 3, "tolerance": 1e-3}
    with pytest.raises(dcrm.InputError, match=r"sample 0.*turn about z"):
        dcrm.solve(**block, point_load=load)
    pins[:, 0] = 1
    assert dcrm.solve(**block, point_load=load).converged


def test_a_speck_on_a_sliding_grip_is_solved():
    young, (types, pull) = np.zeros((4, 6, 6)), np.zeros((2, 3, 5, 7, 7))
    young[:, :3, :3] = young[-1, 5, 5] = types[0, [0, -1]] = 1
    pull[0, -1] = -0.01
    grips = {"boundary_type": types, "boundary": pull, "size": (4, 6, 6), **CELLS}
    with pytest.warns(dcrm.AccuracyWarning, match="fixed only up to it"):
        result = dcrm.solve(physics="elasticity", coefficient=young, **grips)
    assert result.energy == pytest.approx(36 * 0.0025**2 / 2)


def test_a_stress_at_rest_is_no_load_on_a_body_that_is_free_to_shift():
    class Prestressed(dcrm.Physics):
        shift_invariant = True
        inputs: ClassVar = {"source": dcrm.Field(default=0.0), "coefficient": dcrm.Field()}

        def density(self, u, grad, fields):
            stored = fields["coefficient"][0] * ((grad - 0.1) ** 2).sum((0, 1)) / 2
            return stored - fields["source"][0] * u[0]

    # The forces of a uniform stress cancel at every node, but for rounding.
    uniform = 0.7 * (1 + 2e-16 * np.random.default_rng(0).integers(3, size=(5, 7)))
    fields = {"coefficient": uniform, "periodic": True, "size": (0.3, 0.9)}
    assert dcrm.solve(physics=Prestressed(), **fields).energy == pytest.approx(0.7 * 0.27 * 0.01)
    with pytest.raises(dcrm.InputError, match="admits no solution"):
        dcrm.solve(physics=Prestressed(), **fields, source=1e-3)


def test_no_samples_fate_depends_on_its_neighbours():
    mask, wells = np.ones((7, 4)), np.zeros((2, 8, 5))
    mask[3], wells[0, 0, 0], wells[0, 2, 3], wells[1, 5, 1], wells[1, 7, 4] = 0, 1, -1, 2, -2
    fields = {"mask": mask, "boundary_type": np.zeros((8, 5))}
    alone = [dcrm.solve(point_load=own, **fields).solution for own in wells]
    np.testing.assert_allclose(dcrm.solve(point_load=wells, **fields).solution, alone, atol=1e-12)
    with pytest.warns(dcrm.AccuracyWarning, match="fixed only up to it"):
        both = dcrm.solve(point_load=wells.sum(0), **fields)
    assert both.energy == pytest.approx(-np.vdot(alone, wells) / 2)


def test_a_diverged_prediction_is_dropped_and_leaves_no_trace():
    fields = {"coefficient": np.where(speckle(0, (40, 40), 0.3), 1e7, 1), "source": 1, **CELLS}
    fields["boundary_type"], model = ends((41, 41), 0), dcrm.load("builtin:poisson")
    with pytest.raises(dcrm.InputError, match="diverged"):
        model.predict(**fields, bound="none")
    assert model.predict(**fields).solution.max() == pytest.approx(0.137860, rel=2e-2)
    result = model.predict(**fields, tolerance=1e-3, bound="estimate")
    assert result.converged
    assert result.solution.max() == pytest.approx(0.137860, rel=1e-2)


def test_a_source_that_is_tiny_at_every_61st_node():
    x = np.linspace(-0.5, 0.5, 61) ** 2
    fields = {"source": np.exp(-np.add.outer(x, x) / 0.0018), "boundary_type": ends((61, 61), 0)}
    result = dcrm.load("builtin:poisson").predict(**fields, tolerance=1e-6)
    assert result.energy == pytest.approx(dcrm.solve(**fields).energy)


def test_the_bound_is_of_the_float32_field_that_is_returned():
    fields = {
        "boundary_type": ends((65, 65), 0, -1),
        "boundary": 298 + ends((65, 65), -1),
        "source": 3.1,
    }
    with pytest.warns(dcrm.AccuracyWarning, match="was not reached"):
        result = dcrm.load("builtin:poisson")(
            coefficient=torch.ones(65, 65), tolerance=1e-6, **fields
        )
    system, exact = (
        discretise(Poisson(), build_problem(Poisson(), fields)),
        dcrm.solve(**fields).solution,
    )
    error, whole = (
        system.norm_squared(torch.tensor(u)[None, None])
        for u in (result.solution.numpy() - exact, exact)
    )
    assert 1e-4 < (error / whole).sqrt() <= result.error_bound < 1e-2
    assert not result.converged


def test_arrays_that_the_caller_changes_later_change_nothing():
    fields = {"boundary_type": ends((33, 33), 0), "source": (0, 1), "mask": np.ones((32, 32), bool)}
    fields["mask"][5, 5], model = False, dcrm.load("builtin:elasticity", physics=PLAIN)
    model.predict(**fields, tolerance=0.1)
    fields["mask"][4:-4, 2:-2] = False
    fresh = dcrm.load("builtin:elasticity", physics=PLAIN).predict(**fields, tolerance=0.1)
    assert model.predict(**fields, tolerance=0.1).error_bound == pytest.approx(fresh.error_bound)

    source, buffer = torch.ones(9, 9, dtype=torch.float64, requires_grad=True), np.ones((9, 9))
    total = dcrm.load("builtin:poisson")(
        coefficient=buffer, source=source, tolerance=1e-9
    ).solution.sum()
    buffer *= 100
    total.backward()
    assert source.grad.sum() == pytest.approx(total.item())


def test_other_derivatives_than_the_first_are_refused():
    model, zero = dcrm.load("builtin:poisson"), torch.zeros((), dtype=torch.float64)

    def total(t):
        return model(
            coefficient=t.exp() * torch.ones(9, 9), source=1, tolerance=1e-9
        ).solution.sum()

    (slope,) = torch.autograd.grad(total(t := zero.clone().requires_grad_()), t, create_graph=True)
    assert slope.item() == pytest.approx(-total(zero).item())
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.functional.hessian(total, zero)
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.functional.jvp(total, zero, zero + 1)
    with pytest.raises(dcrm.InputError, match="forward-mode"):
        torch.func.grad(total)(zero)
    with pytest.raises(dcrm.InputError, match="forward-mode"), forward_ad.dual_level():
        total(forward_ad.make_dual(zero, zero + 1))


def test_a_tolerance_controls_the_force_and_the_displacement():
    model = dcrm.load(ROOT / "tests" / "formats" / "shipped-v2" / "neo_hookean.safetensors")
    pull = np.stack([np.zeros((33, 33)), 6.4 * ends((33, 33), -1)])[None]
    types = np.stack([ends((33, 33), 0), ends((33, 33), 0, -1)])[None]
    young = np.where(speckle(0, (32, 32), 0.15), 1e3, 1)
    fields = {
        "coefficient": young,
        "boundary_type": types,
        "boundary": pull,
        "size": (32, 32),
        **CELLS,
    }
    result = model.predict(**fields, tolerance=1e-2)
    assert result.converged
    assert max(result.error_estimate, result.relative_residual) <= 1e-2
    assert result.reaction[0, 1, -1].sum() == pytest.approx(1.485, rel=0.02)
    beam = {"boundary_type": ends((129, 5), 0), "source": (0, 1e-8), "size": (128, 4)}
    exact = dcrm.solve(physics=model.physics, **beam).solution
    assert distance(model.predict(**beam, tolerance=1e-3).solution, exact) < 3e-3


def test_the_adjoint_resolves_modes_that_the_prediction_never_needed(monkeypatch):
    pull = np.stack([ends((65, 9), -1), np.zeros((65, 9))])
    fields = {"boundary_type": ends((65, 9), 0), "point_load": pull, "size": (64, 8), **CELLS}

    def gradient(tolerance):
        young = torch.ones(64, 8, dtype=torch.float64, requires_grad=True)
        result = dcrm.load("builtin:elasticity")(coefficient=young, **fields, tolerance=tolerance)
        result.solution[1, -1, 4].backward()
        return young.grad

    assert distance(gradient(None), gradient(1e-8)) < 0.15
    run = conjugate_gradients.ConjugateGradients.run
    monkeypatch.setattr(
        conjugate_gradients.ConjugateGradients, "run", lambda cg, a, b, *_: run(cg, a, b, 3)
    )
    with pytest.raises(dcrm.InputError, match="no reliable gradient"):
        gradient(None)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda u: u * np.nan, "not finite"),
        (lambda u: -u, "above the first"),
        (lambda u: 0.9 * u, "do not balance"),
    ],
)
def test_a_spoilt_answer_fails_the_exit_check(spoil, message, monkeypatch):
    fields = {
        "coefficient": 1 + speckle(0, (9, 9), 0.5),
        "source": 1,
        "boundary_type": ends((9, 9), 0),
    }
    solve, certificate = set_up.SetUp.solve, linear.Certificate

    def solved_wrongly(*arguments):
        cg = solve(*arguments)
        cg.u = spoil(cg.u)
        return cg

    monkeypatch.setattr(set_up.SetUp, "solve", solved_wrongly)
    with pytest.raises(dcrm.InputError, match=message):
        dcrm.solve(**fields)

    def spoilt(*arguments, **options):
        result = certificate(*arguments, **options)
        result.solution = spoil(result.solution)
        return result

    monkeypatch.setattr(linear, "Certificate", spoilt)
    model, fatal = dcrm.load("builtin:poisson"), "finite" in message
    with pytest.raises(dcrm.InputError) if fatal else pytest.warns(dcrm.AccuracyWarning) as caught:
        assert not model.predict(**fields, tolerance=1e-6).converged
    assert message in str(caught.value if fatal else caught[0].message)


def test_a_property_above_voigts_bound_is_not_passed_on(monkeypatch):
    def diverge(cg, *_):
        cg.u += 100 * np.random.default_rng(0).normal(size=cg.u.shape)
        return False

    monkeypatch.setattr(conjugate_gradients.ConjugateGradients, "run", diverge)
    with pytest.raises(dcrm.InputError, match="above the first guess's"):
        dcrm.effective(coefficient=1 + speckle(0, (6, 6), 0.5), physics="elasticity", periodic=True)


@pytest.mark.parametrize("command", ["solve", "predict", "effective"])
def test_strict_exits_with_3_and_still_writes(command, tmp_path, monkeypatch, capsys):
    given, out = (
        tmp_path / "in.npz",
        tmp_path / ("out.json" if command == "effective" else "out.npz"),
    )
    np.savez(given, coefficient=np.where(speckle(0, (30, 30), 0.5), 100, 1), source=1)
    more = {"predict": ["builtin:poisson"], "effective": ["--axis", "x"]}.get(command, [])
    arguments = command, *more, given, "-o", out, "--tolerance", 1e-9

    def converged():
        return (
            b'"converged": true' in out.read_bytes()
            if command == "effective"
            else np.load(out)["converged"].all()
        )

    cli(*arguments)
    assert converged()
    run = conjugate_gradients.ConjugateGradients.run
    monkeypatch.setattr(
        conjugate_gradients.ConjugateGradients, "run", lambda cg, a, b, *_: run(cg, a, b, 2)
    )
    with pytest.raises(SystemExit, match="3"):
        cli(*arguments)
    assert not converged()
    assert "not reach" in capsys.readouterr().err


def test_threads_with_differing_masks_share_a_surrogate():
    model, case = dcrm.load("builtin:elasticity"), Cantilever(resolution=17, domain="holes")
    inputs = [case.sample(1, np.random.default_rng(seed)) for seed in range(4)] * 15

    def work(fields):
        return model.predict(**fields, tolerance=0.01).error_bound

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(work, inputs)), list(map(work, inputs[:4])) * 15)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
def test_a_forked_process_predicts_on_the_warm_cache():
    script = """if True:
        import multiprocessing, numpy, torch, dcrm
        torch.set_num_threads(2)
        def work(name):
            model = dcrm.load("builtin:" + name)
            return model.predict(source=1, coefficient=numpy.ones((257, 257)), bound="none").energy
        first = work("poisson")
        with multiprocessing.get_context("fork").Pool(1) as pool:
            again, _ = pool.map_async(work, ["poisson", "elasticity"]).get(100)
        assert abs(again / first - 1) < 1e-6
    """
    for name in ("poisson", "elasticity"):
        dcrm.load(f"builtin:{name}").predict(source=1, coefficient=np.ones((9, 9)), bound="none")
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=200
    )
    assert (done.returncode, done.stderr) == (0, "")


def test_the_kernels_cache_is_keyed_on_all_their_source(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "__file__", str(own := tmp_path / "_support" / "compiling.py"))
    own.parent.mkdir(), (kernels := tmp_path / "_grid" / "kernels").mkdir(parents=True)
    stamps = set()
    for text in ("old", "new"):
        own.touch(), (kernels / "callee.py").write_text(text), compiling._stamp.cache_clear()
        stamps.add(compiling.kernel(speckle)._cache._cache_file._source_stamp)
    compiling._stamp.cache_clear()
    assert len(stamps) == 2


def test_the_callers_process_is_left_as_it_was(tmp_path, monkeypatch, request):
    def state():
        flags = torch.are_deterministic_algorithms_enabled(), torch.backends.cudnn.allow_tf32
        return torch.get_rng_state().tolist(), threading.excepthook, flags

    request.addfinalizer(lambda: torch.use_deterministic_algorithms(False))
    torch.use_deterministic_algorithms(True)
    before = state()
    dcrm.train("experiment=smoke", "trainer.max_steps=1", "logger=none", output=tmp_path / "run")
    with true_float32():
        assert not torch.backends.cudnn.allow_tf32
    models = [dcrm.load(run, compile=True) for run in (tmp_path / "run", "builtin:poisson")]
    assert state() == before
    assert [pickle.loads(pickle.dumps(model)).physics for model in models] == [Poisson()] * 2


def test_a_study_in_a_database_says_why_it_cannot_be(tmp_path):
    storage = f"hydra.sweeper.storage='sqlite:///{tmp_path}/study.db'"
    assert "SQLAlchemy 2" in refused(*smoke(tmp_path, "hparams_search=optuna", storage))
