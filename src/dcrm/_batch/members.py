"""A family's solves, on Dask's workers."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import torch
from distributed import Client, KilledWorker, get_worker

from dcrm._api.reduced import members_of
from dcrm._batch.cluster import connected
from dcrm._modes.members import Members, Solved
from dcrm._solvers.request import Request
from dcrm._support.errors import InputError
from dcrm.physics._elements import element_of

# A task holds about so many values of the solution, and this many tasks go to a worker at once.
_VALUES, _AHEAD = 2**19, 2


def _on_worker(
    family: Any, element: str | None, values: np.ndarray, request: Request | None
) -> list[Any]:
    torch.set_num_threads(get_worker().state.nthreads)
    with torch.no_grad():
        members = members_of(family).use(element)
        return [solved[1:] for solved in members.each_solved(values, request)]


class _Remote(Members):
    def __init__(self, local: Members, client: Client) -> None:
        super().__init__(local.family, local.driver)
        self._client, self._local = client, local
        self.shapes, self.physics = local.shapes, local.physics

    def use(self, element: str | None) -> Self:
        self._local.use(element)
        return super().use(element)

    def each_solved(self, values: np.ndarray, request: Request | None = None) -> Iterator[Solved]:
        size = max(1, min(16, _VALUES // self.problem(values[0]).boundary.numel()))
        parts = [values[first : first + size] for first in range(0, len(values), size)]
        ahead, tasks = _AHEAD * max(1, len(self._client.nthreads())), list[Any]()
        element = element_of(self.physics)
        for k, part in enumerate(parts):
            for later in parts[k + len(tasks) : k + ahead]:
                tasks.append(
                    self._client.submit(
                        _on_worker, self.family, element, later, request, pure=False
                    )
                )
            try:
                answers = tasks.pop(0).result()
            except KilledWorker:
                raise InputError("Every worker that took a solve died. Use fewer.") from None
            for row, (u, quantities) in zip(part, answers, strict=True):
                yield self.system(row), u, quantities


@contextmanager
def on_dask(members: Members, workers: int, address: str | None) -> Iterator[Members]:
    with connected(workers, address) as client:
        yield _Remote(members, client)
