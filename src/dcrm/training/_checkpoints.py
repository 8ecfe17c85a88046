"""Checkpoints that are whole or absent, and that load without running code."""

import zipfile
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins import TorchCheckpointIO

from dcrm._support.atomic import replacing
from dcrm._support.errors import InputError, check_version, warn

# Version 2 adds the scheduler, and may lie between two evaluations.
FORMAT_VERSION = 2
_KEPT = 2


def _step(path: Path) -> int:
    return int(path.stem[5:])


def _oldest_first(folder: Path) -> list[Path]:
    return sorted((p for p in folder.glob("step-*.ckpt") if p.stem[5:].isdigit()), key=_step)


def last_step(folder: Path) -> int:
    return max(map(_step, _oldest_first(folder)), default=0)


class AtomicIO(TorchCheckpointIO):
    """Lightning's own neither syncs nor marks a version."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        with replacing(Path(path)) as scratch, scratch.open("wb") as file:
            try:
                torch.save(checkpoint | {"format_version": FORMAT_VERSION}, file)
            except RuntimeError as error:  # how PyTorch's zip writer reports a failed write
                raise error.__context__ or OSError("the disk may be full") from error

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return torch.load(path, map_location="cpu", weights_only=True)


class Checkpoints(ModelCheckpoint):
    """Saves after every evaluation, and drops an old checkpoint only once a newer one is whole.

    Lightning's own pruning spares the one that a run resumed from, so each requeue would leave one.
    """

    def __init__(self, folder: Path) -> None:
        super().__init__(
            folder,
            "step-{step:06d}",
            auto_insert_metric_name=False,
            enable_version_counter=False,
            save_on_train_epoch_end=True,
            save_top_k=-1,
        )
        self.folder = folder

    def state_dict(self) -> dict[str, Any]:
        return {}  # no paths, so that the folder can be moved

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Also serves between two evaluations. A step that was saved is not saved again."""
        super().on_train_epoch_end(trainer, pl_module)
        if trainer.is_global_zero:
            saved = [p for p in _oldest_first(self.folder) if _step(p) <= trainer.global_step]
            for old in saved[:-_KEPT]:
                old.unlink()


def newest_good(folder: Path) -> Path | None:
    """The checkpoint to resume from, or None if the run stopped before its first."""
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
