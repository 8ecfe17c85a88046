"""Running jobs on Dask's distributed scheduler, no more at once than fit in memory."""

import logging
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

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


def _on_worker(job: Job, room: float | None, threads: int | None) -> tuple[Row, float]:
    """A worker of the user's has its own number of threads, and its own limit on memory."""
    worker = get_worker()
    torch.set_num_threads(threads or worker.state.nthreads)
    if limit := worker.memory_manager.memory_limit:
        room = min(0.95 * limit - psutil.Process().memory_info().rss, memory.available())
    return job.run(room)


@contextmanager
def connected(workers: int, address: str | None) -> Iterator[Client]:
    with ExitStack() as stack:
        if address is None:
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
    large: list[tuple[Job, float | None]] = []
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
    client: Client, offers: Sequence[tuple[Job, float | None]], budget: float, threads: int | None
) -> Iterator[tuple[Job, Row, float]]:
    """With a budget, the room of the jobs that are under way adds up to no more.

    Few are submitted ahead, so the client's memory does not grow with their number. If a worker
    dies, Dask starts its job again elsewhere, and gives up only on one that kills several.
    """
    waiting, running = deque(offers), dict[Any, tuple[Job, float | None]]()

    def fits(room: float | None) -> bool:
        return (
            not budget
            or (room or 0) + sum(claimed or 0 for _, claimed in running.values()) <= budget
        )

    while waiting or running:
        ahead = 2 * max(1, len(client.nthreads()))
        while waiting and len(running) < ahead and (fits(waiting[0][1]) or not running):
            job, room = waiting.popleft()
            running[client.submit(_on_worker, job, room, threads, pure=False)] = job, room
        for future in wait(list(running), return_when="FIRST_COMPLETED").done:
            job, _ = running.pop(future)
            try:
                row, need = future.result()
            except KilledWorker:
                row, need = (
                    job.row(error="Every worker that took it died, perhaps out of memory."),
                    0,
                )
            except Exception as error:  # such as a worker with no dcrm
                row, need = job.row(error=f"The cluster could not run it: {error!r}"), 0
            yield job, row, need
