"""On one thread: a backward pass's cost, and the gallery's loops beside a direct solver."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

for _pool in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[_pool] = "1"
sys.path.append(str(Path(__file__).parents[2] / "examples" / "gallery"))

import inverse
import numpy as np
import topology
import torch
from scipy import linalg

import dcrm
from dcrm._grid import elements
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.intake.arrays import build_problem
from dcrm.cases import Cantilever, Case, Darcy, Hyperelastic, Phases, Porous
from dcrm.physics import Physics
from scripts.measuring import interleaved, print_row, trained

BRIEFLY = "trainer.max_steps=30 monitor.errors=false"


def passes(name: str, model: dcrm.Surrogate, case: Case, field: str = "coefficient") -> None:
    fields = dict(case.sample(1, np.random.default_rng(2024)), dim=len(case.shape))
    fields[field] = given = torch.tensor(fields[field], requires_grad=True)
    cells = []
    for tolerance in (None, 1e-6):
        forward = lambda: model(**fields, tolerance=tolerance)  # noqa: B023, E731
        result = forward()
        loss = result.get("stress", result.solution).square().sum() + result.energy.sum()
        backward = lambda: torch.autograd.grad(loss, given, retain_graph=True)  # noqa: B023, E731
        backward()
        times = interleaved({"forward": forward, "backward": backward})
        cells += [f"{1000 * times['forward']:.3g}", f"{times['backward'] / times['forward']:.2f}x"]
    print_row(name, *cells)


class Direct:
    """In a surrogate's place: banded Cholesky and a hand-written adjoint, for moduli by cell.

    Only the first call reads the other fields. One factorisation serves all loads and the adjoint.
    """

    def __init__(self, physics: Physics) -> None:
        self.physics, self.loads = physics, None

    def _prepare(self, fields: dict[str, Any]) -> None:
        problem = build_problem(self.physics, fields)
        grid, free = problem.grid, problem.unknown[0].movedim(0, -1).numpy()
        count, self.shape = int(free.sum()), free.shape
        self.free, number = (
            free.ravel(),
            np.where(free, free.cumsum().reshape(free.shape) - 1, count),
        )
        corners = grid.corners(torch.from_numpy(number).movedim(-1, 0))
        self.values = torch.stack(corners).flatten(0, 1).flatten(1).T.numpy()
        self.cell = _cell_matrix(self.physics, grid.spacing)
        rows, columns = np.broadcast_arrays(self.values[:, :, None], self.values[:, None])
        self.used = (rows >= columns) & (rows < count)
        self.width = (rows - columns)[self.used].max() + 1
        self.places = (columns * self.width + rows - columns)[self.used]
        load = discretise(self.physics, problem).load
        self.loads = load.movedim(1, -1).flatten(1).numpy()[:, self.free]

    def __call__(
        self, coefficient: torch.Tensor, tolerance: float, bound: str, **fields: Any
    ) -> dcrm.Result:
        if self.loads is None:
            self._prepare(fields | {"coefficient": coefficient})
        u, energy = _Solve.apply(coefficient, self)
        return dcrm.Result(solution=u, energy=energy)

    def products(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        left, right = (np.pad(x, ((0, 0), (0, 1)))[:, self.values] for x in (u, v))
        return np.einsum("nca,nca->c", left @ self.cell, right)


def _cell_matrix(physics: Physics, spacing: tuple[float, ...]) -> np.ndarray:
    """For a unit coefficient, by corner and then component."""
    components, shapes = (
        physics.components,
        torch.from_numpy(elements.basis(physics.quadrature, spacing)),
    )
    fields = {"coefficient": torch.ones(1, 4), "source": torch.zeros(components, 4)}

    def energy(u: torch.Tensor) -> torch.Tensor:
        points = torch.einsum("kqa,ac->ckq", shapes, u.reshape(4, components))
        return physics.density(points[:, 0], points[:, 1:], fields).mean() * np.prod(spacing)

    return torch.autograd.functional.hessian(energy, shapes.new_zeros(4 * components)).numpy()


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: torch.Tensor, own: Direct) -> tuple[torch.Tensor, torch.Tensor]:
        entries = (a.numpy().reshape(-1, 1, 1) * own.cell)[own.used]
        band = np.bincount(own.places, entries, own.width * own.loads.shape[1])
        ctx.factor = linalg.cholesky_banded(band.reshape(-1, own.width).T, True, True, False), True
        ctx.own, ctx.shape = own, a.shape
        ctx.u = linalg.cho_solve_banded(ctx.factor, own.loads.T, check_finite=False).T
        ctx.set_materialize_grads(False)
        whole = np.zeros((len(ctx.u), own.free.size))
        whole[:, own.free] = ctx.u
        u = torch.from_numpy(whole).reshape(-1, *own.shape).squeeze(-1)
        return u, torch.tensor(-np.vdot(ctx.u, own.loads) / 2)

    @staticmethod
    def backward(ctx: Any, on_u: Any, on_energy: Any) -> tuple[torch.Tensor, None]:
        other = 0.0 if on_energy is None else float(on_energy) / 2 * ctx.u
        if on_u is not None:
            loads = on_u.flatten(1).numpy()[:, ctx.own.free]
            other = other - linalg.cho_solve_banded(ctx.factor, loads.T, check_finite=False).T
        return torch.from_numpy(ctx.own.products(ctx.u, other)).reshape(ctx.shape), None


def loop(name: str, model: dcrm.Surrogate, run: Callable, score: Callable) -> None:
    results = {}
    solvers = {"dcrm": lambda: model, "direct": lambda: Direct(model.physics)}
    works = {k: lambda k=k: results.update({k: run(solvers[k]())}) for k in solvers}
    times = interleaved(works, 1)
    ratio = f"{times['direct'] / times['dcrm']:.2f}x"
    print_row(name, f"{times['dcrm']:.2g}", ratio, *(score(*results[key]) for key in solvers))


if __name__ == "__main__":
    poisson, elasticity = dcrm.load("builtin:poisson"), dcrm.load("builtin:elasticity")
    print_row("problem", "forward, ms", "backward", "to 1e-6: forward, ms", "backward", header=True)
    passes("Darcy 256²", poisson, Darcy(resolution=256))
    passes("porous 64³", dcrm.load("builtin:poisson3d"), Porous(resolution=65, contrast=100))
    passes("elasticity 129²", elasticity, Cantilever(resolution=129))
    passes(
        "elasticity 17³",
        dcrm.load(trained(f"case=elasticity3d case.resolution=9 {BRIEFLY}").path),
        Cantilever(resolution=17, dim=3),
    )
    passes(
        "neo-Hookean 85²", dcrm.load(trained("case=hyperelastic").path), Hyperelastic(resolution=85)
    )
    stepper = dcrm.load(trained(f"case=allen_cahn {BRIEFLY}").path)
    passes("Allen-Cahn 128²", stepper, Phases(resolution=128), "previous")

    print()
    print_row("loop", "seconds", "direct solver", "result", "the direct solver's", header=True)
    for nx, steps in ((60, 200), (300, 30)):
        loop(
            f"MBB beam, {nx} x {nx // 3}",
            elasticity,
            lambda solve, nx=nx, steps=steps: topology.design(solve, nx, nx // 3, steps),
            lambda _, compliances: f"{compliances[-1]:.2f} after {len(compliances)} steps",
        )
    for n in (64, 256):
        inverse.measured(n)  # not timed
        loop(
            f"conductivity, {n}²",
            poisson,
            lambda solve, n=n: inverse.recover(solve, n),
            lambda truth, found: f"{np.linalg.norm(found - truth) / np.linalg.norm(truth):.1%} off",
        )
