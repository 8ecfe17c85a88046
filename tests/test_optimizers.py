"""dcrm's optimisers against plain versions of them, and PyTorch's own in a run."""

import copy

import pytest
import torch
from helpers import error_before, metrics, refused, same_weights, smoke, train, weights
from simulated import device
from torch import nn

from dcrm.optim import SOAP, ClippedAdam, Muon


def layers():
    torch.manual_seed(0)
    kernels = nn.Conv2d(3, 5, 3).to(memory_format=torch.channels_last), nn.Conv2d(5, 4, 1)
    return nn.ModuleList([*kernels, nn.Conv2d(6, 4, 3), nn.Linear(4, 3)]).double()


def step(optimizer, module, seed):
    generator = torch.Generator().manual_seed(seed)
    for weight in module.parameters():
        gradient = torch.randn(weight.shape, generator=generator, dtype=weight.dtype)
        weight.grad = torch.empty_like(weight).copy_(gradient)
    optimizer.step()


def test_muon_moves_each_kernel_along_the_polar_factor_of_its_gradient():
    module = layers()
    before = copy.deepcopy(module)
    step(Muon(module.parameters(), lr=1), module, 0)
    for old, new in zip(before[:3], module[:3], strict=True):
        move = (old.weight - new.weight).flatten(1) / (
            0.2 * max(new.weight.flatten(1).shape) ** 0.5
        )
        left, _, right = torch.linalg.svd(new.weight.grad.flatten(1), full_matrices=False)
        core = left.T @ move @ right.T
        torch.testing.assert_close(core, core.diag().diag())
        assert 0.6 < core.diag().min() <= core.diag().max() < 1.25
        torch.testing.assert_close(old.bias - new.bias, new.bias.grad.sign())  # Adam's first step


def test_soap_is_adam_in_the_eigenbases_of_a_matrixs_covariances():
    layer = nn.Linear(4, 3, bias=False).double()
    optimizer = SOAP(layer.parameters(), lr=0.1, betas=(0.95, 0.99), refresh_every=2, max_norm=None)
    expected = layer.weight.detach().clone()
    mean, variance = torch.zeros(2, 3, 4).double()
    bases = [torch.eye(n).double() for n in (3, 4)]
    covariances = [0 * basis for basis in bases]
    for count in range(1, 10):
        step(optimizer, layer, count)
        if count in (4, 6, 8):
            new = [torch.linalg.eigh(covariance).eigenvectors for covariance in covariances]
            variance = (new[0].T @ bases[0]) ** 2 @ variance @ (bases[1].T @ new[1]) ** 2
            bases = new
        gradient, (left, right) = layer.weight.grad, bases
        covariances[0].lerp_(gradient @ gradient.T, 0.01)
        covariances[1].lerp_(gradient.T @ gradient, 0.01)
        mean = mean.lerp(gradient, 0.05)
        variance = variance.lerp((left.T @ gradient @ right) ** 2, 0.01)
        rotated = (
            (left.T @ mean @ right) / (1 - 0.95**count) / (variance / (1 - 0.99**count)).sqrt()
        )
        expected -= 0.1 * left @ rotated @ right.T
    torch.testing.assert_close(layer.weight.detach(), expected)


@pytest.mark.parametrize("kind", [Muon, SOAP])
def test_padding_on_a_device_changes_nothing_and_its_state_loads_on_a_cpu(kind):
    here, there = layers(), layers().to(device.DEVICE)
    optimizers = [kind(module.parameters(), lr=0.01) for module in (here, there)]
    for seed in range(6):
        for optimizer, module in zip(optimizers, (here, there), strict=True):
            step(optimizer, module, seed)
    buckets = [len(each._packs[0][0].packing.buckets) for each in optimizers]
    assert buckets[0] > buckets[1] == 1

    back = copy.deepcopy(there).cpu()
    (resumed := kind(back.parameters())).load_state_dict(optimizers[1].state_dict())
    step(optimizers[0], here, 6)
    step(resumed, back, 6)
    torch.testing.assert_close(back.state_dict(), here.state_dict())


@pytest.mark.parametrize("kind", [Muon, SOAP, ClippedAdam])
def test_complex_weights_descend_and_one_with_no_gradient_stays(kind):
    torch.manual_seed(0)
    target = torch.randn(4, 4, 2, 2, dtype=torch.cfloat)
    moving, frozen = nn.Parameter(torch.zeros_like(target)), nn.Parameter(torch.ones(4, 4, 2, 2))
    optimizer = kind([{"params": [moving]}, {"params": [frozen]}], lr=0.05)
    for count in range(240):
        optimizer.zero_grad()
        ((moving - target).abs().square().sum() + (frozen.sum() if count < 5 else 0)).backward()
        optimizer.step()
        if count == 4:
            stayed = frozen.detach().clone()
    assert (moving - target).abs().max() < 0.2
    assert frozen.equal(stayed)
    assert frozen.max() < 1


def test_clipped_adam_is_adam_after_clipping():
    one, other = layers(), layers()
    clipped = ClippedAdam(one.parameters(), lr=0.01)
    plain = torch.optim.Adam(other.parameters(), 0.01, (0.9, 0.99), 1e-15)

    @plain.register_step_pre_hook
    def clip(*_):
        nn.utils.clip_grad_norm_(other.parameters(), 1e-4)

    for seed in range(3):
        step(clipped, one, seed)
        step(plain, other, seed)
    assert same_weights(one.state_dict(), other.state_dict())


TINY = "case.resolution=7", "model.widths=[4]"
TORCH = ["ASGD", "Adadelta", "Adafactor", "Adagrad", "AdamW", "Adamax", "RAdam", "Rprop", "SGD"]


@pytest.mark.parametrize("name", TORCH)
def test_each_of_pytorchs_optimisers_lowers_the_objective(name, tmp_path):
    overrides = *TINY, f"optimizer._target_=torch.optim.{name}", "case=case1", "optimizer.lr=0.01"
    short = "trainer.max_steps=6", "trainer.val_check_interval=2", "monitor.errors=false"
    assert metrics(train(tmp_path, *overrides, *short, "logger=none"))["best_step"] == 6


def test_lbfgs_solves_one_problem_with_the_default_network(tmp_path):
    overrides = "case=case1", "case.resolution=7", "model.widths=[6,6]", "optimizer=lbfgs"
    after = metrics(train(tmp_path / "run", *overrides, "trainer.max_steps=8"))["test/rel_l2"]
    assert after < 0.02 * error_before(tmp_path, *overrides)


def test_the_trainer_clips_only_if_it_is_asked_to(tmp_path):
    sgd = *TINY, "optimizer._target_=torch.optim.SGD", "optimizer.lr=0.1", "trainer.max_steps=3"
    free = weights(train(tmp_path / "default", *sgd))
    assert same_weights(
        free, weights(train(tmp_path / "high", *sgd, "trainer.gradient_clip_val=1e9"))
    )
    assert not same_weights(
        free, weights(train(tmp_path / "low", *sgd, "trainer.gradient_clip_val=1e-4"))
    )


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ("optimizer._target_=torch.optim.SparseAdam", "sparse gradients"),
        ("optimizer._target_=torch.optim.Muon", "2D parameters"),
        ("optimizer=lbfgs +trainer.accumulate_grad_batches=2", "Raise batch_size"),
        ("optimizer=soap +optimizer.betas=[1,0.9]", "betas[0] must be"),
        ("+optimizer.max_norm=0", "max_norm must be above zero"),
        ("optimizer=adam +optimizer.wieght_decay=1", "wieght_decay"),
        (
            "optimizer=plain_adam +optimizer.fused=true trainer.gradient_clip_val=1 "
            "trainer.precision=bf16-mixed",
            "cannot clip a fused",
        ),
    ],
)
def test_an_optimiser_that_cannot_work_is_refused_before_training(overrides, expected, tmp_path):
    assert expected in refused(*smoke(tmp_path / "run", *TINY, *overrides.split()))
    assert not list(tmp_path.iterdir())
