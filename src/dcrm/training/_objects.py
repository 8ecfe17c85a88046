"""A case that is handed over as an object, in a run's config."""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any

from dcrm._support.errors import InputError
from dcrm._support.targets import GIVEN
from dcrm.cases import Case, Family
from dcrm.training._composing import keys_of
from dcrm.training._config import SAMPLING_KEYS


def overrides_for(case: Case, others: Sequence[str]) -> list[str]:
    """Return the overrides that stand for the case, to go before the `others`."""
    if not isinstance(case, Case):
        raise InputError(
            f"case must be an instance of a dcrm.Family or of a dcrm.cases.Case, not {case!r:.60}. "
            'Choose a shipped one with an override, as in "case=board".'
        )
    keys = set(keys_of(others))
    sampling = {f"case.{key}" for key in SAMPLING_KEYS if not hasattr(case, key)}
    for key in (key for key in keys - sampling if key.partition(".")[0] == "case"):
        raise InputError(f"The case is an object, so {key} cannot be set. Set it on that object.")
    model = [] if "model" in keys or isinstance(case, Family) else ["model=unet"]
    return [] if "resume" in keys else ["case=family", "case._target_=object", *model]


def with_case(values: dict[str, Any], case: Case) -> dict[str, Any]:
    """Return the config with a `case` node that builds this object again, where one can."""
    name = _name(case)
    try:
        node = json.loads(json.dumps(case, default=_node))
    except (TypeError, ValueError):
        node = {"_target_": name, GIVEN: True}
    node |= {key: values["case"][key] for key in SAMPLING_KEYS if key in values["case"]}
    return values | {"case": node, "choices": values["choices"] | {"case": type(case).__name__}}


def _name(instance: Any) -> str:
    kind = type(instance)
    package, private, _ = kind.__module__.partition("._")
    module = package if private and package.startswith("dcrm.") else kind.__module__
    return f"{module}.{kind.__qualname__}"


def _node(instance: Any) -> dict[str, Any]:
    """Return the node of a dataclass that holds nothing but its fields, or raise TypeError."""
    fields = dataclasses.fields(instance) if dataclasses.is_dataclass(instance) else ()
    values = {field.name: getattr(instance, field.name) for field in fields if field.init}
    if vars(instance).keys() - values.keys() or "<locals>" in _name(instance):
        raise TypeError
    return {"_target_": _name(instance)} | values
