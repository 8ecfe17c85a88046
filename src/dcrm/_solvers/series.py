"""The outputs of step after step, gathered in arrays that need not fit in memory."""

import math
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.intake.footprint import IN_MEMORY
from dcrm._solvers.verification import Outputs
from dcrm._support.errors import InputError
from dcrm._support.limits import require_disk
from dcrm._support.mapping import mapped


class Series:
    """Each output is (samples, steps, ...). A step that is not `put` is NaN, or else zero.

    A large one is written to a file in the `folder` that has no name, and is mapped from there.
    One that carries a gradient stays in memory, as its graph must.
    """

    def __init__(self, samples: int, steps: int, folder: Path | None = None) -> None:
        self._shape, self._stack = (samples, steps), ExitStack()
        self._folder = folder or Path(tempfile.gettempdir())
        #: By name: a step of one sample, where there is none; and where the others are kept.
        self._blanks: dict[str, np.ndarray] = {}
        self._arrays: dict[str, np.ndarray] = {}
        self._files: dict[str, IO[bytes]] = {}
        self._tied: dict[str, dict[tuple[int, int], Tensor]] = {}

    def put(self, first: int, step: int, outputs: Outputs) -> None:
        """For the samples from the `first` on."""
        if not self._blanks:
            self._allocate(outputs)
        for name, values in outputs.items():
            for sample, row in enumerate(values, first):
                self._write(name, sample, step, row)
        self._filled[first : first + len(outputs["solution"]), step] = True

    def _allocate(self, outputs: Outputs) -> None:
        rows = {name: values[0].detach().numpy() for name, values in outputs.items()}
        size = math.prod(self._shape) * sum(row.nbytes for row in rows.values())
        if large := size > IN_MEMORY:
            advice = "Take fewer, or make room. In Python, TMPDIR names the folder."
            require_disk(size, self._folder, "So many steps", advice)
        self._filled = np.zeros(self._shape, bool)
        for name, row in rows.items():
            blank = np.array(np.nan if row.dtype.kind == "f" else 0, row.dtype)
            self._blanks[name] = np.broadcast_to(blank, row.shape)
            if outputs[name].requires_grad:
                self._tied[name] = {}
            elif large and row.ndim:
                file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
                self._files[name] = self._stack.enter_context(file)
            else:
                self._arrays[name] = np.empty((*self._shape, *row.shape), row.dtype)

    def _write(self, name: str, sample: int, step: int, row: Tensor) -> None:
        if name not in self._tied and row.requires_grad:  # from this step on, it has a gradient
            earlier = torch.from_numpy(np.array(self._stored(name)))
            self._tied[name] = {at: earlier[at] for at in zip(*self._filled.nonzero(), strict=True)}
        if name in self._tied:
            self._tied[name][sample, step] = row
        elif name in self._arrays:
            self._arrays[name][sample, step] = row.numpy()
        else:
            try:
                self._files[name].seek((sample * self._shape[1] + step) * self._blanks[name].nbytes)
                self._files[name].write(np.ascontiguousarray(row.numpy()).data)
                self._files[name].flush()
            except OSError as error:
                raise InputError(
                    f"The steps could not be written to {self._folder}: {error.strerror}. Make "
                    "room there. In Python, TMPDIR names the folder."
                ) from None

    def _stored(self, name: str) -> np.ndarray:
        if name in self._arrays:
            return self._arrays[name]
        blank = self._blanks[name]
        return mapped(self._files[name], blank.dtype, (*self._shape, *blank.shape))

    def finished(self, steps: int) -> Outputs:
        """Of so many steps."""
        for sample, step in zip(*(~self._filled[:, :steps]).nonzero(), strict=True):
            for name, blank in self._blanks.items():
                self._write(name, sample, step, torch.tensor(blank))
        with self._stack:
            return {name: self._whole(name, steps) for name in self._blanks}

    def _whole(self, name: str, steps: int) -> Tensor:
        if name not in self._tied:
            return torch.from_numpy(self._stored(name)[:, :steps])
        rows = [self._tied[name][at] for at in np.ndindex(self._shape[0], steps)]
        return torch.stack(rows).unflatten(0, (-1, steps))
