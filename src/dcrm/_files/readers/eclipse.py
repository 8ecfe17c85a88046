"""Eclipse keyword files (GRDECL): properties of a Cartesian grid, cell by cell with I fastest.

OPM's parser needs a whole deck, so it cannot take the lone PERMX file that users have, and it is
under the GPL. This reads the keywords that set properties, and the tests hold it equal to OPM.
"""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path

import numpy as np

from dcrm._files.options import Reading, option
from dcrm._files.readers.text import Line, Row, has_decimal_comma, read_lines, to_number
from dcrm._files.stored import Arrays, Contents, Stored, blamed_on, quoted
from dcrm._grid.grid import by, check_node_count
from dcrm._support.errors import InputError
from dcrm.physics._base import BY_AXIS

_PERMEABILITIES = ("PERMX", "PERMY", "PERMZ")
_PROPERTIES = (*_PERMEABILITIES, "PORO", "ACTNUM", "NTG", "THCONR", "DX", "DY", "DZ")
_LENGTHS = ("DX", "DY", "DZ")
_SIZES = ("DIMENS", "SPECGRID")
_EDITS: dict[str, Callable[[np.ndarray, np.ndarray | float], np.ndarray | float]] = {
    "EQUALS": lambda old, value: np.where(
        np.isnan(value), old, value
    ),  # 3* leaves three as they are
    "COPY": lambda old, value: value,
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}
_WITH_DATA = (*_PROPERTIES, *_SIZES, "DXV", "DYV", "DZV", "BOX", "INCLUDE")
# They change the geometry or the flow, so passing them over changes the answer.
_WEIGHTY = re.compile(r"COORD|ZCORN|MULT.*|TRAN.|NTG|FAULTS|NNC|.*REG|OPERATE.?|MINP.*|COPYBOX")
_TOKEN = re.compile(r"--.*|#.*|'[^']*'|/|(?:(?!--)[^\s/';|\"])+")
_KEYWORD = re.compile(r"[A-Za-z][A-Za-z0-9_+-]{0,7}")
_MOST_FILES = 100
Token = tuple[int, str]


@dataclass
class _Keyword:
    name: str
    line: int
    records: list[list[Token]] = field(default_factory=lambda: [[]])


def _words(line: str) -> list[str]:
    """Without comments, and without what follows a slash, which is one too."""
    words = []
    for word in _TOKEN.findall(line):
        if word.startswith(("--", "#")):
            break
        words.append(word)
        if word == "/":
            break
    # A comma between digits may be a decimal mark; any other parts values.
    parts = (
        re.split(r"(?<!\d),|,(?!\d)", w) if w.count(",") < 2 and "." not in w else w.split(",")
        for w in words
    )
    return [part for word in parts for part in word if part]


def recognises(lines: list[Line]) -> bool:
    """By a keyword at the start of a line, and a slash that ends a record."""
    marks = (*_PERMEABILITIES, *_SIZES, "PORO", "ACTNUM")
    starts = (_words(line[:80])[:1] for _, line in lines if line.lstrip(' \t"')[:1].isalpha())
    return any(word.upper() in marks for words in starts for word in words) and any(
        "*" in line or _words(line)[-1:] == ["/"] for _, line in lines if "/" in line or "*" in line
    )


def _in_one_file(lines: list[Line]) -> list[_Keyword]:
    found: list[_Keyword] = []
    rest = iter(lines)
    for number, line in rest:
        words, last = _words(line), found[-1] if found else None
        name = words[0].upper() if words else ""
        if name in ("SKIP", "SKIP100"):
            next(
                (skipped for _, skipped in rest if skipped.upper().split()[:1] == ["ENDSKIP"]), None
            )
            continue
        open_record = last is not None and (
            ((last.name in _WITH_DATA or last.name.startswith("RPT")) and len(last.records) == 1)
            or (last.name in (*_EDITS, "PATHS") and [] not in last.records[:-1])
        )
        with_data = name in _WITH_DATA and (
            name == "INCLUDE" or not _KEYWORD.fullmatch("".join(words[1:2]))
        )
        if not open_record and _KEYWORD.fullmatch(name) and (len(words) == 1 or with_data):
            found.append(_Keyword(words.pop(0).upper(), number))
            if name in ("END", "ENDINC"):
                break
            if name == "TITLE":  # the next line is free text
                next(rest, None)
        for word in words if found else ():
            if word == "/":
                found[-1].records.append([])
            else:
                found[-1].records[-1].append((number, word.strip("'").strip()))
    return found


def _keywords(
    path: Path, lines: list[Line], seen: list[Path], aliases: dict[str, str]
) -> Iterator[_Keyword]:
    """In order, with included files in their places. `seen` has the deck, and gains them."""
    for keyword in _in_one_file(lines):
        if keyword.name == "PATHS":
            aliases.update((record[0][1], record[1][1]) for record in keyword.records if record[1:])
            continue
        if keyword.name in (*_WITH_DATA, *_EDITS) and len(keyword.records) == 1:
            raise InputError(
                f"{keyword.name}, in line {keyword.line}, does not end with a slash. It may "
                "be truncated."
            )
        entries = [keyword]
        if keyword.name == "INCLUDE":
            name = "".join(word for _, word in keyword.records[0])
            if alias := re.search(r"\$([\w-]+)", name):
                name = name.replace(alias[0], aliases.get(alias[1], alias[0]))
            name = name.replace("\\", "/")
            places = (folder / name for folder in (seen[0].parent, path.parent))
            other = next(filter(Path.is_file, places), None)
            if other is None or other.resolve() in seen or len(seen) > _MOST_FILES:
                raise InputError(
                    f"It includes {quoted([name])}, which is missing or included twice. Mend that."
                )
            seen.append(other.resolve())
            with blamed_on(other):
                entries = list(_keywords(other, read_lines(other), seen, aliases))
        yield from entries
        if entries and entries[-1].name == "END":
            return


def included(path: Path) -> list[Path]:
    """The files that a text includes, if it is a deck."""
    seen = [path.resolve()]
    with suppress(InputError):  # it is raised again when the deck is read
        lines = read_lines(path)
        if any("INCLUDE" in line[:80].upper() for _, line in lines):
            list(_keywords(path, lines, seen, {}))
    return seen[1:]


class _Deck:
    """Each property is a recipe, so nothing is allocated until its size is known to be right."""

    def __init__(self, shape: tuple[int, ...], comma: bool) -> None:
        self.shape, self._comma = shape, comma
        self.steps: list[tuple[str, Callable[[dict[str, np.ndarray]], None]]] = []
        self._whole = self._box = tuple(slice(0, n) for n in shape)

    def take(self, keyword: _Keyword) -> bool:
        """Whether the keyword is one that is read."""
        name, record = keyword.name, keyword.records[0]
        if name in ("BOX", "ENDBOX"):
            self._box = self._limits(record if name == "BOX" else [], self._whole, keyword)
        elif name in ("DXV", "DYV", "DZV"):
            axis = "XYZ".index(name[1])
            shape = tuple(n if k == axis else 1 for k, n in enumerate(self.shape))
            self._assign(name[:2], self._whole, "EQUALS", self._values(keyword, shape))
        elif name in _PROPERTIES:
            shape = tuple(span.stop - span.start for span in self._box)
            self._assign(name, self._box, "EQUALS", self._values(keyword, shape))
        elif name in _EDITS:
            box = self._box
            for record in filter(None, keyword.records):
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
            return name in _SIZES
        return True

    def _limits(
        self, record: list[Token], known: tuple[slice, ...], keyword: _Keyword
    ) -> tuple[slice, ...]:
        """With none given, the `known` box. Otherwise those that are left out are the grid's."""
        limits = [end for span in self._whole for end in (span.start + 1, span.stop)]
        words = [
            w
            for n, token in record
            for count, word in [_repeat(token, n)]
            for w in [word] * min(count, 7)
        ]
        if not any(words):
            return known
        for k, word in enumerate(words[:6]):
            limits[k] = _whole_number(word, keyword.line) if word else limits[k]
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

    def _values(self, keyword: _Keyword, shape: tuple[int, ...]) -> Callable[[], np.ndarray]:
        items = [(line, *_repeat(token, line)) for line, token in keyword.records[0]]
        total = sum(count for _, count, _ in items)
        if keyword.name in _LENGTHS and math.prod(shape[:2]) <= total < math.prod(shape):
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
                arrays[name] = np.full(self.shape, 1.0 if name == "ACTNUM" else np.nan)
            with np.errstate(all="ignore"):
                arrays[name][box] = _EDITS[edit](arrays[name][box], value)

        self.steps.append((name, step))

    def evaluate(self, ignored: tuple[str, ...]) -> dict[str, np.ndarray]:
        arrays: dict[str, np.ndarray] = {}
        for name, step in self.steps:
            if name in _PROPERTIES:
                step(arrays)
                _fill_down(name, arrays[name])
        if is_open := [
            arrays[k] != 0 for k in arrays.keys() & {"ACTNUM", "PORO", "NTG"} - set(ignored)
        ]:
            arrays["ACTNUM"] = np.all(is_open, 0)  # a cell with no pore volume is inactive too
        return arrays


def _fill_down(name: str, values: np.ndarray) -> None:
    """A cell that has no value yet takes the top layer's, or for a length the one above."""
    for k in range(1, values.shape[2]) if name in (*_LENGTHS, *_PERMEABILITIES, "PORO") else ():
        above = values[..., k - 1 if name in _LENGTHS else 0]
        np.copyto(values[..., k], above, where=np.isnan(values[..., k]))


def _whole_number(word: str, line: int) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", word) or not int(word):
        raise InputError(f"Line {line} has {quoted([word])} where a count should be. Correct it.")
    return int(word)


def _repeat(token: str, line: int) -> tuple[int, str]:
    count, star, word = token.partition("*")
    return (_whole_number(count or "1", line), word) if star else (1, token)


def _shape(keywords: list[_Keyword], reading: Reading) -> tuple[int, ...]:
    for keyword in keywords:
        if keyword.name in _SIZES:
            words = [
                (n, w)
                for n, t in keyword.records[0][:3]
                for c, word in [_repeat(t, n)]
                for w in [word] * min(c, 3)
            ]
            shape = tuple(
                _whole_number(word, line) for line, word in [*words, *[(keyword.line, "")] * 3][:3]
            )
            if reading.shape and [n for n in reading.shape if n > 1] != [n for n in shape if n > 1]:
                raise InputError(
                    f"Its {keyword.name} is {by(shape)}, not {by(reading.shape)}. "
                    f"Leave {option('shape')} out."
                )
            return shape
    if reading.shape is None:
        raise InputError(
            "It is an Eclipse keyword file with no DIMENS or SPECGRID. Give its cells with "
            f"{option('shape', 'NX NY [NZ]')}."
        )
    return (*reading.shape, 1)[:3]


def read(path: Path, lines: list[Line], reading: Reading) -> Contents:
    keywords = list(_keywords(path, lines, [path.resolve()], {}))
    shape = _shape(keywords, reading)
    check_node_count(shape)
    rows: list[Row] = [
        (line, [word.rpartition("*")[2]])
        for k in keywords
        if k.name in _PROPERTIES
        for line, word in k.records[0]
        if "," in word
    ]
    deck = _Deck(shape, has_decimal_comma(rows, reading))
    unread = [keyword.name for keyword in keywords if not deck.take(keyword)]
    unread += [name for name, _ in deck.steps if name not in _PROPERTIES]
    values = cache(partial(deck.evaluate, reading.ignore))

    present = list(dict.fromkeys(name for name, _ in deck.steps if name in _PROPERTIES))
    lengths = [name for name in _LENGTHS if name in present and name not in reading.ignore]
    pores = {"PORO", "NTG"} & set(present) - set(reading.ignore)
    if "ACTNUM" not in present and pores and not values()["ACTNUM"].all():
        present.append("ACTNUM")
    spacing = tuple(_even(values()[name], name) for name in lengths) if len(lengths) == 3 else ()
    arrays: Arrays = {
        name: Stored.lazily(
            shape,
            partial(lambda name: values()[name], name),
            origin=f"keyword {name}",
            by_cell=True,
            dim=3,
            spacing=spacing,
            remarks=(
                "I fastest, z along K",
                *(["and no pore volume is inactive"] if name == "ACTNUM" and bool(pores) else []),
            ),
        )
        for name in present
        if not (spacing and name in lengths)
    }
    unread = list(dict.fromkeys(unread))
    contents = Contents(arrays, [f"the keywords {quoted(unread)}"] if unread else [])
    if weighty := [
        name for name in unread if _WEIGHTY.fullmatch(name) and name not in reading.ignore
    ]:
        contents.doubts.append(
            f"{quoted(weighty)} can change the geometry or the flow, and dcrm reads only a uniform "
            "box. Give its sides with --size, and accept that with --ignore KEYWORD."
        )
    contents.keys = {"mask": "ACTNUM"} if "ACTNUM" in arrays else {}
    _choose_permeability(contents, reading)
    return contents


def _even(lengths: np.ndarray, name: str) -> float:
    if not 0 < lengths.max() <= lengths.min() * (1 + 1e-6) < math.inf:
        raise InputError(
            f"{name} runs from {lengths.min():g} to {lengths.max():g}, and dcrm needs cells of one "
            f"size. Resample the model, or treat them as equal with --ignore {name} and --size."
        )
    return float(lengths.max())


def _choose_permeability(contents: Contents, reading: Reading) -> None:
    names = [
        name for name in _PERMEABILITIES if name in contents.arrays and name not in reading.ignore
    ]
    chosen = reading.keys.get("coefficient", names[0] if names else "").upper()
    if chosen not in names:
        return
    contents.keys[reading.holds or "coefficient"] = chosen
    for field_name, name in zip(BY_AXIS, _PERMEABILITIES, strict=True):
        if name == chosen or name not in names or name in map(str.upper, reading.keys.values()):
            continue
        values = contents.arrays[chosen].read(chosen)
        if np.array_equal(contents.arrays[name].read(name), values, equal_nan=True):
            del contents.arrays[name]
            contents.arrays[chosen] = contents.arrays[chosen].but(f"equal to {name}")
        elif "coefficient" not in reading.keys:
            if reading.transpose or reading.holds:
                raise InputError(
                    f"{chosen} and {name} differ, so they hold the conductivity along I, J and K. "
                    "Leave out --transpose and --holds, or choose one with "
                    f"{option('keys', f'coefficient={chosen}')}."
                )
            contents.keys[field_name] = name
