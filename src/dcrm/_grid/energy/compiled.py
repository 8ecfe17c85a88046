"""A law's compiled loops on a batch of problems, and as a function that torch can differentiate."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from dcrm._compiler.cells import Cells
from dcrm._compiler.cut_cells import CutCells
from dcrm._compiler.definition import POINT_COUNT, Points
from dcrm._compiler.laws import Law
from dcrm._grid.problem import SHARES, SHIFTS, Problem


def cells_of(law: Law, problem: Problem, index: int = 0) -> Cells:
    def sample(values: Tensor) -> np.ndarray:
        return values.detach().numpy()[index % len(values)]

    fields = {name: sample(problem.fields[name]) for name in law.fields}
    solid = sample(problem.mask)[0] if "mask" in problem.fields else None
    if SHARES in problem.fields:
        rule = [sample(problem.fields[k]) for k in (SHARES, SHIFTS) if k in problem.fields]
        return CutCells(law, problem.grid, fields, problem.by_cell, solid, *rule)
    return Cells(law, problem.grid, fields, problem.by_cell, solid, problem.mean_gradient)


def points_of(law: Law, problem: Problem, u: Tensor | None = None) -> Points:
    """Some of a batch's cells: where u or a field is least and greatest, and others at random."""
    grid, rng = problem.grid, np.random.default_rng(0)
    nodal = (
        (problem.boundary.new_zeros(()).expand_as(problem.boundary) if u is None else u)
        .detach()
        .numpy()
    )
    fields = {name: problem.fields[name].detach().numpy() for name in law.fields}
    counts = np.array([max(len(problem), len(nodal)), *grid.cells])
    sites = rng.integers(counts, size=(POINT_COUNT, len(counts)))
    extremes = [
        np.unravel_index(pick(values[:, c]), values[:, c].shape)
        for values in (nodal, *(v for name, v in fields.items() if name not in law.history))
        for c in range(values.shape[1] if any(values.strides[2:]) else 0)
        for pick in (np.argmin, np.argmax)
    ][: POINT_COUNT // 2]
    sites[: len(extremes)] = np.reshape(extremes, (-1, len(counts)))
    cells = np.minimum(sites, counts - 1)

    def at(values: np.ndarray, places: np.ndarray) -> np.ndarray:
        sample, *position = (places % np.delete(values.shape, 1)).T
        return values[sample, :, *position].T.astype(float)

    solid = at(problem.fields["mask"].numpy(), cells) if "mask" in problem.fields else 1
    steps = zip(np.eye(len(counts), dtype=int)[1:], grid.spacing, strict=True)
    slopes = np.stack([(at(nodal, cells + step) - at(nodal, cells)) / h for step, h in steps], 1)
    slopes += 0 if problem.mean_gradient is None else problem.mean_gradient[..., None]
    values = {k: at(v, cells if k in problem.by_cell else sites) for k, v in fields.items()}
    values |= {name: values[name][:: 2**grid.dim] for name in law.history}  # at the first point
    return np.concatenate([at(nodal, sites)[:, None], solid * slopes], 1), values


class CompiledEnergy:
    """The density's integral for each sample, twice differentiable in u."""

    def __init__(self, law: Law, problem: Problem) -> None:
        self._law, self._problem, self._checked = law, problem, False

    def serves(self, u: Tensor) -> bool:
        law, problem = self._law, self._problem
        if u.dtype != problem.boundary.dtype or len(u) != len(problem) or torch.jit.is_tracing():
            return False
        if law.is_doubted and not self._checked:
            self._checked = True
            if not law.agrees_with_torch(points := points_of(law, problem, u)):
                law.revise(points)
        return law.compiles_for(u.numel())

    @cached_property
    def cells(self) -> list[Cells]:
        return [cells_of(self._law, self._problem, k) for k in range(len(self._problem))]

    def __call__(self, u: Tensor) -> Tensor:
        return _Energy.apply(u, self.cells)


class _Energy(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, u: Tensor, cells: list[Cells]) -> Tensor:
        ctx.cells, ctx.forces = cells, torch.zeros(u.shape, dtype=u.dtype)
        ctx.save_for_backward(u)
        samples = zip(cells, ctx.forces.numpy(), u.detach().contiguous().numpy(), strict=True)
        return u.new_tensor([sample.forces(out, point) for sample, out, point in samples])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        forces = _Forces.apply(*ctx.saved_tensors, ctx.cells, ctx.forces)
        return forces * -grads[0].reshape(-1, *[1] * (forces.ndim - 1)), None


class _Forces(torch.autograd.Function):
    """Ties the forces, which came with the energy, to u."""

    @staticmethod
    def forward(ctx: Any, u: Tensor, cells: list[Cells], forces: Tensor) -> Tensor:
        ctx.cells = cells
        ctx.save_for_backward(u)
        return forces.view_as(forces)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        u, v = (t.detach().contiguous() for t in (*ctx.saved_tensors, *grads))
        out = torch.zeros_like(v)
        for k, sample in enumerate(ctx.cells):
            sample.product(out[k].numpy(), v[k].numpy(), u=u[k].numpy())
        return out, None, None
