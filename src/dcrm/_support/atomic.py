"""Writing a file so that it is either whole or as it was."""

import os
import re
import secrets
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from hashlib import sha256
from pathlib import Path

import psutil

from dcrm._support.errors import InputError

PARTIAL = ".partial"
# A scratch file's name tells which process on which machine is writing it.
_HOST = sha256(socket.gethostname().encode()).hexdigest()[:6]
_SCRATCH = re.compile(rf"\.{_HOST}-(\d+)-[0-9a-f]+{re.escape(PARTIAL)}.*")


def remove_leftovers(folder: Path) -> None:
    """The scratch files of processes that were killed."""
    with suppress(OSError):
        for found in filter(None, map(_SCRATCH.fullmatch, os.listdir(folder))):  # noqa: PTH208
            if not psutil.pid_exists(int(found[1])):
                (folder / found[0]).unlink(missing_ok=True)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path beside `path`, which takes its place if the block succeeds."""
    scratch = path.with_name(f".{_HOST}-{os.getpid()}-{secrets.token_hex(4)}{PARTIAL}{path.suffix}")
    try:
        if path.is_dir():
            raise IsADirectoryError("it is a folder")
        path.parent.mkdir(parents=True, exist_ok=True)
        remove_leftovers(path.parent)
        scratch.touch()
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(
            f"Could not write {path}: {reason}. Free some space or choose "
            "another place; what was there is unchanged."
        ) from error
    finally:
        if scratch.exists():
            scratch.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
