"""Errors and warnings as a user should see them: one line, and no traceback."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from dcrm._support.errors import InputError
from dcrm._support.targets import raised_in_own_code


def _show(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    tqdm.write(f"Warning: {message}", file=sys.stderr)


@contextmanager
def plain_messages() -> Iterator[None]:
    shown, warnings.showwarning = warnings.showwarning, _show
    try:
        yield
    except (InputError, OSError) as error:
        if raised_in_own_code(error):
            raise
        sys.exit(f"Error: {error}")
    except MemoryError:
        sys.exit("Error: Out of memory. Use a coarser grid or fewer samples.")
    except KeyboardInterrupt as interrupt:
        print(str(interrupt) or "Stopped.", file=sys.stderr)
        sys.exit(130)
    finally:
        warnings.showwarning = shown
