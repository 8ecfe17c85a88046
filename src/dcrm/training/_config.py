"""Checking a composed config."""

from typing import Annotated, Any

import torch
from pydantic import BaseModel, Field, ValidationError

from dcrm._support.errors import InputError, describe
from dcrm._support.options import STRICT, Count, Positive
from dcrm._support.targets import GIVEN, build, exported
from dcrm.cases._base import Source

_PUBLIC = (
    *(f"dcrm.{name}" for name in ("cases", "methods", "models", "optim", "physics")),
    "lightning.pytorch.callbacks",
    "lightning.pytorch.loggers",
    "torch.optim.lr_scheduler",
)
_TENSORBOARD = {
    "_target_": "lightning.pytorch.loggers.TensorBoardLogger",
    "name": "",
    "version": "",
    "default_hp_metric": False,
}


class Schedule(BaseModel):
    model_config = STRICT
    warmup: Annotated[float, Field(ge=0, lt=1)]
    decay: Annotated[float, Field(ge=0)]
    #: Older run folders have none, and resume as they were trained.
    settle: Annotated[float, Field(ge=0, le=1)] = 0.0

    def factor(self, step: int, steps: int) -> float:
        """A linear rise over the share `warmup` of the steps, then a fall of power `decay`."""
        rise = min(1.0, (step + 1) / (self.warmup * steps)) if self.warmup else 1.0
        return min(rise, (max(0, steps - step) / ((1 - self.warmup) * steps)) ** self.decay)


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
    # A run folder of version 1 has none of these.
    init: str | None = None
    scheduler: dict[str, Any] | None = None
    logger: dict[str, dict[str, Any] | None] = {"tensorboard": _TENSORBOARD}
    callbacks: dict[str, dict[str, Any] | None] = {}
    #: The case, if it was handed over as an object.
    _case: Source | None = None

    @property
    def has_modes(self) -> bool:
        return self.model.get("_target_") == "dcrm.models.Modes"

    def made_case(self) -> Source:
        if self._case is None and GIVEN in self.case:
            raise InputError(
                f"This run's case was an object that its config cannot build. Call dcrm.train with "
                f"that {self.case['_target_']} as case=."
            )
        return self._case or build(self.case, "case", Source)


def validate(values: dict[str, Any], case: Source | None = None) -> Config:
    try:
        config = Config(**values)
    except ValidationError as error:
        raise InputError(describe(error, "")) from error
    config._case, rate = case, config.optimizer.get("lr")
    if not isinstance(rate, int | float) or not 0 < rate < float("inf"):
        raise InputError(f"optimizer.lr must be a number above zero, not {rate!r}.")
    return config


def known_targets() -> set[str]:
    """The parts of dcrm, PyTorch and Lightning that a stored config may name untrusted."""
    optimisers = (name for name, kind in vars(torch.optim).items() if isinstance(kind, type))
    return exported(*_PUBLIC) | {f"torch.optim.{name}" for name in optimisers}
