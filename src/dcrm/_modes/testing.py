"""A finished surrogate's errors and speed, on solves that chose nothing."""

import time
import timeit

import numpy as np
import torch

from dcrm._modes.members import Members, by_name
from dcrm._modes.model import ReducedModel

_TIMED = 2**13


def measure(model: ReducedModel, members: Members, values: np.ndarray) -> list[np.ndarray]:
    """Fills in its `record` and `misses`. Gives a component of the first prediction and truth."""
    errors, quantities, first = [], [], list[np.ndarray]()
    solving, start = 0.0, time.perf_counter()
    for row, (system, u, numbers) in zip(values, members.each_solved(values), strict=True):
        solving += time.perf_counter() - start
        found, inside = (
            model.field(torch.from_numpy(row[None]))[0].numpy(),
            system.problem.active[0, 0].numpy(),
        )
        error, size = (np.linalg.norm(np.where(inside, v, 0)) for v in (found - u, u))
        errors.append(float(error / size if size else error > 0))
        quantities.append(numbers)
        largest = np.where(inside, abs(u), 0).reshape(len(u), -1).max(1).argmax()
        first = first or [np.where(inside, v[largest], np.nan) for v in (found, u)]
        start = time.perf_counter()
    truth = torch.from_numpy(np.array(quantities))
    model.misses = truth - model.quantities(torch.from_numpy(values))
    misses, truths = (by_name(model.shapes, v.numpy()) for v in (model.misses, truth))
    many = torch.from_numpy(np.resize(values, (_TIMED, values.shape[1])))
    model.record |= {
        "error": float(np.mean(errors)),
        "worst_error": float(np.max(errors)),
        "quantity_errors": {k: _size(misses[k]) / (_size(truths[k]) or 1) for k in misses},
        "solve_seconds": solving / len(values),
        "query_seconds": min(timeit.repeat(lambda: model.quantities(many), number=1, repeat=3))
        / _TIMED,
    }
    return first


def _size(values: np.ndarray) -> float:
    """The mean, over samples, of a number's or a vector's length."""
    return float(np.linalg.norm(values.reshape(len(values), -1), axis=1).mean())
