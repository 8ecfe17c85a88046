"""Each step's loss stays on the device until it is logged, so that no step waits for the host."""

import math

import torch
from torch import Tensor

from dcrm._support.errors import InputError

LOSS = "train/loss"
#: A step's loss and the terms that it logged, by their names in the loggers. Each is one number.
Terms = dict[str, Tensor]


class Diverged(InputError):
    def __init__(self, step: int) -> None:
        super().__init__(
            f"The loss turned NaN or infinite at step {step}, so training stopped; checkpoints "
            "from before then are kept. Start again with a lower optimizer.lr."
        )


class StepLog:
    """The terms of the batches since the last reading."""

    def __init__(self) -> None:
        self._unread: dict[tuple[int, int], Terms] = {}
        self._latest: dict[str, float] = {}

    def add(self, step: int, batch: int, terms: Terms) -> None:
        """Note a batch's terms. `step` counts from 1, and may have several batches.

        Only a batch's first evaluation counts. L-BFGS makes further ones, at its trial points.
        """
        self._unread.setdefault((step, batch), terms)

    def read(self) -> dict[str, float]:
        """Return the last step's terms, as means over its batches. This waits for the device.

        Raises `Diverged` if any loss since the last reading was not finite.
        """
        unread, self._unread = self._unread, {}
        entries = [(step, *term) for (step, _), terms in unread.items() for term in terms.items()]
        if not entries:
            return self._latest
        values = torch.stack([value for *_, value in entries]).tolist()
        last: dict[str, list[float]] = {}
        for (step, name, _), value in zip(entries, values, strict=True):
            if name == LOSS and not math.isfinite(value):
                raise Diverged(step)
            if step == entries[-1][0]:
                last.setdefault(name, []).append(value)
        self._latest = {name: sum(each) / len(each) for name, each in last.items()}
        return self._latest
