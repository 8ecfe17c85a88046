"""The limits on how much one call may ask for. docs/limits.md lists them with those on files."""

import shutil
from pathlib import Path

from dcrm._support.errors import InputError

MOST_SAMPLES = 10_000_000
MOST_STEPS = 1_000_000
MOST_STUDY_SOLVES = 100_000


def check_count(count: int, most: int, what: str, advice: str) -> None:
    """Refuse a `count` of `what`, a plural noun, that is over the limit."""
    if count > most:
        raise InputError(f"{count:,} {what} are past the limit of {most:,}. {advice}")


def require_disk(size: float, folder: Path, what: str, advice: str) -> None:
    """Refuse to write `size` bytes if they do not fit. `what` is the sentence's plural subject."""
    if size > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{what} need {size / 1e9:,.1f} GB of disk, which is past the limit of the "
            f"{free / 1e9:,.1f} GB that is free in {folder}. {advice}"
        )
