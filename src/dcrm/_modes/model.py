"""A family's surrogate as tensors alone: all that answers a query, and all that is saved."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dcrm._grid.grid import Grid
from dcrm._modes.members import Shapes, by_name
from dcrm._modes.regression import Perceptron
from dcrm._modes.space import Space

# So many queries' layers stay in the cache.
_CHUNK = 2048
# So do so many values of fields.
_CACHED = 2**17


def inputs(values: Tensor, scaling: Tensor) -> Tensor:
    """From the parameters' values, (N, parameters), to numbers of order 1, by `Space.scaling`."""
    logs, centres, spreads = scaling
    if logs.any():
        values = torch.where(logs > 0, values.where(logs > 0, 1).clamp(min=1e-300).log(), values)
    return (values - centres) / spreads


class ReducedModel(nn.Module):
    """The field is `origin` plus the `rows` times `coefficients`. `head` gives the quantities.

    `record` is what training measured, and `misses` each test solve's quantities less the head's.
    """

    scaling: Tensor
    origin: Tensor
    rows: Tensor
    misses: Tensor
    #: The nodes that lay in the part in any solve. The origin and the rows are zero at all others.
    solid: Tensor

    def __init__(
        self,
        space: Space,
        grid: Grid,
        shapes: Shapes,
        networks: tuple[Perceptron, Perceptron],
        tensors: dict[str, Tensor],
        record: dict[str, Any],
    ) -> None:
        super().__init__()
        self.space, self.grid, self.shapes, self.record = space, grid, shapes, record
        self.coefficients, self.head = networks
        for name in ("scaling", "origin", "rows", "misses", "solid"):
            self.register_buffer(name, tensors[name])
        self.requires_grad_(False)

    def quantities(self, values: Tensor) -> Tensor:
        """(N, all their numbers)"""
        if len(values) > _CHUNK:
            return torch.cat([self.quantities(part) for part in values.split(_CHUNK)])
        return self.head(inputs(values, self.scaling))

    def field(self, values: Tensor) -> Tensor:
        """(N, components, *grid)"""
        coefficients = self.coefficients(inputs(values, self.scaling)).float()
        shape = (-1, len(self.origin) // self.solid.numel(), *self.grid.shape)
        if coefficients.requires_grad or torch.jit.is_tracing() or torch.compiler.is_exporting():
            return ((coefficients @ self.rows).double() + self.origin).reshape(shape)
        # Fresh memory costs more than the product. NumPy asks for it in huge pages.
        fields = torch.from_numpy(np.empty((len(values), len(self.origin))))
        width = max(_CHUNK, _CACHED // max(1, len(values)))
        for out, rows, origin in zip(
            *(whole.split(width, -1) for whole in (fields, self.rows, self.origin)), strict=True
        ):
            out.copy_(coefficients @ rows).add_(origin)
        return fields.view(len(values), *shape[1:])

    def answers(self, values: Tensor, *, field: bool, extrapolate: bool) -> dict[str, Tensor]:
        """Return each quantity by name, and with `field` the solution, for (N, parameters).

        A row that is beyond the space's limits gets NaN, unless `extrapolate` is set.
        """
        outputs = by_name(self.shapes, self.quantities(values))
        if field:
            u = self.field(values)
            outputs["solution"] = u if len(self.origin) > self.solid.numel() else u[:, 0]
        if extrapolate:
            return outputs
        beyond = self.space.beyond(values)
        if not (torch.jit.is_tracing() or beyond.any()):
            return outputs
        rows = beyond.any(1)
        return {
            name: output.masked_fill(rows.reshape(-1, *[1] * (output.ndim - 1)), torch.nan)
            for name, output in outputs.items()
        }

    def stored(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        tables = {k: torch.from_numpy(getattr(self.space, k)) for k in ("quantiles", "ranges")}
        grid = {key: getattr(self.grid, key) for key in ("shape", "size", "periodic")}
        description = {"parameters": self.space.names, "quantities": self.shapes, "grid": grid}
        return description | {"record": self.record}, self.state_dict() | tables

    @classmethod
    def restored(cls, description: dict[str, Any], tensors: dict[str, Tensor]) -> "ReducedModel":
        space = Space(
            tuple(description["parameters"]),
            tensors["quantiles"].numpy(),
            tensors["ranges"].numpy(),
        )
        grid = Grid(**{key: tuple(value) for key, value in description["grid"].items()})
        shapes = {name: tuple(shape) for name, shape in description["quantities"].items()}
        networks = restored_network(tensors, "coefficients."), restored_network(tensors, "head.")
        return cls(space, grid, shapes, networks, tensors, description["record"])


def restored_network(tensors: dict[str, Tensor], prefix: str = "") -> Perceptron:
    weights = {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}
    (width, count), depth = weights["layers.0.weight"].shape, (len(weights) - 6) // 2
    with torch.random.fork_rng([]):
        network = Perceptron(count, len(weights["scale"]), width, depth)
    network.load_state_dict(weights)
    return network
