"""The cells of a part whose surface cuts some of them."""

from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from dcrm._compiler import forms
from dcrm._compiler.cells import Cells
from dcrm._compiler.laws import Law


class CutCells(Cells):
    """The whole cells keep their quick loops, and the cut ones run weighted loops after them.

    `shares` is (points, *cells). `shifts`, if the points are moved, is (2 * axes, *cells).
    """

    def __init__(
        self,
        law: Law,
        grid: Any,
        fields: Mapping[str, np.ndarray],
        by_cell: Collection[str],
        solid: np.ndarray | None,
        shares: np.ndarray,
        shifts: np.ndarray | None = None,
    ) -> None:
        super().__init__(law, grid, fields, by_cell, solid)
        self._shares_inside, rule = shares, {forms.SHARES[1]: shares}
        rule |= {} if shifts is None else {forms.SHIFTS[1]: shifts}
        cut, solid = (shares != 1).any(0), np.ones(grid.cells, bool) if solid is None else solid
        self._parts = [
            Cells(law, grid, fields, by_cell, solid & ~cut),
            Cells(law, grid, {**fields, **rule}, {*by_cell, *rule}, solid & cut),
        ]

    @cached_property
    def fractions(self) -> np.ndarray:
        return self._shares_inside.mean(0)

    def prepared(self, *arguments: Any, **options: Any) -> Callable[..., float]:
        whole, cut = (part.prepared(*arguments, **options) for part in self._parts)
        return lambda *then: cut() + whole(*then)
