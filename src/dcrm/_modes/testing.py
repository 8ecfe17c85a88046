"""A finished surrogate's errors and speed, on test solves, which training never saw."""

import time
import timeit
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dcrm._modes.members import Members, by_name
from dcrm._modes.model import ReducedModel

# The number of queries in the batch that is timed.
TIMED_QUERIES = 2**13
# The random stream of the test members. Training draws from those before it.
_TEST_STREAM = 5


class _Comparison(NamedTuple):
    #: Each member's relative L2 error of the field.
    field_errors: np.ndarray
    #: Each member's true quantities, and those less the surrogate's: (members, numbers).
    truths: Tensor
    misses: Tensor
    #: The largest component of the first member's prediction and solution.
    first: list[np.ndarray]
    solve_seconds: float


def parameters_for_testing(members: Members, seed: int) -> np.ndarray:
    """Return the parameters of a run's test members, one row for each."""
    rng = np.random.default_rng([seed, _TEST_STREAM])
    return members.space.latin_hypercube(members.family.test_samples, rng)


def _compare(model: ReducedModel, members: Members, values: np.ndarray) -> _Comparison:
    errors, quantities, first = [], [], list[np.ndarray]()
    solving, start = 0.0, time.perf_counter()
    for row, (system, u, numbers) in zip(values, members.each_solved(values), strict=True):
        solving += time.perf_counter() - start
        found = model.field(torch.from_numpy(row[None]))[0].numpy()
        inside = system.problem.active[0, 0].numpy()
        error, size = (np.linalg.norm(np.where(inside, v, 0)) for v in (found - u, u))
        errors.append(float(error / size if size else error > 0))
        quantities.append(numbers)
        largest = np.where(inside, abs(u), 0).reshape(len(u), -1).max(1).argmax()
        first = first or [np.where(inside, v[largest], np.nan) for v in (found, u)]
        start = time.perf_counter()
    truths = torch.from_numpy(np.array(quantities))
    misses = truths - model.quantities(torch.from_numpy(values))
    return _Comparison(np.array(errors), truths, misses, first, solving / len(values))


def _quantity_errors(model: ReducedModel, comparison: _Comparison) -> dict[str, np.ndarray]:
    """Return each member's error of each quantity, over that quantity's mean size."""
    misses = by_name(model.shapes, comparison.misses.numpy())
    truths = by_name(model.shapes, comparison.truths.numpy())
    return {k: _lengths(misses[k]) / (_lengths(truths[k]).mean() or 1) for k in misses}


def _lengths(values: np.ndarray) -> np.ndarray:
    """Return the length of each member's number or vector."""
    return np.linalg.norm(values.reshape(len(values), -1), axis=1)


@torch.no_grad()
def errors_by_sample(
    model: ReducedModel, members: Members, values: np.ndarray
) -> dict[str, np.ndarray]:
    """Return `rel_l2` and each `quantity/<name>`, with one value for each row of parameters."""
    comparison = _compare(model, members, values)
    errors = {f"quantity/{k}": v for k, v in _quantity_errors(model, comparison).items()}
    return {"rel_l2": comparison.field_errors} | errors


def measure(model: ReducedModel, members: Members, values: np.ndarray) -> list[np.ndarray]:
    """Fill in the model's `record` and `misses`. Return the first prediction and its truth."""
    comparison = _compare(model, members, values)
    errors = _quantity_errors(model, comparison)
    many = torch.from_numpy(np.resize(values, (TIMED_QUERIES, values.shape[1])))
    timings = timeit.repeat(lambda: model.quantities(many), number=1, repeat=3)
    model.misses = comparison.misses
    model.record |= {
        "error": float(comparison.field_errors.mean()),
        "worst_error": float(comparison.field_errors.max()),
        "quantity_errors": {name: float(each.mean()) for name, each in errors.items()},
        "solve_seconds": comparison.solve_seconds,
        "query_seconds": min(timings) / TIMED_QUERIES,
    }
    return comparison.first
