"""Errors of predictions against labels."""

from collections.abc import Sequence

import torch
from torch import Tensor

from dcrm._grid.energy.linear import LinearSystem
from dcrm._grid.energy.system import System
from dcrm._grid.problem import Problem, per_sample

Scores = dict[str, Tensor]
#: The errors that validation logs as curves.
CURVES = ("rel_l2", "abs_error")


def _root_ratio(top: Tensor, bottom: Tensor) -> Tensor:
    return torch.where(top == 0, 0.0, top / bottom).sqrt()


def relative_l2(u: Tensor, truth: Tensor) -> Tensor:
    return _root_ratio(per_sample((u - truth) ** 2), per_sample(truth**2))


def field_errors(problem: Problem, u: Tensor) -> Scores:
    """Return each sample's relative L2 error, and the two sums behind the absolute error."""
    truth = torch.where(problem.active, problem.labels, 0.0)
    return {
        "rel_l2": relative_l2(u, truth),
        "abs_error": per_sample((u - truth).abs()),
        "abs_truth": per_sample(truth.abs()),
    }


def errors(system: System, u: Tensor) -> Scores:
    """Return the `field_errors`, and each sample's errors in the energy norm and in each output."""
    problem = system.problem
    truth = torch.where(problem.active, problem.labels, 0.0)
    variation = (truth - problem.mean(truth)) * problem.active
    scores = field_errors(problem, u)
    scores["rel_l2_centred"] = _root_ratio(per_sample((u - truth) ** 2), per_sample(variation**2))
    if isinstance(system, LinearSystem):
        norms = map(system.norm_squared, (u - truth, truth))
        scores["rel_energy"] = _root_ratio(*(norm.clamp(min=0) for norm in norms))
    expected = system.derived(truth)
    for name, values in system.derived(u).items():
        if values.ndim > 2:
            scores[f"{name}_rel_l2"] = relative_l2(values, expected[name])
    return scores


def joined(batches: Sequence[Scores]) -> Scores:
    """Return one value of each metric for each sample, on the CPU.

    `abs_error` is divided by the mean size of all the solutions, so that its mean is the paper's
    metric: the sum of all absolute errors over the sum of all absolute values.
    """
    scores = {name: torch.cat([batch[name] for batch in batches]).cpu() for name in batches[0]}
    if "abs_truth" in scores:
        scores["abs_error"] = scores["abs_error"] / (float(scores.pop("abs_truth").mean()) or 1.0)
    return scores


def summarise(scores: Scores) -> dict[str, float]:
    """Return the mean of each metric over the samples, and the worst relative L2 error."""
    summary = {name: float(values.mean()) for name, values in scores.items()}
    return summary | ({"rel_l2_max": float(scores["rel_l2"].max())} if "rel_l2" in scores else {})
