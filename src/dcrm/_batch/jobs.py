"""One input's job: how its outcome becomes a row."""

import io
import threading
import traceback
import warnings
from argparse import Namespace
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dcrm._batch.fingerprints import fingerprint
from dcrm._batch.table import FINGERPRINT, Row, as_cell, as_text
from dcrm._support.errors import AccuracyWarning, InputError
from dcrm._support.memory import TooLarge
from dcrm._support.ownership import derived_outputs
from dcrm._support.targets import raised_in_own_code

# A job takes over its process's warnings and output, and all of its threads.
_ALONE = threading.Lock()


@dataclass(frozen=True)
class Job:
    """`work` does the command for `options`, which name one input, and gives the row's values."""

    name: str
    fingerprint: str
    work: Callable[[Namespace], dict[str, Any]]
    options: Namespace
    #: The files that it writes, and the batch's table, after which they are named.
    outputs: tuple[Path, ...] = ()
    table: Path = Path()

    def stamp(self) -> str:
        """Its `fingerprint`, and that of its outputs as they are now."""
        return fingerprint(self.fingerprint, self.outputs)

    def row(self, **values: Any) -> Row:
        cells = {column: as_cell(value) for column, value in values.items()}
        return cells | {"input": as_text(self.name), FINGERPRINT: self.stamp()}

    def run(self, room: Callable[[], float | None] = lambda: None) -> tuple[Row, float]:
        """Its row; and if it would take more memory than the `room` that there is once its turn
        has come, how much, with nothing done."""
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
                with derived_outputs(self.outputs, self.table):
                    values = self.work(Namespace(**vars(self.options), room=room()))
            except (Exception, SystemExit) as error:
                need = error.need if isinstance(error, TooLarge) else 0.0
                values["error"] = _message(error)
        notes = dict.fromkeys(str(item.message) for item in caught)
        return self.row(**values, warnings=" ".join(notes)), need


def _message(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory. Use a part of it, or fewer jobs at once."
    if isinstance(error, InputError | OSError) and not raised_in_own_code(error):
        return str(error)
    return "".join(traceback.format_exception(error))
