"""Eclipse keyword files (GRDECL): properties of a Cartesian grid, cell by cell with I fastest.

OPM's parser needs a whole deck, so it cannot take the lone PERMX file that users have, and it is
under the GPL. This reads the keywords that set properties, and the tests hold it equal to OPM.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from pathlib import Path

import numpy as np

from dcrm._files.options import Reading, option
from dcrm._files.readers import eclipse_keywords as known
from dcrm._files.readers.eclipse_properties import Deck, first_items, whole_number
from dcrm._files.readers.eclipse_syntax import Keyword, read_keywords, words_of
from dcrm._files.readers.numerals import Row, has_decimal_comma
from dcrm._files.readers.text import Line, read_lines
from dcrm._files.stored import Contents, Stored, quoted
from dcrm._grid.grid import by, check_node_count
from dcrm._support.errors import InputError
from dcrm.physics._base import BY_AXIS

#: Gives the properties by name. They are computed on the first call.
Properties = Callable[[], dict[str, np.ndarray]]


def recognises(lines: list[Line]) -> bool:
    """Return whether a known keyword starts some line, and a slash or a repeat count occurs."""
    marks = (*known.PERMEABILITIES, *known.SIZES, "PORO", "ACTNUM")
    starts = (words_of(line[:80])[:1] for _, line in lines if line.lstrip(' \t"')[:1].isalpha())
    return any(word.upper() in marks for words in starts for word in words) and any(
        "*" in line or words_of(line)[-1:] == ["/"]
        for _, line in lines
        if "/" in line or "*" in line
    )


def included(path: Path) -> list[Path]:
    """Return the files that a text file includes, if it is a deck."""
    seen = [path.resolve()]
    with suppress(InputError):  # it is raised again when the deck is read
        lines = read_lines(path)
        if any("INCLUDE" in line[:80].upper() for _, line in lines):
            list(read_keywords(path, lines, seen, {}))
    return seen[1:]


def read(path: Path, lines: list[Line], reading: Reading) -> Contents:
    ignored = {name.upper() for name in reading.ignore}
    keywords = list(_on_the_main_grid(read_keywords(path, lines, [path.resolve()], {})))
    shape = _shape(keywords, reading)
    check_node_count(shape)
    deck = Deck(shape, has_decimal_comma(_cells_with_a_comma(keywords), reading))
    unread, unapplied = _apply(keywords, deck, ignored)
    values = cache(partial(deck.evaluate, ignored))
    present = list(dict.fromkeys(name for name, _ in deck.steps if name in known.PROPERTIES))
    used = [name for name in present if name not in ignored]
    _refuse_unapplied(unapplied, used, deck, values, reading)

    has_pores = bool({"PORO", "NTG"} & set(used))
    if "ACTNUM" not in present and has_pores and not values()["ACTNUM"].all():
        present.append("ACTNUM")
    unread += [name for name in present if name not in known.ARRAYS and name in ignored]
    contents = Contents({}, [f"the keywords {quoted(dict.fromkeys(unread))}"] if unread else [])
    spacing = _spacing(shape, used, values)
    if not spacing and (geometry := {*known.LENGTHS, *known.GEOMETRY} & {*present, *unread}):
        contents.why_sides_unknown.append(
            f"It describes its cells by {quoted(sorted(geometry))}, and their sides are read only "
            f"from all of DX, DY and DZ. Give the model's sides with {option('size')}."
        )
    for name in filter(known.ARRAYS.__contains__, present):
        remarks = ["I fastest, z along K"]
        if name == "ACTNUM" and has_pores:
            remarks.append("and no pore volume is inactive")
        contents.arrays[name] = Stored.lazily(
            shape,
            partial(lambda name: values()[name], name),
            origin=f"keyword {name}",
            by_cell=True,
            dim=3,
            spacing=spacing,
            remarks=tuple(remarks),
        )
    if "ACTNUM" in contents.arrays and "ACTNUM" not in ignored:
        contents.keys["mask"] = "ACTNUM"
    # The zeros of PORO and NTG are in the mask, and NTG has no other effect by now.
    contents.spare = {"PORO", "NTG", "THCONR", *ignored} & contents.arrays.keys()
    _choose_permeability(contents, reading, ignored)
    return contents


def _on_the_main_grid(keywords: Iterator[Keyword]) -> Iterator[Keyword]:
    """Yield the keywords without the properties of local grids."""
    local = None
    for keyword in keywords:
        if local is None or keyword.name in known.LOCAL_GRIDS:
            yield keyword
        if keyword.name in known.LOCAL_GRIDS:
            local = keyword
        elif keyword.name == "ENDFIN":
            local = None
    if local is not None:
        raise InputError(f"{local.name}, in line {local.line}, has no ENDFIN. Add it.")


def _shape(keywords: list[Keyword], reading: Reading) -> tuple[int, ...]:
    """Return the numbers of cells along I, J and K."""
    shapes = {
        tuple(whole_number(word, each.line) for word in first_items(each.records[0], 3)): each.name
        for each in keywords
        if each.name in known.SIZES
    }
    if len(shapes) > 1:
        raise InputError(f"It gives its grid as {' and as '.join(map(by, shapes))}. Correct one.")
    for shape, name in shapes.items():
        if reading.shape and [n for n in reading.shape if n > 1] != [n for n in shape if n > 1]:
            raise InputError(
                f"Its {name} is {by(shape)}, not {by(reading.shape)}. Leave {option('shape')} out."
            )
        return shape
    if reading.shape is None:
        raise InputError(
            "It is an Eclipse keyword file with no DIMENS or SPECGRID. Give its cells with "
            f"{option('shape', 'NX NY [NZ]')}."
        )
    return (*reading.shape, 1)[:3]


def _cells_with_a_comma(keywords: list[Keyword]) -> list[Row]:
    return [
        (line, [word.rpartition("*")[2]])
        for keyword in keywords
        if keyword.name in (*known.PROPERTIES, *known.LENGTH_VECTORS, *known.EDITS)
        for record in keyword.records
        for line, word in record
        if "," in word
    ]


def _apply(keywords: list[Keyword], deck: Deck, ignored: set[str]) -> tuple[list[str], list[str]]:
    """Give the keywords to the deck.

    Return the names that it does not apply, and those of them that may change the model and are not
    ignored. The names include arrays that only an edit such as EQUALS mentions.
    """
    unread: list[str] = []
    unapplied: list[str] = []
    section = None
    for keyword in keywords:
        name, first_step = keyword.name, len(deck.steps)
        section = name if name in known.SECTIONS else section
        if name in known.ARRAYS and section == "RUNSPEC":  # the deck has left out GRID
            section = None
        # An ignored array is still set, since COPY may read it.
        is_skipped = name in ignored and name not in (*known.ARRAYS, *known.LENGTHS)
        if not is_skipped and deck.take(keyword):
            names = [each for each, _ in deck.steps[first_step:] if each not in known.PROPERTIES]
            suspects = names
        else:
            names = [name]
            has_data = len(keyword.records) > 1
            suspects = names if has_data or known.changes_the_model(name) else []
        unread += names
        unapplied += [each for each in suspects if known.may_change_the_model(each, section)]
        if name == "SPECGRID" and first_items(keyword.records[0], 5)[4].upper().startswith("T"):
            unapplied.append("RADIAL")
    return unread, [name for name in unapplied if name not in ignored]


def _refuse_unapplied(
    unapplied: list[str], used: list[str], deck: Deck, values: Properties, reading: Reading
) -> None:
    """Refuse the `unapplied` keywords, and the `used` properties that no uniform box can have."""
    names = list(unapplied)
    if {*known.MULTIPLIERS, "NTG", "TOPS"} & set(used) or "PINCH" in names:
        arrays = values()  # evaluating the deck also finds its active multipliers
        names += [name for name in used if name in deck.active_multipliers]
        is_a_field = "NTG" in map(str.upper, reading.keys.values())
        if "NTG" in used and not is_a_field and not np.isin(arrays["NTG"], (0, 1)).all():
            names.append("NTG")
        if "TOPS" in used and not _are_level(arrays["TOPS"], arrays.get("DZ")):
            names.append("TOPS")
        if "DZ" in used and np.all(arrays.get("ACTNUM", True)):  # there is nothing to pinch out
            names = [name for name in names if name != "PINCH"]
    if names := list(dict.fromkeys(names)):
        them = "them" if len(names) > 1 else "it"
        size = " and give the sides with --size" if set(names) & set(known.GEOMETRY) else ""
        raise InputError(
            f"{quoted(names)} can change the geometry or the flow, and dcrm reads only the "
            f"permeabilities of a uniform box. Export a model without {them}, or pass over {them} "
            f"with {option('ignore', ' --ignore '.join(names))}{size}."
        )


def _are_level(tops: np.ndarray, heights: np.ndarray | None) -> bool:
    """Return whether each layer is flat and lies on the next. Depths that are not given are NaN."""
    depths = tops if heights is None else tops - (np.cumsum(heights, 2) - heights)
    tolerance = 1e-9 if heights is None else 1e-3 * np.nan_to_num(heights).max()
    for part in [depths] if heights is not None else np.moveaxis(depths, 2, 0):
        given = part[np.isfinite(part)]
        if given.size and np.ptp(given) > tolerance:
            return False
    return True


def _spacing(shape: tuple[int, ...], used: list[str], values: Properties) -> tuple[float, ...]:
    """Return a cell's three sides, or nothing if the deck does not give them all."""
    sides = [_even(values()[name], name) if name in used else 0.0 for name in known.LENGTHS]
    # The thickness of a single layer changes neither a plane solve nor an effective property.
    if sides.count(0.0) == 1 and shape[sides.index(0.0)] == 1:
        sides[sides.index(0.0)] = max(sides)
    return tuple(sides) if all(sides) else ()


def _even(lengths: np.ndarray, name: str) -> float:
    """Return the one length that all cells have."""
    if not 0 < lengths.max() <= lengths.min() * (1 + 1e-6) < math.inf:
        raise InputError(
            f"{name} runs from {lengths.min():g} to {lengths.max():g}, and dcrm needs cells of one "
            f"size. Resample the model, or treat them as equal with --ignore {name} and --size."
        )
    return float(lengths.max())


def _choose_permeability(contents: Contents, reading: Reading, ignored: set[str]) -> None:
    """Set the keys of the coefficient and, where they differ from it, of those along y and z."""
    names = [name for name in known.PERMEABILITIES if name in contents.arrays.keys() - ignored]
    if "coefficient" in reading.keys:  # the user has chosen one array for every axis
        contents.spare |= set(names)
    chosen = reading.keys.get("coefficient", names[0] if names else "").upper()
    if chosen not in names:
        return
    contents.keys[reading.holds or "coefficient"] = chosen
    for field_name, name in zip(BY_AXIS, known.PERMEABILITIES, strict=True):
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
