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
_HYDRAS = ("_target_", "_partial_", "_recursive_", "_convert_", "_args_")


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


def is_ours(part: object) -> bool:
    """Return whether an object's class is one of dcrm's own, and not a user's subclass of one."""
    return type(part).__module__.startswith("dcrm.")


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
    """Return `hydra.utils.instantiate` of a config node, and name any fault by its config key.

    `given` and `extra` are further arguments for the node's `_target_`.
    """
    from hydra.errors import InstantiationException  # not at the top: predicting needs no Hydra
    from hydra.utils import instantiate

    _check_arguments(node, group, given, extra)
    # Only nested objects go through OmegaConf, which would read "${" in a path as an interpolation.
    is_recursive = node.get("_recursive_", True)
    nested = {k: v for k, v in node.items() if k in _HYDRAS or (is_recursive and any(_nodes(v)))}
    plain = {key: value for key, value in node.items() if key not in nested}
    try:
        built = instantiate(nested, _partial_=True, _convert_="all")(*given, **plain | extra)
    except InstantiationException as error:
        inner_key = str(error).partition("full_key: ")[2].strip()
        raise _explained(error.__cause__ or error, f"{group}.{inner_key}".rstrip(".")) from None
    except Exception as error:
        raise _explained(error, group) from None
    if not isinstance(built, kind):
        raise InputError(
            f"{group}._target_ must make a {kind.__name__}; {node['_target_']} does not."
        )
    return built


def _check_arguments(node: Any, group: str, given: tuple[Any, ...], extra: dict[str, Any]) -> None:
    """Refuse keys that a node's target does not take, and the lack of any that it needs."""
    target = target_of(node, group)
    options = {key: value for key, value in node.items() if key not in _HYDRAS}
    check_keys(target, options, group)
    for key, value in options.items() if node.get("_recursive_", True) else ():
        if names_code(value):
            _check_arguments(value, f"{group}.{key}", (), {})
        if any(_nodes(value)) and "${" in str(value):
            raise InputError(f"{group}.{key} holds the text '${{', which Hydra would evaluate.")
    if str(node["_target_"]).partition(".")[0] in LIBRARIES or node.get("_partial_"):
        return
    try:
        inspect.signature(target).bind(*given, *node.get("_args_", ()), **options | extra)
    except TypeError as error:
        supplied = f" dcrm passes it {' and '.join(extra)}." if extra else ""
        raise InputError(f"{group}: {node['_target_']} {error}.{supplied}") from error


def _explained(error: BaseException, group: str) -> BaseException:
    """Return an InputError for a wrong argument, and any other error as it is."""
    if isinstance(error, ValidationError):
        return InputError(describe(error, group))
    # Lightning and Hydra have kinds of their own for a wrong argument.
    theirs = type(error).__name__ in ("MisconfigurationException", "InstantiationException")
    if raised_in_own_code(error) or not (theirs or isinstance(error, TypeError | ValueError)):
        return error
    return InputError(f"{group}: {error}".replace(f"{group}: {group}", group, 1))


def _nodes(value: Any) -> Iterator[Mapping[str, Any]]:
    """Yield each node that has a `_target_`, at any depth of a config's dicts and lists."""
    if names_code(value):
        yield value
    if isinstance(value, Mapping | list | tuple):
        for inner in value.values() if isinstance(value, Mapping) else value:
            yield from _nodes(inner)


def names_code(value: Any) -> bool:
    return isinstance(value, Mapping) and "_target_" in value


def exported(*modules: str) -> set[str]:
    """The targets that name these modules' public members."""
    return {f"{module}.{name}" for module in modules for name in import_module(module).__all__}


def foreign_targets(config: Mapping[str, Any], known: set[str]) -> list[str]:
    """Return the `_target_`s in a config that are not `known`, and so may run anybody's code."""
    return [name for node in _nodes(config) if (name := str(node["_target_"])) not in known]
