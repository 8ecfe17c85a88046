"""Files and folders as a stream of problems."""

import math
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from itertools import chain, groupby, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from dcrm._api.setting import Setting
from dcrm._files import account, formats
from dcrm._files.conversions import Labels, convert
from dcrm._files.idle_options import check_options_apply
from dcrm._files.inputs import FileSet, find_sets
from dcrm._files.labels import check_labels
from dcrm._files.layouts import identify
from dcrm._files.options import Reading
from dcrm._files.plan import Plan, make_plan
from dcrm._files.stored import blamed_on
from dcrm._grid.energy.closed_forms import is_hooke
from dcrm._grid.grid import Grid, cropping
from dcrm._grid.intake.arrays import take_in
from dcrm._grid.intake.frame import field_components, frame_keys
from dcrm._grid.intake.posedness import report_notes
from dcrm._grid.problem import BATCH_NODES, Problem, spans
from dcrm._support.errors import InputError, check_version, warn
from dcrm._support.limits import MOST_SAMPLES, check_count
from dcrm._support.ownership import protect
from dcrm._support.placement import Placement
from dcrm.physics import Physics
from dcrm.physics._base import BOUNDS, bounds_among, history_of

# Version 2 adds the keys dim and cells.
FORMAT_VERSION = 2
Batch = dict[str, Any]


def field_names(physics: Physics, *, materials: bool = False) -> list[str]:
    """The first is what a file of one array holds."""
    fields = field_components(physics, 3)
    names = [name for name in fields if name not in bounds_among(physics, fields)]
    names.sort(key=lambda name: materials and name != "coefficient")
    return names + (["expansion"] if materials and is_hooke(physics) else [])


class Dataset:
    """The samples of all inputs, in order, a batch at a time.

    `setting` gives what the files leave out. With `materials`, as for effective properties, a lone
    array is the coefficient, it is by cell, and three axes are a volume.
    """

    def __init__(
        self,
        inputs: Sequence[Path],
        physics: Physics,
        reading: Reading,
        *,
        setting: Setting | None = None,
        materials: bool = False,
        conditions: Sequence[Any] | None = None,
    ) -> None:
        self.physics, self.reading, self._conditions = physics, reading, conditions
        self._setting, self._materials = setting or Setting({}), materials
        self._names = field_names(physics, materials=materials)
        self._sets = find_sets(inputs, [*self._names, *frame_keys(physics)], reading)
        self.files = [file for files in self._sets for file in files.files]
        protect(chain(self.files, chain.from_iterable(map(formats.companions, self.files))))
        self._kept: Plan | None = None
        self._counts: list[int] = []
        #: The bytes that all samples' fields take in float64; known once it is surveyed.
        self.size = 0
        #: The largest grid, and where the first lies; known once it is surveyed.
        self.largest, self.placement = Grid((1, 1)), Placement()
        self._open: tuple[int, ExitStack, Plan, Batch] | None = None
        #: The fields and keys that some file leaves to their defaults; known once it is surveyed.
        self.defaulted: set[str] = set()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_open": None, "_kept": None}

    def __len__(self) -> int:
        return sum(count for _, count in self._survey.values())

    def account(self) -> str:
        """What was understood, once for each group of files that were read alike."""
        blocks = []
        for (grid, *lines), (paths, count) in self._survey.items():
            others = f" and {len(paths) - 1:,} more like it" if len(paths) > 1 else ""
            blocks += [
                f"{paths[0]}{others}: {count:,} sample{'s' if count > 1 else ''} of {grid}",
                *lines,
            ]
        return "\n".join(blocks)

    @cached_property
    def _survey(self) -> dict[tuple[str, ...], tuple[list[Path], int]]:
        """Reads shapes alone, so most faults of any file show before the work starts."""
        groups: dict[tuple[str, ...], tuple[list[Path], int]] = {}
        total = 0
        absent = {} if self._materials else account.defaults(self.physics)
        for files in self._sets:
            with self._planned(files) as plan:
                self.placement = self.placement if self._counts else plan.placement
                self.largest = max(self.largest, plan.grid, key=lambda grid: math.prod(grid.shape))
                self._counts.append(plan.count)
                self.size += 8 * sum(math.prod(shape) for _, shape in plan.fields.values())
                given = account.origins(plan, self.physics, self.reading)
                stated = [*given, "conditions"] if self._conditions else [*given]
                taken = self._setting.left_out(self.physics, stated).keys() - {"size", "periodic"}
                given |= dict.fromkeys(sorted(taken), "the training")
                self.defaulted |= {*self._names, "size", "periodic"} - given.keys()
                if self._conditions:
                    given |= dict.fromkeys(("boundary", "boundary_type"), "--conditions")
                lines = tuple(account.account(plan, given, absent))
                paths, count = groups.get(lines, ([], 0))
                paths.append(files.name)
                groups[lines] = paths, count + plan.count
                total += plan.count
                check_count(total, MOST_SAMPLES, "samples", "Split them among several commands.")
        return groups

    def __iter__(self) -> Iterator[tuple[Path, Problem]]:
        unchecked, notes = self.reading.check_labels, Counter[str]()
        for path, plan, start, batch in self.batches():
            for first, arrays in _by_labels(batch, start):
                with blamed_on(path):
                    arrays = {"placement": plan.placement} | arrays
                    problem, pieces = take_in(self.physics, arrays, first)
                notes += pieces
                if not first and not problem.unknown.any():
                    warn(
                        f"{path}: Every node is fixed, so nothing is solved. Free some with "
                        "--edges."
                    )
                if unchecked and problem.labelled:
                    unchecked = False
                    with blamed_on(path):
                        doubt = check_labels(self.physics, problem, plan.layout.label_fault)
                    if doubt:
                        warn(f"{path}: {doubt}")
                yield path, problem
        report_notes(notes)

    def whole(self, labels: Labels = "mapped") -> Batch:
        """All samples at once, unchecked, as `dcrm.read` gives them."""
        batches = []
        for path, plan, _, arrays in self.batches(labels):
            arrays = {name: values for name, values in arrays.items() if values is not None}
            fields = {k: arrays.pop(k) for k in [*arrays] if isinstance(arrays[k], np.ndarray)}
            arrays |= {} if plan.slices is None else {"slices": plan.slices}
            batches.append(fields)
            if not batches[1:]:
                keys, kind = arrays, (arrays, plan.grid, fields.keys())
            elif (arrays, plan.grid, fields.keys()) != kind:
                raise InputError(
                    f"{path}: Its grid or fields differ from earlier inputs'. Run it on its own."
                )
        if batches[1:]:
            counts = [max(map(len, batch.values())) for batch in batches]
            batches[0] = {
                name: np.concatenate(
                    [
                        np.broadcast_to(b[name], (n, *b[name].shape[1:]))
                        for b, n in zip(batches, counts, strict=True)
                    ]
                )
                for name in batches[0]
            }
        if self.placement != Placement() and "placement" not in self.physics.inputs:
            keys["placement"] = self.placement
        states = history_of(self.physics)  # their points could pass for samples
        return keys | {k: v if k in states else _plain(k, v) for k, v in batches[0].items()}

    def read(self, numbers: Sequence[int]) -> list[Problem]:
        """Like samples, by their places in the whole. The last file is left open."""
        ends, problems = np.cumsum(self._counts), []
        for index, members in groupby(numbers, lambda n: int(ends.searchsorted(n, "right"))):
            if self._open is None or self._open[0] != index:
                self.close()
                stack = ExitStack()
                plan = stack.enter_context(self._planned(self._sets[index]))
                self._open = index, stack, plan, _shared(plan)
            plan, shared = self._open[2:]
            places = [number - int(ends[index]) + plan.count for number in members]
            with blamed_on(self._sets[index].name), warnings.catch_warnings(action="ignore"):
                arrays = self._batch(plan, shared, [slice(k, k + 1) for k in places])
                problems += [take_in(self.physics, a)[0] for _, a in _by_labels(arrays, 0)]
        return problems

    def close(self) -> None:
        if self._open is not None:
            self._open[1].close()
            self._open = None

    def batches(self, labels: Labels = "mapped") -> Iterator[tuple[Path, Plan, int, Batch]]:
        """Each batch as read and converted, but unchecked, with its first sample's number."""
        len(self)
        for files in self._sets:
            with self._planned(files) as plan:
                shared = _shared(plan)
                for span in spans(plan.count, plan.grid, BATCH_NODES):
                    yield files.name, plan, span.start, self._batch(plan, shared, [span], labels)

    def _batch(
        self, plan: Plan, shared: Batch, parts: Sequence[slice], labels: Labels = "mapped"
    ) -> Batch:
        fields = dict(shared)
        for name, (stored, shape) in plan.fields.items():
            if shape[0] > 1:
                read = [stored.read(name, part).reshape(-1, *shape[1:]) for part in parts]
                fields[name] = np.concatenate(read) if read[1:] else read[0]
        arrays = convert(fields, plan, self.reading, labels)
        given = {"conditions": self._conditions} | arrays | plan.frame.as_keys(self.physics)
        return self._setting.completed(self.physics, given)

    @contextmanager
    def _planned(self, files: FileSet) -> Iterator[Plan]:
        if self._kept is not None:
            with blamed_on(files.name):
                yield self._kept
            return
        with ExitStack() as stack:
            with cropping(bool(self.reading.crop)):
                contents = stack.enter_context(files.opened(self.reading))
                stack.enter_context(blamed_on(files.name))
                if "format_version" in contents.arrays:
                    version = contents.arrays["format_version"].read("format_version").ravel()
                    check_version(int(version[0]) if version.size else None, FORMAT_VERSION, "It")
                bounds = [] if self._materials else bounds_among(self.physics, BOUNDS)
                layout = identify(files.paths[0], contents, self._names, bounds, self.reading)
                fallback, volumes = self._setting.values, self._materials
                plan = make_plan(layout, self.physics, self.reading, fallback, volumes=volumes)
                check_options_apply(files.paths, plan, self.reading)
            if len(self._sets) == 1 and all(
                p.suffix.lower() in formats.READ_AT_ONCE for p in files.paths
            ):
                self._kept = plan  # it is slow to read, and holds no file open
            yield plan


def _plain(name: str, values: np.ndarray) -> np.ndarray:
    """From (N, components, *grid), without the axes that say nothing."""
    if values.size == 1 or (name == "boundary_type" and values.shape[1] > 1):
        return values.reshape(()) if values.size == 1 else values
    return values.squeeze(tuple(axis for axis in (0, 1) if values.shape[axis] == 1))


def _shared(plan: Plan) -> Batch:
    return {k: v.read(k).reshape(shape) for k, (v, shape) in plan.fields.items() if shape[0] == 1}


def _by_labels(batch: Batch, first: int) -> Iterator[tuple[int, Batch]]:
    """Runs of samples with labels and without. One whose solution is all NaN has none."""
    labels = batch.get("solution")
    if labels is None or not (absent := np.isnan(labels).reshape(len(labels), -1).all(1)).any():
        yield first, batch
        return
    starts = [0, *(np.flatnonzero(np.diff(absent)) + 1).tolist()]
    for start, stop in pairwise([*starts, len(absent)]):
        part = {
            name: values[start:stop]
            if np.ndim(values) > 3 and len(values) == len(absent) > 1
            else values
            for name, values in batch.items()
            if name != "solution" or not absent[start]
        }
        yield first + start, part
