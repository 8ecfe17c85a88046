"""What differs between a CPU and other devices."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor


def moved(values: Tensor, device: torch.device | str, dtype: torch.dtype | None) -> Tensor:
    """One `to` may cast on either device, and Apple's has no float64: it fails, or gives zeros."""
    if dtype == torch.float64:
        return values.to(device).to(dtype)
    return values.to(dtype=dtype).to(device)


@contextmanager
def true_float32() -> Iterator[None]:
    """Left alone, cuDNN convolves float32 with a mantissa of ten bits."""
    convolutions = torch.backends.cudnn.conv  # type: ignore[attr-defined]
    before, convolutions.fp32_precision = convolutions.fp32_precision, "ieee"
    try:
        yield
    finally:
        convolutions.fp32_precision = before
