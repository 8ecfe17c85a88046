"""Writing a file so that it is either whole or as it was."""

import os
import re
import secrets
import shutil
import signal
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from hashlib import sha256
from pathlib import Path

import psutil

from dcrm._support import ownership
from dcrm._support.errors import InputError

_PARTIAL = ".partial"
# A scratch file's name tells which process on which machine is writing it.
_HOST = sha256(socket.gethostname().encode()).hexdigest()[:6]
_SCRATCH = re.compile(rf"\.([0-9a-f]{{6}})-(\d+)-[0-9a-f]+{re.escape(_PARTIAL)}.*")
_being_written: set[Path] = set()


def abandon_and_die(number: int, frame: object) -> None:
    """Handle a signal: delete this process's scratch files, and then let the signal end it.

    An exception would not do, since Python drops one that is raised inside a finaliser.
    """
    for scratch in [*_being_written]:
        scratch.unlink(missing_ok=True)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


def is_scratch(path: Path) -> bool:
    return bool(_SCRATCH.fullmatch(path.name))


def remove_leftovers(folder: Path) -> None:
    """Delete the scratch files of this machine's processes that were killed."""
    with suppress(OSError):
        for found in filter(None, map(_SCRATCH.fullmatch, os.listdir(folder))):  # noqa: PTH208
            if found[1] == _HOST and not psutil.pid_exists(int(found[2])):
                (folder / found[0]).unlink(missing_ok=True)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch file, which takes the place of `path` if the block succeeds.

    Every file that dcrm writes goes through here, so that `ownership` can forbid it. A replaced
    file keeps its permissions, and a symbolic link keeps pointing to it.
    """
    ledger, target = ownership.ledger_of(path), Path(os.path.realpath(path))
    name = f".{_HOST}-{os.getpid()}-{secrets.token_hex(4)}{_PARTIAL}{path.suffix}"
    scratch = target.with_name(name)
    _being_written.add(scratch)
    try:
        ownership.check_replaceable(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        if ledger is None:  # derived files may be thousands, so their folder is swept only once
            remove_leftovers(target.parent)
        mode = _create_like(scratch, target)
        yield scratch
        scratch.chmod(mode)  # some libraries create the file anew
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if ledger is not None:
            ledger.add(scratch)
        scratch.replace(target)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(
            f"Could not write {path}: {reason}. Choose another place, or free some space if "
            "the disk is full; what was there is unchanged."
        ) from error
    finally:
        with suppress(OSError):
            scratch.unlink()
        _being_written.discard(scratch)


def _create_like(scratch: Path, target: Path) -> int:
    """Create an empty file with the group and mode of any `target`, and return its mode."""
    scratch.touch()
    if target.exists():
        shutil.copymode(target, scratch)
        with suppress(OSError, AttributeError):  # it takes membership of the group, and POSIX
            os.chown(scratch, -1, target.stat().st_gid)
    return scratch.stat().st_mode


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
