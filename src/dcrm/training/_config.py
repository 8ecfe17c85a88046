"""Checking a composed config, and building the objects that it names."""

import inspect
from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Annotated, Any, TypeVar

import torch
from pydantic import BaseModel, Field, ValidationError

from dcrm._core.errors import InputError, describe, suggestion
from dcrm._core.options import STRICT, Count, Positive

T = TypeVar("T")
_PUBLIC = ("dcrm.cases", "dcrm.methods", "dcrm.models", "dcrm.optim", "dcrm.physics")


class Schedule(BaseModel):
    model_config = STRICT
    warmup: Annotated[float, Field(ge=0, lt=1)]
    decay: Annotated[float, Field(ge=0)]

    def factor(self, step: int, steps: int) -> float:
        """A linear rise over the share `warmup` of the steps, then a fall of power `decay`."""
        rise = min(1.0, (step + 1) / (self.warmup * steps)) if self.warmup else 1.0
        return min(rise, ((steps - step) / ((1 - self.warmup) * steps)) ** self.decay)


class Monitor(BaseModel):
    model_config = STRICT
    errors: bool
    samples: Count


class Config(BaseModel):
    model_config = STRICT
    seed: Annotated[int, Field(ge=0, lt=2**32, strict=True)]
    batch_size: Count
    compile: bool
    resume: str | None
    trust_code: bool
    choices: dict[str, str]
    learning_rates: dict[str, Positive]
    schedule: Schedule
    monitor: Monitor
    case: dict[str, Any]
    method: dict[str, Any]
    model: dict[str, Any]
    optimizer: dict[str, Any]
    trainer: dict[str, Any]


def validate(values: dict[str, Any]) -> Config:
    try:
        config = Config(**values)
    except ValidationError as error:
        raise InputError(describe(error, "")) from error
    rate = config.optimizer.get("lr")
    if not isinstance(rate, int | float) or not 0 < rate < float("inf"):
        raise InputError(f"optimizer.lr must be a number above zero, not {rate!r}.")
    return config


def check_keys(function: Callable[..., Any], options: dict[str, Any], group: str) -> None:
    parameters = inspect.signature(function).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        for key in options.keys() - parameters.keys():
            raise InputError(f"{group}.{key} is not an option.{suggestion(key, list(parameters))}")


def build(node: dict[str, Any], group: str, kind: type[T], **extra: Any) -> T:
    """Call a node's `_target_` with its other keys, and name any fault by its config key."""
    options = {
        key: build(value, f"{group}.{key}", object) if _names_code(value) else value
        for key, value in node.items()
        if key != "_target_"
    }
    try:
        module, _, name = str(node["_target_"]).rpartition(".")
        target = getattr(import_module(module), name)
    except (KeyError, ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"Could not import {group}._target_, {node.get('_target_')!r} "
            f"({error}). Check its spelling, and put your module on PYTHONPATH."
        ) from error
    check_keys(target, options, group)
    try:
        built = target(**options, **extra)
    except ValidationError as error:
        raise InputError(describe(error, group)) from error
    except (TypeError, ValueError) as error:
        raise InputError(f"{group}: {error}") from error
    if not isinstance(built, kind):
        raise InputError(
            f"{group}._target_ must make a {kind.__name__}; {node['_target_']} does not."
        )
    return built


def _names_code(value: Any) -> bool:
    return isinstance(value, dict) and "_target_" in value


def foreign_targets(node: dict[str, Any]) -> Iterator[str]:
    """The `_target_`s that are neither dcrm's public classes nor PyTorch's optimisers."""
    known = {f"{module}.{name}" for module in _PUBLIC for name in import_module(module).__all__}
    known |= {f"torch.optim.{n}" for n, v in vars(torch.optim).items() if isinstance(v, type)}
    for key, value in node.items():
        if isinstance(value, dict):
            yield from foreign_targets(value)
        elif key == "_target_" and str(value) not in known:
            yield str(value)
