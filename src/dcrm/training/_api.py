"""`dcrm.train`: the application, called from Python."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from hydra.core.hydra_config import HydraConfig
from torch.backends import cudnn

from dcrm._api.loading import load
from dcrm._api.predict import Surrogate
from dcrm._api.reduced import FamilySurrogate
from dcrm._report.run_folder import RunFolder
from dcrm._support.errors import InputError
from dcrm.cases import Case
from dcrm.training import _train
from dcrm.training._composing import Place, check_strings, composed, resolve
from dcrm.training._objects import overrides_for, with_case
from dcrm.training._quiet import quiet_threads
from dcrm.training._runs import Run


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
    check_strings(overrides)
    chosen = () if case is None else overrides_for(case, overrides)
    with (
        composed([*chosen, *overrides], output, config_dir) as config,
        _torch_restored(),
        quiet_threads(),
    ):
        if config.resume is None:
            context = HydraConfig.get()
            values = resolve(config, context.runtime.choices, overrides)
            values = values if case is None else with_case(values, case)
            run = Run.new(values, RunFolder(Path(context.runtime.output_dir)), case)
        elif output is None:
            run = Run.resumed(config, list(overrides), case)
        else:
            raise InputError("A resumed run stays in its own folder. Leave output out.")
        outcome = _train.train(run)
    is_trusted = config.trust_code is True or config.resume is None or case is not None
    model = outcome.surrogate or load(outcome.folder.path, trust_code=is_trusted)
    if isinstance(model, FamilySurrogate) and case is not None:
        model._members = model.members(case)
    return model


@contextmanager
def _torch_restored() -> Iterator[None]:
    """Put back the generators and the flags that training sets, even if it fails."""
    strict = torch.are_deterministic_algorithms_enabled()
    only_warns, benchmark = torch.is_deterministic_algorithms_warn_only_enabled(), cudnn.benchmark
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    try:
        with torch.random.fork_rng(gpus):
            yield
    finally:
        torch.use_deterministic_algorithms(strict, warn_only=only_warns)
        cudnn.benchmark = benchmark
