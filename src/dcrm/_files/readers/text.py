"""Decoding a text file and numbering its lines."""

import re
from pathlib import Path

from charset_normalizer import from_bytes

from dcrm._support import memory
from dcrm._support.errors import InputError

#: A line's number in the file, counted from 1, and its text with the line ending.
Line = tuple[int, str]

_LARGEST_FILE = 2**30
_MEMORY_PER_BYTE = 8
# The first of these that decodes the file is used. UTF-16 and UTF-32 need a byte-order mark.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
# Byte-order marks inside joined files, DOS's end-of-file mark, and NUL. Without its NULs, Western
# text in unmarked UTF-16 is the same text in Latin-1.
_CONTROLS = re.compile("[\ufeff\x1a\0]")
_TYPOGRAPHY = {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": ""}
_LINE = re.compile(r"[^\r\n]+(?:\r\n?|\n)?|\r\n?|\n")


def read_file(path: Path) -> str:
    """Return the text of a file in a Unicode encoding or in Windows-1252."""
    size = path.stat().st_size
    if size > _LARGEST_FILE:
        raise InputError("It is past the limit of 1 GiB for text. Save it as .npy or .h5.")
    memory.require(_MEMORY_PER_BYTE * size, f"Reading {size / 1e6:,.0f} MB of text needs about")
    # The library's statistics for prose misjudge short tables of numbers, so they get a sample of
    # one byte and no threshold. It still decodes the whole file strictly.
    matches = from_bytes(
        path.read_bytes(),
        cp_isolation=_ENCODINGS,
        preemptive_behaviour=False,
        steps=1,
        chunk_size=1,
        threshold=float("inf"),
    )
    text = str(matches.best())
    if "\0\0" in text:
        raise InputError("It is a binary or damaged file, and not text. Save it again as text.")
    return _CONTROLS.sub("", text)


def plain(text: str) -> str:
    """Return the text with typographic minus signs and spaces replaced by ASCII ones."""
    for character, replacement in _TYPOGRAPHY.items():
        text = text.replace(character, replacement)
    return text


def split_lines(text: str) -> list[Line]:
    return list(enumerate(_LINE.findall(text), 1))


def read_lines(path: Path) -> list[Line]:
    """Return the numbered lines of a file of numbers, with ASCII signs and spaces."""
    return split_lines(plain(read_file(path)))
