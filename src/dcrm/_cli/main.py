"""`dcrm COMMAND`. Each command imports only what it needs."""

import sys
from collections.abc import Sequence

from dcrm._cli import commands
from dcrm._cli.parser import parse
from dcrm._core.messages import plain_messages


def main(arguments: Sequence[str] | None = None) -> None:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    with plain_messages():
        if arguments[:1] == ["train"]:
            from dcrm.training import _app as app

            app.main(arguments[1:])
        else:
            options = parse(arguments)
            getattr(commands, options.command)(options)
