"""What the simulated device and the simulated graph need to know about an ATen operator."""

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

# Operators that return a Python value, size their result by the data, or check it for errors.
_READING = {
    "_local_scalar_dense",
    "item",
    "is_nonzero",
    "equal",
    "nonzero",
    "masked_select",
    "_unique2",
    "unique_dim",
    "bincount",
    "_linalg_check_errors",
    "_linalg_eigh",
    "_linalg_svd",
    "linalg_eig",
}


def tensors_in(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def reads_on_host(op, args):
    """Return whether CUDA would wait for the device and read a value during this call."""
    name = op.overloadpacket.__name__
    if name in ("index", "index_put", "index_put_", "_index_put_impl_"):
        fills = name != "index" and args[2].numel() == 1  # this becomes `masked_fill_`
        return not fills and any(index.dtype == torch.bool for index in tensors_in(args[1]))
    return name in _READING


def written_tensors(op, args, kwargs):
    """Return the tensors that a call changes in place."""
    parameters = op._schema.arguments
    values = {each.name: value for each, value in zip(parameters, args, strict=False)} | kwargs
    # Batch normalisation updates its running statistics, though its schema does not say so.
    names = [each.name for each in parameters if each.is_write or each.name.startswith("running_")]
    return tensors_in([values.get(name) for name in names])
