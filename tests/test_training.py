"""Training, from the command line to the run folder."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import (
    cli,
    composed,
    error_before,
    job,
    metrics,
    refused,
    same_weights,
    smoke,
    train,
    weights,
)
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import dcrm
from dcrm._grid.energy.closed_forms import discretise
from dcrm._report.run_folder import RunFolder
from dcrm._solvers.conjugate_gradients import ConjugateGradients
from dcrm._solvers.driver import Driver
from dcrm.cases import Darcy, Files, Parametric
from dcrm.training._composing import CONF
from dcrm.training._config import validate
from dcrm.training._module import SurrogateModule
from dcrm.training._sampler import StepSampler

METHODS = ["dcrm", "cpinn", "data"]
SHORT = ["trainer.max_steps=4", "trainer.val_check_interval=2"]


def options(group):
    return [f"{group}={path.stem}" for path in sorted((CONF / group).glob("*.yaml"))]


CHOSEN = {
    "model=blocks": ("model", "_target_", "dcrm.models.BlockMultigrid"),
    "model=custom": ("model", "_target_", "dcrm.models.Custom"),
    "model=fno": ("model", "_target_", "dcrm.models.FNO"),
    "model=modes": ("model", "_target_", "dcrm.models.Modes"),
    "model=multigrid": ("model", "_target_", "dcrm.models.MultigridUNet"),
    "model=solids": ("model", "_target_", "dcrm.models.SolidMultigrid"),
    "model=unet": ("model", "_target_", "dcrm.models.UNet"),
    "model=unet_paper": ("model", "_target_", "dcrm.models.PaperUNet"),
    "trainer=cpu": ("trainer", "accelerator", "cpu"),
    "trainer=ddp": ("trainer", "strategy", "ddp"),
    "trainer=ddp_cpu": ("trainer", "devices", 2),
    "trainer=default": ("trainer", "accelerator", "auto"),
    "trainer=gpu": ("trainer", "accelerator", "gpu"),
    "experiment=builtin_elasticity": ("case", "domain", "holes"),
    "experiment=builtin_elasticity3d": ("model", "_target_", "dcrm.models.SolidMultigrid"),
    "experiment=builtin_poisson": ("case", "contrast", 100),
    "experiment=builtin_poisson3d": ("model", "_target_", "dcrm.models.BlockMultigrid"),
    "experiment=gpu": ("optimizer", "_target_", "dcrm.optim.SOAP"),
    "experiment=paper": ("trainer", "max_steps", 50000),
    "experiment=smoke": ("case", "resolution", 17),
}


@pytest.mark.parametrize("choice", [*options("model"), *options("trainer"), *options("experiment")])
def test_every_config_composes_and_takes_effect(choice):
    needed = ["model.module._target_=my.Net"] * (choice == "model=custom")
    config, (group, key, value) = validate(composed(choice, *needed)), CHOSEN[choice]
    assert getattr(config, group)[key] == value


FAMILIES = {"case=beam": 10, "case=blocks": 9, "case=board": 10, "case=family": 3}


@pytest.mark.parametrize("choice", FAMILIES)
def test_every_family_builds_with_modes(choice):
    config = validate(composed(choice, *["case._target_=families.Rod"] * (choice == "case=family")))
    assert config.has_modes
    assert config.choices["method"] == "hybrid"
    assert len(config.make_case().parameters) == FAMILIES[choice]


@pytest.mark.parametrize("choice", [each for each in options("case") if each not in FAMILIES])
def test_every_case_builds_with_its_default_model(choice, tmp_path):
    np.save(tmp_path / "f.npy", np.random.default_rng(0).normal(size=(30, 9, 9)))
    extra = [f"case.path={tmp_path / 'f.npy'}"] * (choice == "case=files")
    papers = choice[5:] in ("case1", "case2", "case3", "neumann", "periodic", "files")
    assert job(tmp_path, choice, *extra).module.operator.network.general != papers


def test_the_papers_experiment_has_its_set_up():
    config = composed("experiment=paper", "case=case2")
    assert config["optimizer"] == {"_target_": "torch.optim.Adam", "lr": 1e-4}
    assert (config["batch_size"], config["case"]["train_samples"], config["model"]["width"]) == (
        2,
        100,
        32,
    )


@pytest.mark.parametrize("case", ["case3", "neumann", "periodic", "darcy"])
@pytest.mark.parametrize("method", METHODS)
def test_each_method_lowers_the_error(method, case, tmp_path):
    overrides = [f"case={case}", f"method={method}", "case.resolution=9"]
    steps = 400 if (method, case) == ("cpinn", "neumann") else 100
    unet = ["model.widths=[12,12,12]", f"trainer.max_steps={steps}", "optimizer.lr=0.015"]
    small = ["model.cycles=2"] if case == "darcy" else unet
    overrides += [*small, "trainer.val_check_interval=100"]
    after = metrics(train(tmp_path / "run", *overrides))["test/rel_l2"]
    assert after < 0.5 * error_before(tmp_path, *overrides)


def test_the_papers_network_steps_and_learns(tmp_path):
    overrides = [
        "model=unet_paper",
        "model.width=1",
        "case=case1",
        "case.resolution=64",
        "optimizer.lr=1e-2",
    ]
    history = RunFolder(
        train(tmp_path, *overrides, "trainer.val_check_interval=2", "trainer.max_steps=30")
    ).read_history()
    assert history[-1]["val/objective"] < history[0]["val/objective"]


@pytest.mark.parametrize("model", ["unet", "multigrid"])
@pytest.mark.parametrize("method", METHODS)
def test_a_physics_of_ones_own_trains_and_predicts(method, model, example, tmp_path):
    overrides = [
        "case=p_laplacian",
        f"method={method}",
        f"model={model}",
        "case.resolution=9",
        "case.test_samples=2",
    ]
    pictures = (method, model) == ("dcrm", "unet")
    run = train(tmp_path / "run", *overrides, *SHORT, "--config-dir", example, pictures=pictures)
    np.savez(tmp_path / "in.npz", source=np.ones((9, 9)))
    predict = ["predict", run, tmp_path / "in.npz", "-o", tmp_path / "out.npz"]
    assert "--trust-code" in refused(*predict)
    cli(*predict, "--trust-code")
    assert np.isfinite(np.load(tmp_path / "out.npz")["relative_residual"]).all()
    (run / "metrics.json").unlink()
    assert "trust_code=true" in refused("train", f"resume={run}")


def test_every_method_starts_from_the_same_weights(tmp_path):
    first, *others = (job(tmp_path, f"method={m}").module.state_dict() for m in METHODS)
    assert all(same_weights(first, other) for other in others)


def test_a_seed_repeats_and_zero_is_a_seed(unet_run, tmp_path):
    assert same_weights(weights(unet_run), weights(train(tmp_path / "again", "seed=0")))
    assert not same_weights(weights(unet_run), weights(train(tmp_path / "other", "seed=1")))


def test_splits_are_disjoint_latin_hypercubes():
    splits = Parametric(
        resolution=5, train_samples=20, validation_samples=20, test_samples=20
    )._splits(0)
    etas = [problems[0].boundary[:, 0, 0, 0].numpy() for problems in splits.values()]
    assert len(set(np.concatenate(etas))) == 60
    for eta in etas:
        assert sorted(np.floor((eta + 1) * 10)) == list(range(20))


def test_a_users_samples_go_to_one_split_each(tmp_path):
    for name, numbers, nodes in (("a", range(15), 5), ("b", range(15, 30), 6)):
        np.save(tmp_path / name, np.array(numbers)[:, None, None] * np.ones((nodes, nodes)))
    splits = Files(path=tmp_path)._splits(0).values()
    numbers = [
        [int(v) for p in problems for v in p.fields["source"][:, 0, 0, 0]] for problems in splits
    ]
    assert list(map(len, numbers)) == [24, 3, 3]
    assert sorted(itertools.chain(*numbers)) == list(range(30))


def test_darcys_field_has_the_benchmarks_spectrum():
    from scipy.fft import dctn

    case = Darcy(resolution=33, distribution="lognormal")
    g = np.log(case.sample(3000, np.random.default_rng(0))["coefficient"] / 6)
    variance = dctn(g, type=1, axes=(1, 2)).var(0)
    assert variance[0, 0] < 1e-20
    assert variance[1, 1] / variance[3, 2] == pytest.approx(
        ((13 * np.pi**2 + 9) / (2 * np.pi**2 + 9)) ** 2, rel=0.1
    )


def test_every_pass_visits_each_sample_from_any_starting_step():
    def epoch_from(step):
        trainer = SimpleNamespace(
            global_step=step, world_size=1, global_rank=0, accumulate_grad_batches=1
        )
        return list(StepSampler([7], 2, 0, trainer))

    alone = StepSampler([7], 2, 0, None)
    batches = [*alone, *alone, *alone]
    assert {sample for *_, samples in batches[4:8] for sample in samples} == set(range(7))
    assert epoch_from(5) == batches[5:9]
    assert batches[0].samples != batches[4].samples


@pytest.mark.parametrize("model", ["unet", "multigrid"])
@pytest.mark.parametrize("method", ["dcrm", "cpinn"])
def test_label_free_methods_train_with_every_solver_broken(method, model, tmp_path, monkeypatch):
    overrides = [f"method={method}", f"model={model}", *SHORT]
    watched = train(tmp_path / "watched", *overrides)
    for solver, call in ((Driver, "__call__"), (ConjugateGradients, "run")):
        monkeypatch.setattr(solver, call, lambda *_: pytest.fail("a solver was called"))
    blind = train(tmp_path / "blind", *overrides, "monitor.errors=false")
    assert metrics(blind)["test/rel_l2"] is None
    assert same_weights(weights(watched), weights(blind))


def test_the_lowest_energy_wins_not_the_one_nearest_zero(tmp_path, monkeypatch):
    energies, snapshots = iter([-1.0, -3.0, -0.1]), []

    def objective(module, batch):
        snapshots.append(module.operator.network.head.weight.detach().clone())
        return {"objective": torch.tensor([next(energies)])}

    monkeypatch.setattr(SurrogateModule, "_validation_scores", objective)
    run = train(
        tmp_path, "trainer.max_steps=3", "trainer.val_check_interval=1", "monitor.errors=false"
    )
    assert metrics(run)["best_step"] == 2
    assert torch.equal(weights(run)["network.head.weight"], snapshots[1])


def test_a_run_logs_draws_and_sums_up_without_warnings(tmp_path, capsys):
    run = train(
        tmp_path / "run",
        "case=elasticity",
        "model.cycles=1",
        "trainer.max_steps=2",
        "trainer.val_check_interval=1",
        pictures=True,
    )
    events = EventAccumulator(str(run)).Reload()
    assert {"train/loss", "lr", "train/rel_l2", "val/rel_l2"} <= set(events.Tags()["scalars"])
    assert events.Tags()["images"] == ["val/sample", "test/sample"]
    assert events.PluginTagToContent("hparams")
    assert {"result/test/abs_error", "result/test/rel_energy"} <= set(events.Tags()["scalars"])
    assert (run / "figures" / "sample.png").stat().st_size > 10_000
    assert metrics(run)["test/von_mises_rel_l2"] > 0
    out, err = capsys.readouterr()
    assert "Relative L2 error on 8 test samples" in out
    assert str(run / "surrogate.safetensors") in out
    assert "2/2" in err
    assert "Warning" not in err


def test_precisions_learn_alike_on_a_grid_that_is_no_power_of_two(tmp_path):
    overrides = "case.resolution=[17,23]", "model.widths=[8,8,8]", "optimizer.lr=0.01"
    single = metrics(train(tmp_path / "32-true", *overrides))["test/rel_l2"]
    assert single < 0.8 * error_before(tmp_path, *overrides)
    for precision in ("bf16-mixed", "16-mixed", "64-true"):
        run = train(tmp_path / precision, f"trainer.precision={precision}", *overrides)
        expected = torch.float64 if precision == "64-true" else torch.float32
        assert dcrm.load(run)._operator.weight.dtype == expected
        assert metrics(run)["test/rel_l2"] == pytest.approx(single, rel=0.05)


def test_bf16_trains_on_a_grid_that_the_unet_halves_down_to_one_node(tmp_path):
    overrides = "case.resolution=9", "trainer.max_steps=10"
    half = train(tmp_path / "half", *overrides, "trainer.precision=bf16-mixed")
    single = metrics(train(tmp_path / "single", *overrides))["test/rel_l2"]
    assert metrics(half)["test/rel_l2"] == pytest.approx(single, rel=0.05)


def test_supervised_training_reads_a_users_labels(shared, tmp_path, capsys):
    path = shared / "neuraloperator" / "darcy_test_32.pt"
    arguments = ["case=files", f"case.path={path}", "case.read.phases=[3,12]", "method=data"]
    cli(
        "train",
        *arguments,
        "trainer.max_epochs=3",
        "trainer.val_check_interval=60",
        f"hydra.run.dir={tmp_path}",
    )
    assert metrics(tmp_path)["steps"] == 3 * 40 // 2
    assert metrics(tmp_path)["test/rel_l2"] < 0.8  # the equation's own solution is 99% off
    assert "do not satisfy" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ("case.resolution=2", "at least 3 nodes"),
        ("case.resolution=100000", "past the limit"),
        ("case.resolution=big", "case.resolution"),
        ("case.alpha=[10,1]", "case.alpha: the range [10, 1] is reversed"),
        ("case.train_samples=0", "case.train_samples"),
        ("+case.resolutoin=3", "Did you mean 'resolution'"),
        ("+trainer.max_step=3", "Did you mean 'max_steps'"),
        ("+sed=1", "sed is not an option"),
        ("method.scheme=gauss", "method.scheme"),
        ("method.scheme=simpson case.resolution=16", "odd number of nodes"),
        ("case=periodic case.source=paper", "admits no solution"),
        ("case.edges.left=periodic", "both be periodic"),
        ("case=fields model=unet", "more than one grid"),
        ("case=files", "case.path"),
        ("case=files case.path=nowhere", "no file or folder"),
        ("case=allen_cahn case.physics.tau=1", "case.physics.tau"),
        ("model=unet_paper model.width=1", "needs 64 nodes"),
        ("optimizer.lr=-1", "optimizer.lr"),
        ("trainer.max_steps=0", "trainer.max_steps"),
        ("trainer.precision=16-true", "float32 or better"),
        ("trainer.accelerator=abacus", "trainer=cpu"),
        ("trainer=ddp_cpu batch_size=3", "multiple of 2"),
    ],
)
def test_bad_options_get_one_message_and_write_nothing(overrides, expected, tmp_path):
    assert expected in refused(*smoke(tmp_path / "run", *overrides.split()))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("override", ["method=dcmr", "case.resolutoin=9"])
def test_names_that_hydra_does_not_know(override, tmp_path, capsys):
    with pytest.raises(SystemExit) as stop:
        cli(*smoke(tmp_path / "run", override))
    message = f"{stop.value.code} {capsys.readouterr().err}"
    assert stop.value.code
    assert "dcmr" in message or "resolutoin" in message
    assert "Traceback" not in message


def test_balancing_makes_an_all_neumann_case_solvable(tmp_path):
    edges = "case.edges={left:neumann,bottom:neumann}"
    fresh = job(tmp_path, "case=neumann", edges, "case.balance=true")
    (problem,) = map(fresh.data.reference, fresh.data.test_groups)
    assert problem.mean(problem.labels).abs().max() < 1e-12
    assert (
        discretise(fresh.module.operator.physics, problem).residual(problem.labels).abs().max()
        < 1e-9
    )
