"""`dcrm COMMAND`. Each command imports only what it needs, once its arguments are read."""

import gc
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from dcrm._cli.parser import parse
from dcrm._support import atomic, collector
from dcrm._support.ownership import guarding_inputs

# The commands that have a module of their own, with a `run`.
_MODULES = ("effective", "inspect", "score")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. With no arguments it is the program itself, and reads `sys.argv`."""
    is_program = arguments is None
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if arguments[:1] == ["train"]:  # a run guards its own folder, and pauses on SIGTERM
        _run("dcrm.training._train", "main", arguments[1:], is_program)
        return
    if is_program:
        signal.signal(signal.SIGTERM, atomic.abandon_and_die)
    with guarding_inputs():
        options = parse(arguments)
        if options.command in _MODULES:
            _run(f"dcrm._cli.{options.command}", "run", options, is_program)
        elif options.command in ("evaluate", "study"):
            _run("dcrm._cli.families", options.command, options, is_program)
        else:
            _run("dcrm._cli.commands", options.command, options, is_program)


def _run(module: str, function: str, given: Any, is_program: bool) -> None:
    with collector.paused():
        from dcrm._support.messages import plain_messages

        run = getattr(import_module(module), function)
    if is_program:  # nor need the collector search the libraries later, or as the program ends
        gc.freeze()
    with plain_messages():
        run(given)
