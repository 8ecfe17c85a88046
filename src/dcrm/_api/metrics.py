"""Errors of predictions against labels."""

from collections.abc import Sequence

import torch
from torch import Tensor

from dcrm._grid.energy.linear import LinearSystem
from dcrm._grid.energy.system import System
from dcrm._grid.problem import per_sample

Scores = dict[str, Tensor]


def _root_ratio(top: Tensor, bottom: Tensor) -> Tensor:
    return torch.where(top == 0, 0.0, top / bottom).sqrt()


def relative_l2(u: Tensor, truth: Tensor) -> Tensor:
    return _root_ratio(per_sample((u - truth) ** 2), per_sample(truth**2))


def errors(system: System, u: Tensor) -> Scores:
    """One value of each measure for each sample."""
    problem = system.problem
    truth = torch.where(problem.active, problem.labels, 0.0)
    variation = (truth - problem.mean(truth)) * problem.active
    scores = {
        "rel_l2": relative_l2(u, truth),
        "rel_l2_centred": _root_ratio(per_sample((u - truth) ** 2), per_sample(variation**2)),
        "abs_error": per_sample((u - truth).abs()),
        "abs_truth": per_sample(truth.abs()),
    }
    if isinstance(system, LinearSystem):
        norms = map(system.norm_squared, (u - truth, truth))
        scores["rel_energy"] = _root_ratio(*(norm.clamp(min=0) for norm in norms))
    expected = system.derived(truth)
    for name, values in system.derived(u).items():
        if values.ndim > 2:
            scores[f"{name}_rel_l2"] = relative_l2(values, expected[name])
    return scores


def summarise(batches: Sequence[Scores]) -> dict[str, float]:
    """Means over samples, however they were cut into batches."""
    scores = {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}
    summary = {name: float(values.mean()) for name, values in scores.items()}
    if "rel_l2" in scores:
        summary["rel_l2_max"] = float(scores["rel_l2"].max())
        summary["abs_error"] /= summary.pop("abs_truth") or 1.0
    return summary
