"""Checkpoints that are whole or absent, and that load without running code."""

import zipfile
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.plugins import TorchCheckpointIO

from dcrm._core.atomic import replacing
from dcrm._core.errors import InputError, check_version, warn

FORMAT_VERSION = 1
_KEPT = 2


def _oldest_first(folder: Path) -> list[Path]:
    found = [path for path in folder.glob("step-*.ckpt") if path.stem[5:].isdigit()]
    return sorted(found, key=lambda path: int(path.stem[5:]))


class AtomicIO(TorchCheckpointIO):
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


class Checkpoints(Callback):
    """Saves after every interval, and drops an old checkpoint only once a newer one is whole."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        path = self.folder / f"step-{trainer.global_step:06d}.ckpt"
        trainer.save_checkpoint(path, weights_only=False)
        if trainer.is_global_zero:
            saved = _oldest_first(self.folder)
            for old in saved[: saved.index(path) + 1][:-_KEPT]:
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
