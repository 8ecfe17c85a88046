"""Fitting a network and a method to a case before the first step, and refusing what cannot be."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import torch

from dcrm._api import storage
from dcrm._api.weights import misfit, set_weights
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.problem import Problem
from dcrm._support.errors import InputError
from dcrm.methods._base import Batch, Method, losses
from dcrm.methods._scales import Scales, estimate_scales
from dcrm.models._base import Network
from dcrm.models._operator import Operator
from dcrm.training._data import ProblemData, head

# By the grid's number of axes.
_CALIBRATION_SAMPLES = {2: 64, 3: 4}


def operator_for(data: ProblemData, network: Network, method: Method) -> Operator:
    problems = [group[:2] for groups in data._splits.values() for group in groups]
    if not network.general and len({problem.grid for problem in problems}) > 1:
        raise InputError(
            "These problems lie on more than one grid, and this model serves just one. Use "
            "model=multigrid (or, with case=fields, case.aspect=1)."
        )
    if len({problem.grid.dim for problem in problems}) > 1:
        raise InputError("These problems mix planes and volumes. Train on one kind at a time.")
    method._check(problems)
    return Operator(data.case.physics, network.suited_to(data.case.physics, problems))


def _calibration_samples(data: ProblemData) -> list[Problem]:
    groups = data._splits["train"]
    return head(groups, _CALIBRATION_SAMPLES[groups[0].grid.dim])


def calibrate(operator: Operator, data: ProblemData, scale: float) -> None:
    operator.network.calibrate([operator.centred(p)[0] for p in _calibration_samples(data)], scale)


def scales_of_inputs(data: ProblemData) -> Scales:
    """From the training inputs alone, so that every method starts from the same function."""
    return estimate_scales([discretise(data.case.physics, p) for p in _calibration_samples(data)])


def with_spread_of_labels(data: ProblemData, scales: Scales) -> Scales:
    groups = [group for group in data._splits["train"] if group.labelled]
    if not groups and data._to_label is not None:
        return scales
    problems = [group for group in groups if isinstance(group, Problem)]
    if not problems:  # a stream's first few speak for it
        groups = groups or data._splits["train"]
        problems = list(map(data._labelled, head(groups, _CALIBRATION_SAMPLES[groups[0].grid.dim])))
    spread = float(torch.cat([problem.labels.flatten() for problem in problems]).std())
    return dataclasses.replace(scales, labels=spread or scales.solution)


def rehearse(operator: Operator, method: Method, scales: Scales, data: ProblemData) -> bool:
    """Check the shapes of one prediction and its loss. Returns whether that reads labels."""
    # More samples than components, so that a loss which sums over the wrong one is seen.
    group = data._splits["train"][0]
    problem = group[[k % len(group) for k in range(4 if group.grid.dim == 2 else 1)]]
    problem = problem.to(operator.weight.device, operator.weight.dtype)
    with torch.no_grad():
        u = operator.eval()(discretise(operator.physics, problem))
    operator.train()
    batch = Batch(discretise(operator.physics, problem.with_solution(u)), scales)
    with torch.enable_grad():
        losses(method, batch, u.clone().requires_grad_())
    return batch._labels_read


def start_from(run: Path, network: Network) -> None:
    """Take a surrogate's weights and scaling. Nothing that it names is imported."""
    storage.refuse_family(run)
    description, tensors = storage.read(run)
    theirs, weights = description["model"], storage.section(tensors, "network.")
    ours = storage.name_of(network)
    fault = f"this is model={ours}" if ours != theirs["name"] else misfit(network, weights)
    if fault is not None:
        options = {k: v for k, v in theirs["arguments"].items() if k not in ("dim", "reads")}
        raise InputError(
            f"init={run} does not fit the model: {fault}. It was trained in "
            f"{len(description['grid']['shape'])}-D on {description['physics']['name']}, with "
            f"model={theirs['name']} {_overrides('model', options)}. Give the same."
        )
    set_weights(network, weights)


def _overrides(key: str, value: Any) -> str:
    if isinstance(value, dict):
        return " ".join(_overrides(f"{key}.{name}", inner) for name, inner in value.items())
    return f"{key}={value if isinstance(value, str) else json.dumps(value, separators=(',', ':'))}"
