"""An estimate of peak memory as a sum of named parts, and the refusal of one that does not fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dcrm._support import memory

# A refusal names the parts that take at least this share of the peak.
_WORTH_NAMING = 0.15
# The options of the built-in networks that set their size.
_SIZES = ("widths", "width", "modes", "layers", "cycles", "hidden")


@dataclass(frozen=True)
class Part:
    #: As it reads in a sentence, such as "the test samples".
    name: str
    bytes: float
    #: The config keys that make it smaller, as a message names them.
    keys: Sequence[str]


#: The parts that are in memory at one time.
Stage = Sequence[Part]


def setting(key: str, value: object) -> str:
    return f"{key} (now {value})"


def network_keys(model: Mapping[str, Any]) -> list[str]:
    """Return the keys of a config's `model` node that set the size of the network."""
    keys = [setting(f"model.{key}", model[key]) for key in _SIZES if key in model]
    module = model.get("module")
    for key, value in module.items() if isinstance(module, Mapping) else ():
        if type(value) in (int, list):
            keys.append(setting(f"model.module.{key}", value))
    return keys or ["the size of the network"]


def _total(stage: Stage) -> float:
    return sum(part.bytes for part in stage)


def require(stages: Sequence[Stage], opening: str) -> None:
    """Refuse a job whose largest stage does not fit. `opening` is as in "Training needs about"."""
    peak = max(stages, key=_total)
    parts = sorted(peak, key=lambda part: -part.bytes)
    named = parts[:1] + [part for part in parts[1:] if part.bytes > _WORTH_NAMING * _total(peak)]
    shares = " and ".join(f"{part.bytes / 1e9:,.2f} GB for {part.name}" for part in named)
    keys = " or ".join(dict.fromkeys(key for part in named for key in part.keys))
    memory.require(_total(peak), opening, advice=f"That includes {shares}. Lower {keys}.")
