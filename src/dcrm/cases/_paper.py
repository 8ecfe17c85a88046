"""The paper's three cases, and the same family with other boundary conditions."""

from collections.abc import Collection, Mapping
from math import pi
from typing import Any, Literal

import numpy as np
import torch
from pydantic.dataclasses import dataclass
from scipy.stats import qmc
from torch import Tensor

from dcrm._files.stream import Samples
from dcrm._grid.boundary import edge_types
from dcrm._grid.grid import Grid, sides
from dcrm._grid.problem import DIRICHLET, NEUMANN, Problem, compact
from dcrm._support.constants import cached_constant
from dcrm._support.errors import InputError
from dcrm._support.options import STRICT, Count, Range
from dcrm.cases._base import SPLITS, Split
from dcrm.cases._family import Family

Condition = Literal["dirichlet", "neumann", "periodic"]
_NAMES = ("alpha", "beta", "gamma", "eta", "flux")


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Edges:
    left: Condition = "dirichlet"
    right: Condition = "dirichlet"
    bottom: Condition = "dirichlet"
    top: Condition = "dirichlet"
    #: For volumes. Left out, they are periodic if the other four are, and Dirichlet if not.
    back: Condition | None = None
    front: Condition | None = None

    def conditions(self, dim: int) -> dict[str, str]:
        wraps = self.left == self.bottom == "periodic"
        default = "periodic" if wraps else "dirichlet"
        return {side: getattr(self, side) or default for side in sides(dim)}

    def periodic(self, dim: int) -> tuple[bool, ...]:
        wraps = {side: kind == "periodic" for side, kind in self.conditions(dim).items()}
        names = list(wraps)
        for low, high in zip(names[::2], names[1::2], strict=True):
            if wraps[low] != wraps[high]:
                raise InputError(
                    f"case.edges.{low} and case.edges.{high} must both be periodic, or neither."
                )
        return tuple(wraps.values())[::2]


@cached_constant(maxsize=2)
def _nodes(grid: Grid, edges: Edges, device: torch.device) -> list[Tensor]:
    """Return 1 on the Dirichlet nodes, 1 on the Neumann nodes, and each axis's coordinates."""
    types = torch.from_numpy(edge_types(grid.shape, edges.conditions(grid.dim)))
    masks = [(types == kind).double() for kind in (DIRICHLET, NEUMANN)]
    return [values.to(device) for values in (*masks, *map(compact, grid.coordinates()))]


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Parametric(Family):
    """Sources and boundary data from one Latin hypercube over alpha, beta, gamma, eta and flux.

    `source="paper"` is f = -alpha pi^2 (x^2 + y^2) sin(pi (x + beta)(y + gamma)), the paper's
    formula negated, as its cases solve lap(u) = f. `source="waves"` is periodic with zero mean.

    `values="fixed"` is cos(2 pi y) on x = 1 and 1 elsewhere; `values="cosine"` is eta cos(z), where
    z runs from 0 to 2 pi anticlockwise round the edge. Neumann edges carry flux * sin(z).

    In a volume, the source is multiplied by 1 + sin(2 pi t) / 2 along the third axis t.

    It takes the options of `Case` too.

    Args:
        alpha: The range of the source's amplitude.
        beta: The range of its shift along x.
        gamma: The range of its shift along y.
        eta: The range of the boundary values' amplitude.
        flux: The range of the Neumann flux's amplitude.
        source: "paper" or "waves".
        values: "cosine" or "fixed".
        edges: For each of `left`, `right`, `bottom` and `top`: "dirichlet" (the default),
            "neumann" or "periodic".
        balance: With no Dirichlet edge, whether to shift the source so that a solution exists.

    Examples:
        >>> case = dcrm.cases.Parametric(resolution=17, edges={"left": "neumann"})
        >>> case.sample(2, np.random.default_rng(0))["source"].shape
        (2, 17, 17)
    """

    test_samples: Count = 1000
    alpha: Range = (1.0, 10.0)
    beta: Range = (0.0, pi / 2)
    gamma: Range = (0.0, pi / 2)
    eta: Range = (-1.0, 1.0)
    flux: Range = (-2.0, 2.0)
    source: Literal["paper", "waves"] = "paper"
    values: Literal["fixed", "cosine"] = "cosine"
    edges: Edges = Edges()
    balance: bool = False

    @property
    def parameters(self) -> Mapping[str, Any]:
        """Those that vary, and that have an effect."""
        unused = {"eta"} if self.values == "fixed" else set()
        unused |= (
            set() if "neumann" in self.edges.conditions(len(self.shape)).values() else {"flux"}
        )
        ranges = {name: getattr(self, name) for name in _NAMES if name not in unused}
        return {name: ends for name, ends in ranges.items() if ends[0] < ends[1]}

    def fields(self, **parameters: Any) -> Mapping[str, Any]:
        return self._fields(np.array([[parameters.get(k, getattr(self, k)[0]) for k in _NAMES]]))

    def sample(self, count: int, rng: np.random.Generator) -> Mapping[str, Any]:
        return self._fields(self._hypercube(count, rng))

    def _hypercube(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return one row for each sample, of alpha, beta, gamma, eta and flux."""
        low, high = np.array([getattr(self, name) for name in _NAMES]).T
        return low + (high - low) * qmc.LatinHypercube(len(low), rng=rng).random(count)

    def _fields(self, draws: np.ndarray) -> dict[str, Any]:
        grid, types = self._layout()
        tensors = self._source_and_boundary(torch.from_numpy(draws))
        arrays = {name: values.numpy() for name, values in tensors.items()}
        return arrays | {"boundary_type": types, "periodic": grid.periodic}

    def _layout(self) -> tuple[Grid, np.ndarray]:
        """Return the grid, and the boundary type of each node."""
        dim = len(self.shape)
        grid = Grid(self.shape, periodic=self.edges.periodic(dim))
        return grid, edge_types(grid.shape, self.edges.conditions(dim))

    def _source_and_boundary(self, draws: Tensor) -> dict[str, Tensor]:
        """Return those two fields for the rows of `_hypercube`, on the same device."""
        (grid, types), device = self._layout(), draws.device
        dirichlet, neumann, x, y, *depth = _nodes(grid, self.edges, device)
        alpha, beta, gamma, eta, flux = draws.T.reshape(*draws.T.shape, *[1] * grid.dim)

        if self.source == "paper":
            source = -alpha * pi**2 * (x**2 + y**2) * (pi * (x + beta) * (y + gamma)).sin_()
        else:
            s, t = 2 * pi * x + 4 * beta, 2 * pi * y + 4 * gamma
            source = alpha * pi**2 * (s.sin() * t.sin() + (s + 4 * gamma).cos() / 2)
            source += alpha * pi**2 * (2 * t + 4 * beta).cos() / 2
        for t in depth:
            source = source * (1 + (2 * pi * t).sin() / 2)

        z = pi / 2 * torch.where(y <= x, x + y, 4 - x - y)
        if self.values == "cosine":
            boundary = eta * (z.cos() * dirichlet)
        else:
            boundary = dirichlet.clone()
            boundary[-1] *= (2 * pi * y[0]).cos()
        if (types == NEUMANN).any():
            boundary = boundary + flux * (z.sin() * neumann)

        if self.balance and not (types == DIRICHLET).any():
            # sin(z) integrates to zero over any pair of opposite edges, so only f needs it.
            weights, axes = grid.around(draws.new_ones(grid.cells)), tuple(range(-grid.dim, 0))
            source -= (source * weights).sum(axes, keepdim=True) / weights.sum()
        return {"boundary": boundary, "source": source}

    def _redraw(self, like: list[Problem], rng: np.random.Generator) -> list[Problem]:
        """Evaluate the formulas on the samples' device, as the host could not keep a GPU fed."""
        old = max(like, key=len)
        if old.boundary.is_cpu or old.boundary.is_mps or type(self).sample is not Parametric.sample:
            return super()._redraw(like, rng)
        draws = torch.from_numpy(self._hypercube(sum(map(len, like)), rng))
        draws = draws.to(old.boundary.device, non_blocking=True)
        varying = {
            name: values[:, None].to(old.boundary.dtype)
            for name, values in self._source_and_boundary(draws).items()
            if not old.shares(name)
        }
        return [old.with_fields(**varying).with_solution(None)]

    def _splits(self, seed: int, wanted: Collection[Split] = SPLITS) -> dict[Split, list[Samples]]:
        """Where nothing varies there is just one problem, and every split is that problem."""
        if not Parametric.parameters.fget(self):  # type: ignore[attr-defined]
            (problem,) = self._draw(1, np.random.default_rng(seed))
            return {split: [problem] for split in SPLITS}
        return super()._splits(seed, wanted)
