"""`dcrm.convergence`: solve on several grids, and judge each quantity by how it changes."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dcrm._api import storage
from dcrm._api.convergence import indexing, probing
from dcrm._api.convergence.extrapolation import Limit, Nature, limit_of
from dcrm._api.convergence.grids import FINEST, TOLERANCE, Grids, solved
from dcrm._api.convergence.quantities import Function, Quantities
from dcrm._api.convergence.report import Convergence, Estimate
from dcrm._api.convergence.statement import Statement
from dcrm._api.convergence.windows import Patched, PlacedConditions, Window
from dcrm._api.solver import solve
from dcrm._grid.intake.arrays import is_part
from dcrm._grid.parts.selecting import place
from dcrm._solvers.schedule import in_time
from dcrm._support.errors import AccuracyWarning, InputError
from dcrm._support.result import Result
from dcrm.physics import Physics
from dcrm.physics._elements import with_element

# Stress is trusted from the whole part's grids if one of them is this many times finer.
_FINE_ENOUGH = 3
_MOST_WINDOWS = 4
# A number that changes by this factor from grid to grid may be the solver's error and no more.
_ERRATIC = 3
# It is that if a second solve on the same grid changes it by this share.
_REPEATABLE = 1e-3
_POINT_LOAD = (
    "It has no limit: a point load makes the energy infinite, and the fields where it acts. Read "
    "them further away, or spread the load over an area."
)


def convergence(
    quantities: Function, *, physics: str | Physics = "poisson", **fields: Any
) -> Convergence:
    """Estimate the error that the grid leaves in some quantities of a solution.

    The problem is solved on finer grids, and each quantity is extrapolated to cells of no size.
    Where those grids would be too large, coarser ones serve, with a window round each peak.

    Args:
        quantities: A function of a result that returns numbers or vectors by name, as a family's
            does. It is called many times, and on other grids, so it must read fields by place, as
            with `result.at(points)`, and not by the number of a node.
        physics: As for `dcrm.solve`.
        **fields: All other keywords of `dcrm.solve`.

    Returns:
        For each quantity by name, as a key or an attribute: its `value` on the given grid; the
        estimated `error` of that, in its own units; the best `refined` value; and whether it
        `converges`, which is None if that could not be found out. Unless it converges, its error
        is infinite and its `note` says why. `order` is the observed order of convergence, or NaN.

    Examples:
        >>> top = lambda result: {"top": result.solution.max()}
        >>> found = dcrm.convergence(top, source=np.ones((9, 9))).top
        >>> print(f"{found.value:.5f} {found.error:.4f} {found.refined:.5f}", found.converges)
        0.07278 0.0011 0.07367 True
    """
    if not callable(quantities):
        raise InputError(
            "quantities must be a function of a result, as in lambda result: {'energy': "
            "result.energy}."
        )
    physics = storage.as_physics(physics)
    result = solve(physics=physics, **fields)
    if np.any(result.get("stalled", False)):
        raise InputError(
            "The steps end early on the given grid, so there is no result to compare with other "
            "grids'. End the load path before the step that fails."
        )
    if result._context.domain is None:
        raise InputError(
            "The part's shape changes between steps, so its results cannot be compared at points. "
            "Solve it on finer grids yourself, or keep one shape."
        )
    # An element that changed from grid to grid would hide the trend.
    used = np.unique(vars(result).get("element", [])).tolist()
    if len(used) > 1:
        raise InputError(
            f"The samples take different elements, {' and '.join(used)}, and all grids must share "
            "one. Name the physics' element, or give the samples one at a time."
        )
    if used:
        physics = with_element(physics, used[0])
        if is_part(physics, fields) and "surface_points" not in result:
            result = solve(physics=physics, **fields)  # with the outputs that the other grids have
    at = in_time(physics, fields)
    statement = Statement.of(physics, at(0) if at else fields, bool(result._context.sample_axes))
    return _Study(Quantities(quantities, result), Grids(statement, fields, result)).report()


class _Verdict(NamedTuple):
    """What was found of one number. It has no limit if its error could not be estimated."""

    limit: Limit | None
    note: str = ""


class _Study:
    def __init__(self, quantities: Quantities, grids: Grids) -> None:
        self._quantities, self._grids, self._given = quantities, grids, grids.results[1]
        self._values = {id(self._given): quantities.given}
        self._indices = [indexing.indices_used(quantities, self._given)]
        self._natures = probing.natures_of(quantities, self._given, TOLERANCE)
        self._surface = PlacedConditions(grids.statement)
        self._windows: list[_Submodel] = []

    def report(self) -> Convergence:
        grids, numbers = self._grids, range(len(self._quantities.given))
        self._read(grids.add_usual())
        with suppress(InputError):  # the solver may not reach its least tolerance
            self._measure_noise()
        if any(limit and limit.doubtful for limit in map(self._limit, numbers)):
            self._read(grids.add_finest())
        verdicts = [self._verdict(number) for number in numbers]
        report = Convergence(
            (name, _estimate(self._quantities.given[places], [verdicts[k] for k in places.flat]))
            for name, places in self._quantities.places().items()
        )
        report._grids = tuple(grids.results[factor].grid for factor in grids.factors)
        return report

    def _read(self, results: Iterable[Result]) -> None:
        for result in results:
            try:
                self._values[id(result)] = self._quantities(result)
            except InputError:
                raise
            except (IndexError, ValueError) as error:
                raise InputError(
                    f"quantities fails on another grid: {error}. It may use a mask or an index "
                    f"that was made for the given one. {indexing.ADVICE}"
                ) from error
            self._indices.append(indexing.indices_used(self._quantities, result))
            # On only two grids, the place of a peak could have the same index by chance.
            if len(self._indices) == 3:
                indexing.refuse_fixed_indices(self._indices)

    def _measure_noise(self) -> None:
        """Find the numbers that are only the solver's error, such as a stress that is zero."""
        values = np.array([*self._values.values()])
        is_erratic = np.abs(values).max(0) > _ERRATIC * np.abs(values).min(0)
        limits = map(self._limit, np.flatnonzero(is_erratic).tolist())
        if any(limit and not limit.converges for limit in limits):
            again = self._quantities.if_possible(self._grids.solved_again())
            finest = self._values[id(self._grids.finest)]
            for number in np.flatnonzero(np.abs(again - finest) > _REPEATABLE * np.abs(finest)):
                if is_erratic[number]:
                    noise = float(np.ptp(values[:, number]))
                    self._natures[number] = self._natures[number]._replace(noise=noise)

    @cached_property
    def _under_loads(self) -> np.ndarray:
        """Which numbers a point load makes infinite. It may do so too slowly for grids to show."""
        statement, none = self._grids.statement, np.zeros(len(self._natures), bool)
        if "point_load" not in statement.arrays or statement.is_own("point_load"):
            return none
        solution = self._given.solution.reshape(-1, *statement.grid.shape)
        loads = statement.arrays["point_load"].any((0, 1))
        if not len(nodes := np.argwhere(loads & solution.any(0))):  # a support takes them
            return none
        points = nodes * statement.grid.spacing + probing.domain_of(self._given).origin
        return probing.under_point_loads(self._quantities, self._grids.finest, points)

    def _series(self, number: int) -> dict[float, float]:
        return {k: self._values[id(result)][number] for k, result in self._grids.results.items()}

    def _limit(self, number: int) -> Limit | None:
        return _limit(self._series(number), self._natures[number])

    def _verdict(self, number: int) -> _Verdict:
        limit, finest = self._limit(number), self._grids.factors[-1]
        if self._under_loads[number]:
            value = self._series(number)[finest]
            return _Verdict(Limit(value, math.inf, False), _POINT_LOAD)
        is_coarse = finest < _FINE_ENOUGH
        if self._natures[number].is_stress and (
            is_coarse or (limit and limit.doubtful and finest < max(FINEST))
        ):
            try:
                if verdict := self._by_window(number):
                    return verdict
            except InputError as error:
                if is_coarse:
                    return _Verdict(
                        None, f"Neither the part nor a window could be refined. {error}"
                    )
        if limit is None:
            why = self._grids.obstacle or "It is not finite on the others."
            return _Verdict(None, f"Fewer than three grids gave a value. {why}")
        return _Verdict(limit, "" if limit.converges else _trend(self._series(number)))

    def _by_window(self, number: int) -> _Verdict | None:
        """Return the verdict on a peak, or None if the number depends on more than one place."""
        quantities, given, statement = self._quantities, self._given, self._grids.statement
        if statement.batched or "trajectory" in given or statement.is_own("placement"):
            raise InputError("A window takes one sample and one step. Give those alone.")
        model = next((each for each in self._windows if each.holds[number]), None)
        if model is None:
            centre = probing.source_of(quantities, given, number)
            model = _Submodel(quantities, self._grids, self._surface, centre, self._natures)
            if not model.holds[number]:
                return None
            if len(self._windows) == _MOST_WINDOWS:
                raise InputError(f"One call takes {_MOST_WINDOWS} of those. Ask for fewer peaks.")
            self._windows.append(model)
        return model.verdict(number)


class _Submodel:
    """A window's quantities: as it is refined, and as the solution that holds it is."""

    def __init__(
        self,
        quantities: Quantities,
        whole: Grids,
        surface: PlacedConditions,
        centre: np.ndarray,
        natures: Sequence[Nature],
    ) -> None:
        self._quantities, self._whole, self._surface = quantities, whole, surface
        given, self._centre, self._natures = whole.results[1], centre, natures
        self._window = Window(whole.statement, probing.domain_of(given).origin, centre)
        alone = quantities.if_possible(probing.only_within(given, self._window.core))
        #: Which numbers depend on no stress or flux outside the window's core.
        self.holds = np.abs(alone - quantities.given) <= [nature.noise for nature in natures]
        self._grids: Grids | None = None
        self._held: dict[float, np.ndarray] = {}

    def verdict(self, number: int) -> _Verdict:
        nature = self._natures[number]
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            grids = self._grids = self._grids or self._solved()
            local = _limit(series := self._refined(grids, number), nature)
            if local and local.doubtful and [*grids.add_finest()]:
                local = _limit(series := self._refined(grids, number), nature)
        where = f"in a window round {place(self._centre)}"
        if local is None or grids.factors[-1] < _FINE_ENOUGH:
            raise InputError(grids.obstacle or "It is not finite there.")
        if not local.converges:
            return _Verdict(local, _trend(series, f" {where}"))
        held = {factor: values[number] for factor, values in self._held.items()}
        if (outer := _limit(held, nature._replace(is_stress=False))) is None:
            return _Verdict(
                None,
                f"It tends to {local.refined:.6g} {where}, but too few grids tell the error of the "
                f"solution that holds the window. {self._whole.obstacle}",
            )
        # Both series pass through the window's own grid under the finest solution, so their
        # corrections add up.
        refined = local.refined + outer.refined - series[1]
        limit = Limit(refined, local.uncertainty + outer.uncertainty, outer.converges, local.order)
        return _Verdict(limit, f"It was refined {where}." if outer.converges else _trend(held))

    def _solved(self) -> Grids:
        for factor in self._whole.factors:
            whole = self._whole.results[factor]
            statement = self._window.held_by(whole, self._surface)
            result = solved(statement, statement.keywords())
            self._held[factor] = self._values(whole, result)
        grids = Grids(statement, statement.keywords(), result)
        for _ in grids.add_usual():
            pass
        return grids

    def _refined(self, grids: Grids, number: int) -> dict[float, float]:
        whole = self._whole.finest
        return {k: self._values(whole, result)[number] for k, result in grids.results.items()}

    def _values(self, whole: Result, window: Result) -> np.ndarray:
        return self._quantities.if_possible(Patched(whole, window, self._window.core))


def _limit(series: Mapping[float, float], nature: Nature) -> Limit | None:
    """Return the limit of values by their grids' factors, or None if under three are finite."""
    pairs = sorted(pair for pair in series.items() if math.isfinite(pair[1]))
    factors, values = np.reshape(pairs, (-1, 2)).T
    return limit_of(factors, values, nature) if len(pairs) >= 3 else None


def _trend(series: Mapping[float, float], where: str = "") -> str:
    factors = sorted(series)
    return (
        f"It does not settle{where}: it is {', '.join(f'{series[k]:.4g}' for k in factors)} on "
        f"grids {', '.join(f'{k:.2g}' for k in factors)} times as fine. The usual cause is a sharp "
        "inner corner, the end of a support, a point load, or a feature of under a cell."
    )


def _estimate(values: np.ndarray, verdicts: Sequence[_Verdict]) -> Estimate:
    """Return one quantity's estimate, from the verdicts on its numbers."""
    rows = [
        (limit.error_of(value), limit.refined, limit.order)
        if limit
        else (math.inf, value, math.nan)
        for value, (limit, _) in zip(values.flat, verdicts, strict=True)
    ]
    error, refined, order = (np.reshape(each, values.shape)[()] for each in np.transpose(rows))
    diverging = [note for limit, note in verdicts if limit and limit.converges is False]
    unknown = [
        f"Its error is not known. {note}"
        for limit, note in verdicts
        if not limit or limit.converges is None
    ]
    notes = [*diverging, *unknown, *(note for _, note in verdicts if note), ""]
    return Estimate(
        value=values[()],
        error=error,
        refined=refined,
        converges=False if diverging else None if unknown else True,
        order=order,
        note=notes[0],
    )
