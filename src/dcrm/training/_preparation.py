"""Fitting a network and a method to a case before the first step, and refusing what cannot be."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.nn.parameter import is_lazy
from torch.utils._pytree import tree_leaves

from dcrm._api import storage
from dcrm._api.support import Support
from dcrm._api.weights import misfit, set_weights
from dcrm._files.stream import Samples
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.problem import Problem
from dcrm._support.errors import InputError
from dcrm.methods._base import Batch, Method, losses
from dcrm.methods._scales import Scales, estimate_scales
from dcrm.models import Custom
from dcrm.models._base import Network
from dcrm.models._operator import Operator
from dcrm.training._data import ProblemData
from dcrm.training._datasets import first_samples
from dcrm.training._evaluation import predict

# The number of samples that set the scales, by the grid's number of axes.
CALIBRATION_SAMPLES = {2: 64, 3: 4}


def operator_for(data: ProblemData, network: Network, method: Method) -> Operator:
    """Return the network with its boundary conditions, sized for the case's fields and axes."""
    groups = *data.training_set.groups, *data.validation_groups, *data.test_groups
    problems = [group[:2] for group in groups]
    # A neural operator may be tested on another resolution than it is trained on.
    on_one_grid = problems[: -len(data.test_groups)] if network.any_resolution else problems
    if not network.general and len({problem.grid for problem in on_one_grid}) > 1:
        raise InputError(
            "These problems lie on more than one grid, and this model serves just one. Use "
            "model=multigrid (or, with case=fields, case.aspect=1)."
        )
    if len({problem.grid.dim for problem in problems}) > 1:
        raise InputError("These problems mix planes and volumes. Train on one kind at a time.")
    method._check(problems)
    return Operator(data.case.physics, network.suited_to(data.case.physics, problems))


def scale_and_label(
    operator: Operator, method: Method, data: ProblemData, init: str | os.PathLike[str] | None
) -> Scales:
    """Scale the network to the data or load `init`, and solve for any labels that the loss reads.

    Returns the typical sizes that losses divide by.
    """
    scales = _scales_of_inputs(data)
    if init is None:
        _calibrate(operator, data, scales.solution)
    else:
        _start_from(Path(init), operator.network)
    if not _reads_labels(operator, method, scales, data):
        data.label(0)
        return scales
    data.label(method.labelled_samples)
    scales = _with_spread_of_labels(data, scales)
    is_supervised = method.labelled_samples is None
    if is_supervised and init is None and not 0.05 < scales.labels / scales.solution < 20:
        # Labels in other units than the equation's would be out of the output's reach.
        _calibrate(operator, data, scales.labels)
    return scales


def _calibration_samples(groups: list[Samples]) -> list[Problem]:
    return first_samples(groups, CALIBRATION_SAMPLES[groups[0].grid.dim])


def _calibrate(operator: Operator, data: ProblemData, scale: float) -> None:
    """Set the network's normalisation of its inputs, and the `scale` of its output."""
    problems = _calibration_samples(data.training_set.groups)
    operator.network.calibrate([operator.centred(problem)[0] for problem in problems], scale)


def _scales_of_inputs(data: ProblemData) -> Scales:
    """Return typical sizes from the inputs alone, so every method starts from the same function."""
    problems = _calibration_samples(data.training_set.groups)
    return estimate_scales([discretise(data.case.physics, problem) for problem in problems])


def _with_spread_of_labels(data: ProblemData, scales: Scales) -> Scales:
    """Return the scales with the standard deviation of the training labels, if there are any."""
    samples = data.training_set
    groups = [group for group in samples.groups if group.labelled]
    if not groups and samples.labelled_count is not None:
        return scales
    problems = [group for group in groups if isinstance(group, Problem)]
    if not problems:  # a stream's first few samples stand for it
        problems = list(map(data.reference, _calibration_samples(groups or samples.groups)))
    spread = float(torch.cat([problem.labels.flatten() for problem in problems]).std())
    return dataclasses.replace(scales, labels=spread or scales.solution)


def _trial_batch(operator: Operator, data: ProblemData) -> Problem:
    # It has more samples than components, so that a loss which sums over the wrong axis is seen.
    group = data.training_set.groups[0]
    problem = group[[k % len(group) for k in range(4 if group.grid.dim == 2 else 1)]]
    return problem.to(operator.weight.device, operator.weight.dtype)


def _reads_labels(operator: Operator, method: Method, scales: Scales, data: ProblemData) -> bool:
    """Check the shapes of one prediction and its loss, and return whether the loss reads labels."""
    problem = _trial_batch(operator, data)
    u = predict(operator, problem)
    system = discretise(operator.physics, problem.with_solution(u))
    at_start_and_end = [Batch(system, scales, u.new_tensor(progress)) for progress in (0, 1)]
    with torch.enable_grad():
        for batch in at_start_and_end:
            losses(method, batch, u.clone().requires_grad_())
    return any(batch._labels_read for batch in at_start_and_end)


def support_of(operator: Operator, data: ProblemData) -> Support:
    """Return what never varies in the training samples. A test file must keep to that too."""
    parts = (part for group in data.training_set.groups for part in group.batches(2**21))
    support = Support.of(data.case.physics, parts)
    for group in data.test_groups if data.test_path else ():
        for part in group.batches():
            try:
                support.check_served(operator, part)
            except InputError as error:
                raise InputError(f"{data.test_path} cannot be tested on: {error}") from None
    return support


def check_survives_saving(operator: Operator, support: Support, data: ProblemData) -> None:
    """Refuse a user's network that would be another function once it is saved and loaded."""
    if not isinstance(operator.network, Custom):
        return
    if unused := [
        name for name, weight in operator.network.module.named_parameters() if is_lazy(weight)
    ]:
        raise InputError(f"{unused[0]} belongs to a lazy layer that is never called. Remove that.")
    problem = _trial_batch(operator, data)
    loaded = storage.copy_as_stored(operator, support)
    with torch.random.fork_rng([]):
        expected = predict(operator, problem)
    if not torch.allclose(predict(loaded, problem), expected, 1e-4, 1e-5, equal_nan=True):
        layers = operator.network.module.modules()
        arrays = [k for layer in layers for k, v in vars(layer).items() if _holds_arrays(k, v)]
        raise InputError(
            f"{type(operator.network.module).__name__} gives other results once it is saved and "
            f"built again, so it holds random state that is not saved"
            f"{', such as ' + ', '.join(arrays) if arrays else ''}. "
            "Keep that in a persistent buffer."
        )


def _holds_arrays(name: str, value: Any) -> bool:
    is_array = (isinstance(leaf, np.ndarray | torch.Tensor) for leaf in tree_leaves(value))
    return not name.startswith("_") and any(is_array)


def _start_from(run: Path, network: Network) -> None:
    """Load the weights and scaling of a surrogate or checkpoint. Nothing it names is imported."""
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
