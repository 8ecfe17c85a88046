"""Refining the predictions whose error is too large for them to be returned as they are."""

from dataclasses import replace

import torch
from torch import Tensor

from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.energy.system import System
from dcrm._solvers import tolerances
from dcrm._solvers.path import Step
from dcrm._solvers.request import Request
from dcrm._solvers.verification import MEASURES, Outputs, Stack


def acceptable(predictions: Stack, request: Request) -> Tensor:
    """Return, for each sample, whether it passed its check and has a small error."""
    errors = next(predictions.outputs[name] for name in MEASURES if name in predictions.outputs)
    passed = torch.tensor([fault is None for fault in predictions.faults])
    return passed & (errors <= request.acceptable)


def refining(step: Step, system: System, request: Request) -> Outputs:
    """Return the outputs of `step`, with each poor prediction replaced by a refined one.

    A request that `screens` gains the outputs `refined` and `iterations`.
    """
    outputs = step(system, request)
    if not request.screens:
        return outputs
    poor = ~outputs["converged"]
    outputs = {"iterations": torch.zeros(len(poor), dtype=torch.int64)} | outputs
    if poor.any():
        chosen, everything = poor.nonzero()[:, 0], bool(poor.all())
        part = system if everything else discretise(system.physics, system.problem[chosen.tolist()])
        tolerance = min(tolerances.REFINED_PREDICTION, request.acceptable)
        better = step(part, replace(request, tolerance=tolerance))
        outputs = {
            name: better[name] if everything else values.index_copy(0, chosen, better[name])
            for name, values in outputs.items()
        }
    return {"refined": poor} | outputs
