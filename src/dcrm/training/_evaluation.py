"""Measuring a network as its saved surrogate would predict, on the device that trains it."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack

import torch
from lightning import Trainer
from torch import Tensor, distributed

from dcrm._api.metrics import Scores, errors, joined, summarise
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.problem import Problem
from dcrm._support.devices import true_float32
from dcrm.models._base import full_precision
from dcrm.models._operator import Operator
from dcrm.training._datasets import EvaluationBatch, EvaluationSet

#: The scores of one batch, with the name of the set that it belongs to.
NamedScores = tuple[str, Scores]


def evaluation_device(device: torch.device) -> torch.device:
    """Return where errors are computed in float64. Apple's GPUs have none, so their CPU does it."""
    return torch.device("cpu") if device.type == "mps" else device


@torch.inference_mode(False)
def for_evaluation(problem: Problem, operator: Operator) -> Problem:
    """Return the problem in float64, on the device that evaluates this operator."""
    return problem.to(evaluation_device(operator.weight.device), torch.float64)


@torch.inference_mode(False)
@torch.no_grad()
def predict(operator: Operator, problem: Problem) -> Tensor:
    """Return the solutions that the saved surrogate would give: no dropout, autocast or TF32."""
    with ExitStack() as settings:
        settings.enter_context(full_precision(operator.weight))
        settings.enter_context(true_float32())
        if operator.training:
            settings.callback(operator.train)
            operator.eval()
        return operator(discretise(operator.physics, problem))


@torch.inference_mode(False)
@torch.no_grad()
def all_errors(operator: Operator, problem: Problem) -> Scores:
    """Return every error metric for each sample of a labelled problem."""
    problem = for_evaluation(problem, operator)
    return errors(discretise(operator.physics, problem), predict(operator, problem))


def is_mine(batch_index: int, trainer: Trainer) -> bool:
    """Return whether this process scores that batch. The processes take the batches in turn."""
    return batch_index % trainer.world_size == trainer.global_rank


def evaluate(
    batches: EvaluationSet, score: Callable[[EvaluationBatch], Scores], trainer: Trainer
) -> dict[str, dict[str, float]]:
    """Share out the batches between the processes, and return the `summaries` of their scores."""
    mine = (batches[k] for k in range(len(batches)) if is_mine(k, trainer))
    return summaries([(batch.name, score(batch)) for batch in mine], trainer)


def summaries(mine: Sequence[NamedScores], trainer: Trainer) -> dict[str, dict[str, float]]:
    """Return each set's metrics over the samples of all processes. Every process must call it."""
    shares = [mine] * trainer.world_size
    if trainer.world_size > 1:
        on_host = [(name, {k: v.cpu() for k, v in scores.items()}) for name, scores in mine]
        distributed.all_gather_object(shares, on_host)
    by_name = defaultdict(list)
    for share in shares:
        for name, scores in share:
            by_name[name].append(scores)
    return {name: summarise(joined(batches)) for name, batches in by_name.items()}
