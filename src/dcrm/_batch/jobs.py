"""One input's job: what it depends on, and how its outcome becomes a row."""

import io
import threading
import traceback
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable
from contextlib import redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path
from typing import Any

from dcrm._batch.table import FINGERPRINT, FORMAT_VERSION, Row, as_cell, as_text
from dcrm._files import formats
from dcrm._support.errors import AccuracyWarning, InputError
from dcrm._support.memory import TooLarge
from dcrm._support.targets import raised_in_own_code

# A job takes over its process's warnings and output, and all of its threads.
_ALONE = threading.Lock()


def fingerprint(settings: str, paths: Iterable[Path]) -> str:
    """It changes if the settings do, or if any of the files is written to, by their times."""
    digest = sha256(f"{version('dcrm')} {settings}".encode(errors="backslashreplace"))
    for path in paths:
        with suppress(OSError):  # then its job fails, and is done again anyway
            inside = sorted(path.iterdir()) if path.is_dir() else [path, *formats.companions(path)]
            for file in inside:
                status = file.stat()
                digest.update(
                    ascii(
                        (file.name, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
                    ).encode()
                )
    return f"v{FORMAT_VERSION}-{digest.hexdigest()[:16]}"


@dataclass(frozen=True)
class Job:
    """`work` does the command for `options`, which name one input, and gives the row's values."""

    name: str
    fingerprint: str
    work: Callable[[Namespace], dict[str, Any]]
    options: Namespace

    def row(self, **values: Any) -> Row:
        cells = {column: as_cell(value) for column, value in values.items()}
        return cells | {"input": as_text(self.name), FINGERPRINT: self.fingerprint}

    def run(self, room: float | None = None) -> tuple[Row, float]:
        """Its row; and if it would take more memory than `room`, how much, with nothing done."""
        need, values = 0.0, dict[str, Any]()
        with (
            _ALONE,
            warnings.catch_warnings(
                record=True, action="always", category=AccuracyWarning
            ) as caught,
            redirect_stdout(io.StringIO()),
            redirect_stderr(io.StringIO()),
        ):
            try:
                values = self.work(Namespace(**vars(self.options), room=room))
            except Exception as error:
                need = error.need if isinstance(error, TooLarge) else 0.0
                values["error"] = _message(error)
        notes = dict.fromkeys(str(item.message) for item in caught)
        return self.row(**values, warnings=" ".join(notes)), need


def _message(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory. Use a part of it, or fewer jobs at once."
    if isinstance(error, InputError | OSError) and not raised_in_own_code(error):
        return str(error)
    return "".join(traceback.format_exception(error))
