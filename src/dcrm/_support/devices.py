"""What differs between a CPU and other devices."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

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
    cudnn: Any = torch.backends.cudnn
    before = cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision
    cudnn.allow_tf32 = False  # the older switch: after the newer one alone, reading it raises
    cudnn.conv.fp32_precision = cudnn.rnn.fp32_precision = "ieee"
    try:
        yield
    finally:
        cudnn.allow_tf32 = "tf32" in before
        cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision = before
