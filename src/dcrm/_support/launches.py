"""The choice between few operations on large temporaries and many operations on small ones."""

import torch

# The number of multiplications that take about as long as starting a few operations does. On a GPU
# it also limits each temporary to 64 MB in float32.
_CPU_PRODUCTS, _GPU_PRODUCTS = 2**17, 2**24


def is_launch_bound(products: int, device: torch.device) -> bool:
    """Return whether work of this many multiplications is best done in the fewest operations.

    It never is while code is compiled or exported, as a compiler fuses small operations itself.
    """
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    return products <= (_CPU_PRODUCTS if device.type == "cpu" else _GPU_PRODUCTS)
