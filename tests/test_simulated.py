"""The stand-ins keep the rules of CUDA that other tests rely on."""

import copy
import io

import pytest
import torch
from lightning.pytorch import Trainer
from simulated import device
from simulated.device import DEVICE
from simulated.graph import Graph
from torch import nn

on_both_devices = pytest.mark.parametrize("place", ["cpu", device.NAME])


def test_the_device_is_used_only_where_it_is_named():
    assert torch.accelerator.current_accelerator() != torch.device(device.NAME)
    assert Trainer(logger=False).strategy.root_device != DEVICE
    trainer = Trainer(accelerator="sim", strategy="sim", precision="16-mixed", logger=False)
    assert trainer.strategy.root_device == DEVICE
    assert trainer.precision_plugin.scaler.is_enabled()


def test_the_device_refuses_numpy_and_mixed_devices():
    x = torch.ones(3, device=DEVICE)
    with pytest.raises(TypeError, match="numpy"):
        x.numpy()
    for mix in (lambda: x + torch.ones(3), lambda: torch.tensor(1.0).add_(x[0])):
        with pytest.raises(RuntimeError, match="same device"):
            mix()
    assert (x * torch.tensor(2.0)).tolist() == [2, 2, 2]


def test_kernels_are_counted_and_copies_are_charged_to_their_lines():
    with device.counting() as counts:
        x = torch.arange(3.0).to(DEVICE)
        assert (x * x).sum().item() == 5
    assert counts.kernels == 2
    assert [place.split(" at ")[0] for place in counts.copies] == ["to the device", "to the host"]
    assert all(__file__ in place for place in counts.copies)


def test_tensors_on_the_device_are_copied_and_stored():
    x, file = torch.arange(3.0, device=DEVICE), io.BytesIO()
    torch.save(x, file)
    file.seek(0)
    twins = copy.deepcopy(x), torch.load(file)
    x.zero_()
    assert all(twin.device == DEVICE and twin.tolist() == [0, 1, 2] for twin in twins)


@pytest.mark.parametrize(("dtype", "steps"), [(torch.float16, False), (torch.bfloat16, True)])
def test_a_scaled_gradient_overflows_in_float16_alone(dtype, steps):
    layer = nn.Conv2d(1, 1, 3).to(DEVICE)
    optimiser, before = torch.optim.SGD(layer.parameters()), layer.bias.item()
    scaler = torch.amp.GradScaler(device.NAME, init_scale=2.0**20)
    with torch.autocast(device.NAME, dtype):
        output = layer(torch.ones(1, 1, 3, 3, device=DEVICE))
    assert output.dtype == dtype
    scaler.scale(output.float().sum()).backward()
    scaler.step(optimiser)
    assert (layer.bias.item() != before) == steps


@on_both_devices
def test_replayed_steps_equal_eager_steps(place):
    def trained(captured):
        torch.manual_seed(0)
        network = nn.Sequential(nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2), nn.Dropout()).to(place)
        optimiser = torch.optim.Adam(network.parameters(), 0.1, fused=True)
        batch = torch.randn(4, 1, 5, 5, device=place)

        def step():
            optimiser.zero_grad()
            network(batch).square().mean().backward()
            optimiser.step()

        step()
        if captured:
            with (graph := Graph()).capturing():
                step()
        for _ in range(3):
            batch.normal_()
            graph.replay() if captured else step()
        return {name: value.cpu() for name, value in network.state_dict().items()}

    torch.testing.assert_close(trained(True), trained(False), rtol=0, atol=0)


@on_both_devices
def test_capturing_computes_nothing_and_freezes_numbers(place):
    x, factor, graph = torch.ones(2, device=place), 2, Graph()
    with graph.capturing():
        x[0] = 5.0
        y = x.mul_(factor) + 1
    assert x.tolist() == [1, 1] and y.isnan().all()
    factor = 3
    graph.replay()
    assert y.tolist() == [11, 3]


@on_both_devices
@pytest.mark.parametrize(
    "read",
    [
        lambda x: x.sum().item(),
        lambda x: x.tolist(),
        lambda x: x.cpu().numpy(),
        lambda x: x[x > 0],
        lambda x: x.new_tensor([1.0]),
    ],
)
def test_the_host_is_refused_while_capturing(place, read):
    x = torch.ones(2, device=place)
    with pytest.raises(RuntimeError, match="while capturing"), Graph().capturing():
        read(x)
