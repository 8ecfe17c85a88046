"""Networks, losses and callbacks, as users would write them: some rightly, and some not."""

import json
import os
import signal
from pathlib import Path

import numpy as np
import torch
from lightning import Callback
from torch import nn

from dcrm.methods import Method, Residual


class Net(nn.Module):
    """With all that makes saving and resuming hard: dropout, batch norm and tied weights."""

    def __init__(self, in_channels, out_channels, width=8):
        super().__init__()
        self.first = nn.Conv2d(in_channels, width, 3, padding=1)
        self.middle = self.again = nn.Conv2d(width, width, 5, padding=2)
        self.noise = nn.Sequential(nn.BatchNorm2d(width), nn.Dropout(0.01))
        self.last = nn.Conv2d(width, out_channels, 1)

    def forward(self, x):
        x = self.first(x.view(-1).view(x.shape))
        x = x + self.middle(self.noise(x).tanh())
        return self.last(x + self.again(x.tanh()))


class Shrinking(nn.Conv2d):
    def __init__(self, in_channels, out_channels):
        super().__init__(in_channels, out_channels, 3)


class Nameless(nn.Conv2d):
    def __init__(self, inputs, outputs):
        super().__init__(inputs, outputs, 1)


class Faulty(nn.Conv2d):
    def __init__(self, in_channels, out_channels, fault):
        super().__init__(in_channels, out_channels, 1)
        self.fault = fault
        if fault == "building":
            int("my own mistake")

    def forward(self, x):
        if self.fault == "running" and self.training:
            Path("my own mistake").read_text()
        return super().forward(x)


class Squares(Method):
    def loss(self, batch, u):
        assert len(batch.fields["coefficient"]) == len(u)
        return ((u - batch.labels) / batch.scales.labels).square().flatten(1).mean(1)


class Averaged(Method):
    def loss(self, batch, u):
        return batch.energy(u).mean()


class Detached(Method):
    def loss(self, batch, u):
        return torch.ones(len(u))


class Diary(Callback):
    def __init__(self, path):
        self.path, self.seen = Path(path), {}

    def on_validation_end(self, trainer, module):
        self.seen[trainer.global_step] = float(trainer.callback_metrics["val/objective"])
        self.path.write_text(json.dumps(self.seen))


class Scheduler(Callback):
    """Sends the signal that the environment names, in the middle of a step."""

    def on_before_backward(self, trainer, module, loss):
        name, _, step = os.environ.get("SIGNAL_AT", "").partition(" ")
        due = step == str(trainer.global_step) and trainer.is_global_zero
        if due and not (sent := Path(os.environ["SIGNAL_SENT"])).exists():
            sent.touch()
            spawned = trainer.world_size > 1 and "SLURM_PROCID" not in os.environ
            os.kill(os.getppid() if spawned else os.getpid(), getattr(signal, name))


class RandomFeatures(nn.Module):
    """Its random kernels are no buffer: they are a plain tensor, or a NumPy array."""

    def __init__(self, in_channels, out_channels, as_array=False):
        super().__init__()
        shape = 8, in_channels, 3, 3
        self.kernels = (
            np.random.default_rng().normal(size=shape) if as_array else torch.randn(shape)
        )
        self.head = nn.Conv2d(8, out_channels, 3, padding=1)

    def forward(self, x):
        return self.head(
            torch.conv2d(x, torch.as_tensor(self.kernels, dtype=x.dtype), padding=1).sin()
        )


class Balanced(Method):
    """The residual, with a learned weight and a constant. It is no nn.Module."""

    def __init__(self):
        self.log_variance = nn.Parameter(torch.zeros(()))
        self.factors = torch.ones(1)

    def loss(self, batch, u):
        batch.log("log_variance", self.log_variance)
        residual = self.factors * Residual().loss(batch, u)
        return residual * torch.exp(-self.log_variance) + self.log_variance


class Ramped(Method):
    """The energy, and more of the residual as training goes on."""

    def loss(self, batch, u):
        batch.log("progress", batch.progress)
        energy = batch.energy(u) / batch.scales.energy
        return energy + 1e-4 * batch.progress * Residual().loss(batch, u)


class Counting(Method):
    """The residual, with a weight that grows with each call."""

    calls = 0

    def loss(self, batch, u):
        self.calls += 1
        return self.calls**2 * Residual().loss(batch, u)


class Peeking(Method):
    def loss(self, batch, u):
        return batch.energy(u) / float(u.detach().abs().max())


class Poison(Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_start(self, trainer, module, *_):
        if trainer.global_step == self.step:
            module.operator.weight.data.fill_(torch.nan)
