"""Running jobs on Dask's distributed scheduler, no more at once than fit in memory."""

import logging
import time
from asyncio import CancelledError
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
import psutil
import torch
from distributed import Client, KilledWorker, LocalCluster, get_worker, wait

from dcrm._batch.jobs import Job
from dcrm._batch.table import Row
from dcrm._support import memory
from dcrm._support.errors import InputError

_LOOPBACK = "127.0.0.1"
# What a worker takes before it has a job, with its libraries and kernels.
_IDLE = 0.45e9
_SECONDS_TO_CONNECT = 10
# It waits so long for a cluster's first worker, and so long for one after the last has gone.
_SECONDS_TO_START, _SECONDS_TO_RETURN = 600, 60
# Left alone, a local cluster gives up for good a worker that takes 15 s to start again; and it
# hands a job that killed one worker to three more.
_LOCAL = {
    "distributed.deploy.lost-worker-timeout": "1h",
    "distributed.scheduler.allowed-failures": 0,
}
#: A job, and the memory that it may take.
Offer = tuple[Job, float | None]


def _on_worker(job: Job, room: float | None, threads: int | None) -> tuple[Row, float]:
    """A worker of the user's has its own number of threads, and its own limit on memory."""
    worker = get_worker()
    torch.set_num_threads(threads or worker.state.nthreads)

    def left() -> float | None:
        if not (limit := worker.memory_manager.memory_limit) or memory.override() is not None:
            return room
        return min(0.95 * limit - psutil.Process().memory_info().rss, memory.available())

    return job.run(left)


@contextmanager
def connected(workers: int, address: str | None) -> Iterator[Client]:
    with ExitStack() as stack:
        if address is None:
            stack.enter_context(dask.config.set(_LOCAL))
            local = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=0,  # jobs are admitted by their estimates, and never paused
                host=_LOOPBACK,
                dashboard_address=f"{_LOOPBACK}:0",
                worker_dashboard_address=f"{_LOOPBACK}:0",
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(local)
        try:
            client = Client(address or local, timeout=_SECONDS_TO_CONNECT)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(
                f"No Dask scheduler answers at {address!r} ({error}). Check the address, as in "
                "tcp://HOST:8786, or use --jobs N."
            ) from error
        yield stack.enter_context(client)


def run(jobs: Sequence[Job], workers: int, address: str | None) -> Iterator[Row]:
    """On so many local workers, or on the cluster at that address. Rows come as they finish.

    A local job is first offered an equal share of the memory. One that needs more says so, having
    read only its header, and runs later, beside as many others as then fit.
    """
    if address is not None:
        with connected(0, address) as client:
            yield from (
                row for _, row, _ in _completed(client, [(job, None) for job in jobs], 0, None)
            )
        return
    workers = max(1, min(workers, len(jobs), int(memory.available() / (2 * _IDLE))))
    budget, threads = (
        memory.available() - workers * _IDLE,
        max(1, torch.get_num_threads() // workers),
    )
    large: list[Offer] = []
    with connected(workers, None) as client:
        # A worker runs one job at a time, so these shares add up to the budget.
        for job, row, need in _completed(
            client, [(job, budget / workers) for job in jobs], 0, threads
        ):
            if need:
                large.append((job, min(need, budget)))
            else:
                yield row
        yield from (row for _, row, _ in _completed(client, large, budget, threads))


def _completed(
    client: Client, offers: Sequence[Offer], budget: float, threads: int | None
) -> Iterator[tuple[Job, Row, float]]:
    """Dask counts a worker's death against all jobs that it had. So each of those is run again at
    the end, alone, and is blamed only if its worker dies then."""
    suspects = []
    for offer, outcome in _outcomes(client, offers, budget, threads):
        if outcome is None:
            suspects.append(offer)
        else:
            yield offer[0], *outcome
    for offer in suspects:
        ((_, outcome),) = _outcomes(client, [offer], budget, threads)
        died = offer[0].row(error="Every worker that took it died, perhaps out of memory."), 0.0
        yield offer[0], *(outcome or died)


def _outcomes(
    client: Client, offers: Sequence[Offer], budget: float, threads: int | None
) -> Iterator[tuple[Offer, tuple[Row, float] | None]]:
    """None for a job whose worker died. With a budget, the room of the jobs that are under way adds
    up to no more. Each worker has one job, so few are blamed for a death."""
    waiting, running = deque(offers), dict[Any, Offer]()
    deadline = time.monotonic() + _SECONDS_TO_START

    def fits(room: float | None) -> bool:
        claimed = sum(claim or 0 for _, claim in running.values())
        return not (budget and running) or (room or 0) + claimed <= budget

    while waiting or running:
        if workers := _count_workers(client):
            deadline = time.monotonic() + _SECONDS_TO_RETURN
        elif time.monotonic() > deadline or client.status != "running":
            raise InputError(
                f"The cluster has no workers left, and {len(waiting) + len(running):,} inputs are "
                "not done. Start some, and run the same command again."
            )
        while waiting and len(running) < max(1, workers) and fits(waiting[0][1]):
            offer = waiting.popleft()
            running[client.submit(_on_worker, *offer, threads, pure=False)] = offer
        with suppress(TimeoutError, CancelledError):
            wait(list(running), timeout=1, return_when="FIRST_COMPLETED")
        for future in [future for future in running if future.done()]:
            offer = running.pop(future)
            try:
                outcome = future.result()
            except KilledWorker:
                outcome = None
            except (Exception, CancelledError) as error:  # such as a worker with no dcrm
                outcome = offer[0].row(error=f"The cluster could not run it: {error!r}"), 0.0
            yield offer, outcome


def _count_workers(client: Client) -> int:
    with suppress(OSError, RuntimeError, AttributeError):  # the scheduler itself may have gone
        return len(client.nthreads())
    return 0
