"""Progress bars, for as long as somebody is watching."""

import sys


def is_watched() -> bool:
    """In a terminal or a notebook. In a log, a bar would leave a line for each of its updates."""
    return sys.stderr.isatty() or "ipykernel" in sys.modules
