"""Building the objects that a config or a surrogate names by `_target_`."""

import inspect
import traceback
from collections.abc import Callable, Iterator, Mapping
from importlib import import_module
from typing import Any, TypeVar

from pydantic import ValidationError

from dcrm._support.errors import InputError, describe, suggestion

T = TypeVar("T")
LIBRARIES = ("dcrm", "lightning", "torch")
# The other packages that have been named as targets in this process.
_own_packages: set[str] = set()
#: Marks the node of an object that was handed over, and that the node cannot build again.
GIVEN = "given_as_object"
_HYDRAS = ("_target_", "_partial_", "_recursive_")


def imported(name: str, what: str) -> Any:
    """`module.attribute`. A fault inside the module is raised as it is."""
    module, _, attribute = name.rpartition(".")
    if (package := name.partition(".")[0]) not in LIBRARIES:
        _own_packages.add(package)
    try:
        if not module or module.startswith("."):
            raise ModuleNotFoundError("it must be module.Name", name=module)
        found = getattr(import_module(module), attribute, None)
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):
            raise
        found, reason = None, str(error)
    else:
        reason = f"{module} has no {attribute}"
    if not callable(found):
        raise InputError(
            f"Could not import {what} {name!r} ({reason}). Check its spelling, and put your module "
            "on PYTHONPATH."
        )
    return found


def raised_in_own_code(error: BaseException) -> bool:
    """Whether it came out of a user's code, where a traceback is worth more than a message."""
    modules = []
    for frame, _ in traceback.walk_tb(error.__traceback__):
        modules.append(str(frame.f_globals.get("__name__")).partition(".")[0])
    return not isinstance(error, InputError) and bool(_own_packages.intersection(modules))


def check_keys(function: Callable[..., Any], options: Mapping[str, Any], group: str) -> None:
    parameters = inspect.signature(function).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        for key in options.keys() - parameters.keys():
            raise InputError(f"{group}.{key} is not an option.{suggestion(key, list(parameters))}")


def target_of(node: Any, group: str) -> Any:
    if not names_code(node):
        raise InputError(f"{group} needs a _target_, the class to build, as module.Name.")
    return imported(str(node["_target_"]), f"{group}._target_,")


def build(node: Any, group: str, kind: type[T], /, *given: Any, **extra: Any) -> T:
    """Call a node's `_target_` with its other keys, and name any fault by its config key."""
    target = target_of(node, group)
    options = {
        key: build(value, f"{group}.{key}", object)
        if names_code(value) and node.get("_recursive_", True)
        else value
        for key, value in node.items()
        if key not in _HYDRAS
    }
    check_keys(target, options, group)
    options |= extra
    try:
        if str(node["_target_"]).partition(".")[0] not in LIBRARIES:
            inspect.signature(target).bind(*given, **options)
    except TypeError as error:
        supplied = f" dcrm passes it {' and '.join(extra)}." if extra else ""
        raise InputError(f"{group}: {node['_target_']} {error}.{supplied}") from error
    try:
        built = target(*given, **options)
    except ValidationError as error:
        raise InputError(describe(error, group)) from error
    except Exception as error:
        # Lightning has a kind of its own for a wrong argument.
        wrong = isinstance(error, TypeError | ValueError) or "Misconfig" in type(error).__name__
        if not wrong or raised_in_own_code(error):
            raise
        raise InputError(f"{group}: {error}".replace(f"{group}: {group}", group, 1)) from error
    if not isinstance(built, kind):
        raise InputError(
            f"{group}._target_ must make a {kind.__name__}; {node['_target_']} does not."
        )
    return built


def names_code(value: Any) -> bool:
    return isinstance(value, Mapping) and "_target_" in value


def exported(*modules: str) -> set[str]:
    """The targets that name these modules' public members."""
    return {f"{module}.{name}" for module in modules for name in import_module(module).__all__}


def foreign_targets(node: Mapping[str, Any], known: set[str]) -> Iterator[str]:
    """The `_target_`s in it that are not `known`, and so may run anybody's code."""
    for key, value in node.items():
        if isinstance(value, Mapping):
            yield from foreign_targets(value, known)
        elif key == "_target_" and str(value) not in known:
            yield str(value)
