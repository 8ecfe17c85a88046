"""The checked numbers that the built-in laws take."""

from collections.abc import Callable
from typing import Annotated, Any

from pydantic import Field, WrapValidator
from torch import Tensor


def _keeping_gradients(value: Any, check: Callable[[Any], float]) -> Any:
    """Pydantic would make a float of a tensor, and so drop its gradient."""
    if isinstance(value, Tensor) and value.requires_grad and value.numel() == 1:
        check(value.item())
        return value if value.ndim == 0 else value.reshape(())
    return check(value)


_DIFFERENTIABLE = WrapValidator(_keeping_gradients)
Positive = Annotated[float, Field(gt=0), _DIFFERENTIABLE]
Fraction = Annotated[float, Field(gt=0, lt=1), _DIFFERENTIABLE]
PoissonRatio = Annotated[float, Field(gt=-1, lt=0.5), _DIFFERENTIABLE]
