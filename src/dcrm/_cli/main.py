"""`dcrm COMMAND`. Each command imports only what it needs, once its arguments are read."""

import sys
from collections.abc import Sequence

from dcrm._cli.parser import parse


def main(arguments: Sequence[str] | None = None) -> None:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    options = None if arguments[:1] == ["train"] else parse(arguments)
    from dcrm._support.messages import plain_messages

    with plain_messages():
        if options is None:
            from dcrm.training import _app as app

            app.main(arguments[1:])
        else:
            from dcrm._cli import commands

            getattr(commands, options.command)(options)
