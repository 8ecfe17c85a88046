"""The Hessian of any law's energy, applied cell by cell by the loops compiled from its density."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import DTypeLike
from scipy import sparse

from dcrm._compiler import forms
from dcrm._compiler.cells import Cells
from dcrm._grid.kernels.links import in_three
from dcrm._grid.operators import LinearOperator, Planes
from dcrm._grid.stencil import Stencil
from dcrm._support import vectors

# For `rounding`: an empirical factor, and the contrast below which it is negligible.
_SLIP, _HARMLESS = np.finfo(float).eps / 8, 1e4


class CellOperator(LinearOperator):
    """At the point `at`, which a linear law does without. `assemble` gives its stencil in torch.

    Multigrid's stencil is that of the `convex` tangent, if there is one.
    """

    def __init__(
        self,
        cells: Cells,
        free: np.ndarray,
        assemble: Callable[[], Stencil],
        at: np.ndarray | None = None,
        dtype: DTypeLike = np.float64,
        convex: Callable[..., torch.Tensor] | None = None,
    ) -> None:
        super().__init__(free, cells.grid.periodic, cells.grid.spacing)
        self.cells, self._assemble, self.dtype = cells, assemble, np.dtype(dtype)
        self._at: dict[str, Any] = {} if at is None else {"u": at}
        self._convex = convex

    def _ranges(self) -> Iterable[tuple[float, float]]:
        return [self.cells.stiffness_range]

    def defect(self, start: np.ndarray | None, u: np.ndarray, out: np.ndarray) -> float:
        vectors.fill(out, start)
        curvature = self._product(out, u, arithmetic=self.arithmetic)
        curvature += self._pull(u, out)
        work = vectors.keep(out, self.free, u)
        return -curvature if start is None else work  # a sum over cells, in which nothing cancels

    def evaluate(self, load: np.ndarray, u: np.ndarray, out: np.ndarray) -> float:
        vectors.fill(out, load)
        norm = self._product(out, u)
        self._pull(u, out)
        vectors.keep(out, self.free, u)
        return norm

    def _product(self, out: np.ndarray, u: np.ndarray, **options: Any) -> float:
        """Subtract the cells' forces under u from `out`, and return their work."""
        if self.ties is None:
            return self.cells.product(out, u, **options, **self._at)
        self.ties.forces_to_nodes(out)
        work = self.cells.product(out, self.ties.to_nodes(u), **options, **self._at)
        self.ties.forces_to_surface(out)
        return work

    def _pull(self, u: np.ndarray, out: np.ndarray) -> float:
        if self.ground is None:
            return 0.0
        out -= (forces := self.ground * u)
        return vectors.dot(forces, u)

    def seminorm_squared(self, u: np.ndarray) -> float:
        nodal = self.ties.to_nodes(u) if self.ties else u
        return self.cells.product(self.work, nodal, arithmetic=self.arithmetic, **self._at)

    @property
    def springs(self) -> np.ndarray | None:
        return self._tie_springs if self.ties else self.ground

    @cached_property
    def _tie_springs(self) -> np.ndarray:
        assert self.ties is not None
        self._add_diagonal(diagonal := np.zeros(self.free.shape))
        springs = self.ties.springs(diagonal)
        return springs if self.ground is None else springs + self.ground

    def diagonal(self, out: np.ndarray) -> None:
        out[...] = 0 if self.springs is None else self.springs
        self._add_diagonal(out)

    def _add_diagonal(self, out: np.ndarray) -> None:
        self.cells.run(forms.diagonal, (self.cells.law.density,), out, **self._at)

    def rounding(self, u: np.ndarray) -> float:
        """A stiff part that turns is left with a moment, which only the soft material resists."""
        if self.contrast < _HARMLESS:
            return 0.0
        self.diagonal(diagonal := np.zeros(u.shape))
        return _SLIP * math.sqrt(self.contrast * vectors.weighted_square(diagonal, u))

    def in_torch(self) -> Stencil:
        stencil = self._assemble()
        if self.ties:
            springs = self._tie_springs - (0 if self.ground is None else self.ground)
            stencil = stencil.plus_diagonal(torch.from_numpy(springs)[None])
        return stencil.restricted_to(torch.from_numpy(self.free)[None])

    def matrix(self) -> sparse.csc_array:
        return self._tied_matrix(self._assemble(), self.ties) if self.ties else super().matrix()

    def write_stencil(self, planes: Planes) -> float:
        keys = forms.stencil_keys(len(self.free), self.dim)
        for dtype in (np.float32, np.float64):  # the first, unless the units take it out of range
            weights = np.zeros((len(keys), *self.shape), dtype)
            self.cells.run(
                forms.stencil, (self.cells.law.tangent(self._convex),), weights, **self._at
            )
            for c, springs in enumerate(() if self.springs is None else self.springs):
                weights[keys.index(((1,) * self.dim, c, c))] += springs
            if 1e-18 < (scale := float(np.abs(weights[0]).max())) < 1e18:
                break
        volume, scale = (-1, *in_three(self.shape, 1)), scale or 1.0
        free = self.free.reshape(volume)
        for (point, c, d), values in zip(keys, weights.reshape(volume), strict=True):
            shift = in_three(point, 1)
            vectors.couple(planes[point, c, d], values, dtype(1 / scale), free[c], free[d], *shift)
        return scale

    @property
    def is_solid(self) -> bool:  # type: ignore[override]
        law = self.cells.law
        return law.kinematics is not None and law.ignores_shifts

    def isotropic(self) -> tuple[np.ndarray, np.ndarray]:
        """Young's modulus and Poisson's ratio, by cell, of the material nearest a solid's tangent.

        They match C_ijij = 3 lambda + 12 mu and C_iijj = 9 lambda + 6 mu.
        The ratio is that at rest.
        """
        sums = np.zeros((3, *self.shape))
        self.cells.run(forms.at_centres, self.cells.law.invariants, sums, **self._at)
        whole, rest, bulk = sums[:, *map(slice, self.cells.grid.cells)]
        ratio = np.divide(2 * bulk - rest, 3 * bulk + rest, np.zeros_like(rest), where=rest > 0)
        ratio = ratio.clip(-0.9, 0.499)
        unit = (6 - 9 * ratio) / ((1 + ratio) * (1 - 2 * ratio))
        return np.fmax(whole, np.abs(rest) / 10) / unit * self.cells.fractions, ratio
