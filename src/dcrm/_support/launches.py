"""The sizes below which launching operations takes longer than their arithmetic does.

Below them, it pays to do more arithmetic, on larger temporaries, in fewer operations.
"""

import torch

# The number of multiplications that take about as long as launching a few operations does. On a GPU
# it also limits each temporary to 64 MB in float32.
_CPU_PRODUCTS, _GPU_PRODUCTS = 2**17, 2**24
# The most entries that the dense matrices of a forward pass's W-cycles may have in all. Building
# them runs a cycle on fields of that many values, and a GPU takes about as long to launch a kernel
# of that size as to run it.
_DENSE_ENTRIES = 2**19


def is_launch_bound(products: int, device: torch.device) -> bool:
    """Return whether work of this many multiplications is best done in the fewest operations.

    It never is while code is compiled or exported, as a compiler fuses small operations itself.
    """
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    return products <= (_CPU_PRODUCTS if device.type == "cpu" else _GPU_PRODUCTS)


def is_cheaper_dense(entries: int, device: torch.device) -> bool:
    """Return whether W-cycles are best replaced by dense matrices of this many entries in all.

    They never are on a CPU, where the extra arithmetic costs more than it saves, or in an export.
    """
    return device.type != "cpu" and not torch.jit.is_tracing() and entries <= _DENSE_ENTRIES
