"""From the paths that a user gives to the sets of files that are read together."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from dcrm._core.errors import InputError
from dcrm._files import formats
from dcrm._files.options import Reading
from dcrm._files.readers import images
from dcrm._files.stored import UNNAMED, Contents, blamed_on, quoted

_OF_ONE_ARRAY = (".npy", *formats.TEXT, *images.SUFFIXES)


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
        return images.slices_in(self.paths[0]) if self.paths[0].is_dir() else self.paths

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
            name = path.stem.lower()
            with blamed_on(path):
                if name in merged.arrays:
                    raise InputError("Another file gives the same field. Keep one of them.")
                if len(part.arrays) != 1:
                    raise InputError(
                        f"It holds {quoted(part.arrays)}. Beside other files, keep one array."
                    )
            ((key, stored),) = part.arrays.items()
            origin = f"file {path.name!r}" + f", {stored.origin}" * (key != UNNAMED)
            merged.arrays[name] = stored.but(origin=origin)
            merged.notes += [f"{note}, in {path.name!r}" for note in part.notes]
            merged.doubts += [f"{path.name}: {doubt}" for doubt in part.doubts]
        return merged


def find_sets(inputs: Sequence[Path], names: Collection[str], reading: Reading) -> list[FileSet]:
    """`names` are those of the fields."""
    sets: dict[Path | int, FileSet] = {}
    for given in inputs:
        paths, skipped = _listed(given, names, reading)
        for path in paths:
            named = path.suffix.lower() in _OF_ONE_ARRAY and path.stem.lower() in names
            own = sets.setdefault(
                path.parent if named and not reading.holds else len(sets), FileSet([])
            )
            own.paths.append(path)
            own.notes += [f"the folder's {quoted(skipped)}"] * bool(skipped and path == paths[0])
    return list(sets.values())


def _listed(path: Path, names: Collection[str], reading: Reading) -> tuple[list[Path], list[str]]:
    """What to read, and the names of what else a folder holds."""
    if not path.exists():
        raise InputError(f"There is no file or folder {path}. Check the path.")
    if not path.is_dir():
        return [path], []
    everything = sorted((f for f in path.iterdir() if f.name[0] != "."), key=images.natural_order)
    files = [
        file
        for file in everything
        if file.suffix.lower() in formats.SUFFIXES
        and file.is_file()
        and not file.name.lower().startswith(("readme", "licen"))
    ]
    # An image is a field only beside other files named after fields, and not if it shows one.
    stems = {f.stem.lower() for f in files if f.suffix.lower() not in images.SUFFIXES}
    fields = set(names) - stems - {"solution"} if stems <= set(names) else set()
    slices = [file for file in images.slices_in(path) if file.stem.lower() not in fields]
    data = [file for file in files if file not in slices]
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
