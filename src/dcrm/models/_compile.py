"""`torch.compile`, falling back to eager execution where it does not work."""

import warnings
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
R = TypeVar("R")


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    from torch._dynamo.exc import TorchDynamoException

    fast: Callable[P, R] | None = torch.compile(function, dynamic=False, recompile_limit=64)  # type: ignore[call-overload]

    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        nonlocal fast
        if fast is not None:
            try:
                return fast(*args, **kwargs)
            except TorchDynamoException as error:
                reason = str(error).strip().splitlines()[0]
                warnings.warn(f"Compiling failed, so this runs eagerly ({reason}).", stacklevel=2)
                fast = None
        return function(*args, **kwargs)

    return call
