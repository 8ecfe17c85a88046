"""From Hydra's overrides to a config of plain values."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any, cast

from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from dcrm._support.errors import InputError
from dcrm.training._config import SAMPLING_KEYS, is_modes
from dcrm.training._modes_keys import refuse_unused_overrides
from dcrm.training._processes import restarted, slurm_job

Place = str | os.PathLike[str]
_PACKAGE = Path(__file__).parents[1]
# A wheel holds conf/ inside the package; a checkout, at its top.
CONF = _PACKAGE / "_conf" if (_PACKAGE / "_conf").is_dir() else _PACKAGE.parents[1] / "conf"


def check_strings(overrides: Sequence[Any]) -> None:
    if not all(isinstance(override, str) for override in overrides):
        raise InputError('Give each override as a string of its own, as in "case=darcy", "seed=1".')


def without_unset_sampling(case: Any) -> dict[str, Any]:
    """Return a `case` node without the null `seed` and `test_path` that every config has."""
    return {k: value for k, value in case.items() if value is not None or k not in SAMPLING_KEYS}


def keys_of(overrides: Sequence[str]) -> list[str]:
    return [override.partition("=")[0].lstrip("+~") for override in overrides]


def resolve(config: DictConfig, choices: Any, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """Return the config as plain values, with the names that were chosen from the groups."""
    try:
        values = cast(Any, OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key} needs a value: {str(error).splitlines()[0]}") from error
    values["case"] = without_unset_sampling(values["case"])
    names = {group: str(choices[group]) for group in ("method", "case", "model")}
    values = {"choices": names} | values
    if is_modes(values["model"]):
        refuse_unused_overrides(keys_of(overrides))
    _refuse_ignored(keys_of(overrides), values)
    return values


def _refuse_ignored(keys: list[str], values: dict[str, Any]) -> None:
    """Refuse an override that another key would silently take the place of."""
    method, rates = values["choices"]["method"], values["learning_rates"]
    for key in keys:
        group, _, name = key.partition(".")
        # Another shipped method's rate may be meant for another job of the same sweep.
        is_for_others = name != method and (CONF / "method" / f"{name}.yaml").exists()
        is_rate = group == "learning_rates" and name in rates and not is_for_others
        if is_rate and rates[name] != values["optimizer"].get("lr"):
            raise InputError(
                f"{key} would be ignored, as optimizer.lr does not follow it for method={method}. "
                "Set optimizer.lr alone."
            )
        if key in ("schedule.warmup", "schedule.decay") and values["scheduler"] is not None:
            raise InputError(
                f"{key} would be ignored, as scheduler takes its place. Leave one out."
            )
        if key == "case.test_samples" and "case.test_path" in keys:
            raise InputError("All of case.test_path is tested on. Leave case.test_samples out.")
        if key == "case.test_path" and values["monitor"].get("errors") is False:
            raise InputError(
                f"With monitor.errors=false nothing is tested. Leave out that or {key}."
            )
        if key == "trainer.val_check_interval" and "trainer.check_val_every_n_epoch" in keys:
            raise InputError(f"Give {key} or trainer.check_val_every_n_epoch, but not both.")


def _stamp(overrides: list[str]) -> str:
    """Return the start of a new folder's name: the time, or what a requeued job can find again."""
    if job := slurm_job():
        command = hashlib.sha256(repr(list(overrides)).encode()).hexdigest()[:8]
        earlier = list(Path("outputs").glob(f"{(stamp := f'slurm{job}-{command}')}_*"))
        # The same command may be typed again in one allocation; but of several tasks, the first
        # may just have made the folder.
        if int(os.environ.get("SLURM_NTASKS", 1)) > 1:
            earlier = [folder for folder in earlier if any(folder.rglob("metrics.json"))]
        if restarted() or not earlier:
            return stamp
    return datetime.now().strftime("%Y-%m-%d_%H-%M-%S.%f")


OmegaConf.register_new_resolver("dcrm.stamp", _stamp, replace=True, use_cache=True)


@contextmanager
def composed(
    overrides: Sequence[str], output: Place | None = None, config_dir: Place | None = None
) -> Iterator[DictConfig]:
    """Yield the config that the command line would compose, with `HydraConfig` set to match.

    The caller may be a Hydra application too, so Hydra's global state is put back afterwards.
    """
    if config_dir is not None and not Path(config_dir).is_dir():
        raise InputError(f"config_dir, {config_dir}, is no folder. Check its path.")
    place = Path(config_dir or "").absolute().as_posix().replace('"', r"\"").replace("${", r"\${")
    searched = [f'hydra.searchpath=["file://{place}"]'] if config_dir is not None else []
    hydra, context = GlobalHydra.instance(), HydraConfig.instance()
    before = hydra.hydra, context.cfg
    hydra.clear()
    try:
        with initialize_config_dir(str(CONF), version_base="1.3"), plain_hydra_errors():
            config = compose("config", [*overrides, *searched], return_hydra_config=True)
            folder = Path(config.hydra.run.dir if output is None else output)
        config.hydra.runtime.output_dir = str(folder.expanduser().absolute()).replace("${", r"\${")
        context.set_config(config)
        with open_dict(config):
            del config["hydra"]
        yield config
    finally:
        GlobalHydra.instance().hydra, HydraConfig.instance().cfg = before


@contextmanager
def plain_hydra_errors() -> Iterator[None]:
    """Raise Hydra's complaint about an override as an InputError of one line."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(" ".join(str(error).split("\n\nConfig search")[0].split())) from None
