"""The paper's three cases, and the same family with other boundary conditions."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from pydantic.dataclasses import dataclass
from scipy.stats import qmc

from dcrm._files.stream import Samples
from dcrm._grid.boundary import edge_types
from dcrm._grid.grid import Grid, sides
from dcrm._grid.intake.arrays import build_problem
from dcrm._grid.problem import DIRICHLET, NEUMANN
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
    beta: Range = (0.0, np.pi / 2)
    gamma: Range = (0.0, np.pi / 2)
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
        low, high = np.array([getattr(self, name) for name in _NAMES]).T
        return self._fields(
            low + (high - low) * qmc.LatinHypercube(len(low), rng=rng).random(count)
        )

    def _fields(self, draws: np.ndarray) -> dict[str, Any]:
        dim = len(self.shape)
        grid = Grid(self.shape, periodic=self.edges.periodic(dim))
        x, y, *depth = (axis.numpy() for axis in grid.coordinates())
        alpha, beta, gamma, eta, flux = draws.T.reshape(*draws.T.shape, *[1] * dim)

        if self.source == "paper":
            source = -alpha * np.pi**2 * (x**2 + y**2) * np.sin(np.pi * (x + beta) * (y + gamma))
        else:
            s, t = 2 * np.pi * x + 4 * beta, 2 * np.pi * y + 4 * gamma
            source = alpha * np.pi**2 * (np.sin(s) * np.sin(t) + np.cos(s + 4 * gamma) / 2)
            source += alpha * np.pi**2 * np.cos(2 * t + 4 * beta) / 2
        for t in depth:
            source *= 1 + np.sin(2 * np.pi * t) / 2

        types = edge_types(grid.shape, self.edges.conditions(dim))
        z = np.pi / 2 * np.where(y <= x, x + y, 4 - x - y)
        if self.values == "cosine":
            values = eta * np.cos(z)
        else:
            values = np.ones(grid.shape)
            values[-1] = np.cos(2 * np.pi * y[-1])
        boundary = values * (types == DIRICHLET)
        if (types == NEUMANN).any():
            boundary = boundary + flux * np.sin(z) * (types == NEUMANN)

        fields = {"boundary": boundary, "boundary_type": types, "periodic": grid.periodic}
        if self.balance and not (types == DIRICHLET).any():
            # sin(z) integrates to zero over any pair of opposite edges, so only f needs it.
            weights = build_problem(self.physics, fields).areas[0, 0].numpy()
            source -= (source * weights).sum(tuple(range(-dim, 0)), keepdims=True) / weights.sum()
        return fields | {"source": source}

    def _splits(self, seed: int) -> dict[Split, list[Samples]]:
        """Where nothing varies there is just one problem, and every split is that problem."""
        if not Parametric.parameters.fget(self):  # type: ignore[attr-defined]
            (problem,) = self._draw(1, np.random.default_rng(seed))
            return {split: [problem] for split in SPLITS}
        return super()._splits(seed)
