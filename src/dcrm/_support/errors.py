"""The errors and warnings that are meant for users."""

import difflib
import warnings
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # the command line imports this module before it knows what it needs
    from pydantic import ValidationError


class InputError(ValueError):
    """Something that the user can put right. The message names the cause and the fix.

    Examples:
        >>> try:
        ...     dcrm.solve(source=np.ones((9, 9)), coefficient=-1)
        ... except dcrm.InputError as error:
        ...     print("coefficient" in str(error))
        True
    """


class NoEquilibrium(InputError):
    """The solver found no minimum, which it might under a smaller load."""


class AccuracyWarning(UserWarning):
    """The result is right as it is marked, and something about it is worth knowing.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("error", dcrm.AccuracyWarning)  # each then stops the call
    """


def warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=3)


def suggestion(name: str, known: list[str]) -> str:
    close = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.7)
    return f" Did you mean {close[0]!r}?" if close else ""


def check_version(found: object, known: int, path: object) -> None:
    if not isinstance(found, int) or found < 1:
        raise InputError(f"{path} has no valid format version, so dcrm did not write it.")
    if found > known:
        raise InputError(
            f"{path} has format version {found}, and this dcrm reads up to {known}. Upgrade dcrm."
        )


def describe(error: "ValidationError", group: str) -> str:
    """Pydantic's findings as one line, with each option named as the user would type it."""
    findings: dict[str, str] = {}
    for item in error.errors():
        key = ".".join([group, *map(str, item["loc"][:1])]).strip(".")
        if item["type"] in ("unexpected_keyword_argument", "extra_forbidden"):
            key = ".".join([group, *map(str, item["loc"])]).strip(".")
            text = f"{key} is not an option; remove it or check its spelling"
        elif item["type"] == "value_error":
            text = f"{key}: {item['ctx']['error']}"
        else:
            text = f"{key}: {item['msg'].lower()} (got {item['input']!r})"
        findings.setdefault(key, text)
    return "; ".join(findings.values())


def printable(name: str) -> str:
    """A terminal would act on a user's control characters."""
    return name if name.isprintable() else repr(name)
