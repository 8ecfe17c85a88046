"""Refusing a quantity that picks nodes by number, as it would mean another place on each grid."""

import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
from torch.utils._pytree import tree_map

from dcrm._api.convergence.probing import Altered
from dcrm._api.convergence.quantities import Quantities
from dcrm._support.errors import InputError
from dcrm._support.result import Result

#: By the place in the user's code and the axis: each index that was used, with that axis' length.
Indices = dict[tuple[str, int, Any, int], set[tuple[Any, int]]]

# What these index for their own ends, such as a finite difference, is right on any grid.
_LIBRARIES = ("numpy", "scipy", "dcrm")
ADVICE = (
    "That would be another place on each grid. Read fields at points with result.at(points), or "
    "select by coordinates, such as result.surface_points."
)


def indices_used(quantities: Quantities, result: Result) -> Indices:
    """Return the indices with which the function reads any array that stems from the result."""
    found: Indices = defaultdict(set)

    class Watched(np.ndarray):
        def __getitem__(self, key: Any) -> Any:
            caller = sys._getframe(1)
            if caller.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES:
                # An instruction's offset changes as Python optimises it, and its columns do not.
                columns = next(islice(caller.f_code.co_positions(), caller.f_lasti // 2, None))
                site = caller.f_code.co_filename, caller.f_lineno, columns
                for axis, index in _numbered(key, self.ndim):
                    found[*site, axis].add((index, self.shape[axis]))
            return super().__getitem__(key)

        def __array_function__(self, function: Callable[..., Any], *given: Any) -> Any:
            return tree_map(watched, super().__array_function__(function, *given))

    def watched(values: Any) -> Any:
        return values.view(Watched) if isinstance(values, np.ndarray) and values.ndim else values

    quantities.if_possible(Altered(result, lambda name, values, places: watched(values)))
    return found


def _numbered(key: Any, axes: int) -> Iterator[tuple[int, Any]]:
    """Yield each axis that a key indexes by number, other than at its ends, with that index."""
    keys = [each for each in (key if isinstance(key, tuple) else [key]) if each is not None]
    masks = [np.ndim(each) if np.asarray(each).dtype == bool else 0 for each in keys]
    spanned = [mask or int(each is not ...) for each, mask in zip(keys, masks, strict=True)]
    axis = 0
    for each, mask, span in zip(keys, masks, spanned, strict=True):
        if isinstance(each, slice):
            if ends := tuple(k for k in (each.start, each.stop) if k not in (None, -1, 0, 1)):
                yield axis, ends
        elif not mask and each is not ... and not np.isin(each, (0, -1)).all():
            yield axis, np.asarray(each).tobytes()
        axis += axes - sum(spanned) if each is ... else span


def refuse_fixed_indices(on_grids: Sequence[Indices]) -> None:
    """Refuse an index that is the same on all of several grids, along an axis that is not."""
    for site in on_grids[0]:
        uses = [indices.get(site, set()) for indices in on_grids]
        numbers = {frozenset(index for index, _ in use) for use in uses}
        lengths = {frozenset(length for _, length in use) for use in uses}
        if len(numbers) == 1 and len(lengths) > 1:
            raise InputError(
                f"quantities picks nodes by their numbers, in line {site[1]} of {site[0]}. {ADVICE}"
            )
