"""Files and folders as a stream of problems."""

import dataclasses
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from dcrm._core.errors import InputError, check_version, warn
from dcrm._core.grid import AXES
from dcrm._core.problem import BATCH_NODES, Problem
from dcrm._files import formats, images
from dcrm._files.conversions import convert
from dcrm._files.labels import doubt_about_labels
from dcrm._files.layouts import Layout, identify
from dcrm._files.materials import require_materials
from dcrm._files.options import Reading
from dcrm._files.stored import UNNAMED, Arrays
from dcrm._intake.arrays import take_in, warn_of_pieces
from dcrm._intake.frame import Frame, as_names, field_components, frame_keys
from dcrm.physics import Physics

# Version 2 adds the keys dim and cells.
FORMAT_VERSION = 2


def natural_order(path: Path) -> list[str | int]:
    """Sorts 2 before 10."""
    parts = re.split(r"([0-9]+)", str(path))
    return [int(part) if index % 2 else part.lower() for index, part in enumerate(parts)]


def list_files(path: Path, fields: Sequence[str]) -> list[Path]:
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
    # Beside other data, an image is a picture of it, unless it is named after a field.
    data = [file for file in files if file.suffix.lower() not in images.SUFFIXES]
    files = [file for file in files if not data or file in data or file.stem.lower() in fields]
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
        self._names, self._frame_keys = list(field_components(physics, 2)), frame_keys(physics)
        self.files = [file for path in inputs for file in list_files(path, self._names)]
        sets: dict[Path | int, list[Path]] = {}
        for index, file in enumerate(self.files):
            bare = (
                file.suffix.lower() in (".npy", *formats.TEXT, *images.SUFFIXES)
                and reading.holds is None
            )
            named = bare and file.stem.lower() in (*self._names, *self._frame_keys)
            sets.setdefault(file.parent if named else index, []).append(file)
        self._sets = list(sets.values())

    def __len__(self) -> int:
        """Reads shapes alone, so most faults of any file show before the work starts."""
        total = 0
        for files in self._sets:
            with self._opened(files) as layout:
                total += self._measure(layout)[2]
        return total

    def __iter__(self) -> Iterator[tuple[Path, Problem]]:
        unchecked, left_out = self.reading.check_labels, 0
        for path, first, arrays in self.arrays():
            with formats.blamed_on(path):
                problem, pieces = take_in(self.physics, arrays, first)
            left_out += pieces
            if unchecked and problem.solution is not None:
                unchecked = False
                if doubt := doubt_about_labels(self.physics, problem):
                    warn(f"{path}: {doubt}")
            yield path, problem
        warn_of_pieces(left_out)

    def arrays(self) -> Iterator[tuple[Path, int, dict[str, Any]]]:
        """Each batch as read and converted, but unchecked, with its first sample's number."""
        for files in self._sets:
            with self._opened(files) as layout:
                for first, arrays in self._batches(layout):
                    yield files[0] if len(files) == 1 else files[0].parent, first, arrays

    @contextmanager
    def _opened(self, files: list[Path]) -> Iterator[Layout]:
        with ExitStack() as stack:
            arrays: Arrays = {}
            for file in files:
                with formats.blamed_on(file):
                    found = stack.enter_context(formats.opened(file, self.reading))
                    if len(files) > 1:
                        if file.stem.lower() in arrays:
                            raise InputError("Another file gives the same field. Keep one of them.")
                        found = {file.stem.lower(): found[UNNAMED]}
                    arrays |= found
            with formats.blamed_on(files[0] if len(files) == 1 else files[0].parent):
                if "format_version" in arrays:
                    version = formats.read("format_version", arrays["format_version"]).ravel()
                    check_version(int(version[0]) if version.size else None, FORMAT_VERSION, "It")
                yield identify(files[0], arrays, self._names, self.reading)

    def _default_dim(self, fields: Arrays) -> int:
        return max(stored.dim for stored in fields.values())

    def _frame(self, layout: Layout) -> Frame:
        """From the options, the file's keys and what its format implies, in that order."""
        reading, fields = self.reading, layout.fields
        keys = {key: formats.read_any(fields[key]) for key in self._frame_keys if key in fields}
        keys |= {key: v for key in ("size", "dim") if (v := getattr(reading, key)) is not None}
        letters = reading.periodic if isinstance(reading.periodic, str) else None
        if reading.periodic is not None:
            keys["periodic"] = (
                (None if "z" not in letters else [False] * 3) if letters else reading.periodic
            )
        cells = {*reading.cells, *as_names(keys.get("cells", ()))}
        may = {*self.physics.inputs, *self.physics._optional_fields(2).keys() - {"point_load"}}
        cells |= {name for name in may & fields.keys() if fields[name].by_cell}
        if reading.materials:
            cells |= {"coefficient"}
        if reading.cell_centred or layout.cell_centred:
            cells |= may & fields.keys() - {"source", self.physics.state}
        frame = Frame.of(self.physics, keys | {"cells": cells}, self._default_dim(fields))
        if letters:
            frame = dataclasses.replace(
                frame, periodic=tuple(a in letters for a in AXES[: frame.dim])
            )
        return frame

    def _measure(self, layout: Layout) -> tuple[Frame, dict[str, tuple[int, ...]], int, int]:
        """The frame, the fields' canonical shapes, and the numbers of samples and of nodes."""
        stored = {k: v for k, v in layout.fields.items() if k not in self._frame_keys}
        frame, shapes = self._frame(layout).shapes(
            self.physics, {k: v.shape for k, v in stored.items()}
        )
        centred = self.reading.cell_centred or layout.cell_centred
        as_stored = dataclasses.replace(frame, cells=frozenset(shapes)) if centred else frame
        if self.reading.transpose:
            as_stored = dataclasses.replace(as_stored, periodic=frame.periodic[::-1])
        count, nodes = as_stored.extent(shapes)
        if not frame.size and any(values.by_cell for values in stored.values()):
            cells = as_stored.grid(nodes).cells[:: -1 if self.reading.transpose else 1]
            frame = dataclasses.replace(frame, size=tuple(n / max(cells) for n in cells))
        return frame, shapes, count, math.prod(nodes)

    def _batches(self, layout: Layout) -> Iterator[tuple[int, dict[str, Any]]]:
        reading = self.reading
        if layout.cell_centred:
            reading = dataclasses.replace(reading, cell_centred=True)
        frame, shapes, count, nodes = self._measure(layout)
        shared = {
            name: formats.read(name, layout.fields[name]).reshape(shape)
            for name, shape in shapes.items()
            if shape[0] == 1
        }
        if "coefficient" in shared and layout.fields["coefficient"].by_cell:
            require_materials(shared["coefficient"], reading)
        step = max(1, BATCH_NODES // nodes)
        for start in range(0, count, step):
            part = slice(start, start + step)
            fields = shared | {
                name: formats.read(name, layout.fields[name], part).reshape(-1, *shape[1:])
                for name, shape in shapes.items()
                if shape[0] > 1
            }
            yield start, convert(fields, frame, reading) | frame.as_keys(self.physics)
