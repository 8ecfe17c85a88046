"""Training and scoring estimate their memory first, and refuse what would not fit."""

import random
from unittest import mock

import numpy as np
import pytest
import torch
from helpers import composed, job, refused, smoke, train, without_pictures
from safetensors.torch import load_file
from torch import nn

import dcrm
from dcrm._support import memory
from dcrm.training._config import validate
from dcrm.training._memory.samples import sizes_of
from dcrm.training._memory.stages import require_for_training
from dcrm.training._memory.trials import Meter

MANY = 10**12
QUICK = "trainer.max_steps=2", "monitor.errors=false", "logger=none"
STACK = "model=custom model.module._target_=test_training_memory.Stack"


class Stack(nn.Sequential):
    def __init__(self, in_channels, out_channels, width=4, depth=0):
        hidden = (nn.Conv2d(width, width, 1) for _ in range(depth))
        first, last = nn.Conv2d(in_channels, width, 1), nn.Conv2d(width, out_channels, 1)
        super().__init__(first, *hidden, last)


class Reading(Stack):
    """It reads a number back, and makes a tensor on the CPU."""

    def forward(self, x):
        return super().forward(x / float(x.abs().max()) + torch.ones(x.shape[-1]))


class Careless(dcrm.cases.Case):
    """It draws from the global generators, and counts its calls."""

    calls = 0

    def sample(self, count, rng):
        object.__setattr__(self, "calls", self.calls + 1)
        level = random.random() + float(torch.rand(())) + self.calls
        return {"source": level + np.random.rand(count, *self.shape)}


class FixedGrid(dcrm.cases.Case):
    def sample(self, count, rng):
        return {"source": rng.random((count, 9, 9))}


@pytest.fixture(autouse=True)
def one_gigabyte(monkeypatch):
    monkeypatch.setenv("DCRM_MEMORY", "1")


@pytest.mark.parametrize(
    ("overrides", "key"),
    [
        (f"case.train_samples={MANY}", "case.train_samples"),
        (f"case=fields case.validation_samples={MANY}", "case.validation_samples"),
        (f"case=darcy case.test_samples={MANY}", "case.test_samples"),
        ("case.resolution=100000", "case.resolution (now 100000)"),
        ("case=porous case.resolution=[900,800,700]", "case.resolution (now [900, 800, 700])"),
        ("batch_size=1000000000", "batch_size"),
        ("case=darcy batch_size=100000", "batch_size"),
        ("model.widths=[100000]", "model.widths"),
        (f"{STACK} +model.module.width=3000000", "model.module.width"),
        (f"{STACK.replace('Stack', 'Reading')} +model.module.width=3000000", "module.width"),
        ("case=darcy case.resolution=[1000000,5]", "case.resolution"),
        ("case=elasticity case.resolution=400 case.train_samples=1", "the reference solver"),
        (f"case=blocks model.solves={MANY}", "model.solves"),
        (f"case=blocks model.held_out={MANY}", "model.held_out"),
        (f"case=blocks case.test_samples={MANY}", "case.test_samples"),
        ("case=blocks model.solves=20000 model.modes=20000", "model.modes"),
        ("case=blocks model.width=100000", "model.width"),
        ("case=blocks case.resolution=20000", "case.resolution"),
    ],
)
def test_a_run_that_cannot_fit_is_refused_with_the_keys_to_lower(tmp_path, overrides, key):
    message = refused(*smoke(tmp_path / "run", *overrides.split()))
    assert "GB of memory, which is past the limit of the 1.0 GB" in message
    assert key in message
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("overrides", "limit"),
    [
        ("case=darcy model.cycles=1000000000", "1000"),
        ("case=blocks model.depth=1000000000", "1000"),
        ("case=case1 batch_size=1000000000", "1,048,576"),
        (f"{STACK} +model.module.depth=1000000000", "200 weight tensors"),
        (f"model.widths=[{MANY}]", "2^63 bytes"),
    ],
)
def test_a_count_far_above_real_use_is_refused_by_its_limit(
    tmp_path, monkeypatch, overrides, limit
):
    monkeypatch.setattr("dcrm.training._memory.network.MOST_TENSORS", 200)
    assert limit in refused(*smoke(tmp_path / "run", *overrides.split()))


def estimate(tmp_path, *overrides):
    with mock.patch.object(memory, "require") as asked:
        job(tmp_path, *overrides)
    return max(call.args[0] for call in asked.call_args_list if "Training" in call.args[1])


def test_resampling_holds_a_second_set_of_samples(tmp_path):
    common = "case.train_samples=4000", "monitor.errors=false"
    held = 4000 * 2 * 8 * 17**2  # the source and the boundary values
    extra = estimate(tmp_path, *common, "case.resample=true") - estimate(tmp_path, *common)
    assert extra >= held


def test_the_host_is_not_charged_for_a_step_on_an_accelerator():
    def require(accelerator):
        values = composed("batch_size=100000", f"trainer.accelerator={accelerator}")
        config = validate(values)
        return require_for_training(config, config.make_case(), dcrm.methods.Energy())

    assert require("gpu") is None
    with pytest.raises(dcrm.InputError, match="one training step"):
        require("cpu")


def test_files_are_refused_if_held_and_taken_if_streamed(tmp_path, monkeypatch):
    np.save(tmp_path / "source.npy", np.ones((1500, 65, 65), np.float32))
    case = dcrm.cases.Files(path=tmp_path / "source.npy", stream=False)
    monkeypatch.setenv("DCRM_MEMORY", "0.09")
    with pytest.raises(dcrm.InputError, match=r"case\.stream=true"):
        dcrm.train("case=files", f"case.path={case.path}", "case.stream=false", output=tmp_path)
    streamed = sizes_of(dcrm.cases.Files(path=case.path, stream=True), None)
    assert streamed.held["train"].bytes == 0


def test_a_score_is_refused_too(tmp_path):
    run = train(tmp_path / "run", "case=darcy", *QUICK)
    for override in (f"case.test_samples={MANY}", "case.resolution=2000"):
        message = refused("score", run, override)
        assert "Scoring needs" in message
        assert override.partition("=")[0] in message


def test_a_samples_bytes_follow_the_grid_that_the_case_draws():
    fine = sizes_of(Careless(resolution=3000, train_samples=10), None)
    assert fine.held["train"].bytes == pytest.approx(10 * 8 * 3000**2)
    assert sizes_of(FixedGrid(resolution=3000), None).shape == (9, 9)


def test_the_estimate_changes_no_result(tmp_path):
    def weights(name):
        random.seed(0), np.random.seed(0)
        case = Careless(resolution=9, train_samples=4, validation_samples=2, test_samples=2)
        with without_pictures():
            dcrm.train(*QUICK, case=case, output=tmp_path / name)
        return load_file(tmp_path / name / "surrogate.safetensors")

    with mock.patch("dcrm.training._train.require_for_training"):
        torch.manual_seed(0)
        without = weights("without")
    torch.manual_seed(0)
    torch.testing.assert_close(weights("with"), without, rtol=0, atol=0)


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_the_meter_counts_what_the_backward_pass_keeps(device):
    x = torch.ones(1000, device=device, requires_grad=True)
    with Meter() as meter:
        result = ((x + 1).exp() + 1).view(10, 100)
    assert meter.held == 2 * result.nbytes  # the exponential, and the result
    assert meter.peak >= meter.held


@pytest.mark.parametrize(
    "error", [MemoryError(), RuntimeError("std::bad_alloc"), OSError(12, "Cannot allocate memory")]
)
def test_running_out_all_the_same_gives_one_line(tmp_path, error):
    with mock.patch("dcrm.training._train.ProblemData", side_effect=error):
        assert "ran out of memory" in refused(*smoke(tmp_path / "run"))
