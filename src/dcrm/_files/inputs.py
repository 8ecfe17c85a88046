"""From the paths that a user gives to the sets of files that are read together."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from dcrm._files import formats
from dcrm._files.options import Reading
from dcrm._files.readers import dicom, images
from dcrm._files.stored import UNNAMED, Contents, blamed_on, quoted
from dcrm._support.errors import InputError


@dataclass
class FileSet:
    """One file, a folder of slices, or files of one array that are named after their fields."""

    paths: list[Path]
    notes: list[str] = field(default_factory=list)

    @property
    def name(self) -> Path:
        return self.paths[0] if len(self.paths) == 1 else self.paths[0].parent

    @property
    def files(self) -> list[Path]:
        if self.paths[0].is_dir():
            return formats.companions(self.paths[0])
        return self.paths

    @contextmanager
    def opened(self, reading: Reading) -> Iterator[Contents]:
        with ExitStack() as stack:
            parts = []
            for path in self.paths:
                with blamed_on(path):
                    parts.append(stack.enter_context(formats.opened(path, reading)))
            contents = parts[0] if len(parts) == 1 else self._merged(parts)
            contents.notes += self.notes
            yield contents

    def _merged(self, parts: list[Contents]) -> Contents:
        merged = Contents({})
        for path, part in zip(self.paths, parts, strict=True):
            name = formats.stem_of(path)
            with blamed_on(path):
                if name in merged.arrays:
                    raise InputError("Another file gives the same field. Keep one of them.")
                arrays = {k: v for k, v in part.arrays.items() if k not in part.spare}
                if len(arrays := arrays or part.arrays) != 1:
                    raise InputError(
                        f"It holds {quoted(arrays)}. Beside other files, keep one array."
                    )
            ((key, stored),) = arrays.items()
            origin = f"file {path.name!r}" + (f", {stored.origin}" if key != UNNAMED else "")
            merged.arrays[name] = stored.but(origin=origin)
            merged.notes += [f"{note}, in {path.name!r}" for note in part.notes]
            merged.why_sides_unknown += [
                f"{path.name}: {guess}" for guess in part.why_sides_unknown
            ]
        return merged


def find_sets(inputs: Sequence[Path], names: Collection[str], reading: Reading) -> list[FileSet]:
    """`names` are those of the fields."""
    sets: dict[Path | int, FileSet] = {}
    for given in inputs:
        paths, skipped = _listed(given, names, reading)
        for path in paths:
            named = _is_named(path, names)
            if named and paths[1:] and reading.holds not in (None, formats.stem_of(path)):
                raise InputError(
                    f"--holds would read every file of {given} as the {reading.holds}, even "
                    f"{path.name}. To read them together, name each file after its field."
                )
            group = sets.setdefault(
                path.parent if named and not reading.holds else len(sets), FileSet([])
            )
            group.paths.append(path)
            if skipped and path == paths[0]:
                group.notes.append(f"the folder's {quoted(skipped)}")
    return list(sets.values())


def _is_named(path: Path, names: Collection[str]) -> bool:
    return formats.suffix_of(path) in formats.OF_ONE_ARRAY and formats.stem_of(path) in names


def separate_inputs(
    path: Path, names: Collection[str], reading: Reading, results: Collection[Path]
) -> list[Path]:
    """Itself, or if it is a folder of several inputs, its files and folders but for `results`."""
    if not path.is_dir():
        return [path]
    try:
        files, _ = _listed(path, names, reading)
    except InputError:  # it has no file of its own to read
        files = []
    if files and all(file == path or _is_named(file, names) for file in files):
        return [path]
    folders = [entry for entry in path.iterdir() if entry.is_dir() and entry.name[0] != "."]
    inside = [entry for entry in [*files, *folders] if entry.resolve() not in results]
    return sorted(inside, key=images.natural_order) or [path]


def _listed(path: Path, names: Collection[str], reading: Reading) -> tuple[list[Path], list[str]]:
    """What to read, and the names of what else a folder holds."""
    if not path.exists():
        raise InputError(f"There is no file or folder {path}. Check the path.")
    if not path.is_dir():
        return [path], []
    if dicoms := set(dicom.slices_in(path)):
        return [path], sorted(
            f.name for f in path.iterdir() if f not in dicoms and f.name[0] != "."
        )
    everything = sorted((f for f in path.iterdir() if f.name[0] != "."), key=images.natural_order)
    files = [
        file
        for file in everything
        if file.is_file()
        and formats.is_readable(file)
        and not file.name.lower().startswith(("readme", "licen"))
    ]
    stacks = any(map(images.is_stack, images.slices_in(path)[:3]))
    owned: set[Path] = set()
    for file in files:  # each part of an OME volume names all the others
        suffix = formats.suffix_of(file)
        if file not in owned and (
            suffix in formats.DETACHED or (stacks and suffix in images.PICTURES)
        ):
            owned.update(formats.companions(file))
    files = [file for file in files if file not in owned]
    # An image is a field only beside other files named after fields, and not if it shows one.
    stems = {formats.stem_of(f) for f in files if f.suffix.lower() not in images.SUFFIXES}
    fields = set(names) - stems - {"solution"} if stems <= set(names) else set()
    slices = [file for file in images.slices_in(path) if file.stem.lower() not in fields]
    slices = [] if stacks else slices  # each is a volume of its own
    data = sorted({*files} - {*slices}, key=images.natural_order)
    # A scanner leaves a log beside its slices; a person, a picture or two beside the data.
    if len(slices) > max(1, 4 * len(data)) and all(f.suffix.lower() in formats.TEXT for f in data):
        files = slices
    elif data:
        files = data
    if not files:
        raise InputError(f"{path} holds no file that dcrm reads ({', '.join(formats.SUFFIXES)}).")
    chosen = set(files)
    skipped = [file.name for file in everything if file not in chosen]
    stacked = files == slices and len(files) > 1 and reading.dim != 2
    return [path] if stacked else files, skipped
