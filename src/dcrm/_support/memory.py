"""How much memory this process may still take."""

import ctypes
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from dcrm._support.errors import InputError

# Asking takes longer than a small solve does.
_NEGLIGIBLE = 2**26
_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# By the version of cgroups: the files of the limit and the usage, and the lines of cached files.
_FILES = {
    1: ("memory.limit_in_bytes", "memory.usage_in_bytes", r"^total_(?:in)?active_file (\d+)"),
    2: ("memory.max", "memory.current", r"^(?:in)?active_file (\d+)"),
}
# Smaller arrays leave holes that cost less than touching their pages afresh would.
_WORTH_TRIMMING = 2**24
# How torch, NumPy, SuperLU, C++ and the loader of shared libraries say that an allocation failed.
_FAILED_ALLOCATION = re.compile(
    "allocate memory|out of memory|MemoryError|array is too big|malloc fails|bad_alloc"
    "|failed to map segment",
    re.IGNORECASE,
)


class TooLarge(InputError):
    need: float


def available(reserved: float = 0.0) -> float:
    """In bytes: the least that the machine, the cgroups and `ulimit -v` leave.

    Only the last counts what a job has `reserved` but never touches.
    """
    if (stated := override()) is not None:
        return stated
    process = psutil.Process()
    used = process.memory_info()
    left: list[float] = [psutil.virtual_memory().available, *_left_in_cgroups(used.rss)]
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        left.append(limit - used.vms - reserved)
    return max(0, min(left))


def override() -> float | None:
    """What the user says is available, for where the system's figures mislead."""
    if not (text := os.environ.get("DCRM_MEMORY", "").strip()):
        return None
    if not (found := re.fullmatch(r"(\d+\.?\d*) *(GB?)?", text, re.IGNORECASE)):
        raise InputError(f"DCRM_MEMORY is {text!r}. Set it to a number of GB, or unset it.")
    return 1e9 * float(found[1])


def _left_in_cgroups(resident: int) -> Iterator[int]:
    """In its own group and all above it, which Slurm and containers set. Other processes in a group
    use it up too, but cached files give way."""
    for line in _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else ():
        _, controllers, group = line.split(":", 2)
        limit, usage, cache = _FILES[1 if controllers else 2]
        for name in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
            folder, used = _CGROUPS / controllers / name, resident
            with suppress(OSError, ValueError):
                used = int((folder / usage).read_text())
                used -= sum(map(int, re.findall(cache, (folder / "memory.stat").read_text(), re.M)))
            with suppress(OSError, ValueError):  # there is none, or it says "max"
                yield int((folder / limit).read_text()) - used


def require(
    need: float,
    what: str,
    room: float | None = None,
    reserved: float = 0.0,
    advice: str = "Use a part of it or a coarser grid.",
) -> None:
    """Raise `TooLarge` if `need` bytes are more than is available.

    `what` starts the message, as in "A grid of 9 x 9 nodes needs about". `advice` is a sentence.
    """
    if need < _NEGLIGIBLE:
        return
    room = available(reserved) if room is None else room
    if need > room:
        error = TooLarge(
            f"{what} {need / 1e9:,.1f} GB of memory, which is past the limit of the "
            f"{room / 1e9:,.1f} GB that is available. {advice} Or use a machine with more memory; "
            "DCRM_MEMORY=GB overrides that limit."
        )
        error.need = need
        raise error


def ran_out(error: BaseException) -> bool:
    """Return whether an error is a failed allocation, in any of our libraries' words."""
    if isinstance(error, InputError):
        return False
    return isinstance(error, MemoryError) or bool(_FAILED_ALLOCATION.search(str(error)))


@contextmanager
def explained() -> Iterator[None]:
    """For a job that runs out of memory although its estimate fitted."""
    try:
        yield
    except Exception as error:
        if not ran_out(error):
            raise
        raise InputError(
            "This job ran out of memory. Use a part of it, a coarser grid or fewer samples, or a "
            "machine with more memory."
        ) from None


def trim(size: int) -> None:
    """Hands freed memory back, before more arrays of that many bytes are made.

    The GNU allocator keeps blocks of up to 32 MB, and the holes between them stay resident.
    """
    if size > _WORTH_TRIMMING and sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
