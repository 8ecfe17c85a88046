"""Training a family's surrogate, `model=modes`. It has an optimiser of its own, on the CPU."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import torch

from dcrm._api.reduced import members_of
from dcrm._modes.learner import Learner, Options
from dcrm._modes.members import Members
from dcrm._support import memory
from dcrm._support.errors import InputError
from dcrm._support.targets import build
from dcrm.models import Modes
from dcrm.training._callbacks.checkpoints import Checkpoints
from dcrm.training._callbacks.checks import AVERAGES
from dcrm.training._config import Config
from dcrm.training._memory.modes import require_for_modes
from dcrm.training._modes_keys import refuse_unused_values
from dcrm.training._rounds import Rounds
from dcrm.training._runs import Outcome, Run
from dcrm.training._trainer import chosen_callbacks, make_pause, make_trainer

_METHODS: dict[str, Any] = {"Hybrid": "hybrid", "Supervised": "data", "Energy": "dcrm"}
# Lightning takes one round for an epoch of one batch, and validates nothing.
_TRAINER = {
    "accelerator": "cpu",
    "strategy": "auto",
    "gradient_clip_val": None,
    "max_epochs": -1,
    "val_check_interval": None,
}


def train_family(run: Run) -> Outcome:
    config = run.config
    options = build(config.model, "model", Modes)
    learner = _learner(config, options)
    run.check_steps_remain(config.trainer["max_steps"])
    accelerator = config.trainer["accelerator"]
    if accelerator != "cpu" and (accelerator != "auto" or torch.cuda.is_available()):
        print("model=modes trains on the CPU, and does not use the GPU.")

    checkpoints = Checkpoints(run.folder.checkpoints, steps_per_epoch=None)
    pause = make_pause(run, checkpoints)
    module = Rounds(learner, options, config, run.folder, pause)
    callbacks = chosen_callbacks(config, module.curves)
    if any(isinstance(callback, AVERAGES) for callback in callbacks):
        raise InputError("model=modes cannot average its weights. Leave that callback out.")
    callbacks += [] if config.is_rehearsal else [pause, checkpoints]
    trainer = make_trainer(run, _TRAINER, callbacks)
    members = learner.members
    with run.recording(), _workers(members, options) as learner.members, memory.explained():
        trainer.fit(module, ckpt_path=run.checkpoint)
    module.surrogate()._members = members
    return run.outcome(trainer, module)


def _learner(config: Config, options: Modes) -> Learner:
    method: Any = _METHODS.get(str(config.method.get("_target_")).removeprefix("dcrm.methods."))
    if method is None or config.method.get("scheme", "edge") != "edge":
        raise InputError("model=modes takes method=hybrid, data or dcrm, with no other scheme.")
    solves = config.method.get("labelled_samples", options.solves)
    if solves is not None and (type(solves) is not int or solves < 2):
        raise InputError(f"method.labelled_samples must be 2 or more, not {solves!r}.")
    refuse_unused_values(config)
    sizes = {k: getattr(options, k) for k in ("modes", "most_modes", "held_out", "width", "depth")}
    chosen = Options(method, solves, seed=config.seed, **sizes)
    with torch.no_grad(), memory.explained():
        members = members_of(config.make_case())
        key = "model.solves" if solves == options.solves else "method.labelled_samples"
        require_for_modes(members.family, chosen, key)
        members.check()
    if members.needs_solves:
        cause = f"{members.name} has {members.needs_solves}, so no energy can judge a guess"
        if method == "dcrm":
            raise InputError(f"{cause}. Use method=data, which trains on solves.")
        print(f"{cause}. It trains on solves.")
        chosen = replace(chosen, method="data")
    return Learner(members, chosen)


def _workers(members: Members, options: Modes) -> AbstractContextManager[Any]:
    """Return a context that gives the members, solved on Dask if the options ask for that."""
    if not (options.jobs or options.scheduler):
        return nullcontext(members)
    from dcrm._batch.members import on_dask

    return on_dask(members, options.jobs or 0, options.scheduler)
