"""The stress at which a curve has 0.2% of plastic strain."""

import math
from collections.abc import Callable
from typing import Self

import numpy as np

from dcrm._api.effective.material import Material
from dcrm._compiler.measures import with_von_mises

OFFSET = 0.002
# The modulus is measured at this strain.
_SLIGHT = 1e-6
# The curve is taken as straight between stresses that differ by the first share; or as flat within
# the second of the offset. Until then it gets further points, but no more than the third.
_STRAIGHT, _FLAT, _MOST_POINTS = 0.05, 0.005, 20


class OffsetYield:
    """Along an axis, of the stress that way. For a tensor, of von Mises' stress and strain.

    It follows the first strains, for as long as they grow in one direction. `stress` is NaN unless
    those reach it. `stress_at` gives the mean stress at a strain, from the present state.
    """

    def __init__(
        self,
        axis: int | None,
        rows: np.ndarray,
        unit: np.ndarray,
        stress_at: Callable[..., np.ndarray],
    ) -> None:
        self._axis, self._rows, self._unit, self._stress_at = axis, rows, unit, stress_at
        self._modulus = self._size(stress_at(_SLIGHT * unit)) / _SLIGHT
        self._below: tuple[float, float] | None = (0.0, 0.0)
        self.stress = math.nan

    @classmethod
    def of(
        cls, material: Material, rows: np.ndarray, stress_at: Callable[..., np.ndarray]
    ) -> Self | None:
        """None unless it is a solid in its first state, whose first strain changes its shape."""
        law, first = material.law, rows[rows.any(1).argmax()]
        is_new = all((material.fields[k] == value).all() for k, value in law.first_state.items())
        if not (material.is_solid and is_new):
            return None
        size = abs(first[0])
        if material.axis is None:
            strain = np.tensordot(first, material.unit_gradients, 1)
            size = math.sqrt(max(0, np.square(strain).sum() - strain.trace() ** 2 / 3) / 1.5)
        shapes = size > _SLIGHT * np.abs(first).max()
        return cls(material.axis, rows, first / size, stress_at) if shapes else None

    def _size(self, stress: np.ndarray) -> float:
        if self._axis is None:
            return float(with_von_mises(stress, None)["von_mises"][0])
        return float(stress[self._axis] * np.sign(self._unit[0]))

    def _offset(self, point: tuple[float, float]) -> float:
        return point[0] - point[1] / self._modulus if self._modulus > 0 else 0.0

    def follow(self, index: int, stress: np.ndarray) -> None:
        """With that row's mean stress, before its step has changed the state."""
        row, unit, below = self._rows[index], self._unit, self._below
        above = float(row @ unit / (unit @ unit)), self._size(stress)
        self._below = None
        if (
            below is None
            or above[0] < below[0]
            or not np.allclose(row, above[0] * unit, 1e-3, 1e-9)
        ):
            return
        if self._offset(above) < OFFSET:
            self._below = above
            return
        for _ in range(_MOST_POINTS):
            if abs(above[1] - below[1]) <= _STRAIGHT * abs(above[1]):
                offsets = [self._offset(below), self._offset(above)]
                self.stress = float(np.interp(OFFSET, offsets, [below[1], above[1]]))
                return
            strain = max(below[0], OFFSET + above[1] / self._modulus)  # where a flat curve has it
            point = strain, self._size(self._stress_at(strain * unit))
            if abs(self._offset(point) - OFFSET) <= _FLAT * OFFSET:
                self.stress = point[1]
                return
            below, above = (point, above) if self._offset(point) < OFFSET else (below, point)
