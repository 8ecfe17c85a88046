"""The samples behind the loaders: their labels, their resampling, and the device that holds them.

A split is a list of groups. The samples of a group share one grid, and are either a `Problem` in
memory or a `Stream` that reads them from files.
"""

import math
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch.utils.data import Dataset

from dcrm._files.stream import Samples
from dcrm._grid.problem import Problem, spans
from dcrm._solvers.driver import Driver
from dcrm._support.errors import InputError
from dcrm.cases._base import Case, Source
from dcrm.physics import Physics
from dcrm.training._sampler import Selection

#: The name of the evaluation batches on which the loss chooses the weights to keep.
OBJECTIVE = "objective"
EVALUATION_NODES = 2**17
# Samples may take this share of a device's free memory. The rest is for resampling and the step.
_SHARE_OF_MEMORY = 0.25


def first_samples(groups: Iterable[Samples], count: int) -> list[Problem]:
    """Return the first `count` samples of a split, in memory."""
    taken = []
    for group in groups:
        if count > 0:
            taken.append(group[:count])
        count -= len(group)
    return taken


def moved_if_fitting(
    groups: Sequence[Samples], device: torch.device, dtype: torch.dtype
) -> list[Samples] | None:
    """Return the groups with those in memory moved to the device, or None if they do not fit."""
    held = [group for group in groups if isinstance(group, Problem)]
    size = dtype.itemsize * sum(t.numel() for group in held for t in group.tensors().values())
    memory = getattr(torch.get_device_module(device), "mem_get_info", lambda _: (math.inf,))
    if size <= _SHARE_OF_MEMORY * memory(device)[0]:
        with suppress(torch.OutOfMemoryError):
            return [g.to(device, dtype) if isinstance(g, Problem) else g for g in groups]
    return None


class Labeller:
    """Gives samples the reference solver's solutions, and counts the time that this takes."""

    def __init__(self, physics: Physics) -> None:
        self._solver, self._is_warm = Driver(physics), False
        self.seconds = 0.0

    def __call__(self, problem: Problem) -> Problem:
        """Return the problem with labels, which are solved for only if it has none."""
        if problem.labelled:
            return problem
        if not self._is_warm:  # a process's first solve loads or compiles the solver's kernels
            self._solver.labels(problem[:1])
            self._is_warm = True
        start = time.perf_counter()
        labels = self._solver.labels(problem)
        self.seconds += time.perf_counter() - start
        return problem.with_solution(labels)


class TrainingSet(Dataset[Problem]):
    """The training samples. Indexed by a `Selection`, it returns that batch."""

    def __init__(self, case: Source, groups: list[Samples], seed: int) -> None:
        self.groups = groups
        self.labeller = Labeller(case.physics)
        #: How many of the first samples the solver labels. None is all of them.
        self.labelled_count: int | None = 0
        self._case, self._seed = case, seed
        self._placed = groups
        self._placement: tuple[torch.device, torch.dtype] | None = None
        self._resampled: tuple[int, list[Samples]] | None = None

    def label(self, count: int | None) -> None:
        """Label the first `count` samples, unless some came with labels. None labels them all.

        A stream is then solved one batch at a time, as it is read.
        """
        has_labels = any(group.labelled for group in self.groups)
        self.labelled_count = 0 if has_labels and count is not None else count
        groups, start = self._split_after_labelled(self.groups), 0
        for index, group in enumerate(groups):
            in_memory = isinstance(group, Problem)
            if in_memory if self.labelled_count is None else start < self.labelled_count:
                groups[index] = self.labeller(group[:])
            start += len(group)
        self.groups = self._placed = groups

    def place(self, device: torch.device, dtype: torch.dtype) -> None:
        """Keep the samples on a device, if they fit. On a CPU each batch is cast by itself."""
        self._placed, self._placement, self._resampled = self.groups, None, None
        if device.type == "cpu":
            return
        if (moved := moved_if_fitting(self.groups, device, dtype)) is None:
            print(f"The samples do not fit on {device}, so they are sent a batch at a time.")
        else:
            self._placed, self._placement = moved, (device, dtype)

    def __getitem__(self, selection: Selection) -> Problem:
        group = self.groups_of_pass(selection.pass_number)[selection.group]
        batch = group[:1] if len(group) == 1 else group[selection.samples]
        return self.labeller(batch) if self.labelled_count is None else batch

    def groups_of_pass(self, number: int) -> list[Samples]:
        """Return a pass's samples. With `resample`, each pass after the first has new ones."""
        if not (number and isinstance(self._case, Case) and self._case.resample):
            return self._placed
        if self._resampled is None or self._resampled[0] != number:
            self._resampled = None  # free the last pass's samples first
            self._resampled = number, self._draw(self._case, number)
        return self._resampled[1]

    def _draw(self, case: Case, pass_number: int) -> list[Samples]:
        # The solver runs on the host, so samples that it must label stay there.
        on_host = self.labelled_count is None
        old = [group[:] for group in (self.groups if on_host else self._placed)]
        rng = np.random.default_rng([self._seed, pass_number, 2])
        new = self._split_after_labelled(case._redraw(old, rng))
        if list(map(len, new)) != list(map(len, old)):
            raise InputError("To be resampled, a case must return as many samples as asked.")
        if self.labelled_count:  # the few that were solved are kept
            new = [a if a.labelled else b for a, b in zip(old, new, strict=True)]
        if on_host or self._placement is None:
            return new
        return moved_if_fitting(new, *self._placement) or new

    def _split_after_labelled(self, groups: Sequence[Samples]) -> list[Samples]:
        """Return the groups, cut so that none holds both samples to label and others."""
        parts: list[Samples] = []
        left = self.labelled_count or 0
        for group in groups:
            is_cut = 0 < left < len(group)
            parts += [group[:left], group.some(slice(left, None))] if is_cut else [group]
            left -= len(group)
        return parts


class EvaluationBatch(NamedTuple):
    #: `OBJECTIVE`, or the prefix of the errors that are measured on it, such as "val".
    name: str
    problem: Problem


class EvaluationSet(Dataset[EvaluationBatch]):
    """Named sets of samples, cut into batches of a size that suits evaluation.

    `labellers` gives, by a set's name, what labels its samples as they are read.
    """

    def __init__(
        self, sets: Mapping[str, Sequence[Samples]], labellers: dict[str, Labeller] | None = None
    ) -> None:
        self._labellers = labellers or {}
        self._batches = [
            (name, group, span)
            for name, groups in sets.items()
            for group in groups
            for span in spans(len(group), group.grid, EVALUATION_NODES)
        ]

    def __len__(self) -> int:
        return len(self._batches)

    @torch.inference_mode(False)  # a user's energy is differentiated even in testing
    def __getitem__(self, index: int) -> EvaluationBatch:
        name, group, span = self._batches[index]
        problem = group[span]
        if name in self._labellers:
            problem = self._labellers[name](problem)
        return EvaluationBatch(name, problem)
