"""The LightningModule: one network, trained by any method."""

import copy
import json
import math
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning import LightningModule, Trainer
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from dcrm._api import storage
from dcrm._api.metrics import CURVES, Scores, field_errors
from dcrm._api.predict import Surrogate
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.problem import Problem
from dcrm._support.devices import true_float32
from dcrm._support.errors import InputError
from dcrm.methods import Batch, Energy, Method
from dcrm.methods._base import losses
from dcrm.models._base import Network, full_precision
from dcrm.training import _evaluation as evaluation
from dcrm.training import _preparation as preparation
from dcrm.training import _settling as settling
from dcrm.training._capture.policy import Capture, check_capture, should_capture
from dcrm.training._capture.step import CapturedStep
from dcrm.training._data import ProblemData
from dcrm.training._datasets import OBJECTIVE, EvaluationBatch
from dcrm.training._loss_state import FixedObjective, LossParameters
from dcrm.training._optimizers import check_optimizer, gradient_scaler, match_memory_layout
from dcrm.training._quiet import quieten
from dcrm.training._step_log import LOSS, Diverged, StepLog, Terms

_ADAM = partial(torch.optim.Adam, lr=1e-3, eps=1e-15)


class SurrogateModule(LightningModule):
    """A network and its training, as a LightningModule.

    Validation logs `val/objective`, the method's loss for the network as it would be saved. Any
    labels that the method needs are solved for when the module is made.

    Args:
        data: The problems, to which the network is scaled.
        model: One of `dcrm.models`.
        method: The loss; by default the energy.
        optimizer: It is called with the weights. By default it is Adam at a rate of 1e-3.
        scheduler: It is called with the optimiser, and stepped every step. A
            `ReduceLROnPlateau` is stepped every epoch, with `val/objective`.
        init: A run, surrogate or checkpoint whose weights to start from.
        monitored_samples: Above zero, validation logs the errors on its own samples, and on this
            many training and test samples. The reference solver labels them for that alone.
        settle: The share of the steps, at the end, in which dropout fades out and batch norm moves
            to fixed statistics, so that the network ends by training as it will predict. None is
            0.5 for `PaperUNet`, and 0 for any other.
        capture: Whether the step runs as a CUDA graph: "auto", True or False.
        tf32: Whether CUDA may round the inputs of training's convolutions to TF32.
        compile: Whether to apply `torch.compile` to the network's layers.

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
        capture: Capture = "auto",
        tf32: bool = False,
        compile: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(model, Network):
            raise InputError(
                f"model must be one of dcrm.models. Wrap your own class as "
                f"Custom(physics, module={type(model).__name__})."
            )
        self.settle = model.settle if settle is None else settle
        if not 0 <= self.settle <= 1:
            raise InputError(f"settle is a share of the steps, from 0 to 1, and not {settle!r}.")
        if capture != "auto" and not isinstance(capture, bool):
            raise InputError(f'capture must be "auto", True or False, not {capture!r}.')
        self._make_optimizer, self._make_scheduler = optimizer, scheduler
        self._capture, self._tf32, self._compile = capture, tf32, compile

        self.data = data
        self.method = method or Energy()
        self.operator = preparation.operator_for(data, model, self.method)
        self.loss_parameters = LossParameters(self.method)
        self._objective = FixedObjective(self.method)
        trial_method = self._objective.on(self.operator.weight.device, self.operator.weight.dtype)
        self.scales = preparation.scale_and_label(self.operator, trial_method, data, init)
        self.support = preparation.support_of(self.operator, data)
        if monitored_samples:
            data.monitor(monitored_samples)

        #: The last validation's metrics, in full precision.
        self.validation_metrics: dict[str, float] = {}
        #: The steps that the gradient scaler of 16-mixed did not take.
        self.skipped_steps = 0
        self.step_log = StepLog()
        self.captured_step: CapturedStep | None = None
        self._scores: list[evaluation.NamedScores] = []
        self._total_steps, self._current_step, self._current_rate = math.inf, -1, 0.0
        # The share of the steps that are done, and of the settling's fade, for the device to read.
        self._progress, self._faded = torch.zeros(()), torch.zeros(())

    def surrogate(self) -> Surrogate:
        """Return a copy of the network as it is now, on the CPU, to predict with or to save."""
        operator = copy.deepcopy(self.operator).cpu().eval()
        operator.zero_grad()
        return Surrogate(operator, self.support)

    def forward(self, batch: Problem) -> Tensor:
        """Return the solutions of a training loader's batch, (N, components, *grid)."""
        return self.operator(discretise(self.operator.physics, self._like_weights(batch)))

    def loss(self, batch: Problem) -> Tensor:
        """Return the method's mean loss on a training loader's batch, for a loop of your own.

        To change the loss that a Trainer minimises, write a `Method`.
        """
        return self._terms(self._like_weights(batch))[LOSS]

    def _terms(self, batch: Problem) -> Terms:
        """Return the batch's mean loss, and any terms that the method logged."""
        system = discretise(self.operator.physics, batch).compile()
        with settling.settled(self.operator, self.faded_share, self._faded):
            u = self.operator(system)
        given = Batch(system, self.scales, self._progress)
        with full_precision(u):
            return {LOSS: losses(self.method, given, u).mean()} | given._terms

    def _like_weights(self, batch: Problem) -> Problem:
        return batch.to(self.operator.weight.device, self.operator.weight.dtype)

    # Setting up

    def setup(self, stage: str) -> None:
        quieten()  # the filters may have been reset since the import
        if self.trainer.overfit_batches:  # type: ignore[attr-defined]
            raise InputError("In place of overfit_batches, give the case few train_samples.")
        if self._compile:
            self.operator.network.accelerate()

    def teardown(self, stage: str) -> None:
        self.captured_step = None

    def configure_optimizers(self) -> Any:
        optimizer = self._make_optimizer(self.parameters())
        if self._make_scheduler is None:
            return optimizer
        scheduler = self._make_scheduler(optimizer)
        if isinstance(scheduler, ReduceLROnPlateau):
            return [optimizer], [{"scheduler": scheduler, "monitor": "val/objective"}]
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    def check(self, trainer: Trainer, optimizer: Optimizer) -> None:
        """Refuse an optimiser, or a demand to capture, that cannot work under this trainer."""
        check_optimizer(optimizer, trainer)
        check_capture(self._capture, trainer, self, optimizer)

    def on_train_start(self) -> None:
        trainer, optimizer = self.trainer, self.trainer.optimizers[0]
        device, dtype = self.operator.weight.device, self.operator.weight.dtype
        self.check(trainer, optimizer)
        match_memory_layout(optimizer)
        self.loss_parameters.bind(self.method, device, dtype)
        self._progress, self._faded = (
            torch.zeros((), device=device, dtype=dtype) for _ in range(2)
        )
        steps = trainer.estimated_stepping_batches  # it is -1 or infinite if training has no end
        self._total_steps, self._current_step = steps if steps > 0 else math.inf, -1
        if should_capture(self._capture, trainer, self, optimizer):
            clipping = trainer.gradient_clip_val, trainer.gradient_clip_algorithm
            clip = partial(self.configure_gradient_clipping, optimizer, *clipping)
            self.captured_step = CapturedStep(self, optimizer, self._terms, clip, self._seed)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        """Cast a training batch. An evaluation batch is moved by the process that scores it."""
        return self._like_weights(batch) if isinstance(batch, Problem) else batch

    # Training

    @property
    def faded_share(self) -> float:
        """How far dropout and batch norm have settled, from 0 to 1."""
        return settling.faded_share(self.global_step / self._total_steps, self.settle)

    def _float32_mode(self) -> AbstractContextManager[None]:
        is_cuda = self.device.type == "cuda"
        return true_float32(allow_tf32=self._tf32) if is_cuda else nullcontext()

    def _seed(self) -> None:
        """Seed the generators by the step, so that dropout repeats wherever a run is resumed."""
        key = [self.data.seed, self.global_step, self.global_rank]
        seed = int(np.random.SeedSequence(key).generate_state(1)[0])
        torch.default_generator.manual_seed(seed)
        if hasattr(backend := torch.get_device_module(self.device), "manual_seed"):
            backend.manual_seed(seed)

    def _begin_step(self) -> None:
        """Set what depends on the step's number. None of it waits for the device."""
        self._current_step = self.global_step
        self._current_rate = self.trainer.optimizers[0].param_groups[0]["lr"]
        self._seed()
        self._progress.fill_(self.global_step / self._total_steps)
        if self.settle:
            self._faded.fill_(self.faded_share)

    def training_step(self, batch: Problem, batch_idx: int) -> Tensor:
        if self._current_step != self.global_step:
            self._begin_step()
        with self._float32_mode():
            if self.captured_step is None:
                terms = self._terms(batch)
            else:
                settling_stage = self.faded_share > 0, self.faded_share == 1
                terms = self.captured_step(batch, settling_stage)
        if self.trainer.world_size > 1:
            terms = self._averaged_over_processes(terms)
        values = {name: value.detach() for name, value in terms.items()}
        self.step_log.add(self.global_step + 1, batch_idx, values)
        self.trainer.callback_metrics.update(values)
        return terms[LOSS]

    def _averaged_over_processes(self, terms: Terms) -> Terms:
        """Return the whole batch's terms. The loss keeps the gradient of this process's share."""
        means = self.trainer.strategy.reduce(torch.stack([*terms.values()]).detach())
        shared = dict(zip(terms, means, strict=True))
        return shared | {LOSS: shared[LOSS] + (terms[LOSS] - terms[LOSS].detach())}

    # A captured step has zeroed the gradients, run the backward pass and updated the weights
    # within `training_step`. The next three hooks then leave Lightning nothing to do.

    def optimizer_zero_grad(self, epoch: int, batch_idx: int, optimizer: Optimizer) -> None:
        if self.captured_step is None:
            optimizer.zero_grad()

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        if self.captured_step is None:
            with self._float32_mode():
                loss.backward(*args, **kwargs)

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        scaler = gradient_scaler(self.trainer)
        if self.captured_step is not None:
            optimizer_closure()
        elif scaler is None:
            optimizer.step(closure=optimizer_closure)
        else:  # a scaler lowers its scale exactly when it skips a step
            scale = scaler.get_scale()
            optimizer.step(closure=optimizer_closure)
            if scaler.get_scale() < scale or scale == 0:
                self.skipped_steps += 1

    def on_train_batch_end(self, outputs: Any, batch: Problem, batch_idx: int) -> None:
        step, trainer = self._current_step, self.trainer
        if self.global_step > step and step % trainer.log_every_n_steps == 0:  # type: ignore[attr-defined]
            metrics = self.step_log.read()
            trainer.progress_bar_metrics[LOSS] = metrics[LOSS]
            if trainer.precision == "16-mixed":
                metrics = metrics | {"train/skipped_steps": self.skipped_steps}
            self._write(metrics | {"lr": self._current_rate}, step)

    def on_train_end(self) -> None:
        self.step_log.read()
        if self.operator.network.general or self.faded_share == 1:
            return
        group, size = self.data.training_set.groups[0], self.data.batch_size
        starts = range(0, max(1, min(len(group) - size + 1, 4 * size)), size)
        batches = [self._like_weights(group[start : start + size]) for start in starts]
        settling.warn_if_unsettled(self.operator, batches, self.faded_share, self.settle)

    # Validation and testing

    @torch.inference_mode(False)
    @torch.no_grad()
    def _validation_scores(self, batch: EvaluationBatch) -> Scores:
        problem = evaluation.for_evaluation(batch.problem, self.operator)
        u = evaluation.predict(self.operator, problem)
        if batch.name != OBJECTIVE:
            return field_errors(problem, u)
        given = Batch(discretise(self.operator.physics, problem), self.scales)
        return {OBJECTIVE: losses(self._objective.on(u.device, u.dtype), given, u)}

    def validate_now(self) -> dict[str, float]:
        """Return the validation metrics of the current weights, outside Lightning's loop."""
        batches: Any = self.data.val_dataloader().dataset
        return _curves(evaluation.evaluate(batches, self._validation_scores, self.trainer))

    def on_validation_start(self) -> None:
        self.step_log.read()

    def validation_step(self, batch: EvaluationBatch, batch_idx: int) -> None:
        if evaluation.is_mine(batch_idx, self.trainer):
            self._scores.append((batch.name, self._validation_scores(batch)))

    def on_validation_epoch_end(self) -> None:
        self.validation_metrics = _curves(self._take_summaries())
        if not math.isfinite(self.validation_metrics["val/objective"]):
            raise Diverged(self.global_step)
        self._report(self.validation_metrics)

    def test_step(self, batch: EvaluationBatch, batch_idx: int) -> None:
        if evaluation.is_mine(batch_idx, self.trainer):
            self._scores.append((batch.name, evaluation.all_errors(self.operator, batch.problem)))

    def on_test_epoch_end(self) -> None:
        summary = self._take_summaries()["test"]
        self._report({f"test/{name}": value for name, value in summary.items()})

    def predict_step(self, batch: EvaluationBatch | Problem, batch_idx: int) -> Tensor:
        """Return the solutions of a batch from any of the data module's loaders."""
        problem = batch if isinstance(batch, Problem) else batch.problem
        return evaluation.predict(self.operator, evaluation.for_evaluation(problem, self.operator))

    def _take_summaries(self) -> dict[str, dict[str, float]]:
        """Return the metrics of the batches scored since the last call, over all processes."""
        scores, self._scores = self._scores, []
        return evaluation.summaries(scores, self.trainer)

    def _report(self, metrics: dict[str, float]) -> None:
        """Give an evaluation's metrics to the callbacks and the loggers."""
        # An energy's last digits tell good weights from better ones.
        dtype = torch.float32 if self.device.type == "mps" else torch.float64
        values = {name: torch.tensor(value, dtype=dtype) for name, value in metrics.items()}
        is_fitting = self.trainer.state.fn == "fit"
        self.log_dict(values, logger=False if is_fitting else None)
        if is_fitting and not self.trainer.sanity_checking:
            self._write(metrics, self.global_step)

    def _write(self, metrics: dict[str, float], steps_done: int) -> None:
        """Log against the number of steps done. Lightning's own logging would be one behind."""
        for logger in self.loggers:
            logger.log_metrics(metrics, steps_done)

    # Checkpoints

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Refuse to save a NaN, and add what `dcrm.load` needs to make a model of the file."""
        if not torch.stack([weight.isfinite().all() for weight in self.parameters()]).all():
            self.step_log.read()  # which may know of an earlier step
            raise Diverged(self.global_step)
        checkpoint["skipped_steps"] = self.skipped_steps
        with suppress(InputError):  # a network that cannot be imported again makes no model
            description, tensors = storage.describe(self.operator, self.support)
            checkpoint["surrogate"] = json.dumps(description), tensors

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.skipped_steps = checkpoint.get("skipped_steps", 0)
        self.loss_parameters.add_if_missing(checkpoint, prefix="loss_parameters.")


def _curves(summaries: dict[str, dict[str, float]]) -> dict[str, float]:
    """Return the objective and the two error curves of each monitored set, by name."""
    if OBJECTIVE not in summaries:
        raise InputError("Validation takes the data module's val_dataloader. For others, use test.")
    metrics = {"val/objective": summaries.pop(OBJECTIVE)[OBJECTIVE]}
    for name, summary in summaries.items():
        metrics |= {f"{name}/{error}": summary[error] for error in CURVES}
    return metrics
