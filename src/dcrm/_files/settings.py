"""Reading the small files, in YAML or JSON, that users write by hand."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from dcrm._files.readers.text import plain, read_file
from dcrm._support.errors import InputError

_MOST_BYTES = 64 * 2**20
_MOST_LEVELS = 20
_MOST_VALUES = 5_000_000
_MOST_ALIASED_VALUES = 2_000_000
_LONGEST_VALUE = 1000


def read_yaml(path: Path) -> Any:
    """Return a file's content as dicts, lists and strings; None if it is empty.

    Scalars stay text, since YAML would take the material 1:20 for the number 80.
    """
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise InputError("It is past the limit of 64 MiB. Pass its content from Python.")
        text = plain(read_file(path)).expandtabs()
        _check_count(max(map(text.count, (",", "\n", "\r"))))  # at once, before parsing
        return _Document(yaml.parse(text, yaml.CBaseLoader)).content()
    except (OSError, yaml.YAMLError) as error:
        reason = re.sub(r"\s+", " ", str(error))
        raise InputError(f"{path} could not be read as YAML or JSON ({reason}).") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _check_count(count: int) -> None:
    if count > _MOST_VALUES:
        raise InputError(
            f"It is past the limit of {_MOST_VALUES:,} values or lines. Pass them from Python."
        )


def _meaning(key: str) -> str:
    """Return one spelling for all keys that mean the same, such as `1` and `1.0`."""
    try:
        return repr(float(key) + 0.0)
    except ValueError:
        return re.sub(r"(?<=[a-z])[-\s]+(?=[a-z])", "_", key.strip().casefold())


class _Document:
    """Builds the content from the parser's events, and stops as soon as a limit is passed."""

    def __init__(self, events: Iterator[Any]) -> None:
        self._events = events
        #: For each anchor: its value, how many values that holds, and how many levels it has.
        self._anchors: dict[str, tuple[Any, int, int]] = {}
        self._count = self._aliased = 0

    def content(self) -> Any:
        documents = [
            self._value(event, 0)[0] for event in self._events if isinstance(event, yaml.NodeEvent)
        ]
        documents = [document for document in documents if document != ""]
        if len(documents) > 1:
            raise InputError("It holds several documents, parted by ---. Join them into one.")
        return documents[0] if documents else None

    def _value(self, event: Any, depth: int) -> tuple[Any, int]:
        """Return the value that starts with `event`, and its number of levels of nesting."""
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event, depth)
        before = self._count
        self._count += 1
        _check_count(self._count)
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            value, levels = event.value, 0
            if len(value) > _LONGEST_VALUE:
                raise _refusal(event, f"has a value of over {_LONGEST_VALUE:,} characters")
        else:
            _check_depth(event, depth + 1)
            value, levels = self._collection(event, depth + 1)
        if event.anchor is not None:
            self._anchors[event.anchor] = value, self._count - before, levels
        return value, levels

    def _collection(self, start: Any, depth: int) -> tuple[Any, int]:
        items: list[Any] = []
        deepest = 0
        is_mapping = isinstance(start, yaml.MappingStartEvent)
        keys: dict[str, str] = {}
        for event in self._events:
            if isinstance(event, yaml.CollectionEndEvent):
                break
            item, levels = self._value(event, depth)
            if is_mapping and len(items) % 2 == 0:
                _add_key(keys, item, event)
            items.append(item)
            deepest = max(deepest, levels)
        value = dict(zip(items[::2], items[1::2], strict=True)) if is_mapping else items
        return value, deepest + 1

    def _alias(self, event: Any, depth: int) -> tuple[Any, int]:
        if event.anchor not in self._anchors:
            raise _refusal(event, f"uses *{event.anchor} before that anchor's value is complete")
        value, count, levels = self._anchors[event.anchor]
        self._count += count
        self._aliased += count
        if self._aliased > _MOST_ALIASED_VALUES:
            raise _refusal(
                event, f"expands aliases past the limit of {_MOST_ALIASED_VALUES:,} values"
            )
        _check_depth(event, depth + levels)
        return value, levels


def _add_key(keys: dict[str, str], key: Any, event: Any) -> None:
    """Record a mapping's key by its meaning. Refuse one that the mapping has already."""
    if not isinstance(key, str):
        raise _refusal(event, "has a list or a mapping where a key should be")
    if (meaning := _meaning(key)) in keys:
        first = "" if keys[meaning] == key else f", first as {keys[meaning]}"
        raise InputError(
            f"In line {event.start_mark.line + 1}, {key} is given twice{first}. Keep one of them."
        )
    keys[meaning] = key


def _check_depth(event: Any, depth: int) -> None:
    if depth > _MOST_LEVELS:
        raise _refusal(event, f"is nested past the limit of {_MOST_LEVELS} levels")


def _refusal(event: Any, fault: str) -> InputError:
    return InputError(f"Line {event.start_mark.line + 1} {fault}. Correct it.")
