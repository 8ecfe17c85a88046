"""Choosing the other grids of a study by the work and the memory that they take, and solving."""

import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dcrm._api.convergence.statement import Statement, keywords_on
from dcrm._api.solver import solve
from dcrm._compiler.laws import law_of
from dcrm._grid.grid import by
from dcrm._grid.intake.footprint import of_solve
from dcrm._solvers.tolerances import SMALLEST
from dcrm._support.errors import AccuracyWarning, InputError
from dcrm._support.result import Result

#: The most work for one grid: its nodes, times the components, samples and steps.
MOST_WORK = 4e6
#: The other grids are solved to this relative error, so that only the grid's own error is left.
TOLERANCE = 1e-7
# Newton's method takes about so many linear solves.
_NEWTON_STEPS = 4
# A grid of up to this share of the most work is solved whether or not any verdict is in doubt; and
# one of up to this multiple of it, if there is no other way to three grids.
_CHEAP, _LAST_RESORT = 1 / 16, 4
_FINER, FINEST, _BETWEEN = (2.0, 3.0, 4.0), (6.0, 8.0), (3 / 2, 5 / 4)
# The last two serve a part whose walls are too thin for the others.
_COARSER = (1 / 2, 2 / 3, 4 / 5, 1 / 3, 1 / 4, 3 / 4, 9 / 10)
# Along each axis, a grid's cells may miss the factor that was asked for by this share.
_UNEVEN = 0.1


class Grids:
    """One problem's results on several grids, by how many times finer each is than its own."""

    def __init__(self, statement: Statement, given: Mapping[str, Any], result: Result) -> None:
        self.statement, self._given = statement, given
        self.results = {1.0: result}
        #: Why the first grid that was wanted could not be had.
        self.obstacle = ""
        self._tried = {statement.grid.cells}
        self._steps = np.shape(result.energy)[-1] if "trajectory" in result else 1
        self._samples = len(result.solution) if statement.batched else 1

    @property
    def factors(self) -> list[float]:
        return sorted(self.results)

    @property
    def finest(self) -> Result:
        return self.results[max(self.results)]

    def add_usual(self) -> Iterator[Result]:
        """Solve finer grids, and coarser ones where too few of those can be had. Yield each."""
        for factor in _FINER:
            yield from self._add(factor, MOST_WORK)
        yield from self.add_finest(_CHEAP * MOST_WORK)
        # A fourth grid tells whether the other three follow a power law.
        for factor in (*_BETWEEN[: 1 if len(self.results) < 3 else 2], *_COARSER):
            if len(self.results) < 4:
                yield from self._add(factor, MOST_WORK if factor > 1 else math.inf)
        for factor in sorted([*_BETWEEN, *_FINER]):
            if len(self.results) < 3:
                yield from self._add(factor, _LAST_RESORT * MOST_WORK)

    def add_finest(self, most_work: float | None = None) -> Iterator[Result]:
        """Solve the grids that settle a doubtful verdict, as far as they can be had. Yield each."""
        for factor in FINEST:
            yield from self._add(factor, most_work or MOST_WORK)

    def solved_again(self) -> Result:
        """Return the finest grid's result again, with other rounding and the least tolerance."""
        keywords = keywords_on(self.statement, self._given, self.finest.grid)
        for key in keywords.keys() & {"size", "spacing"} - self.statement.physics.inputs.keys():
            keywords[key] = keywords[key] and np.multiply(keywords[key], 1 + 1e-12)
        return solved(self.statement, keywords, SMALLEST)

    def _add(self, factor: float, most_work: float) -> Iterator[Result]:
        old = np.array(self.statement.grid.cells)
        multiples = 1 if factor % 1 == 0 else np.array(self.statement.cell_multiples())
        cells = tuple((np.rint(factor * old / multiples) * multiples).astype(int).tolist())
        ratios = cells / old
        if cells in self._tried or np.abs(ratios / factor - 1).max() > _UNEVEN:
            return
        try:
            self._check_cost(cells, most_work)
            self._tried.add(cells)
            result = solved(self.statement, keywords_on(self.statement, self._given, cells))
        except InputError as error:
            self.obstacle = self.obstacle or f"On {by(cells)} cells: {error}"
            return
        self.results[round(float(ratios.prod() ** (1 / len(old))), 9)] = result
        yield result

    def _check_cost(self, cells: tuple[int, ...], most_work: float) -> None:
        physics, dim, nodes = self.statement.physics, len(cells), np.add(cells, 1).tolist()
        work = math.prod(nodes) * physics._count_components(dim) * self._samples * self._steps
        if work * (1 if law_of(physics, dim).is_quadratic else _NEWTON_STEPS) > most_work:
            raise InputError("Solving would take too long.")
        steps, samples = self._steps, self._samples
        of_solve(physics, nodes, exact=False, steps=steps, samples=samples, part=True).require()


def solved(statement: Statement, keywords: dict[str, Any], tolerance: float = TOLERANCE) -> Result:
    """Return the solution of a problem that the user did not state, and so is not warned about."""
    tolerances = [keywords.pop("tolerance", None)]
    if not statement.is_own("tolerance"):  # a tolerance is faster than solving to rounding
        tolerances.insert(0, tolerance)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        for each in dict.fromkeys(tolerances):
            result = solve(physics=statement.physics, tolerance=each, **keywords)
            if np.all(result.get("converged", True)):
                return result
    raise InputError("The solver found no equilibrium.")
