"""Which existing files a write may replace. `atomic.replacing` asks before every write.

A file is never replaced if the running command reads it, or if it is read-only. Where dcrm chose
the name itself, as for the steps of a time series, the file must also be one that dcrm wrote and
that nobody has changed since. A hidden ledger of checksums, beside the output that the user named,
records those.
"""

import hashlib
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cached_property
from pathlib import Path

from dcrm._support.errors import InputError


class _Inputs:
    """The files that a command reads. They are looked up only if an output already exists."""

    def __init__(self) -> None:
        self.pending: list[Iterable[Path]] = []
        self._inodes: set[tuple[int, int]] = set()

    def __contains__(self, status: os.stat_result) -> bool:
        while self.pending:
            for path in self.pending.pop():
                with suppress(OSError):
                    self._inodes.add(((found := path.stat()).st_dev, found.st_ino))
        return (status.st_dev, status.st_ino) in self._inodes


class Ledger:
    """The checksums of the files whose names dcrm derived from the `named` output."""

    def __init__(self, named: Path) -> None:
        self._path = named.with_name(f".{named.name}.dcrm")

    @cached_property
    def _checksums(self) -> set[bytes]:
        return set(self._path.read_bytes().split()) if self._path.is_file() else set()

    def lists(self, path: Path) -> bool:
        return _checksum(path) in self._checksums

    def add(self, path: Path) -> None:
        checksum = _checksum(path)
        with self._path.open("ab") as file:  # appending is safe beside other workers
            file.write(checksum + b"\n")


def _checksum(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest().encode()


_inputs = ContextVar[_Inputs | None]("inputs", default=None)
_ledgers = ContextVar[dict[Path, Ledger] | None]("ledgers", default=None)


@contextmanager
def guarding_inputs() -> Iterator[None]:
    """Run a command. Inside the block, no file given to `protect` can be replaced."""
    token = _inputs.set(_Inputs())
    try:
        yield
    finally:
        _inputs.reset(token)


def protect(paths: Iterable[Path]) -> None:
    """Mark files as inputs of the running command, if there is one. `paths` is read lazily."""
    if inputs := _inputs.get():
        inputs.pending.append(paths)


@contextmanager
def derived_outputs(paths: Iterable[Path], named: Path) -> Iterator[None]:
    """Write files whose names dcrm derived from the `named` one. All are checked first."""
    paths = list(paths)
    token = _ledgers.set(dict.fromkeys(paths, Ledger(named)) | (_ledgers.get() or {}))
    try:
        for path in paths:
            check_replaceable(path)
        yield
    finally:
        _ledgers.reset(token)


def ledger_of(path: Path) -> Ledger | None:
    """Return the ledger that must record this file, or None if the user named it."""
    return (_ledgers.get() or {}).get(path)


def check_replaceable(path: Path) -> None:
    """Raise if writing to `path` would destroy a file that must be kept."""
    if not path.exists():
        return
    status, inputs, ledger = path.stat(), _inputs.get(), ledger_of(path)
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{path} is a folder or a device. Write the output elsewhere.")
    if inputs and status in inputs:
        raise InputError(
            f"{path} is one of the inputs, or holds values that one links to. Write the output "
            "elsewhere."
        )
    # The superuser has access to every file, so the mode is looked at too.
    if not (os.access(path, os.W_OK) and status.st_mode & 0o222):
        raise InputError(f"{path} is read-only. Write the output elsewhere, or make it writable.")
    if ledger and not ledger.lists(path):
        raise InputError(
            f"{path} would be replaced, but this command did not write it, or it has been changed "
            "since. Move or delete it, or write the output elsewhere."
        )
