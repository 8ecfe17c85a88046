"""A run's config, checked."""

import inspect
from typing import Annotated, Any, Literal

import torch
from lightning import Trainer
from pydantic import BaseModel, BeforeValidator, Field, StrictBool, ValidationError

from dcrm._support.errors import InputError, describe
from dcrm._support.options import STRICT, Count, Positive
from dcrm._support.targets import GIVEN, build, check_keys, exported, foreign_targets, target_of
from dcrm.cases._base import Source

#: Keys under `case` that go to the data module, unless the case has an option of that name.
SAMPLING_KEYS = ("seed", "test_path")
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
_PRECISIONS = ("32-true", "32", "64-true", "64", "bf16-mixed", "16-mixed")
# The Trainer's arguments that a run sets for itself, and what to use in their place.
_INSTEAD = {
    "callbacks": "Use the group callbacks.",
    "logger": "Use the group logger.",
    "default_root_dir": "Use hydra.run.dir.",
    "limit_train_batches": "Use case.train_samples.",
    "limit_val_batches": "Use case.validation_samples.",
    "limit_test_batches": "Use case.test_samples.",
    "overfit_batches": "Use a small case.train_samples, and watch train/rel_l2.",
    "enable_checkpointing": "Checkpoints are how a run pauses. Raise trainer.val_check_interval.",
    "barebones": "Use logger=none monitor.errors=false.",
}
_COUNTS = ("max_steps", "log_every_n_steps")
_OPTIONAL_COUNTS = (
    "max_epochs",
    "val_check_interval",
    "check_val_every_n_epoch",
    "accumulate_grad_batches",
)


def _as_tags(tags: Any) -> Any:
    """Accept one tag alone, and tags that the command line has read as numbers."""
    tags = tags if isinstance(tags, list) else [tags]
    return [str(tag) if isinstance(tag, int | float) else tag for tag in tags]


def is_modes(model: dict[str, Any]) -> bool:
    """Return whether a config's `model` node is that of `model=modes`."""
    return model.get("_target_") == "dcrm.models.Modes"


class Schedule(BaseModel):
    model_config = STRICT
    warmup: Annotated[float, Field(ge=0, lt=1)]
    decay: Annotated[float, Field(ge=0)]
    #: Older run folders have none, and resume as they were trained.
    settle: Annotated[float, Field(ge=0, le=1)] = 0.0


class Monitor(BaseModel):
    model_config = STRICT
    errors: bool
    samples: Count


class Config(BaseModel):
    """The keys of `conf/config.yaml`. Those with defaults are absent from older run folders."""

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
    init: str | None = None
    scheduler: dict[str, Any] | None = None
    logger: dict[str, dict[str, Any] | None] = {"tensorboard": _TENSORBOARD}
    callbacks: dict[str, dict[str, Any] | None] = {}
    capture: Literal["auto"] | StrictBool = "auto"
    tf32: bool = False
    tags: Annotated[list[str], BeforeValidator(_as_tags)] = []
    #: The case, if it was handed over as an object.
    _case: Source | None = None

    @property
    def has_modes(self) -> bool:
        return is_modes(self.model)

    @property
    def is_rehearsal(self) -> bool:
        """Whether it is a `fast_dev_run`, which keeps nothing."""
        return bool(self.trainer.get("fast_dev_run"))

    def make_case(self) -> Source:
        if self._case is None and GIVEN in self.case:
            raise InputError(
                f"This run's case was an object that its config cannot build. Pass that "
                f"{self.case['_target_']} as case=, in Python."
            )
        node = {key: value for key, value in self.case.items() if key not in self._sampling_keys()}
        return self._case or build(node, "case", Source)

    def _sampling_keys(self) -> list[str]:
        given = [key for key in SAMPLING_KEYS if key in self.case]
        if not given:
            return []
        kind = type(self._case) if self._case else target_of(self.case, "case")
        return [key for key in given if key not in inspect.signature(kind).parameters]

    def sampling(self) -> dict[str, Any]:
        """Return the data module's `sample_seed` and `test_path`."""
        seed, path = (self.case[k] if k in self._sampling_keys() else None for k in SAMPLING_KEYS)
        if seed is not None and (type(seed) is not int or seed < 0):
            raise InputError(f"case.seed must be a whole number from 0, not {seed!r}.")
        if path is not None and not isinstance(path, str):
            raise InputError(f"case.test_path must be one file or folder, not {path!r}.")
        return {"sample_seed": self.seed if seed is None else seed, "test_path": path}


def validate(values: dict[str, Any], case: Source | None = None) -> Config:
    """Return the checked config. `case` is an object that takes the place of its `case` node."""
    try:
        config = Config(**values)
    except ValidationError as error:
        raise InputError(describe(error, "")) from error
    config._case, rate = case, config.optimizer.get("lr")
    if not isinstance(rate, int | float) or not 0 < rate < float("inf"):
        raise InputError(f"optimizer.lr must be a number above zero, not {rate!r}.")
    _check_trainer(config.trainer)
    return config


def _check_trainer(options: dict[str, Any]) -> None:
    check_keys(Trainer, options, "trainer")
    for key in options.keys() & _INSTEAD.keys():
        raise InputError(f"trainer.{key} cannot be set in dcrm. {_INSTEAD[key]}")
    for key in (*_COUNTS, *(key for key in _OPTIONAL_COUNTS if options.get(key) is not None)):
        if type(value := options.get(key)) is not int or value < 1:
            raise InputError(f"trainer.{key} must be a whole number from 1, not {value!r}.")
    if str(options["precision"]) not in _PRECISIONS:
        raise InputError(
            f"trainer.precision={options['precision']} is not supported, as the physics needs "
            "float32 or better. Use 32-true, 64-true, bf16-mixed or 16-mixed."
        )
    if options.get("gradient_clip_algorithm") and not options.get("gradient_clip_val"):
        raise InputError("trainer.gradient_clip_algorithm needs a trainer.gradient_clip_val too.")


def _known_targets() -> set[str]:
    """Return the parts of dcrm, PyTorch and Lightning that an untrusted config may name."""
    optimisers = (name for name, kind in vars(torch.optim).items() if isinstance(kind, type))
    return exported(*_PUBLIC) | {
        "dcrm.training.MovingAverage",
        *(f"torch.optim.{name}" for name in optimisers),
    }


def check_trusted(nodes: dict[str, Any], how_to_trust: str) -> None:
    """Refuse a stored config that names anybody's code."""
    if foreign := foreign_targets(nodes, _known_targets()):
        raise InputError(
            f"This run's config names {', '.join(foreign)}, and importing that runs code. If you "
            f"trust it, {how_to_trust}."
        )
