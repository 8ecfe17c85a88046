"""The surrogate file: weights, and as JSON all that is needed to rebuild the model."""

import dataclasses
import json
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from dcrm import models, physics
from dcrm._api.setting import Setting
from dcrm._api.support import Support
from dcrm._api.weights import misfit, set_weights, stored_weights
from dcrm._compiler.laws import Law
from dcrm._grid.energy.closed_forms import is_conduction
from dcrm._grid.grid import Grid
from dcrm._support.atomic import replacing
from dcrm._support.errors import InputError, check_version
from dcrm._support.ownership import protect
from dcrm._support.targets import imported, raised_in_own_code
from dcrm.models._base import Network
from dcrm.models._cycles import Cycles
from dcrm.models._operator import Operator
from dcrm.physics._elements import PLAIN, with_element

FILE_NAME = "surrogate.safetensors"
# Version 2 adds volumes, further models and physics, the setting, by_cell and optional.
FORMAT_VERSION = 2
# Version 3 is a family's surrogate, and is used for no other.
FAMILY_VERSION = 3
SHIPPED = ("poisson", "poisson3d", "elasticity", "elasticity3d")
SHIPPED_FOLDER = Path(__file__).with_name("shipped")
PREFIX = "builtin:"


def name_of_physics(instance: physics.Physics) -> str:
    """A built-in physics goes by its name, and any other by where it can be imported from."""
    kind, names = type(instance), {cls: name for name, cls in physics._BUILT_IN.items()}
    return names.get(kind, f"{kind.__module__}.{kind.__qualname__}")


def describe_physics(instance: physics.Physics) -> dict[str, Any]:
    """Return the law as JSON. "auto" is stored as the plain element, on which networks train."""
    name, instance = name_of_physics(instance), with_element(instance, PLAIN)
    arguments: dict[str, Any] = (
        dataclasses.asdict(instance) if dataclasses.is_dataclass(instance) else {}
    )
    try:
        if not dataclasses.is_dataclass(instance) and vars(instance):
            raise TypeError
        json.dumps(arguments)
    except TypeError:
        raise InputError(
            f"The parameters of {name} cannot be saved. Make it a dataclass whose fields are "
            "numbers, strings or booleans."
        ) from None
    return {"name": name, "arguments": arguments}


def find_physics(name: str) -> type[physics.Physics]:
    """A built-in physics, or `module.Class`, which is imported."""
    if name in physics._BUILT_IN:
        return physics._BUILT_IN[name]
    if "." not in name:
        raise InputError(
            f"There is no physics {name!r}. Choose from {', '.join(physics._BUILT_IN)}, or name "
            "your own as module.Class."
        )
    found = imported(name, "the physics")
    if not (isinstance(found, type) and issubclass(found, physics.Physics)):
        raise InputError(f"{name} is not a subclass of dcrm.Physics.")
    return found


def as_physics(given: str | physics.Physics) -> physics.Physics:
    """A name stands for that physics with its default parameters."""
    if not isinstance(given, str | physics.Physics):
        raise InputError(
            f"physics must be a name, or an instance of a dcrm.Physics, not {given!r}."
        )
    return given if isinstance(given, physics.Physics) else find_physics(given)()


def name_of(network: Network) -> str:
    names = {cls: name for name, cls in models._BUILT_IN.items()}
    if type(network) not in names:
        raise InputError(
            "model._target_ must be one of the classes in dcrm.models. Wrap a network of your own "
            "with model=custom model.module._target_=module.Class."
        )
    return names[type(network)]


def describe_network(network: Network) -> dict[str, Any]:
    try:
        json.dumps(arguments := network.stored_arguments())
    except TypeError as error:
        raise InputError(
            f"The model's arguments cannot be saved ({error}). Use numbers, strings and lists."
        ) from None
    return {"name": name_of(network), "arguments": arguments}


def describe(operator: Operator, support: Support) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Return what a surrogate's file holds beside the weights: a description, and some tensors."""
    description = {
        "format_version": FORMAT_VERSION,
        "physics": describe_physics(operator.physics),
        "model": describe_network(operator.network),
        "grid": dataclasses.asdict(support.grid),
        "constants": support.constants,
        "by_cell": support.by_cell,
        "optional": support.optional,
    }
    tensors = {f"layout.{k}": v for k, v in support.layout.items()}
    tensors |= {f"setting.{k}": v.clone() for k, v in support.setting.values.items()}
    return description, tensors


def _with_weights(tensors: dict[str, Tensor], state: dict[str, Tensor]) -> dict[str, Tensor]:
    return tensors | {f"network.{k}": v for k, v in stored_weights(state).items()}


def save(path: Path, operator: Operator, support: Support) -> None:
    description, tensors = describe(operator, support)
    write(path, description, _with_weights(tensors, operator.network.state_dict()))


def copy_as_stored(operator: Operator, support: Support) -> Operator:
    """Return the operator that saving this one and loading it again would give."""
    description, tensors = describe(operator, support)
    tensors = _with_weights(tensors, operator.network.state_dict())
    return _rebuild(json.loads(json.dumps(description)), tensors)[0]


def write(path: Path, description: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    packed = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    with replacing(path) as scratch:
        try:
            safetensors.torch.save_file(packed, scratch, {"dcrm": json.dumps(description)})
        except safetensors.SafetensorError as error:
            raise OSError(error) from error


def locate(run: Path) -> Path:
    """The file of a run, or of a surrogate that ships with dcrm."""
    if not str(run).startswith(PREFIX) or run.exists():
        return run / FILE_NAME if run.is_dir() else run
    if (name := str(run).removeprefix(PREFIX)) not in SHIPPED:
        choices = ", ".join(PREFIX + name for name in SHIPPED)
        raise InputError(f"There is no surrogate {run}. Choose from {choices}.")
    return SHIPPED_FOLDER / f"{name}.safetensors"


@contextmanager
def whole(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (
        safetensors.SafetensorError,
        OSError,
        LookupError,
        TypeError,
        ValueError,
        RuntimeError,
        EOFError,
        pickle.UnpicklingError,
    ) as error:
        if raised_in_own_code(error):
            raise
        reason = str(error).partition("\n")[0] or type(error).__name__
        raise InputError(
            f"{path} is truncated, damaged or no dcrm surrogate ({reason}). Copy it again from "
            "its run folder."
        ) from error


def read(run: Path, *, tensors: bool = True) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The description, and the tensors if they are wanted. Nothing is imported."""
    path = locate(run)
    if not path.is_file():
        raise InputError(
            f"There is no surrogate at {path}. Give a finished run's folder, its {FILE_NAME} "
            "or a checkpoint."
        )
    protect([path])
    if path.suffix == ".ckpt":
        return _read_checkpoint(path)
    with whole(path), safetensors.safe_open(path, "pt") as file:
        description = json.loads((file.metadata() or {})["dcrm"])
        check_version(description["format_version"], FAMILY_VERSION, path)
        names = file.keys() if tensors else ()
        return description, {name: file.get_tensor(name).clone() for name in names}


def _read_checkpoint(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Return what `read` would for a surrogate with the weights of this checkpoint."""
    run = path.absolute().parents[1]
    with whole(path):
        checkpoint = torch.load(path, "cpu", weights_only=True)
        if "rounds" in checkpoint:
            raise InputError(f"{path} is a family's checkpoint, and no model. Load {run} instead.")
        weights = section(checkpoint["state_dict"], "operator.network.")
        if "surrogate" in checkpoint:
            text, tensors = checkpoint["surrogate"]
            description = json.loads(text)
            check_version(description["format_version"], FORMAT_VERSION, path)
        elif (run / FILE_NAME).exists():  # a checkpoint of version 1 or 2 describes no model
            description, tensors = read(run)
        else:
            raise InputError(
                f"The checkpoint {path} holds weights, but no description of their model. Resume "
                "its run, if only for one step, with +trainer.max_time=00:00:00:00; then load it."
            )
        return description, _with_weights(tensors, weights)


def is_of_family(run: Path) -> bool:
    with suppress(Exception), safetensors.safe_open(locate(run), "pt") as file:  # `read` says why
        return json.loads(file.metadata()["dcrm"])["format_version"] == FAMILY_VERSION
    return False


def refuse_family(run: Path) -> None:
    if is_of_family(run):
        raise InputError(
            f"{run} is a family's surrogate, which takes parameters and not fields. Use dcrm "
            "evaluate or dcrm study."
        )


def section(tensors: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}


def load(run: Path, *, trust_code: bool) -> tuple[Operator, Support]:
    refuse_family(run)
    (description, tensors), path = read(run), locate(run)
    with whole(path):
        name, model = description["physics"]["name"], description["model"]
        foreign = [name] if name not in physics._BUILT_IN else []
        foreign += [model["arguments"]["module"]["_target_"]] if model["name"] == "custom" else []
        if foreign and not trust_code:
            raise InputError(
                f"{path} needs the Python class {' and '.join(map(repr, foreign))}, and importing "
                "that runs code. If you trust it, pass --trust-code (in Python, trust_code=True)."
            )
        return _rebuild(description, tensors)


def _rebuild(description: dict[str, Any], tensors: dict[str, Tensor]) -> tuple[Operator, Support]:
    equation = find_physics(description["physics"]["name"])(**description["physics"]["arguments"])
    equation = with_element(equation, PLAIN)  # older files name no element
    model, weights = description["model"], section(tensors, "network.")
    if description["format_version"] == 1 and model["name"] == "multigrid":
        model["arguments"]["safeguard"] = False  # its steps were taken as they came
    make = partial(models._BUILT_IN[model["name"]], physics=equation, **model["arguments"])
    with torch.random.fork_rng([]):  # building a network draws its first weights
        network = make()
        _refuse_lost_random_tensors(network, weights, make)
    if weights.get("scale", weights.get("mixing", torch.zeros(()))).dtype == torch.float64:
        network.double()
    if model["name"] == "custom" and (fault := misfit(network, weights)):
        raise InputError(
            f"{model['arguments']['module']['_target_']} has changed since it was trained: "
            f"{fault}. Put its earlier version on PYTHONPATH."
        )
    set_weights(network, weights)
    grid = Grid(**{key: tuple(value) for key, value in description["grid"].items()})
    by_cell, optional = (tuple(description.get(key, ())) for key in ("by_cell", "optional"))
    constants, layout = description["constants"], section(tensors, "layout.")
    setting = Setting(section(tensors, "setting."), by_cell)
    if description["format_version"] == 1:
        setting = Setting.of_release_1(equation, grid, constants, layout)
    support = Support(grid, constants, layout, setting, by_cell, optional)
    return Operator(equation, network).eval(), support


def _refuse_lost_random_tensors(
    network: Network, weights: dict[str, Tensor], make: Callable[[], Network]
) -> None:
    """Older files hold no plain tensor attributes. One that is drawn at random is then lost."""
    if not (absent := [name for name in network.adopted_buffers if name not in weights]):
        return
    other = make()
    if lost := [n for n in absent if not network.get_buffer(n).equal(other.get_buffer(n))]:
        raise InputError(
            f"This file lacks the network's random tensor {lost[0]}, which an older dcrm did not "
            "save. To save it, delete the run's metrics.json and resume the run."
        )


def shipped_network(law: Law) -> Cycles | None:
    """That of the shipped surrogate whose cycle suits this law, if one does."""
    solid = law.is_quadratic and law.kinematics is not None
    if not (solid or is_conduction(law.physics)):
        return None
    return _shipped(f"{'elasticity' if solid else 'poisson'}{'3d' if law.dim == 3 else ''}")


@cache
def _shipped(name: str) -> Any:
    return load(Path(PREFIX + name), trust_code=False)[0].network.requires_grad_(False)
