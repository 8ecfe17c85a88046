"""The training job of `model=modes`."""

from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from lightning import Callback

from dcrm._api.reduced import members_of
from dcrm._modes.learner import Learner, Options
from dcrm._report.run_folder import RunFolder
from dcrm._support import memory
from dcrm._support.errors import InputError
from dcrm._support.targets import build
from dcrm.models import Modes
from dcrm.training import _trainer as trainer
from dcrm.training._checkpoints import Checkpoints
from dcrm.training._config import Config
from dcrm.training._job import Job, chosen_callbacks
from dcrm.training._loggers import make_loggers
from dcrm.training._pausing import Pause
from dcrm.training._rounds import Rounds

_METHODS: dict[str, Any] = {"Hybrid": "hybrid", "Supervised": "data", "Energy": "dcrm"}
_ONE_PROCESS = {"devices": 1, "num_nodes": 1, "precision": "32-true", "max_epochs": None}


class FamilyJob(Job):
    def __init__(self, config: Config, run: RunFolder, checkpoint: Path | None = None) -> None:
        super().__init__(config, checkpoint)
        self._options = options = build(config.model, "model", Modes)
        method: Any = _METHODS.get(str(config.method.get("_target_")).removeprefix("dcrm.methods."))
        if method is None or config.method.get("scheme", "edge") != "edge":
            raise InputError("model=modes takes method=hybrid, data or dcrm, with no other scheme.")
        solves = config.method.get("labelled_samples", options.solves)
        if solves is not None and (type(solves) is not int or solves < 2):
            raise InputError(f"method.labelled_samples must be 2 or more, not {solves!r}.")
        unused = [f"trainer.{k}" for k, v in _ONE_PROCESS.items() if config.trainer.get(k) != v]
        for key in unused + ["init"] * bool(config.init):
            raise InputError(f"model=modes has no use for {key}. Leave it out.")
        with torch.no_grad(), memory.explained():
            (members := members_of(config.made_case())).check()
        if members.needs_solves:
            cause = f"{members.name} has {members.needs_solves}, so no energy can judge a guess"
            if method == "dcrm":
                raise InputError(f"{cause}. Use method=data, which trains on solves.")
            print(f"{cause}. It trains on solves.")
            method = "data"
        sizes = {
            k: getattr(options, k) for k in ("modes", "most_modes", "held_out", "width", "depth")
        }
        self._learner = Learner(members, Options(method, solves, seed=config.seed, **sizes))
        self.module = Rounds(self._learner, options, config, run)
        checkpoints = Checkpoints(run.checkpoints)
        self.module.pause = Pause(checkpoints, trainer.time_limit(config.trainer))
        keeping: list[Callback] = [] if self.rehearsal else [self.module.pause, checkpoints]
        self.trainer = trainer.make_trainer(
            config.trainer | {"accelerator": "cpu", "gradient_clip_val": None},
            run,
            [*chosen_callbacks(config, bounded=False), *keeping],
            make_loggers(config.logger, run.path),
        )

    def _fit(self) -> None:
        options, members = self._options, self._learner.members
        workers: Any = nullcontext(members)
        if options.jobs or options.scheduler:
            from dcrm._batch.members import on_dask

            workers = on_dask(members, options.jobs or 0, options.scheduler)
        with workers as self._learner.members, memory.explained():
            self.trainer.fit(self.module, ckpt_path=self.checkpoint)
        self.module.surrogate()._members = members
