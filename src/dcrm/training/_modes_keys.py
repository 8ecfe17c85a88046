"""The config keys that `model=modes` has no use for. Setting one is refused."""

from collections.abc import Iterable

from dcrm._support.errors import InputError
from dcrm.training._config import Config

# A family's surrogate has an optimiser and a schedule of its own.
_GROUPS = ("optimizer", "learning_rates", "schedule", "scheduler", "batch_size", "compile")
_ONE_PROCESS = {"devices": 1, "num_nodes": 1, "precision": "32-true", "max_epochs": None}


def refuse_unused_overrides(keys: Iterable[str]) -> None:
    """Refuse overrides of the keys whose defaults vary, so that their values tell nothing."""
    _refuse(key for key in keys if key.partition(".")[0] in _GROUPS)


def refuse_unused_values(config: Config) -> None:
    """Refuse the keys that have one default, wherever another value came from."""
    sampling = config.sampling()
    is_set = {f"trainer.{key}": config.trainer.get(key) != v for key, v in _ONE_PROCESS.items()}
    is_set |= {
        "init": config.init is not None,
        "capture": config.capture is True,
        "tf32": config.tf32,
        "case.seed": sampling["sample_seed"] != config.seed,
        "case.test_path": sampling["test_path"] is not None,
    }
    _refuse(key for key in is_set if is_set[key])


def _refuse(keys: Iterable[str]) -> None:
    for key in keys:
        raise InputError(f"model=modes has no use for {key}. Leave it out.")
