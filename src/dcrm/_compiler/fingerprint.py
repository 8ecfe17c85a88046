"""What a physics' trace depends on, so that it is traced again when that changes."""

import math
from collections.abc import Hashable
from types import FunctionType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcrm.physics._base import Physics, is_built_in

_LIBRARIES = ("dcrm.", "torch.", "numpy.")


def _state(value: Any, depth: int = 3) -> Hashable:
    """Equal for values that give one trace. What it misses, the check against torch finds."""
    if isinstance(value, torch.nn.Module):
        value = value.state_dict()
    if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) <= 2**16:
        return repr(value.tolist())
    if (
        isinstance(value, FunctionType)
        and depth
        and not str(value.__module__).startswith(_LIBRARIES)
    ):
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        return id(value), *(_state(seen, depth - 1) for seen in (*named, *enclosed))
    if isinstance(value, tuple | list | dict) and len(value) <= 2**8 and depth:
        items = value.values() if isinstance(value, dict) else value
        return tuple(_state(item, depth - 1) for item in items)
    return repr(value) if isinstance(value, float | int | str | np.generic) else id(value)


def seen_by(physics: Physics) -> Hashable:
    """The state of its parameters, of its class's attributes and of what its methods name."""
    seen = [*vars(physics).values()]
    for kind in () if is_built_in(physics) else type(physics).__mro__:
        seen += [member for name, member in vars(kind).items() if not name.startswith("__")]
    return tuple(map(_state, seen))
