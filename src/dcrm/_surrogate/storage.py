"""The surrogate file: weights, and as JSON all that is needed to rebuild the model."""

import dataclasses
import importlib
import json
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from dcrm import models, physics
from dcrm._core.atomic import replacing
from dcrm._core.errors import InputError, check_version
from dcrm._core.grid import Grid
from dcrm._surrogate.setting import Setting
from dcrm._surrogate.support import Support
from dcrm.models._operator import Operator

FILE_NAME = "surrogate.safetensors"
# Version 2 adds volumes, the model blocks, the setting, and the keys by_cell and optional.
FORMAT_VERSION = 2
SHIPPED = ("poisson", "poisson3d", "elasticity")
SHIPPED_FOLDER = Path(__file__).with_name("shipped")
_PREFIX = "builtin:"


def describe_physics(instance: physics.Physics) -> dict[str, Any]:
    """A built-in physics goes by its name, and any other by where it can be imported from."""
    kind = type(instance)
    names = {cls: name for name, cls in physics._BUILT_IN.items()}
    name = names.get(kind, f"{kind.__module__}.{kind.__qualname__}")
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
    module, _, attribute = name.rpartition(".")
    if not module:
        raise InputError(
            f"There is no physics {name!r}. Choose from {', '.join(physics._BUILT_IN)}, or name "
            "your own as module.Class."
        )
    try:
        found = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise InputError(f"Could not import {name}: {error}. Put it on PYTHONPATH.") from error
    if not (isinstance(found, type) and issubclass(found, physics.Physics)):
        raise InputError(f"{name} is not a subclass of dcrm.Physics.")
    return found


def save(path: Path, operator: Operator, support: Support) -> None:
    names = {cls: name for name, cls in models._BUILT_IN.items()}
    description = {
        "format_version": FORMAT_VERSION,
        "physics": describe_physics(operator.physics),
        "model": {"name": names[type(operator.network)], "arguments": operator.network.arguments},
        "grid": dataclasses.asdict(support.grid),
        "constants": support.constants,
        "by_cell": support.by_cell,
        "optional": support.optional,
    }
    tensors = {f"network.{k}": v for k, v in operator.network.state_dict().items()}
    tensors |= {f"layout.{k}": v for k, v in support.layout.items()}
    tensors |= {f"setting.{k}": v.clone() for k, v in support.setting.values.items()}
    packed = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    with replacing(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(packed, {"dcrm": json.dumps(description)}))


def locate(run: Path) -> Path:
    """The file of a run, or of a surrogate that ships with dcrm."""
    if not str(run).startswith(_PREFIX) or run.exists():
        return run / FILE_NAME if run.is_dir() else run
    if (name := str(run).removeprefix(_PREFIX)) not in SHIPPED:
        choices = ", ".join(_PREFIX + name for name in SHIPPED)
        raise InputError(f"There is no surrogate {run}. Choose from {choices}.")
    return SHIPPED_FOLDER / f"{name}.safetensors"


def load(run: Path, *, trust_code: bool) -> tuple[Operator, Support]:
    path = locate(run)
    if not path.is_file():
        raise InputError(
            f"There is no surrogate at {path}. Give a finished run's folder, or its {FILE_NAME}."
        )
    try:
        with safetensors.safe_open(path, "pt") as file:
            description = json.loads((file.metadata() or {})["dcrm"])
            check_version(description["format_version"], FORMAT_VERSION, path)
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        name = description["physics"]["name"]
        if name not in physics._BUILT_IN and not trust_code:
            raise InputError(
                f"{path} needs the Python class {name!r}, and importing that runs code. If you "
                "trust it, pass --trust-code (in Python, trust_code=True)."
            )
        return _rebuild(description, tensors)
    except InputError:
        raise
    except (
        safetensors.SafetensorError,
        OSError,
        LookupError,
        TypeError,
        ValueError,
        RuntimeError,
    ) as error:
        reason = str(error).splitlines()[0]
        raise InputError(
            f"{path} is truncated, damaged or no dcrm surrogate ({reason}). Copy it again from "
            "its run folder."
        ) from error


def _rebuild(description: dict[str, Any], tensors: dict[str, Tensor]) -> tuple[Operator, Support]:
    def section(prefix: str) -> dict[str, Tensor]:
        return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}

    equation = find_physics(description["physics"]["name"])(**description["physics"]["arguments"])
    model, weights = description["model"], section("network.")
    network = models._BUILT_IN[model["name"]](physics=equation, **model["arguments"])
    network.to(weights[next(iter(dict(network.named_parameters())))].dtype)
    network.load_state_dict(weights)
    grid = Grid(**{key: tuple(value) for key, value in description["grid"].items()})
    by_cell, optional = (tuple(description.get(key, ())) for key in ("by_cell", "optional"))
    constants, layout = description["constants"], section("layout.")
    setting = Setting(section("setting."), by_cell)
    if description["format_version"] == 1:
        setting = Setting.of_release_1(equation, grid, constants, layout)
    support = Support(grid, constants, layout, setting, by_cell, optional)
    return Operator(equation, network).eval(), support
