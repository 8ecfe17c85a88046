"""The memory of a case's samples, from a few that are drawn on a coarse grid or read from file."""

import copy
import math
from collections.abc import Callable, Collection
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from dcrm._files.dataset import Dataset
from dcrm._grid.grid import Grid
from dcrm._grid.intake.footprint import of_solve
from dcrm._grid.problem import SHARES, Problem
from dcrm.cases._base import SPLITS, Case, Source, Split
from dcrm.cases._files import _MOST_BYTES_HELD, Files
from dcrm.physics import Physics
from dcrm.training._memory.estimate import Part, setting
from dcrm.training._memory.trials import peak_with_arrays, trial

# A case of more nodes than this is tried on a coarser grid, of about this many.
_DRAWN_NODES = 2**15
# Drawing samples that take fewer bytes than this in all is not worth a trial of its own.
_FEW_BYTES = 2**24
# Files' samples are held twice while they are joined into one batch, and while that is split.
_COPIES_IN_READING = 2
_NAMES = {"train": "training", "validation": "validation", "test": "test"}


@dataclass(frozen=True)
class SampleSizes:
    """What is known of a case's samples before they are drawn or read."""

    #: A copy of the case's physics. A user's has a compiled law of its own, which remembers its
    #: warnings and the inputs that it has met, so trials must not use the run's.
    physics: Physics
    #: One or two samples, perhaps on a coarser grid than the run's.
    example: Problem
    #: The nodes along each axis of the run's grid.
    shape: tuple[int, ...]
    #: The keys that make that grid coarser.
    grid_keys: list[str]
    counts: dict[Split, int]
    #: The samples that stay in memory, by split.
    held: dict[Split, Part]
    #: What drawing or reading each split takes for a moment, beyond its samples.
    passing: dict[Split, Part]
    is_streamed: bool = False

    @property
    def nodes(self) -> int:
        return math.prod(self.shape)

    @property
    def label_bytes(self) -> float:
        """The bytes of one solution, in float64."""
        return 8.0 * self.physics._count_components(len(self.shape)) * self.nodes

    @property
    def sample_bytes(self) -> float:
        return _bytes_a_node(self.example) * self.nodes

    def loading(self) -> list[list[Part]]:
        """Return a stage for each split: its drawing, while it and the earlier ones are held."""
        held = list(self.held.values())
        return [[*held[: k + 1], self.passing[split]] for k, split in enumerate(self.held)]

    def solving(self, *, exact: bool = True) -> Part:
        """Return the memory of one solve. An `exact` one in 2-D may need a factorisation."""
        uniform, part = self.example.uniform, SHARES in self.example.fields
        solve = of_solve(self.physics, self.shape, exact=exact, steps=1, uniform=uniform, part=part)
        return Part("the reference solver", solve.bytes, self.grid_keys)


def sizes_of(
    case: Source, test_path: str | None, wanted: Collection[Split] = SPLITS
) -> SampleSizes | None:
    """Return the sizes of the wanted splits, or None for a kind of case that cannot be tried.

    With a `test_path`, the file there takes the place of the case's test samples.
    """
    if test_path is not None:
        wanted = [split for split in wanted if split != "test"]
        if not wanted:
            path = Path(test_path)
            if isinstance(case, Files):
                return _of_files(replace(case, path=path), None)
            return _of_files(Files(path=path, physics=case.physics), None)
    if isinstance(case, Files):
        return _of_files(case, wanted)
    return _of_case(case, wanted) if isinstance(case, Case) else None


def _bytes_a_node(example: Problem) -> float:
    """Return the bytes that one more sample adds for each node. Shared fields add none."""
    own = [values[0] for values in example.tensors().values() if len(values) == len(example)]
    return sum(values.nbytes for values in own) / math.prod(example.grid.shape)


def _of_files(case: Files, wanted: Collection[Split] | None) -> SampleSizes:
    """Return the sizes from the files' headers. If `wanted` is None, all are test samples."""
    with closing(Dataset([case.path], case.physics, case.read)) as dataset:
        total = len(dataset)
        example = dataset.read(range(min(2, total)))[0]
    is_streamed = dataset.size > _MOST_BYTES_HELD if case.stream is None else case.stream
    counts: dict[Split, int] = {"test": total} if wanted is None else case._counts(total, wanted)
    counts = {split: min(count, total) for split, count in counts.items()}

    size = 0 if is_streamed else dataset.size
    keys = ["the number of samples held, with case.stream=true"]
    kept = Part(f"the samples of {case.path}", size * min(1, sum(counts.values()) / total), keys)
    passing = Part("reading them", _COPIES_IN_READING * size - kept.bytes, keys)
    return SampleSizes(
        copy.copy(case.physics),
        example,
        dataset.largest.shape,
        ["the resolution of the files"],
        counts,
        {"train": kept},
        {"train": passing},
        is_streamed,
    )


def _of_case(case: Case, wanted: Collection[Split]) -> SampleSizes:
    def draw(small: Case) -> Problem:
        object.__setattr__(small, "train_samples", 2)
        return small._splits(0, ["train"])["train"][0][:]

    small, example, shape = coarse_example(case, draw)
    nodes, example_nodes = math.prod(shape), math.prod(example.grid.shape)
    counts = {split: int(getattr(case, f"{split}_samples")) for split in SPLITS if split in wanted}
    if len(example) != 2:  # nothing varies, or the case has a fixed set of samples
        counts = dict.fromkeys(counts, len(example))
    each, passing = _bytes_a_node(example) * nodes, 0.0
    if len(example) == 2 and each * sum(counts.values()) > _FEW_BYTES:
        with trial():
            passing = nodes / example_nodes * _drawing_bytes(small, example)

    grid_keys = resolution_keys(case)
    held, drawing = {}, {}
    for split, count in counts.items():
        keys = [setting(f"case.{split}_samples", count), *grid_keys]
        name = f"the {_NAMES[split]} samples"
        held[split] = Part(name, each * count, keys)
        drawing[split] = Part(f"drawing {name}", passing * case._drawn_at_once(count), keys)
    return SampleSizes(copy.copy(case.physics), example, shape, grid_keys, counts, held, drawing)


def _drawing_bytes(case: Case, example: Problem) -> float:
    """Return what each sample adds to the peak of drawing, beyond the bytes that are kept.

    That peak is either inside `sample`, or while the arrays that it returned are copied.
    """
    fields: dict[str, Any] = {}

    def draw(count: int) -> None:
        fields.update(case.sample(count, np.random.default_rng(0)))

    two, four = (peak_with_arrays(partial(draw, count)) for count in (2, 4))
    arrays = [values for values in fields.values() if isinstance(values, np.ndarray | Tensor)]
    returned = sum(values.nbytes / 4 for values in arrays if values.shape[:1] == (4,))
    kept = _bytes_a_node(example) * math.prod(example.grid.shape)
    return max(returned, min((four - two) / 2, four / 4) - kept)


def resolution_keys(case: Case) -> list[str]:
    given = case.resolution
    return [setting("case.resolution", given if isinstance(given, int) else list(given))]


def coarse_example(
    case: Case, draw: Callable[[Case], Problem]
) -> tuple[Case, Problem, tuple[int, ...]]:
    """Return a coarse copy of the case, what `draw` gives for it, and the case's own grid shape.

    A case that ignores its `resolution`, or that fails at another one, is drawn as it is.
    """
    factor = (math.prod(case.shape) / _DRAWN_NODES) ** (1 / len(case.shape))
    if factor > 1:
        with suppress(Exception):
            example = draw(small := _coarsened(case, factor))
            drawn = example.grid.shape
            if drawn == small.shape or drawn != draw(_coarsened(case, 2 * factor)).grid.shape:
                axes = zip(drawn, case.shape, small.shape, strict=False)
                return small, example, tuple(n * fine // coarse for n, fine, coarse in axes)
    example = draw(same := _coarsened(case, 1))
    return same, example, example.grid.shape


def _coarsened(case: Case, factor: float) -> Case:
    """Return a copy with its resolution divided by `factor`. Only arrays are shared with it."""
    arrays = {id(v): v for v in vars(case).values() if isinstance(v, np.ndarray | Tensor)}
    small = copy.deepcopy(case, arrays | {id(case.physics): case.physics})

    def divided(count: int) -> int:
        return min(count, max(9, round(count / factor)))

    given = case.resolution
    resolution = divided(given) if isinstance(given, int) else tuple(map(divided, given))
    for name, value in ({"resolution": resolution} | case._one_grid()).items():
        object.__setattr__(small, name, value)
    return small


def corner(problem: Problem, nodes: int) -> Problem:
    """Return the part of a problem at its origin that has about so many nodes."""
    grid, shape = problem.grid, list(problem.grid.shape)
    while math.prod(shape) > nodes:
        longest = shape.index(max(shape))
        shape[longest] = shape[longest] // 2 + 1
    size = tuple(h * (n - 1) for h, n in zip(grid.spacing, shape, strict=True))
    cuts = [slice(new - old or None) for new, old in zip(shape, grid.shape, strict=True)]
    return Problem(
        Grid(tuple(shape), size, grid.periodic),
        {name: values[(..., *cuts)].contiguous() for name, values in problem.fields.items()},
        by_cell=problem.by_cell,
        has_flux=problem.has_flux,
        anchored=problem.anchored,
    )
