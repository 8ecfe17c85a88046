"""A network's weights, as a surrogate's file holds them."""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from dcrm.models._base import Network


def stored_weights(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return copies, as tied weights may not share memory, with complex ones as pairs of reals."""
    return {
        name: (torch.view_as_real(values) if values.is_complex() else values).clone()
        for name, values in state.items()
    }


def set_weights(network: Network, weights: dict[str, Tensor]) -> None:
    pairs = {name for name, values in network.state_dict().items() if values.is_complex()}
    network.load_state_dict(
        {k: torch.view_as_complex(v) if k in pairs else v for k, v in weights.items()}
    )


def misfit(network: Network, weights: dict[str, Tensor]) -> str | None:
    """Return why the network cannot take these weights, or None if it can."""
    expected = {k: v for k, v in network.state_dict().items() if k not in network.adopted_buffers}
    for name in sorted(expected.keys() ^ (weights.keys() - network.adopted_buffers)):
        return f"{name} is {'only' if name in weights else 'not'} among the stored weights"
    for name, values in expected.items():
        stored = tuple(weights[name].shape)
        pairs = (2,) if values.is_complex() else ()
        if not is_lazy(values) and stored != (shape := (*values.shape, *pairs)):
            return f"{name} is stored as {stored}, and here it is {shape}"
    return None
