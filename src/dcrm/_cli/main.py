"""`dcrm COMMAND`. Each command imports only what it needs, once its arguments are read."""

import gc
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from dcrm._cli.parser import parse
from dcrm._support import collector

# The commands that have a module of their own, with a `run`.
_MODULES = ("effective", "inspect", "score")


def main(arguments: Sequence[str] | None = None) -> None:
    is_program, arguments = (
        arguments is None,
        list(sys.argv[1:] if arguments is None else arguments),
    )
    given: Any
    if arguments[:1] == ["train"]:
        module, name, given = "dcrm.training._train", "main", arguments[1:]
    elif (given := parse(arguments)).command in _MODULES:
        module, name = f"dcrm._cli.{given.command}", "run"
    elif given.command in ("evaluate", "study"):
        module, name = "dcrm._cli.families", given.command
    else:
        module, name = "dcrm._cli.commands", given.command
    with collector.paused():
        from dcrm._support.messages import plain_messages

        run = getattr(import_module(module), name)
    if is_program:  # nor need the collector search the libraries later, or as the program ends
        gc.freeze()
    with plain_messages():
        run(given)
