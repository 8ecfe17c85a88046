"""A network with dropout and batch norm is saved as it was trained, or training says otherwise."""

import warnings

import numpy as np
import pytest
import torch
from helpers import metrics, onnx_error, train, weights
from lightning import Trainer
from torch import nn

import dcrm
from dcrm.cases import Parametric
from dcrm.models import Custom
from dcrm.training import ProblemData, SurrogateModule
from dcrm.training._settling import faded_share, settled


def noisy(in_channels, out_channels):
    """Dropout before a nonlinearity, so that its mean is not the output without it."""
    first, last = nn.Conv2d(in_channels, 8, 3, padding=1), nn.Conv2d(8, out_channels, 3, padding=1)
    return nn.Sequential(first, nn.Dropout(0.6), nn.BatchNorm2d(8), nn.ReLU(), last)


def plain(in_channels, out_channels):
    return nn.Conv2d(in_channels, out_channels, 3, padding=1)


def warnings_of_fitting(network, **options):
    torch.manual_seed(0)
    case = Parametric(resolution=9, train_samples=8, validation_samples=2, test_samples=2)
    data = ProblemData(case)
    module = SurrogateModule(data, Custom(case.physics, module=network), **options)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    with warnings.catch_warnings(record=True, action="always") as caught:
        Trainer(max_epochs=10, **quiet).fit(module, datamodule=data)
    return [str(own.message) for own in caught if own.category is dcrm.AccuracyWarning]


def test_a_network_whose_two_modes_differ_is_warned_of_unless_it_settles():
    (message,) = warnings_of_fitting(noisy)
    assert "schedule.settle=0.5" in message
    assert warnings_of_fitting(noisy, settle=0.5) == []
    assert warnings_of_fitting(plain) == []
    with pytest.raises(dcrm.InputError, match="from 0 to 1"):
        warnings_of_fitting(plain, settle=50)


def test_settling_moves_from_one_mode_to_the_other_and_leaves_the_layers_as_they_were():
    network, x = nn.Sequential(nn.BatchNorm1d(3), nn.Dropout(0.8)), 5 + torch.randn(4000, 3)
    own, frozen = (x - x.mean(0)) / x.std(0), x  # fresh running statistics are 0 and 1
    with settled(network, 0.75):
        blended = network(x)
    kept = blended != 0
    assert kept.float().mean() == pytest.approx(0.8, abs=0.02)
    expected = (0.25 * own + 0.75 * frozen) / 0.8
    torch.testing.assert_close(blended[kept], expected[kept], rtol=1e-3, atol=1e-3)
    with settled(network, 1):
        torch.testing.assert_close(network(x), frozen, rtol=1e-4, atol=0)
    assert all(layer.training for layer in network.modules())
    assert (network[1].p, network[0].running_mean.any()) == (0.8, False)
    assert [faded_share(done, 0.5) for done in (0, 0.5, 0.6, 0.99)] == pytest.approx([0, 0, 0.5, 1])
    assert faded_share(1, 0) == 0


def test_the_papers_network_is_saved_as_it_was_validated_and_ignores_its_neighbours(tmp_path):
    paper = ["model=unet_paper", "model.width=1", "case.resolution=64", "case=case1"]
    paper += ["optimizer.lr=5e-3", "trainer.max_steps=120", "trainer.val_check_interval=60"]
    run = train(tmp_path / "run", *paper)
    assert metrics(run)["best_step"] == 120
    assert {int(v) for k, v in weights(run).items() if "num_batches" in k} == {61}

    model, rng = dcrm.load(run), np.random.default_rng(0)
    fields = Parametric(resolution=64).sample(3, rng)
    together = model.predict(**fields, bound="none").solution
    alone = model.predict(source=fields["source"][1], boundary=fields["boundary"][1], bound="none")
    np.testing.assert_allclose(together[1], alone.solution, atol=1e-5)
    np.testing.assert_array_equal(model.predict(**fields, bound="none").solution, together)
    assert onnx_error(run, tmp_path, fields) < 1e-5
