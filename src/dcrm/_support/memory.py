"""How much memory this process may still take."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from dcrm._support.errors import InputError

# Asking takes longer than a small solve does.
_NEGLIGIBLE = 2**26
_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


class TooLarge(InputError):
    need: float


def available(reserved: float = 0.0) -> float:
    """In bytes: the least that the machine, the cgroups and `ulimit -v` leave.

    Only the last counts what a job has `reserved` but never touches.
    """
    process = psutil.Process()
    used = process.memory_info()
    left: list[float] = [
        psutil.virtual_memory().available,
        *(limit - used.rss for limit in _cgroup_limits()),
    ]
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        left.append(limit - used.vms - reserved)
    return max(0, min(left))


def _cgroup_limits() -> list[int]:
    """Of its own group and all above it, in versions 1 and 2. Slurm and containers set them."""
    limits = []
    for line in _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else ():
        _, controllers, group = line.split(":", 2)
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for folder in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
            with suppress(OSError, ValueError):  # there is none, or it says "max"
                limits.append(int((_CGROUPS / controllers / folder / name).read_text()))
    return limits


def require(need: float, what: str, room: float | None = None, reserved: float = 0.0) -> None:
    """`what` starts the sentence, as in "A grid of 9 x 9 nodes needs about"."""
    if need < _NEGLIGIBLE:
        return
    room = available(reserved) if room is None else room
    if need > room:
        error = TooLarge(
            f"{what} {need / 1e9:,.1f} GB of memory, which is past the limit of the "
            f"{room / 1e9:,.1f} GB that is available. Use a part of it or a coarser grid, or a "
            "machine with more memory."
        )
        error.need = need
        raise error


@contextmanager
def explained() -> Iterator[None]:
    """For a job that runs out of memory although its estimate fitted."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "allocate memory" not in str(error):
            raise
        raise InputError(
            "This job ran out of memory. Use a part of it, a coarser grid or fewer samples, or a "
            "machine with more memory."
        ) from None
