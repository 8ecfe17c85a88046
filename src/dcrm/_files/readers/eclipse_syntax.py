"""Splitting an Eclipse deck, and the files that it includes, into keywords and their records."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from dcrm._files.readers import eclipse_keywords as known
from dcrm._files.readers.text import Line, read_lines
from dcrm._files.stored import blamed_on, quoted
from dcrm._support.errors import InputError

#: A line's number, and a word from that line.
Token = tuple[int, str]

_TOKEN = re.compile(r"--.*|#.*|'[^']*'|/|(?:(?!--)[^\s/';|\"])+")
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_+-]{0,7}")
_ONE_RECORD = (*known.PROPERTIES, *known.SIZES, *known.LENGTH_VECTORS, "BOX", "INCLUDE")
# An empty record ends each of these.
_MANY_RECORDS = (*known.EDITS, *known.OPERATIONS, "PATHS", "FAULTS", "MULTFLT")
_MOST_FILES = 100


@dataclass
class Keyword:
    name: str
    line: int
    #: A slash ends each record. The last entry holds whatever follows the last slash.
    records: list[list[Token]] = field(default_factory=lambda: [[]])

    @property
    def is_open(self) -> bool:
        """Whether the next line must belong to this keyword, whatever it starts with."""
        if self.name in _MANY_RECORDS:
            return len(self.records) == 1 or bool(self.records[-2])
        return len(self.records) == 1 and (self.name in _ONE_RECORD or self.name.startswith("RPT"))


def words_of(line: str) -> list[str]:
    """Return a line's words, without its comment. What follows a slash is a comment too."""
    words = []
    for word in _TOKEN.findall(line):
        if word.startswith(("--", "#")):
            break
        words.append(word)
        if word == "/":
            break
    if "," not in line:
        return words
    # A comma between digits may be a decimal mark; any other parts values.
    parts = (
        re.split(r"(?<!\d),|,(?!\d)", w) if w.count(",") < 2 and "." not in w else w.split(",")
        for w in words
    )
    return [part for word in parts for part in word if part]


def read_keywords(
    path: Path, lines: list[Line], seen: list[Path], aliases: dict[str, str]
) -> Iterator[Keyword]:
    """Yield the keywords in order, with those of included files in their places.

    `seen` starts with the deck's path and gains the included files. `aliases` gains the PATHS.
    """
    for keyword in _in_one_file(lines):
        if keyword.name == "PATHS":
            aliases.update((record[0][1], record[1][1]) for record in keyword.records if record[1:])
            continue
        _check_ending(keyword)
        entries = [keyword]
        if keyword.name == "INCLUDE":
            other = _included_file(keyword, path, seen, aliases)
            seen.append(other.resolve())
            with blamed_on(other):
                entries = list(read_keywords(other, read_lines(other), seen, aliases))
        yield from entries
        if entries and entries[-1].name == "END":
            return


def _in_one_file(lines: list[Line]) -> list[Keyword]:
    found: list[Keyword] = []
    rest = iter(lines)
    for number, line in rest:
        words = words_of(line)
        name = words[0].upper() if words else ""
        if name in ("SKIP", "SKIP100"):
            for _, skipped in rest:
                if skipped.upper().split()[:1] == ["ENDSKIP"]:
                    break
            continue
        if _starts_a_keyword(words, found[-1] if found else None):
            found.append(Keyword(words.pop(0).upper(), number))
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


def _starts_a_keyword(words: list[str], last: Keyword | None) -> bool:
    """Return whether a line's first word is a keyword. Data may follow a known one on its line."""
    if not words or not _NAME.fullmatch(words[0]):
        return False
    name = words[0].upper()
    if last is not None and last.is_open:
        # A list of faults that lacks its final slash must not hide the keywords after it.
        is_a_list = last.name in ("FAULTS", "MULTFLT", *known.OPERATIONS) and not last.records[-1]
        return is_a_list and len(words) == 1
    if len(words) == 1 or name == "INCLUDE":
        return True
    if name in _ONE_RECORD:
        return not _NAME.fullmatch(words[1])
    # A line of prose may start with a word such as "Copy", but has no slash and no capitals.
    is_meant = words[0].isupper() or words[-1] == "/"
    return is_meant and (name in _MANY_RECORDS or known.changes_the_model(name))


def _check_ending(keyword: Keyword) -> None:
    """Refuse a keyword that is cut short, or that has values after its closing slash."""
    if keyword.name not in (*_ONE_RECORD, *known.EDITS):
        return
    if len(keyword.records) == 1 or (keyword.is_open and keyword.records[-1]):
        raise InputError(
            f"{keyword.name}, in line {keyword.line}, does not end with a slash. It may be "
            "truncated."
        )
    count = 1 if keyword.name in _ONE_RECORD else keyword.records.index([])
    for record in filter(None, keyword.records[count:-1]):
        line, word = record[0]
        raise InputError(
            f"Line {line} has {quoted([word])} after the slash that ends {keyword.name}. Remove "
            "it, or put the keyword that it belongs to on a line of its own."
        )


def _included_file(keyword: Keyword, path: Path, seen: list[Path], aliases: dict[str, str]) -> Path:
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
    return other
