"""The energy's judgement of a network's answer, at parameters that were never solved.

It takes the energy's exact gradient in the modes' coefficients, for one pass of the forces, and
scales it by a reduced Hessian that is sampled on a few cells. Where the gradient is zero so is the
step, so the sampling costs only rate.
"""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
import torch
from torch import Tensor

from dcrm._grid import elements
from dcrm._grid.energy.system import System
from dcrm._modes.basis import Basis
from dcrm._modes.forces import modal_forces, with_lifts

# The cells whose leverage is computed, and those that are then drawn by it.
_CANDIDATES, _DRAWN = 20_000, 1500
# This share of the draws is uniform, as another member may be stiff where these were not.
_UNIFORM = 0.25
# It keeps a mode that lies in a void from moving without end.
_RIDGE = 1e-4


class RitzStep:
    """`systems` are a few members, with these coefficients, that show where the modes matter."""

    _at_points: Tensor

    def __init__(
        self, basis: Basis, origin: Tensor, systems: Sequence[System], known: Tensor
    ) -> None:
        self._basis, self._origin, grid = basis, origin, systems[0].grid
        rng, count = np.random.default_rng(0), math.prod(grid.cells)
        chosen = np.sort(rng.choice(count, min(count, _CANDIDATES), replace=False))
        self._cells = np.array(np.unravel_index(chosen, grid.cells))
        self._sample_rows(systems[0], rng)
        tangents = [self._tangent(system, at) for system, at in zip(systems, known, strict=True)]
        squares, axes = np.linalg.eigh(sum(shape for shape, _ in tangents) / len(tangents))
        metric = torch.from_numpy(
            (axes * squares.clip(0) ** 0.5)[:, squares > 1e-6 * squares[-1]]
        ).float()
        modes = self._at_points[2 + basis.lifts :]
        # [mode, row, cell]: what the stiffness weighs, and what a term in u itself does.
        parts = [torch.einsum("sr,msp->mrp", metric, modes[:, :, 1:].flatten(1, 2)), modes[:, :, 0]]
        weights = torch.stack([weights for _, weights in tangents]).mean(0)
        self._used = [k for k in range(2) if weights[k].any()]
        scaled = torch.cat([parts[k] * weights[k].sqrt() for k in self._used], 1)
        # Where a shape varies, modes are all but alike on the cells that these members share.
        gram = (rows := scaled.flatten(1).double()) @ rows.T
        ridge = 1e-7 * gram.diag().diag() + 1e-30 * torch.eye(len(gram))
        self._whitening = torch.linalg.cholesky(gram + ridge).inverse()
        leverage = torch.einsum("ij,jrp->irp", self._whitening.float(), scaled).square().sum((0, 1))
        chances = (1 - _UNIFORM) * leverage.double().numpy() / float(
            leverage.sum()
        ) + _UNIFORM / len(chosen)
        marks = (np.arange(_DRAWN) + 0.5) / _DRAWN * chances.sum()
        drawn, times = np.unique(np.searchsorted(chances.cumsum(), marks), return_counts=True)
        volume = math.prod(grid.size) / len(chosen)
        shares = torch.from_numpy(volume * times / (_DRAWN * chances[drawn])).float().sqrt()
        self._cells, self._at_points = self._cells[:, drawn], self._at_points[..., drawn]
        self._parts = [
            torch.einsum("ij,jrp->irp", self._whitening.float(), p[..., drawn]) * shares
            for p in parts
        ]
        self._ridge = _RIDGE * volume * torch.eye(len(gram))

    def _sample_rows(self, system: System, rng: np.random.Generator) -> None:
        """The origin and the rows at one Gauss point of each cell. Centres would miss bending."""
        grid, law = system.grid, system.law
        at_all = elements.basis(law.quadrature, grid.spacing)
        shapes = torch.from_numpy(
            at_all[:, rng.integers(2**grid.dim, size=self._cells.shape[1])]
        ).float()
        rows = [
            part.view(len(part), law.components, -1)
            for part in (self._origin[None], self._basis.rows)
        ]
        self._at_points = torch.zeros(1 + len(rows[1]), law.components, *shapes.shape[:2])
        for corner, step in enumerate(product((0, 1), repeat=grid.dim)):
            nodes = np.ravel_multi_index(tuple(self._cells + np.c_[[*step]]), grid.shape, "wrap")
            values = torch.cat([part[..., nodes].float() for part in rows])
            self._at_points.addcmul_(values[:, :, None], shapes[..., corner])

    def _points(
        self, system: System, coefficients: Tensor
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        fields = {
            k: system.problem.fields[k][0].numpy()[:, *self._cells]
            for k in system.law.stiffness_fields
        }
        if system.law.is_quadratic:
            return np.zeros((*self._at_points.shape[1:3], 1)), fields
        u = self._at_points[0] + torch.tensordot(coefficients.float(), self._at_points[1:], 1)
        return u.double().numpy(), fields

    def _weights(self, system: System, coefficients: Tensor) -> Tensor:
        """[2, cell]: the traces of the tangent by the gradient, and by u."""
        law, problem = system.law, system.problem
        found = law.values((law.invariants[0], law.mass), self._points(system, coefficients))
        solid = (
            problem.mask[0, 0].numpy()[*self._cells]
            if "mask" in problem.fields
            else np.ones(self._cells.shape[1])
        )
        return torch.from_numpy(np.nan_to_num(np.abs(found), posinf=0) * solid).float()

    def _tangent(self, system: System, coefficients: Tensor) -> tuple[np.ndarray, Tensor]:
        """Its mean shape, with a trace of 1; and the weights."""
        block = system.law.hessian[:, 1:, :, 1:]
        found = system.law.values(block.ravel().tolist(), self._points(system, coefficients))
        shape = np.nanmean(found, 1).reshape(2 * [math.isqrt(block.size)])
        return shape / (shape.trace() or 1), self._weights(system, coefficients)

    def __call__(self, systems: Sequence[System], coefficients: Tensor) -> Tensor:
        """Better coefficients. They are NaN where the energy is not finite."""
        basis, lifts = self._basis, 1 + self._basis.lifts
        coefficients = with_lifts(basis, self._origin, systems, coefficients)
        forces = modal_forces(basis, self._origin, systems, coefficients) @ self._whitening.T
        hessians = [*map(self._hessian, systems, coefficients)]
        steps, failed = torch.linalg.solve_ex(torch.stack(hessians).double(), forces)
        coefficients[:, lifts:] += (steps @ self._whitening).masked_fill(
            failed[:, None] > 0, math.nan
        )
        return coefficients

    def _hessian(self, system: System, coefficients: Tensor) -> Tensor:
        weights, total = self._weights(system, coefficients).sqrt(), self._ridge
        for k in self._used:
            scaled = (self._parts[k] * weights[k]).flatten(1)
            total = torch.addmm(total, scaled, scaled.T)
        for conductance, _ in system.film:
            nodes = conductance.flatten().nonzero()[:, 0]
            scaled = self._whitening.float() @ self._basis.modes[:, nodes]
            total = total + scaled * conductance.flatten()[nodes].float() @ scaled.T
        return total
