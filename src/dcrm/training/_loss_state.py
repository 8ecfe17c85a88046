"""The tensors that a user's loss holds. A `Method` need not be an `nn.Module`."""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from dcrm.methods import Method


class LossParameters(nn.Module):
    """Registers the parameters and modules among a method's attributes, so that they are trained.

    A method that is a module itself has registered its own, and this one is then empty.
    """

    def __init__(self, method: Method) -> None:
        super().__init__()
        for name, value in _attributes(method).items():
            for index, leaf in enumerate(tree_leaves(value)):
                if isinstance(leaf, nn.Module | nn.Parameter):
                    setattr(self, f"{name}_{index}", leaf)
                elif isinstance(leaf, Tensor) and leaf.requires_grad:
                    setattr(self, f"{name}_{index}", nn.Parameter(leaf.detach()))

    def bind(self, method: Method, device: torch.device, dtype: torch.dtype) -> None:
        """Point the method's attributes at these parameters, and move its other tensors."""
        for name, value in _attributes(method).items():
            leaves, structure = tree_flatten(value)
            for index, leaf in enumerate(leaves):
                if isinstance(leaf, Tensor):
                    moved = leaf.to(device, dtype if leaf.is_floating_point() else None)
                    leaves[index] = getattr(self, f"{name}_{index}", moved)
                    vars(method)[name] = tree_unflatten(leaves, structure)

    def add_if_missing(self, checkpoint: dict[str, Any], prefix: str) -> None:
        """Add these parameters to a checkpoint of version 1 or 2, which does not hold them.

        They come last among the optimiser's parameters.
        """
        own = self.state_dict(prefix=prefix)
        if own.keys() - checkpoint["state_dict"].keys():
            checkpoint["state_dict"] |= own
            for state in checkpoint.get("optimizer_states", ()):
                indices = state["param_groups"][0]["params"]
                indices += range(len(indices), len(indices) + len([*self.parameters()]))


def _attributes(method: Method) -> dict[str, object]:
    """Return a method's attributes, but for those in which an `nn.Module` keeps its own."""
    registries = vars(nn.Module()) if isinstance(method, nn.Module) else {}
    return {name: value for name, value in vars(method).items() if name not in registries}


class FixedObjective:
    """A method as it was before training, so that all checkpoints are compared by one loss."""

    def __init__(self, method: Method) -> None:
        self._method = copy.deepcopy(method)

    def on(self, device: torch.device, dtype: torch.dtype) -> Method:
        """Return a new copy on that device, so that a loss which counts its calls starts anew."""
        method = copy.deepcopy(self._method)
        if isinstance(method, nn.Module):
            method.to(device, dtype).eval()
        LossParameters(method).to(device, dtype).eval().bind(method, device, dtype)
        return method
