"""One training job: everything is checked when it is made, and written only when it is run."""

import dataclasses
from pathlib import Path

import torch
from torch.multiprocessing import ProcessExitedException, ProcessRaisedException

from dcrm import models
from dcrm._core.errors import InputError
from dcrm._core.problem import Problem
from dcrm._report.run_folder import RunFolder
from dcrm._surrogate.storage import describe_physics
from dcrm._surrogate.support import Support
from dcrm.cases._base import Source
from dcrm.methods._losses import Method
from dcrm.methods._scales import Scales, estimate_scales
from dcrm.models._base import Network
from dcrm.models._operator import Operator
from dcrm.physics._system import discretise
from dcrm.training import _trainer as trainer
from dcrm.training._checkpoints import Checkpoints
from dcrm.training._config import Config, build
from dcrm.training._data import ProblemData, head
from dcrm.training._evaluation import Evaluation
from dcrm.training._module import Diverged, SurrogateModule
from dcrm.training._progress import Progress

# By the grid's number of axes.
_CALIBRATION_SAMPLES = {2: 64, 3: 4}


class Job:
    def __init__(self, config: Config, run: RunFolder) -> None:
        trainer.check_options(config.trainer)
        case = build(config.case, "case", Source)
        method = build(config.method, "method", Method)
        describe_physics(case.physics)
        torch.manual_seed(config.seed)
        network = build(config.model, "model", Network, physics=case.physics)
        if type(network) not in models._BUILT_IN.values():
            raise InputError("model._target_ must be one of the classes in dcrm.models.")

        self.data = data = ProblemData(case, seed=config.seed, batch_size=config.batch_size)
        problems = [problem for split in data.splits.values() for problem in split]
        if not network.general and len({problem.grid for problem in problems}) > 1:
            raise InputError(
                "These problems lie on more than one grid, and this model serves just one. Use "
                "model=multigrid (or, with case=fields, case.aspect=1)."
            )
        if len({problem.grid.dim for problem in problems}) > 1:
            raise InputError("These problems mix planes and volumes. Train on one kind at a time.")
        method._check(problems)
        operator = Operator(case.physics, network.suited_to(case.physics, problems))
        self.module = SurrogateModule(operator, method, _scale_to_inputs(operator, data), config)
        self.module.configure_optimizers()

        evaluation = Evaluation(run, data, Support.of(case.physics, data.splits["train"]))
        shown = [Progress(evaluation)] if config.trainer["enable_progress_bar"] else []
        callbacks = [*shown, evaluation, Checkpoints(run.checkpoints)]
        self.trainer, data.interval = trainer.make_trainer(
            config.trainer, run, callbacks, data.batches_a_pass
        )
        if config.batch_size % (processes := self.trainer.world_size):
            raise InputError(
                f"batch_size={config.batch_size} is the global batch, and cannot be shared equally "
                f"by {processes} processes. Set it to a multiple of {processes}."
            )

    def run(self, checkpoint: Path | None = None) -> None:
        module, data = self.module, self.data
        if module.method._needs_labels:
            data.label_for_training()
            module.scales = _scale_to_labels(module.operator, data, module.scales)
        try:
            self.trainer.fit(module, datamodule=data, ckpt_path=checkpoint)
        except ProcessRaisedException as error:
            kind, _, message = str(error).strip().splitlines()[-1].partition(": ")
            if kind.endswith((InputError.__name__, Diverged.__name__)):
                raise InputError(message) from error
            if kind == OSError.__name__:
                raise OSError(message) from error
            raise
        except ProcessExitedException as error:
            raise InputError(f"A training process died: {error}. Resume the run.") from error


def _calibration_samples(data: ProblemData) -> list[Problem]:
    problems = data.splits["train"]
    return head(problems, _CALIBRATION_SAMPLES[problems[0].grid.dim])


def _calibrate(operator: Operator, data: ProblemData, scale: float) -> None:
    operator.network.calibrate([operator.centred(p)[0] for p in _calibration_samples(data)], scale)


def _scale_to_inputs(operator: Operator, data: ProblemData) -> Scales:
    """From the training inputs alone, so that every method starts from the same function."""
    scales = estimate_scales([discretise(operator.physics, p) for p in _calibration_samples(data)])
    _calibrate(operator, data, scales.solution)
    return scales


def _scale_to_labels(operator: Operator, data: ProblemData, scales: Scales) -> Scales:
    spread = float(torch.cat([p.labels.flatten() for p in data.splits["train"]]).std())
    if spread and not 0.05 < spread / scales.solution < 20:
        # Labels in other units than the equation's would be out of the output layer's reach.
        _calibrate(operator, data, spread)
    return dataclasses.replace(scales, labels=spread or 1.0)
