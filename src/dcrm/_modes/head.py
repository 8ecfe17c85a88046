"""Teaching a second network the quantities, so that a query needs no field and no user's code."""

import math
import time
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcrm._modes.basis import Snapshots, batch_size
from dcrm._modes.members import Members
from dcrm._modes.model import ReducedModel, inputs
from dcrm._modes.regression import RATE, STEPS, gaussian_process

# It learns from at least so many fields, and its bias from at most so many solves.
_FEWEST, _MOST_SOLVES = 256, 256


def teach_head(
    model: ReducedModel,
    members: Members,
    solves: Snapshots,
    held_out: Snapshots,
    values: np.ndarray,
    seconds: float,
) -> None:
    """The family's own function is run on the surrogate's fields at these values, for so long.

    Solves that are held out choose each quantity's teacher: those fields; those with their bias
    mended by the solves; or the solves alone, where it magnifies a field's error as a peak may.
    A last field tells nothing of the path that led to it, so there the solves alone teach.
    """

    def scaled(values: Any) -> Tensor:
        return inputs(torch.from_numpy(np.array(values)), model.scaling)

    x, truth, some = (
        scaled(solves.values),
        torch.tensor(np.array(solves.quantities)),
        slice(_MOST_SOLVES),
    )
    spread = truth.std(0) + 1e-6 * truth.abs().amax(0) + (truth == 0).all(0)
    alone = gaussian_process(x[some], truth[some] / spread)
    if members.needs_solves:
        taught = alone(scaled(values)) * spread
    else:
        misses = truth[some] - _of_fields(model, members, solves.values[some])
        bias = gaussian_process(x[some], misses / spread)

        def teachers(values: Any, found: Tensor) -> Tensor:
            points = scaled(values[: len(found)])
            return torch.stack([found, found + bias(points) * spread, alone(points) * spread])

        guesses = teachers(held_out.values, _of_fields(model, members, held_out.values))
        best = (guesses - torch.tensor(np.array(held_out.quantities))).abs().mean(1).argmin(0)
        each = teachers(values, _of_fields(model, members, values, time.perf_counter() + seconds))
        taught = each.take_along_dim(best[None, None], 0)[0]
    x, y = torch.cat([x, scaled(values[: len(taught)])]), torch.cat([truth, taught])
    model.head.requires_grad_(True).start(x, y, one_scale=False)
    model.head.fit(x, y, torch.ones(len(x)), STEPS, RATE)
    model.requires_grad_(False)


def _of_fields(
    model: ReducedModel, members: Members, values: Any, deadline: float = math.inf
) -> Tensor:
    rows, size = list[np.ndarray](), batch_size(len(model.origin))
    while len(rows) < len(values) and (len(rows) < _FEWEST or time.perf_counter() < deadline):
        some = np.array(values[len(rows) : len(rows) + size])
        for row, u in zip(some, model.field(torch.from_numpy(some)), strict=True):
            system = members.system(row)
            known = {"solution": system.constrain(u[None])[0].numpy()}
            rows.append(members.quantities(row, system, known))
    return torch.from_numpy(np.array(rows))
