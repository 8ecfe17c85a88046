"""What differs between a CPU and other devices."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor


def moved(values: Tensor, device: torch.device | str, dtype: torch.dtype | None) -> Tensor:
    """One `to` may cast on either device, and Apple's has no float64: it fails, or gives zeros."""
    if dtype == torch.float64:
        return values.to(device).to(dtype)
    return values.to(dtype=dtype).to(device)


@contextmanager
def true_float32(*, allow_tf32: bool = False) -> Iterator[None]:
    """Stop CUDA from rounding float32 to TF32, which has a mantissa of ten bits.

    `allow_tf32` permits that in convolutions. It is never permitted in matrix products, as the
    discrete energies use those.
    """
    cudnn: Any = torch.backends.cudnn
    before = cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision
    cudnn.allow_tf32 = allow_tf32  # the older switch, which must agree with the newer
    cudnn.conv.fp32_precision = cudnn.rnn.fp32_precision = "tf32" if allow_tf32 else "ieee"
    rounds_products = torch.backends.cuda.matmul.fp32_precision == "tf32"
    try:
        with _exact_products() if rounds_products else nullcontext():
            yield
    finally:
        cudnn.allow_tf32 = "tf32" in before
        cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision = before


@contextmanager
def _exact_products() -> Iterator[None]:
    """Turn TF32 off in matrix products, by the switch that turned it on. PyTorch forbids a mix."""
    try:
        before = torch.get_float32_matmul_precision()
        switch, exact = torch.set_float32_matmul_precision, "highest"
    except RuntimeError:  # only the newer switch was set
        before, exact = "tf32", "ieee"
        switch = partial(setattr, torch.backends.cuda.matmul, "fp32_precision")
    switch(exact)
    try:
        yield
    finally:
        switch(before)
