"""`dcrm.train`: the application, called from Python."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import torch
from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, open_dict
from omegaconf.errors import OmegaConfBaseException
from torch.backends import cudnn

from dcrm._api.loading import load
from dcrm._api.predict import Surrogate
from dcrm._api.reduced import FamilySurrogate
from dcrm._report.run_folder import RunFolder
from dcrm._support.errors import InputError
from dcrm.cases import Case
from dcrm.training import _app as app
from dcrm.training import _runs as runs
from dcrm.training._objects import overrides_for, with_case
from dcrm.training._quiet import quiet_threads

Place = str | os.PathLike[str]


def train(
    *overrides: str,
    case: Case | None = None,
    output: Place | None = None,
    config_dir: Place | None = None,
) -> Surrogate:
    """Train as `python train.py` would, and return the surrogate.

    With several processes, call it under `if __name__ == "__main__":`.

    Args:
        *overrides: Hydra's overrides, one in each string.
        case: A `dcrm.Family`, or any other case, as an object. For a family the default model is
            `modes`.
        output: The run's folder. By default it is a new one under `outputs/`.
        config_dir: A folder of config groups of your own.

    Returns:
        The surrogate with the best validation objective, which is also saved in the run's folder.

    Examples:
        >>> model = dcrm.train("case=darcy", "trainer.max_steps=200")  # doctest: +SKIP
    """
    if not all(isinstance(override, str) for override in overrides):
        raise InputError(
            'Give each override as a string of its own: train("case=darcy", "seed=1").'
        )
    chosen = () if case is None else overrides_for(case, overrides)
    with (
        _composed([*chosen, *overrides], output, config_dir) as config,
        _torch_restored(),
        quiet_threads(),
    ):
        context = HydraConfig.get()
        if resumes := config.resume is not None:
            if output is not None:
                raise InputError("A resumed run stays in its own folder. Leave output out.")
            outcome = app.resume(config, list(overrides), case)
        else:
            run = RunFolder(Path(context.runtime.output_dir))
            values = app.resolve(config, context.runtime.choices)
            outcome = runs.start(values if case is None else with_case(values, case), run, case)
    if outcome.job is not None:
        return outcome.job.module.surrogate()
    model = outcome.surrogate or load(
        outcome.run.path, trust_code=config.trust_code is True or not resumes or case is not None
    )
    if isinstance(model, FamilySurrogate) and case is not None:
        model._members = model.members(case)
    return model


@contextmanager
def _torch_restored() -> Iterator[None]:
    """Training seeds the generator, and Lightning sets these flags."""
    strict = torch.are_deterministic_algorithms_enabled()
    only_warns, benchmark = torch.is_deterministic_algorithms_warn_only_enabled(), cudnn.benchmark
    try:
        with torch.random.fork_rng(range(torch.cuda.device_count() * torch.cuda.is_initialized())):
            yield
    finally:
        torch.use_deterministic_algorithms(strict, warn_only=only_warns)
        cudnn.benchmark = benchmark


@contextmanager
def _composed(
    overrides: Sequence[str], output: Place | None, config_dir: Place | None
) -> Iterator[DictConfig]:
    """The caller may be a Hydra application too, so Hydra's global state is put back."""
    if config_dir is not None and not Path(config_dir).is_dir():
        raise InputError(f"config_dir, {config_dir}, is no folder. Check its path.")
    place = Path(config_dir or "").absolute().as_posix().replace('"', r"\"").replace("${", r"\${")
    searched = [f'hydra.searchpath=["file://{place}"]'] if config_dir is not None else []
    hydra, context = GlobalHydra.instance(), HydraConfig.instance()
    before = hydra.hydra, context.cfg
    hydra.clear()
    try:
        with initialize_config_dir(str(app.CONF), version_base="1.3"):
            try:
                config = compose("config", [*overrides, *searched], return_hydra_config=True)
                folder = Path(config.hydra.run.dir if output is None else output)
            except (HydraException, OmegaConfBaseException) as error:
                raise InputError(
                    " ".join(str(error).split("\n\nConfig search")[0].split())
                ) from None
        config.hydra.runtime.output_dir = str(folder.expanduser().absolute()).replace("${", r"\${")
        context.set_config(config)
        with open_dict(config):
            del config["hydra"]
        yield config
    finally:
        GlobalHydra.instance().hydra, HydraConfig.instance().cfg = before
