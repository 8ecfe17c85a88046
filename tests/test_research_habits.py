"""Weight averages, losses with state, seeds, training on, and checkpoints as models."""

import shutil
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import (
    ROOT,
    assert_same_run,
    checkpoints,
    cli,
    distance,
    job,
    logged,
    metrics,
    refused,
    same_weights,
    smoke,
    stopped,
    train,
    weights,
    without_pictures,
)
from lightning import Callback, Trainer

import dcrm
from dcrm._api import storage
from dcrm._report.run_folder import RunFolder
from dcrm.training import ProblemData, SurrogateModule

TINY = "case.resolution=7", "model.widths=[4]"
FEATURES = "model=custom", "model.module._target_=own_parts.RandomFeatures", "case.resolution=7"
KERNELS = "network.module.kernels"
pytestmark = pytest.mark.filterwarnings("ignore::dcrm.AccuracyWarning")


def error_by_hand(run, split="test", **case):
    """The mean error of the saved surrogate, through `predict` and `solve` alone."""
    counts = {"train_samples": 16, "validation_samples": 4, "test_samples": 8}
    (problem,) = dcrm.cases.Parametric(resolution=7, **counts | case)._splits(0)[split]
    found = dcrm.load(run, trust_code=True).predict(**problem.fields, bound="none").solution
    return np.mean(list(map(distance, found, dcrm.solve(**problem.fields).solution)))


class Trail(Callback):
    """The head's weights after each step."""

    def on_train_start(self, *_):
        Trail.weights = []

    def on_train_batch_end(self, trainer, module, *_):
        Trail.weights.append(module.operator.network.head.weight.detach().clone())


TRAIL = f"+callbacks.trail._target_={__name__}.Trail"


def test_a_moving_average_is_what_is_validated_saved_and_resumed(tmp_path):
    overrides = *TINY, "callbacks=ema", "callbacks.ema.decay=0.8", "trainer.val_check_interval=13"
    run = train(tmp_path / "run", *overrides, TRAIL)
    average, *later = Trail.weights[: metrics(run)["best_step"]]
    for each in later:
        average = average.lerp(each, 0.2)
    torch.testing.assert_close(weights(run)["network.head.weight"], average)
    last = RunFolder(run).read_history()[-1]
    assert last["val/rel_l2"] == pytest.approx(error_by_hand(run, "validation"), rel=1e-5)
    cli("train", f"resume={stopped(tmp_path / 'resumed', 30, *overrides)}")
    assert_same_run(tmp_path / "resumed", run)


def test_swa_saves_the_mean_of_the_last_epochs_and_resumes(tmp_path):
    overrides = *TINY, "callbacks=swa", "callbacks.swa.swa_epoch_start=3"
    overrides += ("trainer.val_check_interval=13",)
    run = train(tmp_path / "run", *overrides, TRAIL)
    mean = torch.stack([Trail.weights[step - 1] for step in (16, 24, 32)]).mean(0)
    torch.testing.assert_close(weights(run)["network.head.weight"], mean)
    assert metrics(run)["test/rel_l2"] == pytest.approx(error_by_hand(run), rel=1e-5)
    assert RunFolder(run).read_history()[-1]["val/rel_l2"] == pytest.approx(
        metrics(run)["val/rel_l2"]
    )
    cli("train", f"resume={stopped(tmp_path / 'resumed', 30, *overrides)}")
    assert same_weights(weights(tmp_path / "resumed"), weights(run))
    assert "length cannot change" in refused(
        "train", f"resume={tmp_path / 'resumed'}", "trainer.max_steps=80"
    )


def test_a_networks_plain_tensors_are_saved_and_other_random_state_is_refused(tmp_path):
    run = train(tmp_path / "run", *FEATURES, "trainer.max_steps=5")
    assert metrics(run)["test/rel_l2"] == pytest.approx(error_by_hand(run), rel=1e-5)
    message = refused(*smoke(tmp_path / "array", *FEATURES, "+model.module.as_array=true"))
    assert "such as kernels" in message

    description, tensors = storage.read(run)
    del tensors[KERNELS]  # as an older release saved it
    storage.write(tmp_path / "old.safetensors", description, tensors)
    with pytest.raises(dcrm.InputError, match=r"random tensor module\.kernels"):
        dcrm.load(tmp_path / "old.safetensors", trust_code=True)
    del (checkpoint := torch.load(checkpoints(run)[-1]))["state_dict"][f"operator.{KERNELS}"]
    del checkpoint["callbacks"]["BestWeights"]["weights"][KERNELS]
    torch.save(checkpoint, checkpoints(run)[-1])
    before = weights(run)
    (run / "metrics.json").unlink()
    cli("train", f"resume={run}", "trust_code=true")
    assert same_weights(weights(run), before)


def test_a_losss_parameter_is_trained_logged_and_resumed(tmp_path):
    overrides = *TINY, "method=cpinn", "method._target_=own_parts.Balanced", "logger=csv"
    run = train(tmp_path / "run", *overrides)
    first, *_, last = logged(run, "train/log_variance")
    assert first == 0 != last
    cli("train", f"resume={stopped(tmp_path / 'resumed', 30, *overrides)}", "trust_code=true")
    assert_same_run(tmp_path / "resumed", run)

    old = stopped(tmp_path / "old", 30, *overrides, "optimizer=plain_adam")
    checkpoint = torch.load(checkpoints(old)[0])
    del checkpoint["state_dict"]["loss_parameters.log_variance_0"]  # as in version 2
    (optimizer,) = checkpoint["optimizer_states"]
    del optimizer["state"][optimizer["param_groups"][0]["params"].pop()]
    torch.save(checkpoint, checkpoints(old)[0])
    cli("train", f"resume={old}", "trust_code=true")
    assert metrics(old)["steps"] == 40


def test_checkpoints_are_compared_by_the_loss_as_it_was_before_training(tmp_path):
    residual = *TINY, "method=cpinn", "optimizer.lr=0.02"
    run = train(tmp_path / "run", *residual, "method._target_=own_parts.Counting")
    assert metrics(run)["best_step"] == 40
    plain = job(tmp_path, *residual, f"init={run}")
    (scores,) = plain.trainer.validate(plain.module, plain.data, verbose=False)
    assert metrics(run)["val/objective"] == pytest.approx(scores["val/objective"])


def test_each_metrics_name_has_one_value(tmp_path):
    run = train(tmp_path, *TINY, "case.validation_samples=5", "monitor.samples=3")
    row, final = RunFolder(run).read_history()[-1], metrics(run)
    shared = row.keys() & final.keys()
    assert shared == {"val/objective", "val/rel_l2", "val/abs_error"}
    assert all(row[name] == pytest.approx(final[name]) for name in shared)
    assert row["test_subset/rel_l2"] != pytest.approx(final["test/rel_l2"])


def test_the_datas_seed_is_apart_from_that_of_the_weights(tmp_path):
    def start(*overrides):
        fresh = job(tmp_path, *TINY, *overrides)
        return fresh.data.test_groups[0].fields, fresh.module.operator.network.head.state_dict()

    plain, other_data, other_weights = start(), start("case.seed=1"), start("seed=1", "case.seed=0")
    assert [*map(same_weights, plain, other_data)] == [False, True]
    assert [*map(same_weights, plain, other_weights)] == [True, False]


@dataclass
class Bumps(dcrm.cases.Case):
    """A plain dataclass, with a `seed` of its own."""

    seed: str = "low"

    def sample(self, count, rng):
        return {"source": {"low": 1, "high": 9}[self.seed] + rng.random((count, *self.shape))}


@dataclass(frozen=True)
class FrozenBumps(Bumps):
    height: float = 1


def test_a_case_is_a_plain_or_a_frozen_dataclass_and_its_own_seed_wins(tmp_path):
    fresh = job(
        tmp_path, "case=family", "model=unet", f"case._target_={__name__}.Bumps", "case.seed=high"
    )
    assert fresh.data.test_groups[0].fields["source"].min() > 9
    case = Bumps(resolution=7, train_samples=2, validation_samples=1, test_samples=1)
    case.seed = "high"
    with without_pictures():
        dcrm.train("model.widths=[4]", "trainer.max_steps=1", case=case, output=tmp_path / "run")
    assert RunFolder(tmp_path / "run").read_config()["case"]["seed"] == "high"
    for frozen in (FrozenBumps(), dcrm.cases.Darcy()):
        with pytest.raises(AttributeError):
            frozen.resolution = 3


def test_a_finished_run_trains_on_with_its_schedule_stretched(tmp_path):
    every = "logger=csv", "trainer.log_every_n_steps=1", "trainer.val_check_interval=7"
    run = train(tmp_path / "run", *TINY, *every, "trainer.max_steps=10")
    before = metrics(run)
    assert "has taken 10 steps" in refused("train", f"resume={run}", "trainer.max_steps=9")
    assert metrics(run) == before
    cli("train", f"resume={run}", "trainer.max_steps=30")
    whole = train(tmp_path / "whole", *TINY, *every, "trainer.max_steps=30")
    assert logged(run, "lr")[10:] == logged(whole, "lr")[10:]
    assert [row["step"] for row in RunFolder(run).read_history()] == [7, 10, 14, 21, 28, 30]
    assert metrics(run)["val/objective"] < before["val/objective"]
    assert RunFolder(run).read_config()["trainer"]["max_steps"] == metrics(run)["steps"] == 30
    shutil.rmtree(run / "checkpoints")
    assert "init=" in refused("train", f"resume={run}", "trainer.max_steps=50")


def test_accumulated_gradients_resume_exactly_within_an_epoch(tmp_path):
    overrides = *TINY, "+trainer.accumulate_grad_batches=3", "trainer.max_steps=9"
    overrides += "trainer.val_check_interval=4", "+trainer.min_epochs=3"
    cli("train", f"resume={stopped(tmp_path / 'run', 6, *overrides)}")
    assert_same_run(tmp_path / "run", train(tmp_path / "whole", *overrides))
    assert [row["step"] for row in RunFolder(tmp_path / "run").read_history()] == [4, 8, 9]


def test_a_checkpoint_is_a_model_and_a_start(unet_run, tmp_path):
    early, last = (shutil.copy(path, tmp_path) for path in checkpoints(unet_run))
    dcrm.load(last).save(tmp_path / "surrogate.safetensors")
    assert same_weights(weights(tmp_path), weights(unet_run))
    started = job(tmp_path, f"init={early}").module.state_dict()
    assert same_weights(started, torch.load(early)["state_dict"])


def test_a_checkpoint_of_version_1_is_a_model_once_its_run_has_a_surrogate(tmp_path):
    run = shutil.copytree(ROOT / "tests" / "formats" / "run-v1", tmp_path / "run")
    (old,) = checkpoints(run)
    with pytest.raises(dcrm.InputError, match="max_time=00:00:00:00"):
        dcrm.load(old)
    cli("train", f"resume={run}", "+trainer.max_time=00:00:00:00")
    loaded = dcrm.load(old)._operator.state_dict(prefix="operator.")
    assert same_weights(loaded, torch.load(old)["state_dict"])


def test_the_loaders_serve_a_loop_of_ones_own_and_a_trainer_that_is_handed_them():
    case = dcrm.cases.Darcy(resolution=9, train_samples=4, validation_samples=2, test_samples=2)

    def module():
        torch.manual_seed(0)
        return SurrogateModule(ProblemData(case), dcrm.models.MultigridUNet(case.physics, cycles=1))

    by_hand, fitted = module(), module()
    optimizer = by_hand.configure_optimizers()
    for batch in [*by_hand.data.train_dataloader(), *by_hand.data.train_dataloader()]:
        optimizer.zero_grad()
        by_hand.loss(batch).backward()
        optimizer.step()
    assert by_hand(batch).shape == (2, 1, 9, 9)
    trainer = Trainer(
        max_epochs=2, logger=False, enable_checkpointing=False, enable_progress_bar=False
    )
    trainer.fit(fitted, fitted.data.train_dataloader(), fitted.data.val_dataloader())
    assert same_weights(fitted.state_dict(), by_hand.state_dict())
    (predicted,) = trainer.predict(fitted, datamodule=fitted.data)
    torch.testing.assert_close(predicted.float(), by_hand(by_hand.data.test_groups[0]))


def test_keys_that_set_the_rate_and_the_validations_have_their_effect(tmp_path):
    overrides = *TINY, "method=hybrid", "learning_rates.hybrid=0.01", "schedule.warmup=0"
    overrides += "+trainer.check_val_every_n_epoch=2", "logger=csv", "tags=[first,7]"
    run = train(tmp_path, *overrides)
    assert logged(run, "lr")[0] == 0.01
    assert [row["step"] for row in RunFolder(run).read_history()] == [16, 32, 40]
    assert "- '7'" in (run / "csv" / "version_0" / "hparams.yaml").read_text()


STOCK = "lightning.pytorch.callbacks"
STEP_LR = "++scheduler={_target_:torch.optim.lr_scheduler.StepLR,step_size:9}"


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ("+learning_rates.mine=0.1", "would be ignored"),
        ("learning_rates.dcrm=0.1 optimizer.lr=0.2", "would be ignored"),
        (f"{STEP_LR} schedule.decay=1", "scheduler takes its place"),
        ("+trainer.limit_val_batches=1", "case.validation_samples"),
        ("+trainer.gradient_clip_algorithm=value", "gradient_clip_val"),
        ("trainer.strategy=fsdp", "Use ddp"),
        ("case.seed=-1", "case.seed"),
        ("case.test_path=nowhere", "no file or folder"),
        ("callbacks=swa case.train_samples=80", "the untrained weights"),
        ("callbacks=swa callbacks.swa.swa_epoch_start=9", "the run has 5"),
        ("callbacks=[swa,ema]", "Only one average"),
        (
            f"+callbacks.own={{_target_:{STOCK}.EMAWeightAveraging,update_starting_at_step:40}}",
            "would start at step 40",
        ),
        (
            f"+callbacks.own={{_target_:{STOCK}.GradientAccumulationScheduler,scheduling:{{0:2}}}}",
            "number of steps",
        ),
        ("case=board callbacks=ema", "cannot average"),
        ("case=board optimizer=soap", "no use for optimizer"),
        ("case.test_path=new.npz monitor.errors=false", "nothing is tested"),
        ("model=fno +optimizer.fused=true", "no complex weights"),
        ("+schedule.warm=1", "schedule.warm is not an option"),
        ("capture=always", "capture"),
        ("case=board tf32=true", "no use for tf32"),
    ],
)
def test_a_key_that_would_have_no_effect_is_refused(overrides, expected, tmp_path):
    assert expected in refused(*smoke(tmp_path / "run", *overrides.split()))
    assert not list(tmp_path.iterdir())
