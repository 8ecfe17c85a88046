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

    The solves mend its bias, for each quantity where those held out show that to help.
    """

    def scaled(values: Any) -> Tensor:
        return inputs(torch.from_numpy(np.array(values)), model.scaling)

    x, truth, some = (
        scaled(solves.values),
        torch.tensor(np.array(solves.quantities)),
        slice(_MOST_SOLVES),
    )
    spread = truth.std(0) + 1e-6 * truth.abs().amax(0) + (truth == 0).all(0)
    misses = truth[some] - _of_fields(model, members, solves.values[some])
    bias = gaussian_process(x[some], misses / spread)
    misses = torch.tensor(np.array(held_out.quantities)) - _of_fields(
        model, members, held_out.values
    )
    mended = misses - bias(scaled(held_out.values)) * spread
    helps = mended.abs().mean(0) < misses.abs().mean(0)
    taught = _of_fields(model, members, values, time.perf_counter() + seconds)
    points = scaled(values[: len(taught)])
    x, y = torch.cat([x, points]), torch.cat([truth, taught + bias(points) * spread * helps])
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
