"""`dcrm.load`."""

import os
from dataclasses import replace
from pathlib import Path

import torch

from dcrm._api import storage
from dcrm._api.predict import Surrogate
from dcrm._api.reduced import FamilySurrogate
from dcrm._api.support import Support
from dcrm._grid.energy.closed_forms import is_conduction, is_hooke
from dcrm._grid.intake.frame import FRAME_KEYS, field_components
from dcrm._support.errors import InputError
from dcrm.models import MultigridUNet
from dcrm.models._operator import Operator
from dcrm.physics import Physics
from dcrm.physics._elements import element_of, with_choice, with_element


def load(
    run: str | os.PathLike[str],
    *,
    trust_code: bool = False,
    device: str | torch.device = "cpu",
    compile: bool = False,
    physics: str | Physics | None = None,
) -> Surrogate:
    """Load a trained surrogate.

    Args:
        run: A run folder, a `.safetensors` file or a checkpoint; or one that ships:
            "builtin:poisson", "builtin:poisson3d", "builtin:elasticity" or "builtin:elasticity3d".
        trust_code: Whether to import a physics, network or family of yours that the file names.
        device: Where the network runs, as torch names it.
        compile: Whether to apply `torch.compile`, for each new shape of input.
        physics: For a multigrid network, another physics with the same kind of operator. One that
            was trained on conduction takes `Heat` with any time step. A solid's element "auto"
            stands for the one that it was trained with, except with the models that ship.

    Returns:
        The surrogate, ready to predict.

    Examples:
        >>> dcrm.load("builtin:poisson", physics=dcrm.physics.Heat(time_step=0.1)).physics.time_step
        0.1
    """
    if storage.is_of_family(Path(run)):
        if physics is not None or str(device).partition(":")[0] != "cpu":
            raise InputError("A family's surrogate keeps its physics, and runs on the CPU.")
        return FamilySurrogate.read(Path(run), trust_code)
    operator, support = storage.load(Path(run), trust_code=trust_code)
    is_shipped = storage.locate(Path(run)).parent == storage.SHIPPED_FOLDER
    if physics is None and is_shipped:
        operator.physics = with_choice(operator.physics)
    elif physics is not None:
        law = with_element(
            storage.as_physics(physics), None if is_shipped else element_of(operator.physics)
        )
        operator, support = _retargeted(operator, support, law)
    try:
        operator.to(device)
    except (RuntimeError, AssertionError, TypeError) as error:  # MPS has no float64
        raise InputError(f"The device {device!r} is not available for it. Use 'cpu'.") from error
    if compile:
        operator.network.accelerate()
    return Surrogate(operator, support, chooses=is_shipped)


def _retargeted(operator: Operator, support: Support, physics: Physics) -> tuple[Operator, Support]:
    trained, network = operator.physics, operator.network
    same_kind = type(physics) is type(trained)
    # Any but the multigrid UNet runs on its physics' closed form.
    alike = same_kind and isinstance(network, MultigridUNet)
    alike |= any(test(physics) and test(trained) for test in (is_conduction, is_hooke))
    if physics != trained and not (alike and network.general):
        raise InputError(
            f"This model was trained on {trained}, and cannot serve {physics}. Train one on that; "
            "for heat, builtin:poisson and builtin:poisson3d take any time step."
        )
    known = {*field_components(physics, support.grid.dim), *FRAME_KEYS, "conditions"}
    values = {name: v for name, v in support.setting.values.items() if name in known}
    setting = replace(support.setting, values=values)
    return Operator(physics, operator.network).eval(), replace(support, setting=setting)
