"""Files and folders as a stream of problems."""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from dcrm._core.errors import InputError, warn
from dcrm._core.problem import BATCH_NODES, Problem
from dcrm._files import formats
from dcrm._files.conversions import convert
from dcrm._files.labels import doubt_about_labels
from dcrm._files.layouts import Layout, identify
from dcrm._files.options import Reading
from dcrm._intake.arrays import (
    GRID_KEYS,
    build_problem,
    canonical_shape,
    common_extent,
    field_components,
    make_grid,
)
from dcrm._surrogate.storage import check_version
from dcrm.physics import Physics

FORMAT_VERSION = 1


def natural_order(path: Path) -> list[str | int]:
    """Sorts 2 before 10."""
    parts = re.split(r"([0-9]+)", str(path))
    return [int(part) if index % 2 else part.lower() for index, part in enumerate(parts)]


def list_files(path: Path) -> list[Path]:
    if not path.exists():
        raise InputError(f"There is no file or folder {path}. Check the path.")
    if not path.is_dir():
        return [path]
    files = [
        file
        for file in path.iterdir()
        if file.suffix.lower() in formats.SUFFIXES
        and file.is_file()
        and not file.name.lower().startswith((".", "readme", "licen"))
    ]
    if not files:
        raise InputError(f"{path} holds no file that dcrm reads ({', '.join(formats.SUFFIXES)}).")
    return sorted(files, key=natural_order)


class Dataset:
    """The samples of all inputs, in order, a batch at a time.

    Files of one array that are named after fields (source.npy, boundary.csv) and lie in one folder
    make up one set of problems. Any other file is a set of its own.
    """

    def __init__(self, inputs: Sequence[Path], physics: Physics, reading: Reading) -> None:
        self.physics, self.reading = physics, reading
        self._components = field_components(physics)
        self.files = [file for path in inputs for file in list_files(path)]
        sets: dict[Path | int, list[Path]] = {}
        for index, file in enumerate(self.files):
            bare = file.suffix.lower() in (".npy", *formats.TEXT) and reading.holds is None
            named = bare and file.stem.lower() in (*self._components, *GRID_KEYS)
            sets.setdefault(file.parent if named else index, []).append(file)
        self._sets = list(sets.values())

    def __len__(self) -> int:
        """Reads shapes alone, so most faults of any file show before the work starts."""
        total = 0
        for files in self._sets:
            with self._opened(files) as layout:
                total += common_extent(self._shapes(layout))[0]
        return total

    def __iter__(self) -> Iterator[tuple[Path, Problem]]:
        unchecked = self.reading.check_labels
        for files in self._sets:
            with self._opened(files) as layout:
                for problem in self._batches(layout):
                    if unchecked and problem.solution is not None:
                        unchecked = False
                        if doubt := doubt_about_labels(self.physics, problem):
                            warn(f"{files[0]}: {doubt}")
                    yield files[0], problem

    @contextmanager
    def _opened(self, files: list[Path]) -> Iterator[Layout]:
        with ExitStack() as stack:
            arrays: formats.Arrays = {}
            for file in files:
                with formats.blamed_on(file):
                    found = stack.enter_context(formats.opened(file, self.reading))
                    if len(files) > 1:
                        if file.stem.lower() in arrays:
                            raise InputError("Another file gives the same field. Keep one of them.")
                        found = {file.stem.lower(): found[formats.UNNAMED]}
                    arrays |= found
            with formats.blamed_on(files[0] if len(files) == 1 else files[0].parent):
                if "format_version" in arrays:
                    version = formats.read("format_version", arrays["format_version"]).ravel()
                    check_version(int(version[0]) if version.size else None, FORMAT_VERSION, "It")
                yield identify(files[0], arrays, list(self._components), self.reading)

    def _shapes(self, layout: Layout) -> dict[str, tuple[int, ...]]:
        return {
            name: canonical_shape(name, stored.shape, self._components[name])
            for name, stored in layout.fields.items()
            if name not in GRID_KEYS
        }

    def _batches(self, layout: Layout) -> Iterator[Problem]:
        reading, shapes = self.reading, self._shapes(layout)
        if layout.cell_centred:
            reading = dataclasses.replace(reading, cell_centred=True)
        count, nodes = common_extent(shapes)
        extent = {k: formats.read(k, layout.fields[k]) for k in GRID_KEYS if k in layout.fields}
        extent |= {k: np.array(v) for k in GRID_KEYS if (v := getattr(reading, k)) is not None}
        periodic = make_grid(nodes, extent).periodic
        shared = {
            name: formats.read(name, layout.fields[name]).reshape(shape)
            for name, shape in shapes.items()
            if shape[0] == 1
        }
        step = max(1, BATCH_NODES // (nodes[0] * nodes[1]))
        for start in range(0, count, step):
            part = slice(start, start + step)
            fields = shared | {
                name: formats.read(name, layout.fields[name], part).reshape(-1, *shape[1:])
                for name, shape in shapes.items()
                if shape[0] > 1
            }
            yield build_problem(self.physics, convert(fields, periodic, reading) | extent, start)
