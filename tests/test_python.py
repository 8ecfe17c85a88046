"""Training from Python, searching, fine-tuning, streaming and fresh inputs."""

import re
import shutil
import signal
import subprocess
import sys
from functools import partial

import h5py
import numpy as np
import pytest
import torch
import yaml
from helpers import (
    EXAMPLE,
    cli,
    distance,
    metrics,
    same_weights,
    save_h5,
    smoke,
    stopped,
    train,
    weights,
)
from hydra import compose, initialize_config_dir
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

import dcrm
from dcrm._report.run_folder import RunFolder
from dcrm.cases import Darcy, Fields, Parametric
from dcrm.models import MultigridUNet, UNet
from dcrm.training import ProblemData, SurrogateModule
from dcrm.training._composing import CONF

TINY = "trainer.max_steps=4", "trainer.val_check_interval=2", "model.widths=[4,4]"
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
pytestmark = pytest.mark.filterwarnings("ignore::dcrm.AccuracyWarning")


def test_train_can_be_called_again_and_again(unet_run, tmp_path, monkeypatch, example):
    monkeypatch.chdir(tmp_path)
    handler, arguments = signal.getsignal(signal.SIGINT), list(sys.argv)
    first = dcrm.train("experiment=smoke", output="my runs/${a}")
    assert same_weights(weights(tmp_path / "my runs/${a}"), weights(unet_run))
    source = np.ones((17, 17))
    expected = dcrm.load(unet_run).predict(source=source).solution
    np.testing.assert_array_equal(first.predict(source=source).solution, expected)

    with initialize_config_dir(str(CONF), version_base="1.3"):  # inside the user's own Hydra
        own = "case=p_laplacian", "model=unet", "monitor.errors=false"
        second = dcrm.train("experiment=smoke", *TINY, *own, config_dir=EXAMPLE)
        assert compose("config").seed == 0
    assert type(second.physics).__name__ == "PLaplacian"
    assert len(list(tmp_path.glob("outputs/*_dcrm-p_laplacian-unet-seed0"))) == 1
    assert dcrm.train(f"resume={unet_run}").physics == first.physics
    assert (signal.getsignal(signal.SIGINT), sys.argv) == (handler, arguments)

    for overrides, message in [
        (["case=drcy"], "drcy"),
        (["seed"], "seed"),
        ([["seed=1"]], "string of its own"),
        ([], "already holds a run"),
    ]:
        with pytest.raises(dcrm.InputError, match=message):
            dcrm.train(*overrides, output="my runs/${a}")


def test_predicting_imports_neither_lightning_nor_hydra():
    code = "import sys, dcrm; sys.exit(bool({'lightning', 'hydra'} & sys.modules.keys()))"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_plain_trainer_fits_tests_and_resumes(tmp_path):
    case = Darcy(resolution=17, train_samples=10, validation_samples=2, test_samples=3)

    def parts():
        torch.manual_seed(0)
        data, optimizer = ProblemData(case, batch_size=4), partial(torch.optim.Adam, lr=0.03)
        network = MultigridUNet(case.physics, cycles=2)
        return SurrogateModule(data, network, optimizer=optimizer), data

    module, data = parts()
    fields = data.test_groups[0].fields
    exact, before = dcrm.solve(**fields).solution, module.surrogate()
    saving = ModelCheckpoint(tmp_path, "{epoch}", monitor="val/objective", save_top_k=-1)
    trainer = Trainer(max_epochs=8, callbacks=[saving], **QUIET)
    trainer.fit(module, datamodule=data)
    assert trainer.global_step == 8 * 3
    module.surrogate().save(tmp_path / "mine.safetensors")
    errors = [
        np.mean(list(map(distance, model.predict(**fields).solution, exact)))
        for model in (before, dcrm.load(tmp_path / "mine.safetensors"))
    ]
    assert errors[1] < errors[0] / 2
    (tested,) = trainer.test(module, datamodule=data, verbose=False)
    assert tested["test/rel_l2"] == pytest.approx(errors[1], rel=1e-2)

    again, data = parts()
    trainer = Trainer(max_epochs=8, enable_checkpointing=False, **QUIET)
    trainer.fit(again, datamodule=data, ckpt_path=tmp_path / "epoch=4.ckpt")
    assert same_weights(again.state_dict(), module.state_dict())
    with pytest.raises(dcrm.InputError, match=r"Custom\(physics, module=Linear\)"):
        SurrogateModule(data, torch.nn.Linear(1, 1))


def test_a_plain_trainer_tests_a_users_energy(example):
    from p_laplacian import PLaplacian

    case = Parametric(physics=PLaplacian(), resolution=7, train_samples=2, test_samples=2)
    module = SurrogateModule(data := ProblemData(case), MultigridUNet(case.physics, cycles=8))
    (tested,) = Trainer(**QUIET).test(module, datamodule=data, verbose=False)
    assert tested["test/rel_l2"] < 0.05


def test_optuna_minimises_the_validation_objective(tmp_path, capsys):
    search = "hparams_search=optuna", "hydra.sweeper.n_trials=3", f"hydra.sweep.dir={tmp_path}"
    cli("train", "-m", "experiment=smoke", *search, *TINY, "monitor.errors=false")
    runs = {
        RunFolder(run).read_config()["optimizer"]["lr"]: metrics(run)["val/objective"]
        for run in tmp_path.glob("*seed0")
    }
    best = yaml.safe_load((tmp_path / "optimization_results.yaml").read_text())
    assert len(runs) == 3
    assert runs[best["best_params"]["optimizer.lr"]] == best["best_value"] == min(runs.values())
    assert "best_params" in capsys.readouterr().out


def test_init_starts_from_a_run_with_its_scaling_and_never_ends_worse(unet_run, tmp_path):
    start = shutil.copytree(unet_run, tmp_path / "start")
    other = f"init={start}", "case.alpha=[5,20]"
    ruined = train(tmp_path / "ruined", *other, "optimizer.lr=0.5", "trainer.max_steps=2")
    assert metrics(ruined)["best_step"] == 0
    assert same_weights(weights(ruined), weights(unet_run))
    tuned, cold = train(tmp_path / "tuned", *other), train(tmp_path / "cold", other[1])
    assert metrics(tuned)["val/objective"] < metrics(cold)["val/objective"]
    run = stopped(tmp_path / "stopped", 30, *other)
    shutil.rmtree(start)
    cli("train", f"resume={run}")
    assert same_weights(weights(run), weights(tuned))


@pytest.mark.parametrize("case", [Parametric, Fields])
def test_resampling_never_repeats_an_input(case):
    counts = {"train_samples": 10, "validation_samples": 10, "test_samples": 10}
    data = ProblemData(case(resolution=6, resample=True, **counts))
    groups = [*data.validation_groups, *data.test_groups]
    groups += [group for number in range(3) for group in data.training_set.groups_of_pass(number)]
    assert len({float(f.sum()) for group in groups for f in group.fields["source"]}) == 50


@pytest.mark.parametrize("method", ["dcrm", "data"])
def test_a_resampled_run_resumes_exactly(method, tmp_path):
    common = f"method={method}", "model.widths=[4,4]", "trainer.val_check_interval=11"
    whole = train(tmp_path / "whole", *common, "case.resample=true")
    cli("train", f"resume={stopped(tmp_path / 'run', 25, *common, 'case.resample=true')}")
    assert same_weights(weights(tmp_path / "run"), weights(whole))
    assert not same_weights(weights(train(tmp_path / "fixed", *common)), weights(whole))


@pytest.mark.parametrize("method", ["dcrm", "data", "hybrid"])
def test_a_stream_trains_as_its_samples_would_in_memory(method, tmp_path):
    rng = np.random.default_rng(0)
    (tmp_path / "in").mkdir()
    for name in "ab":
        fields = {"source": rng.normal(size=(12, 9, 8)), "coefficient": rng.uniform(1, 2, (9, 8))}
        fields["mask"] = np.ones((12, 8, 7), bool)
        fields["mask"][5, 3, 3] = False
        labels = dcrm.solve(**fields).solution
        labels[::3] = np.nan
        save_h5(tmp_path / "in" / f"{name}.h5", fields | {"solution": labels})
    common = "case=files", f"case.path={tmp_path / 'in'}", f"method={method}", *TINY
    held, streamed = (
        train(tmp_path / flag, *common, "trainer.max_steps=12", f"case.stream={flag}")
        for flag in ("false", "true")
    )
    # With labels missing, the stream's spread of labels is taken from those that it has.
    torch.testing.assert_close(weights(streamed), weights(held), rtol=0, atol=1e-4)
    assert metrics(streamed)["test/rel_l2"] == pytest.approx(metrics(held)["test/rel_l2"], rel=1e-3)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak memory in kilobytes")
def test_a_large_file_takes_no_more_memory_than_a_small_one(tmp_path):
    runs = []
    for samples, stream in ((80, "true"), (1200, "null")):
        with h5py.File(path := tmp_path / f"{samples}.h5", "w") as file:
            source = file.create_dataset("source", (samples, 256, 256), "f4", fillvalue=1)
            source[:, 1, 1] = np.arange(samples)
        options = "case=files", f"case.path={path}", f"case.stream={stream}", "monitor.errors=false"
        options += "case.validation_samples=2", "case.test_samples=2", "logger=none", *TINY
        runs.append(smoke(tmp_path / str(samples), *options))
    code = f"from resource import *\nfrom dcrm._cli.main import main\nfor run in {runs}:\n"
    code += "    main(run); print('peak', getrusage(RUSAGE_SELF).ru_maxrss)"
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    small, large = (1024 * int(peak) for peak in re.findall(r"peak (\d+)", output))
    assert output.count("read a batch at a time") == 2
    assert large - small < 0.2 * 1200 * 256**2 * 8


def test_the_default_network_can_be_built_by_hand():
    case = Parametric(resolution=(7, 6, 5), train_samples=2, validation_samples=1, test_samples=1)
    module = SurrogateModule(ProblemData(case), UNet(case.physics, widths=(4,)))
    assert module.surrogate().predict(source=np.ones((7, 6, 5)), dim=3).solution.shape == (7, 6, 5)
