"""The LightningModule: one operator, trained by any method."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor, distributed

from dcrm._core.errors import InputError
from dcrm._core.problem import Problem
from dcrm._surrogate.metrics import Scores, errors, summarise
from dcrm.methods._losses import Method
from dcrm.methods._scales import Scales
from dcrm.models._base import full_precision
from dcrm.models._operator import Operator
from dcrm.physics._system import discretise
from dcrm.training._config import Config, build
from dcrm.training._processes import settle_worker
from dcrm.training._quiet import quieten

_EVALUATION_NODES = 2**17


class Diverged(InputError):
    def __init__(self, step: int) -> None:
        super().__init__(
            f"The loss turned NaN or infinite at step {step}, so training stopped; checkpoints "
            "from before then are kept. Start again with a lower optimizer.lr."
        )


class SurrogateModule(LightningModule):
    def __init__(self, operator: Operator, method: Method, scales: Scales, config: Config) -> None:
        super().__init__()
        self.operator = operator
        self.method = method
        self.scales = scales
        self.config = config
        self.last_loss = float("nan")
        self._seeded = False

    def setup(self, stage: str) -> None:
        quieten()
        if self.config.compile:
            self.operator.network.accelerate()
        if self.trainer.world_size > 1:
            settle_worker(self.trainer.num_devices)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return build(
            self.config.optimizer, "optimizer", torch.optim.Optimizer, params=self.parameters()
        )

    @property
    def learning_rate(self) -> float:
        factor = self.config.schedule.factor(self.global_step, self.trainer.max_steps)
        return self.config.optimizer["lr"] * factor

    def on_train_batch_start(self, batch: Problem, batch_idx: int) -> None:
        # Checkpoints fall between epochs, so seeding each anew makes dropout repeat on resuming.
        if not self._seeded:
            key = [self.config.seed, self.global_step, self.global_rank]
            torch.manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))
            self._seeded = True

    def on_train_epoch_end(self) -> None:
        self._seeded = False

    def training_step(self, batch: Problem, batch_idx: int) -> Tensor:
        system = discretise(self.operator.physics, batch)
        u = self.operator(system)
        with full_precision(u):
            loss = self.method._loss(system, u, self.scales).mean()
        self.last_loss = float(loss.detach())
        if not np.isfinite(self.last_loss):
            raise Diverged(self.global_step + 1)
        rate = self.learning_rate
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = rate
        if self.logger and self.global_step % self.trainer.log_every_n_steps == 0:  # type: ignore[attr-defined]
            self.logger.log_metrics({"train/loss": self.last_loss, "lr": rate}, self.global_step)
        return loss

    @torch.no_grad()
    def infer(self, problem: Problem) -> Tensor:
        """What the saved surrogate would predict: no dropout and no autocast."""
        was_training = self.operator.training
        u = self.operator.eval()(discretise(self.operator.physics, problem))
        self.operator.train(was_training)
        return u

    def objective(self, batch: Problem) -> Scores:
        system = discretise(self.operator.physics, batch)
        return {"objective": self.method._loss(system, self.infer(batch), self.scales)}

    def errors(self, batch: Problem) -> Scores:
        return errors(discretise(self.operator.physics, batch), self.infer(batch))

    def average(
        self, measure: Callable[[Problem], Scores], problems: Sequence[Problem]
    ) -> dict[str, float]:
        """Summarise a measure in float64. Each sample goes to one process, and none is repeated."""
        batches = [batch for problem in problems for batch in problem.batches(_EVALUATION_NODES)]
        world = self.trainer.world_size
        shares = [[measure(batch) for batch in batches[self.global_rank :: world]]] * world
        if world > 1:
            distributed.all_gather_object(shares, shares[0])
        return summarise([scores for share in shares for scores in share])
