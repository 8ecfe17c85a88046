"""The order of a folder's slices, from the numbers in their names."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import compress
from pathlib import Path

import numpy as np

from dcrm._files.options import Reading, option
from dcrm._files.stored import quoted
from dcrm._support.errors import InputError

# A name may hold a position, as in "z-0.25", or whole numbers between dots, as in "scan2.10".
_DECIMAL, _WHOLE = re.compile(r"(-?[0-9]+(?:\.[0-9]+)?)"), re.compile(r"([0-9]+)")
_TOTAL = re.compile(r"[0-9][-_ ]?of[-_ ]?([0-9]+)", re.IGNORECASE)
# Steps may differ by this share of the usual one, since positions in names are rounded.
_UNEVEN = 0.1


def in_order(files: Sequence[Path], reading: Reading) -> list[Path]:
    """Return the slices by rising number, and refuse a missing, repeated or stray one.

    With `--ignore numbering`, they are returned unchecked, in the order given.
    """
    if "numbering" in reading.ignore or len(files) < 2:
        return list(files)
    splits = [_split(files, number) for number in (_DECIMAL, _WHOLE)]
    fault, ordered = _checked(files, *min(splits, key=lambda split: _misfits(*split)))
    if fault:
        raise InputError(
            f"{fault} Complete the folder, or leave a file out with {option('ignore', 'NAME')}. "
            "To stack the files as they are, give --ignore numbering; if each is a sample of its "
            "own, give --dim 2."
        )
    return ordered


def _split(files: Sequence[Path], number: re.Pattern[str]) -> tuple[list[bool], list[np.ndarray]]:
    """Return whether each name has the commonest pattern, and the numbers that vary in those names.

    Each number is an array with an entry for each of those names. The one that counts the slices
    comes first: it is the one with the fewest odd steps.
    """
    parts = [number.split(file.stem.lower()) for file in files]
    patterns = Counter(tuple(pieces[::2]) for pieces in parts if len(pieces) > 1)
    usual = patterns.most_common(1)[0][0] if patterns else None
    belongs = [tuple(pieces[::2]) == usual for pieces in parts]
    columns = []
    for texts in zip(*(pieces[1::2] for pieces in compress(parts, belongs)), strict=True):
        hyphens = all(text.startswith("-") for text in texts)  # as in "slice-001"
        columns.append(np.array([float(text[1:] if hyphens else text) for text in texts]))
    varying = [column for column in columns if np.ptp(column)] or columns
    return belongs, sorted(varying, key=lambda column: len(_odd_steps(column)))


def _misfits(belongs: list[bool], columns: list[np.ndarray]) -> int:
    """Return the number of stray names and odd steps under one way of splitting the names."""
    return belongs.count(False) + sum(len(_odd_steps(counter)) for counter in columns[:1])


def _odd_steps(numbers: np.ndarray) -> np.ndarray:
    """Return the indices of the steps between the sorted numbers that are zero or unusual."""
    steps = np.diff(np.sort(numbers))
    usual = np.quantile(steps[steps > 0], 0.5, method="lower") if steps.any() else 1
    return np.flatnonzero(np.abs(steps - usual) > _UNEVEN * usual)


def _checked(
    files: Sequence[Path], belongs: list[bool], columns: list[np.ndarray]
) -> tuple[str, list[Path]]:
    """Return why the files make no whole volume, or else "" and the files in order."""
    if not columns:
        names = quoted((file.name for file in files), 3)
        return f"The names {names} hold no numbers, so the slices' order is unknown.", []
    if not all(belongs):
        return _strays(files, belongs), []
    counter, *others = columns
    order = np.argsort(counter, kind="stable")
    if len(odd := _odd_steps(counter)):
        one, other = order[odd[0] :][:2]
        pair = f"{quoted([files[one].name])} and {quoted([files[other].name])}"
        if counter[one] == counter[other]:
            return f"A slice is repeated: {pair} have the same number.", []
        cause = f"a slice is missing between {pair}, or one of those is stray"
        return f"Its slices are not numbered evenly: {cause}.", []
    # A time or a position varies more. A lone number with two values tells two scans apart.
    if len(others) == 1 and len(counts := Counter(others[0])) == 2 and len(files) > 2:
        return _strays(files, (others[0] == counts.most_common(1)[0][0]).tolist()), []
    total = _TOTAL.search(files[0].stem)
    if total and int(total[1]) > len(files):
        first = quoted([files[0].name])
        return f"A slice is missing: {first} is one of {total[1]}, and there are {len(files)}.", []
    return "", [files[index] for index in order]


def _strays(files: Sequence[Path], belongs: list[bool]) -> str:
    strays = [file.name for file, known in zip(files, belongs, strict=True) if not known]
    example = quoted([files[belongs.index(True)].name])
    return f"It has stray pictures, not named like the slice {example}: {quoted(strays)}."
