"""A file of conditions, in YAML or JSON."""

import dataclasses
from pathlib import Path
from typing import Any

from dcrm._files.settings import read_yaml
from dcrm._support.errors import InputError, suggestion
from dcrm.conditions import Film, Fixed, Load

_KINDS = {kind.__name__.lower(): kind for kind in (Fixed, Load, Film)}
_NOTHING = ("null", "~", "", "none")


def read_conditions(path: Path) -> list[Any]:
    """Return the conditions that a file lists.

    Each item has its kind as a key, whose value says where it acts, and then its other options.
    """
    items = read_yaml(path)
    if isinstance(items, dict) and [*_in_lower_case(items)] == ["conditions"]:
        (items,) = items.values()
    if not (isinstance(items, list) and items and all(isinstance(item, dict) for item in items)):
        raise InputError(
            f"{path} must hold a list of conditions, as in [{{fixed: left}}, {{load: right, total: "
            "[0, -1000]}]."
        )
    conditions = []
    for index, item in enumerate(items):
        try:
            conditions.append(_condition(_in_lower_case(item)))
        except InputError as error:
            raise InputError(f"{path}, conditions[{index}]: {error}") from None
    return conditions


def _in_lower_case(mapping: dict[str, Any]) -> dict[str, Any]:
    """Return the mapping with plain keys. `read_yaml` has refused any two that would collide."""
    return {key.strip().lower(): value for key, value in mapping.items()}


def _condition(item: dict[str, Any]) -> Any:
    if len(names := item.keys() & _KINDS.keys()) != 1:
        raise InputError(
            f"It must have one of the keys {', '.join(_KINDS)}, which says where it acts."
        )
    where, kind = item.pop(name := names.pop()), _KINDS[name]
    fields = dataclasses.fields(kind)[1:]
    known = [field.name for field in fields]
    for key in item.keys() - known:
        raise InputError(
            f"{key!r} is no option.{suggestion(key, known)} They are {', '.join(known)}."
        )
    for field in fields:
        if field.default is dataclasses.MISSING and field.name not in item:
            raise InputError(f"It has no {field.name}. Give one.")
    options = {k: v if k == "components" else _numbers(k, v) for k, v in item.items()}
    if isinstance(where, dict):
        return kind({k: _place(k, v) for k, v in _in_lower_case(where).items()}, **options)
    return kind(where.strip().lower() if isinstance(where, str) else where, **options)


def _place(name: str, given: Any) -> Any:
    """Return one entry of a `where`: a range, a centre, or the point or points of a face."""
    if name == "face" and isinstance(given, list) and any(isinstance(v, list) for v in given):
        return [_numbers(name, point) for point in given]
    return _numbers(name, given, gaps=name != "face")


def _numbers(name: str, given: Any, *, gaps: bool = False) -> Any:
    def number(text: str) -> float | None:
        return None if gaps and text.lower() in _NOTHING else float(text)

    try:
        return [*map(number, given)] if isinstance(given, list) else number(given)
    except (TypeError, ValueError, AttributeError):
        raise InputError(
            f"{name} must be a number or a list of them, with decimal points, not {given!r:.60}."
        ) from None
