"""What a training step costs, against a bare PyTorch loop over the same network, on case 3."""

import copy
import statistics
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import torch
from hydra import compose, initialize_config_dir
from lightning import Callback

from dcrm._grid.energy.closed_forms import discretise
from dcrm._report.run_folder import RunFolder
from dcrm.methods import Batch
from dcrm.optim import Muon
from dcrm.training._app import CONF, resolve
from dcrm.training._config import validate
from dcrm.training._job import TrainingJob
from scripts.measuring import print_row

STEPS = 150


class Interleaved(Callback):
    """After each real step, times two bare ones and the loss alone, so all share the same noise.

    A bare step has one fixed batch and the cheapest possible loss. The first calls the network. The
    second calls its layers alone, with their input channels made in advance.
    """

    def __init__(self, job: TrainingJob) -> None:
        self.job = job
        self.network = copy.deepcopy(job.module.operator.network)
        self.optimizer = Muon(self.network.parameters())
        self.batch = job.data._labelled(job.data._splits["train"][0][:2]).to("cpu", torch.float32)
        system = discretise(job.module.operator.physics, self.batch)
        self.guess = system.first_guess()
        image = (
            self.network._image(system, self.guess) - self.network.mean
        ) / self.network.deviation
        self.image = image.contiguous(memory_format=torch.channels_last)
        self.times: dict[str, list[float]] = defaultdict(list)
        self.clock = time.perf_counter()

    def lap(self, name: str) -> None:
        now = time.perf_counter()
        self.times[name].append(now - self.clock)
        self.clock = now

    def descend(self, u: torch.Tensor) -> None:
        self.optimizer.zero_grad()
        torch.nn.functional.mse_loss(u, self.batch.labels).backward()
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1e-4)
        self.optimizer.step()

    def on_train_batch_end(self, *_: object) -> None:
        self.lap("step")
        module, periodic = self.job.module, self.batch.grid.periodic
        self.descend(self.network(discretise(module.operator.physics, self.batch)))
        self.lap("bare")
        u = self.network.output(self.network.trunk(self.image, periodic), self.guess, periodic)
        self.descend(u)
        self.lap("layers")
        batch = Batch(discretise(module.operator.physics, self.batch[:]), module._scales)
        module.method.loss(batch, u.detach().requires_grad_()).mean().backward()
        self.lap("loss")


def measure(method: str) -> dict[str, float]:
    overrides = [f"method={method}", f"trainer.max_steps={STEPS}", "case.test_samples=1"]
    overrides += [f"trainer.val_check_interval={STEPS}", "monitor.errors=false"]
    with initialize_config_dir(str(CONF), version_base="1.3"):
        config = compose("config", overrides)
    choices = {"method": method, "case": "case3", "model": "unet"}
    with tempfile.TemporaryDirectory() as folder:
        job = TrainingJob(validate(resolve(config, choices)), RunFolder(Path(folder)))
        job.trainer.callbacks.append(timer := Interleaved(job))
        job.run()
    return {name: statistics.median(times) for name, times in timer.times.items()}


if __name__ == "__main__":
    results = {method: measure(method) for method in ("dcrm", "cpinn", "data")}
    print_row(
        "method", "step / bare step", "step / layers alone", "loss / step", "ms a step", header=True
    )
    for method, t in results.items():
        print_row(
            method,
            *(f"{t['step'] / t[name]:.2f}" for name in ("bare", "layers")),
            f"{t['loss'] / t['step']:.1%}",
            f"{1000 * t['step']:.0f}",
        )
