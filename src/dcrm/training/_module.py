"""The LightningModule: one operator, trained by any method."""

import copy
import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor, distributed, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from dcrm._api.metrics import Scores, errors, summarise
from dcrm._api.predict import Surrogate
from dcrm._api.support import Support
from dcrm._files.stream import Samples
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.problem import Problem, spans
from dcrm._support.devices import true_float32
from dcrm._support.errors import InputError, warn
from dcrm.methods import Batch, Energy, Method
from dcrm.methods._base import losses
from dcrm.models._base import Network, full_precision
from dcrm.training import _preparation as preparation
from dcrm.training import _settling as settling
from dcrm.training._data import EVALUATION_NODES, ProblemData, head
from dcrm.training._processes import settle_worker
from dcrm.training._quiet import quieten

TAGS = {"train": "train", "validation": "val", "test": "test"}
_ADAM = partial(torch.optim.Adam, lr=1e-3, eps=1e-15)
_LARGE_GAP = 0.02


class Diverged(InputError):
    def __init__(self, step: int) -> None:
        super().__init__(
            f"The loss turned NaN or infinite at step {step}, so training stopped; checkpoints "
            "from before then are kept. Start again with a lower optimizer.lr."
        )


class SurrogateModule(LightningModule):
    """A network and its training, as a Lightning module.

    Validation logs `val/objective`, of the network as it would be saved.

    Args:
        data: The problems, to which the network is scaled.
        model: One of `dcrm.models`.
        method: The loss; by default the energy.
        optimizer: It is called with the weights. By default it is Adam at a rate of 1e-3.
        scheduler: It is called with the optimiser, and stepped every step.
        init: A run whose weights to start from.
        monitored_samples: How many of each split have their errors logged. The reference solver
            labels them for that alone.
        settle: The share of the steps, at the end, in which dropout fades out and batch norm moves
            to fixed statistics, so that the network ends by training as it will predict. None is
            0.5 for `PaperUNet`, and 0 for any other.

    Examples:
        >>> case = dcrm.cases.Darcy(resolution=17, train_samples=8, test_samples=4)
        >>> network = dcrm.models.MultigridUNet(case.physics)
        >>> module = dcrm.training.SurrogateModule(dcrm.training.ProblemData(case), network)
        >>> module.surrogate().predict(source=np.ones((9, 9))).solution.shape
        (9, 9)
    """

    def __init__(
        self,
        data: ProblemData,
        model: nn.Module,
        method: Method | None = None,
        *,
        optimizer: Callable[[Iterator[nn.Parameter]], Optimizer] = _ADAM,
        scheduler: Callable[[Optimizer], LRScheduler] | None = None,
        init: str | os.PathLike[str] | None = None,
        monitored_samples: int = 0,
        settle: float | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(model, Network):
            raise InputError(
                f"model must be one of dcrm.models. Wrap your own class as "
                f"Custom(physics, module={type(model).__name__})."
            )
        self._settle = model.settle if settle is None else settle
        if not 0 <= self._settle <= 1:
            raise InputError(f"settle is a share of the steps, from 0 to 1, and not {settle!r}.")
        self.method = method or Energy()
        self.operator = preparation.operator_for(data, model, self.method)
        self._data, self._optimizer, self._scheduler = data, optimizer, scheduler
        self._scales, self._initialised = preparation.scales_of_inputs(data), init is not None
        if init is None:
            preparation.calibrate(self.operator, data, self._scales.solution)
        else:
            preparation.start_from(Path(init), self.operator.network)
        self._labels_due = preparation.rehearse(self.operator, self.method, self._scales, data)
        data._plan_labels(self.method.labelled_samples if self._labels_due else 0)
        parts = (part for group in data._splits["train"] for part in group.batches(2**21))
        self._support = Support.of(data.case.physics, parts)
        self._monitored_samples = monitored_samples
        self._monitored: dict[str, list[Problem]] = {}
        self._scores: list[Scores] = []
        #: The last validation's metrics, in full precision.
        self._latest: dict[str, float] = {}
        self._compiles = False
        self._seeded_step = -1
        self._scheduler_lag = 0
        self._steps: float | None = None
        self._settings = ExitStack()

    def surrogate(self) -> Surrogate:
        """A copy of the network as it is now, on the CPU, to predict with or to save."""
        operator = copy.deepcopy(self.operator).cpu().eval()
        operator.zero_grad()
        return Surrogate(operator, self._support)

    def _make_labels(self) -> None:
        if self._labels_due:
            self._labels_due = False
            self._data._make_labels()
            scales = self._scales = preparation.with_spread_of_labels(self._data, self._scales)
            given = self._data._to_label is None and not self._initialised
            if given and not 0.05 < scales.labels / scales.solution < 20:
                # Labels in other units than the equation's would be out of the output's reach.
                preparation.calibrate(self.operator, self._data, scales.labels)

    def setup(self, stage: str) -> None:
        quieten()  # the filters may have been reset since the import
        self._make_labels()
        if self._compiles:
            self.operator.network.accelerate()
        if self.trainer.world_size > 1:
            settle_worker(self.trainer.num_devices)
        if self.trainer.strategy.root_device.type == "cuda":
            self._settings.enter_context(true_float32())
        if self._monitored_samples and not self._monitored:
            self._monitored = {
                TAGS[split]: list(map(self._data._labelled, head(groups, self._monitored_samples)))
                for split, groups in self._data._splits.items()
            }

    def teardown(self, stage: str) -> None:
        self._settings.close()

    def configure_optimizers(self) -> Any:
        optimizer = self._optimizer(self.parameters())
        if self._scheduler is None:
            return optimizer
        return [optimizer], [{"scheduler": self._scheduler(optimizer), "interval": "step"}]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get("format_version") == 1:  # which holds no scheduler
            self._scheduler_lag = checkpoint["global_step"]

    def on_train_start(self) -> None:
        self._seeded_step, self._steps = -1, None
        with warnings.catch_warnings(action="ignore"):  # that no optimiser's step came between
            for _ in range(self._scheduler_lag):
                cast(LRScheduler, self.lr_schedulers()).step()

    def on_train_batch_start(self, batch: Problem, batch_idx: int) -> None:
        """Each step has its own seed, so dropout repeats wherever a run is resumed."""
        if self._seeded_step != self.global_step:
            self._seeded_step = self.global_step
            key = [self._data.seed, self.global_step, self.global_rank]
            generator = torch.default_generator if self.device.type == "cpu" else torch
            generator.manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))

    @property
    def _settled(self) -> float:
        if not self._settle:
            return 0.0
        if self._steps is None:  # Lightning works this out anew each time
            self._steps = self.trainer.estimated_stepping_batches
        return settling.progress(self.global_step, self._steps, self._settle)

    def on_train_end(self) -> None:
        if self.operator.network.general or self._settled == 1 or self.global_rank:
            return
        group, size = self._data._splits["train"][0], self._data.batch_size
        starts = range(0, max(1, min(len(group) - size + 1, 4 * size)), size)
        batches = [group[k : k + size].to(self.device, self.operator.weight.dtype) for k in starts]
        if (gap := settling.gap_between_modes(self.operator, batches, self._settled)) > _LARGE_GAP:
            fix = "Train with schedule.settle=0.5 (in Python, settle=0.5), or without those layers."
            warn(
                f"The network's predictions differ by {gap:.0%} from its output in training, as "
                "dropout or batch norm acts differently in the two modes. "
                + ("Train to the last step, by which they settle." if self._settle else fix)
            )

    def training_step(self, batch: Problem, batch_idx: int) -> Tensor:
        system = discretise(self.operator.physics, batch).compile()
        with settling.settled(self.operator, self._settled):
            u = self.operator(system)
        with full_precision(u):
            loss = losses(self.method, Batch(system, self._scales), u).mean()
        if not math.isfinite(value := float(loss.detach())):
            raise Diverged(self.global_step + 1)
        self.log("train/loss", loss.detach(), prog_bar=True, logger=False, batch_size=len(batch))
        if self.global_step % self.trainer.log_every_n_steps == 0:  # type: ignore[attr-defined]
            rate = self.trainer.optimizers[0].param_groups[0]["lr"]
            self._write({"train/loss": value, "lr": rate})
        return loss

    def validation_step(self, batch: Problem, batch_idx: int) -> None:
        if batch_idx % self.trainer.world_size == self.global_rank:
            self._scores.append(self._objective(batch))

    def on_validation_epoch_end(self) -> None:
        self._latest = {"val/objective": self._summary(self._scores)["objective"]}
        if not math.isfinite(self._latest["val/objective"]):
            raise Diverged(self.global_step)
        for tag, problems in self._monitored.items():
            summary = self._average(self._errors, problems)
            self._latest |= {f"{tag}/{name}": summary[name] for name in ("rel_l2", "abs_error")}
        self._report(self._latest)

    def test_step(self, batch: Problem, batch_idx: int) -> None:
        if batch_idx % self.trainer.world_size == self.global_rank:
            self._scores.append(self._errors(batch))

    def on_test_epoch_end(self) -> None:
        self._report({f"test/{k}": v for k, v in self._summary(self._scores).items()})

    def _write(self, metrics: dict[str, float]) -> None:
        """Against the number of steps done, which Lightning's own logging is one behind."""
        for logger in self.loggers:
            logger.log_metrics(metrics, self.global_step)

    def _report(self, metrics: dict[str, float]) -> None:
        self._scores = []
        # An energy's last digits tell good weights from better ones.
        kind = torch.float32 if self.device.type == "mps" else torch.float64
        values = {name: torch.tensor(value, dtype=kind) for name, value in metrics.items()}
        fitting = self.trainer.state.fn == "fit"
        self.log_dict(values, logger=False if fitting else None)
        if fitting and not self.trainer.sanity_checking:
            self._write(metrics)

    @torch.inference_mode(False)
    @torch.no_grad()
    def _infer(self, problem: Problem) -> Tensor:
        """What the saved surrogate would predict: no dropout and no autocast."""
        was_training = self.operator.training
        with full_precision(self.operator.weight):
            u = self.operator.eval()(discretise(self.operator.physics, problem))
        self.operator.train(was_training)
        return u

    @torch.inference_mode(False)
    @torch.no_grad()
    def _objective(self, problem: Problem) -> Scores:
        batch = Batch(discretise(self.operator.physics, self._data._ready(problem)), self._scales)
        return {"objective": losses(self.method, batch, self._infer(problem))}

    @torch.inference_mode(False)
    @torch.no_grad()
    def _errors(self, problem: Problem) -> Scores:
        system = discretise(self.operator.physics, self._data._labelled(problem))
        return errors(system, self._infer(problem))

    def _average(
        self, measure: Callable[[Problem], Scores], groups: Iterable[Samples]
    ) -> dict[str, float]:
        """Each sample goes to one process, and none is repeated."""
        parts = [(g, span) for g in groups for span in spans(len(g), g.grid, EVALUATION_NODES)]
        mine = parts[self.global_rank :: self.trainer.world_size]
        return self._summary([measure(group[span]) for group, span in mine])

    def _summary(self, mine: Sequence[Scores]) -> dict[str, float]:
        shares = [mine] * self.trainer.world_size
        if len(shares) > 1:
            distributed.all_gather_object(shares, mine)
        return summarise([scores for share in shares for scores in share])
