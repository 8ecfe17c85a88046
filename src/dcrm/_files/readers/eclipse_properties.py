"""Applying an Eclipse deck's arrays, boxes and edits to a grid, as OPM's parser does."""

import math
import re
from collections.abc import Callable, Collection
from functools import partial
from itertools import takewhile

import numpy as np

from dcrm._files.options import option
from dcrm._files.readers import eclipse_keywords as known
from dcrm._files.readers.eclipse_syntax import Keyword, Token
from dcrm._files.readers.numerals import to_number
from dcrm._files.stored import quoted
from dcrm._grid.grid import by
from dcrm._support.errors import InputError

_EDITS: dict[str, Callable[[np.ndarray, np.ndarray | float], np.ndarray | float]] = {
    # A defaulted value, as in 3*, is NaN here, and leaves its cell as it is.
    "EQUALS": lambda old, value: np.where(np.isnan(value), old, value),
    "COPY": lambda old, value: value,
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}


class Deck:
    """The steps that set a grid's properties. No array is allocated until `evaluate` runs them."""

    def __init__(self, shape: tuple[int, ...], comma: bool) -> None:
        self.shape, self._comma = shape, comma
        self.steps: list[tuple[str, Callable[[dict[str, np.ndarray]], None]]] = []
        #: The multipliers that `evaluate` has found to differ from 1.
        self.active_multipliers: set[str] = set()
        self._whole = self._box = tuple(slice(0, n) for n in shape)

    def take(self, keyword: Keyword) -> bool:
        """Record what a keyword does, and return whether it is one that is applied."""
        name, record = keyword.name, keyword.records[0]
        if name in ("BOX", "ENDBOX"):
            self._box = self._limits(record if name == "BOX" else [], self._whole, keyword)
        elif name in known.LENGTH_VECTORS:
            axis = "XYZ".index(name[1])
            shape = tuple(n if k == axis else 1 for k, n in enumerate(self.shape))
            self._assign(name[:2], self._whole, "EQUALS", self._values(keyword, shape))
        elif name in known.PROPERTIES:
            shape = tuple(span.stop - span.start for span in self._box)
            self._assign(name, self._box, "EQUALS", self._values(keyword, shape))
        elif name in _EDITS:
            box = self._box
            for record in takewhile(bool, keyword.records):
                if len(record) < 2:
                    raise InputError(f"{name} needs two items in line {record[0][0]}. Complete it.")
                (line, first), (_, second), box = (
                    *record[:2],
                    self._limits(record[2:], box, keyword),
                )
                if name == "COPY":
                    self._assign(second.upper(), box, name, first.upper())
                else:
                    self._assign(
                        first.upper(), box, name, partial(to_number, second, self._comma, line)
                    )
        else:
            return name in known.SIZES
        return True

    def _limits(
        self, record: list[Token], current: tuple[slice, ...], keyword: Keyword
    ) -> tuple[slice, ...]:
        """Return a record's box, or `current` if it has none. A missing limit is the grid's."""
        limits = [end for span in self._whole for end in (span.start + 1, span.stop)]
        words = first_items(record, 6)
        if not any(words):
            return current
        for k, word in enumerate(words):
            limits[k] = whole_number(word, keyword.line) if word else limits[k]
        box = tuple(
            slice(low - 1, high) for low, high in zip(limits[::2], limits[1::2], strict=True)
        )
        if not all(
            0 <= span.start < span.stop <= n for span, n in zip(box, self.shape, strict=True)
        ):
            raise InputError(
                f"{keyword.name}, in line {keyword.line}, reaches outside {by(self.shape)} cells. "
                "Correct it."
            )
        return box

    def _values(self, keyword: Keyword, shape: tuple[int, ...]) -> Callable[[], np.ndarray]:
        items = [(line, *_repeat(token, line)) for line, token in keyword.records[0]]
        total = sum(count for _, count, _ in items)
        may_be_short = keyword.name in (*known.LENGTHS, "TOPS")
        if may_be_short and math.prod(shape[:2]) <= total < math.prod(shape):
            items, total = [*items, (0, math.prod(shape) - total, "")], math.prod(shape)
        if total != math.prod(shape):
            raise InputError(
                f"{keyword.name} has {total:,} values, and {by(shape)} cells take "
                f"{math.prod(shape):,}. Correct the file, or {option('shape')}."
            )
        values = [
            to_number(word, self._comma, line) if word else math.nan for line, _, word in items
        ]
        return lambda: np.repeat(values, [count for _, count, _ in items]).reshape(shape, order="F")

    def _assign(
        self,
        name: str,
        box: tuple[slice, ...],
        edit: str,
        source: str | Callable[[], np.ndarray | float],
    ) -> None:
        def step(arrays: dict[str, np.ndarray]) -> None:
            if isinstance(source, str) and source not in arrays:
                raise InputError(
                    f"It copies {quoted([source])}, which it has not set. Add that keyword."
                )
            value = arrays[source][box] if isinstance(source, str) else source()
            if name not in arrays:
                is_a_factor = name in ("ACTNUM", "NTG", *known.MULTIPLIERS)
                arrays[name] = np.full(self.shape, 1.0 if is_a_factor else np.nan)
            with np.errstate(all="ignore"):
                arrays[name][box] = _EDITS[edit](arrays[name][box], value)

        self.steps.append((name, step))

    def evaluate(self, ignored: Collection[str]) -> dict[str, np.ndarray]:
        """Return the properties by name. ACTNUM is also 0 where a cell has no pore volume."""
        arrays: dict[str, np.ndarray] = {}
        for name, step in self.steps:
            if name in known.PROPERTIES:
                step(arrays)
                _fill_down(name, arrays[name])
            # Checked at each step, since a later multiplier may multiply this one.
            if name in known.MULTIPLIERS and (arrays[name] != 1).any():
                self.active_multipliers.add(name)
        volumes = arrays.keys() & {"ACTNUM", "PORO", "NTG"} - set(ignored)
        if volumes:
            arrays["ACTNUM"] = np.all([arrays[name] != 0 for name in volumes], 0)
        return arrays


def _fill_down(name: str, values: np.ndarray) -> None:
    """Give each cell without a value that of the top layer, or for a length, the one above."""
    for k in (
        range(1, values.shape[2]) if name in (*known.LENGTHS, *known.PERMEABILITIES, "PORO") else ()
    ):
        above = values[..., k - 1 if name in known.LENGTHS else 0]
        np.copyto(values[..., k], above, where=np.isnan(values[..., k]))


def whole_number(word: str, line: int) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", word) or not int(word):
        raise InputError(f"Line {line} has {quoted([word])} where a count should be. Correct it.")
    return int(word)


def first_items(record: list[Token], count: int) -> list[str]:
    """Return a record's first items with repeats written out. A defaulted item is empty."""
    items: list[str] = []
    for line, token in record[:count]:
        repeats, word = _repeat(token, line)
        items += [word] * min(repeats, count)
    return [*items, *[""] * count][:count]


def _repeat(token: str, line: int) -> tuple[int, str]:
    """Return the count and the value of a token such as `3*0.2`."""
    count, star, word = token.partition("*")
    return (whole_number(count or "1", line), word) if star else (1, token)
