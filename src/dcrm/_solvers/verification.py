"""The check on the way out, through which every answer of every public call goes."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch

from dcrm._grid.operators import LinearOperator
from dcrm._solvers import tolerances
from dcrm._solvers.request import Request
from dcrm._support.errors import NoEquilibrium, warn

Outputs = dict[str, Any]
#: The outputs that measure a solution's error, the most trustworthy first.
MEASURES = ("error_bound", "error_estimate", "relative_residual")
DIVERGED = "the network diverged"
INFINITE = "it or its energy is not finite"
UNDERFLOW = "its forces are so small that their squares underflow"


class Evaluable(Protocol):
    def evaluate(self, u: np.ndarray, residual: np.ndarray) -> float:
        """The energy at u. It writes minus its gradient, on the unknowns."""

    def tangent(self, u: np.ndarray) -> LinearOperator: ...


class Check:
    """Recomputes the `energy`, and writes the residual, of the very field that is returned.

    `judge` then tests what must hold whatever the method. Nothing here trusts a solver's sums.
    """

    def __init__(
        self, functional: Evaluable, u: np.ndarray, residual: np.ndarray, level: Any = 0.0
    ) -> None:
        """`level` is what was taken off u, and will be added again."""
        self._level = level
        self._functional, self._u, self.energy = functional, u, functional.evaluate(u, residual)
        #: By how much the loads and the reactions fail to balance, in each component.
        self.imbalance = residual.reshape(len(u), -1).sum(1)
        self.fault: str | None = None
        # The largest residual, where it may be too small for a solver to have seen it.
        is_tiny = np.abs(self.imbalance).max() < tolerances.LEAST_FORCE
        self._unseen = float(np.abs(residual).max()) if is_tiny else 0.0

    @cached_property
    def _tangent(self) -> LinearOperator:
        return self._functional.tangent(self._u)

    def _weight(self, v: np.ndarray) -> float:
        self._tangent.diagonal(diagonal := np.empty(v.shape))
        return float(np.vdot(np.abs(diagonal) * v, v))

    def _is_resolved(self, residual: float) -> bool:
        """Return whether a residual of that size is small beside the field's own forces."""
        self._tangent.diagonal(diagonal := np.empty(self._u.shape))
        return bool(residual < tolerances.UNRESOLVED * np.abs(diagonal * self._u).max())

    @cached_property
    def noise(self) -> float:
        """A squared energy norm that rounding the field could account for."""
        values = np.abs(self._u) + np.abs(self._level) / tolerances.LARGE_OFFSET
        return tolerances.FIELD_NOISE * self._weight(values)

    def judge(self, first: float, error: float, scratch: np.ndarray | None = None) -> bool:
        """`first` is the first guess's energy, and `error` the squared energy norm claimed, if any.

        With v the rigid shift of the unknowns by the imbalance, r . v = e . A v for the error e.
        So the loads and the reactions must balance to (r . v)^2 <= (e . A e) (v . A v), with a
        margin on the error claimed.
        """
        excess, work = self.energy - first, float(self.imbalance @ self.imbalance)
        if not math.isfinite(self.energy + work):
            self.fault = INFINITE
        elif 0 < self._unseen < tolerances.LEAST_FORCE and not self._is_resolved(self._unseen):
            self.fault = UNDERFLOW
        elif excess > tolerances.ENERGY_EXCESS * abs(first) and excess > self.noise:
            self.fault = "its energy is above the first guess's"
        elif work and error < math.inf:
            shift = (self.imbalance / math.sqrt(work)).reshape(-1, *[1] * self._tangent.dim)
            v = np.multiply(self._tangent.free, shift, out=scratch, casting="same_kind")
            excess = work - tolerances.CLAIM_FACTOR**2 * error * abs(self._tangent.norm_squared(v))
            lost = tolerances.FIELD_NOISE * (abs(first) if math.isfinite(first) else 0)
            if excess > 0 and excess > (self.noise + lost) * self._weight(v):
                self.fault = "its reactions do not balance the loads"
        return self.fault is None


def report(faults: Iterable[str | None], request: Request) -> None:
    """Raise if a check failed, unless the result can say so itself or is the bare network's."""
    if not (found := list(filter(None, faults))):
        return
    message = f"A result failed its check, and is no answer: {found[0]}."
    advice = "Check the fields' units and their contrast."
    if request.predicts and not request.tolerance:
        advice = 'Leave out bound="none" (--bound none), so that it is refined.'
    if request.exact or {INFINITE, UNDERFLOW, DIVERGED} & {*found}:
        raise NoEquilibrium(f"{message} {advice}")
    warn(f"{message} {advice}")


class Stack:
    """A batch's outputs. Each sample's are copied in as they come, so that its memory is reused."""

    def __init__(self, count: int) -> None:
        self._count, self._arrays = count, dict[str, np.ndarray]()
        #: What each sample's check found, and what else is to be said of it.
        self.faults, self.doubts = (list[str | None]([None] * count) for _ in range(2))

    def put(self, index: int, row: Outputs) -> None:
        """Threads may put different samples at once."""
        self.faults[index], self.doubts[index] = row.pop("fault"), row.pop("doubt", None)
        for name, values in zip(row, map(np.asarray, row.values()), strict=True):
            if self._count == 1:
                self._arrays[name] = values[None]
                continue
            if name not in self._arrays:
                self._arrays.setdefault(name, np.empty((self._count, *values.shape), values.dtype))
            self._arrays[name][index] = values

    @cached_property
    def outputs(self) -> Outputs:
        return {name: torch.from_numpy(values) for name, values in self._arrays.items()}
