"""Saving checkpoints that are whole or absent, and finding the one to resume from."""

import zipfile
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins import TorchCheckpointIO

from dcrm._support.atomic import replacing
from dcrm._support.errors import InputError, check_version, warn

# Version 2 adds the scheduler, and may lie between two validations. Version 3 describes its model,
# keeps Muon's state by weight, and has one entry for the history and one for the best weights.
FORMAT_VERSION = 3
_KEPT = 2


def step_of(checkpoint: Path) -> int:
    return int(checkpoint.stem.removeprefix("step-"))


def _oldest_first(folder: Path) -> list[Path]:
    return sorted((p for p in folder.glob("step-*.ckpt") if p.stem[5:].isdigit()), key=step_of)


def last_step(folder: Path) -> int:
    return max(map(step_of, _oldest_first(folder)), default=0)


class AtomicIO(TorchCheckpointIO):
    """Writes a checkpoint beside its place, syncs it and renames it. Loading runs no code.

    Lightning's own writes to the temporary folder, whose files cannot be renamed onto another disk.
    """

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        with replacing(Path(path)) as scratch, scratch.open("wb") as file:
            try:
                torch.save(checkpoint | {"format_version": FORMAT_VERSION}, file)
            except RuntimeError as error:  # how PyTorch's zip writer reports a failed write
                raise error.__context__ or OSError("the disk may be full") from error

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return _migrated(torch.load(path, map_location="cpu", weights_only=True))


def _migrated(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Return a checkpoint in the current format. Muon migrates its own state."""
    if checkpoint["format_version"] == 1:
        checkpoint["lr_schedulers"] = [{"last_epoch": checkpoint["global_step"]}]
    # The file in which a spawned process hands back its weights has no callbacks.
    if old := checkpoint.get("callbacks", {}).pop("evaluation", None):
        history = {"rows": old["history"], "seconds": old["seconds"]}
        checkpoint["callbacks"] |= {"History": history, "BestWeights": old["best"]}
    return checkpoint


class Checkpoints(ModelCheckpoint):
    """Saves after every validation, and drops an old checkpoint only once a newer one is whole.

    Lightning's own pruning spares the one that a run resumed from, so each requeue would leave one.

    Args:
        folder: Where to save.
        steps_per_epoch: The optimiser steps in an epoch. With None, which is for a loop that has no
            validation, it saves after every epoch.
    """

    def __init__(self, folder: Path, steps_per_epoch: int | None) -> None:
        super().__init__(
            folder,
            "step-{step:06d}",
            auto_insert_metric_name=False,
            enable_version_counter=False,
            save_on_train_epoch_end=steps_per_epoch is None,
            save_top_k=-1,
        )
        self._folder, self._steps_per_epoch = folder, steps_per_epoch

    def state_dict(self) -> dict[str, Any]:
        return {}  # no paths, so that the folder can be moved

    def save(self, trainer: Trainer) -> None:
        """Save the current step now, unless it has been saved."""
        if not self._should_skip_saving_checkpoint(trainer):
            self._save_topk_checkpoint(trainer, self._monitor_candidates(trainer))

    def _save_checkpoint(self, trainer: Trainer, filepath: str) -> None:
        super()._save_checkpoint(trainer, filepath)
        if trainer.is_global_zero:
            saved = [p for p in _oldest_first(self._folder) if step_of(p) <= trainer.global_step]
            for old in saved[:-_KEPT]:
                old.unlink()

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Work out the loop's position from the step alone, as the sampler does.

        Lightning's own record depends on the hook that saved it, and in versions 1 and 2 an epoch
        is the interval between two validations.
        """
        if self._steps_per_epoch is None:
            return
        step, batches_per_step = checkpoint["global_step"], trainer.accumulate_grad_batches
        epoch, step_in_epoch = divmod(step, self._steps_per_epoch)
        loop, checkpoint["epoch"] = checkpoint["loops"]["fit_loop"], epoch
        loop["epoch_progress"] = _progress(epoch, epoch)
        batches = _progress(step * batches_per_step, step_in_epoch * batches_per_step)
        loop["epoch_loop.batch_progress"] = batches | {"is_last_batch": False}
        del loop["epoch_loop.val_loop.batch_progress"]


def _progress(total: int, current: int) -> dict[str, Any]:
    """Return the state of one of Lightning's counters, with nothing half done."""
    stages = "ready", "started", "processed", "completed"
    return {"total": dict.fromkeys(stages, total), "current": dict.fromkeys(stages, current)}


def newest_good(folder: Path) -> Path | None:
    """Return the checkpoint to resume from, or None if the run stopped before its first."""
    saved = _oldest_first(folder)
    for path in reversed(saved):
        try:
            with zipfile.ZipFile(path) as archive:
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile
            version = torch.load(path, "cpu", weights_only=True, mmap=True).get("format_version")
        except Exception:  # the readers raise many kinds of error for a damaged file
            if path != saved[0]:
                warn(f"{path} is truncated or damaged; going back to the checkpoint before it.")
            continue
        check_version(version, FORMAT_VERSION, path)
        return path
    if saved:
        raise InputError(
            f"Every checkpoint in {folder} is truncated or damaged. Restore one from a copy, or "
            "delete them to resume from the first step."
        )
    return None
