"""Classical solvers for the benchmarks, each tuned as well as we know how."""

import time
from collections.abc import Callable, Iterator

import numpy as np
import torch
from measuring import cost, mean_error, seconds
from scipy import linalg, optimize, sparse
from torch import Tensor

from dcrm._core.problem import Problem, total
from dcrm._core.stencil import Stencil
from dcrm._solvers.direct import factorise
from dcrm._solvers.transform import transform_inverse
from dcrm.models import MultigridUNet
from dcrm.models._compile import compiled
from dcrm.models._operator import Operator
from dcrm.physics import Physics, Poisson
from dcrm.physics._system import discretise

#: Seconds a sample and mean relative L2 error, at each setting of a method.
Curve = list[tuple[float, float]]


def assembled(physics: Physics, problem: Problem) -> tuple[sparse.csc_array, np.ndarray]:
    """The first sample's system. Its assembly is never counted against a peer."""
    system = discretise(physics, problem[:1])
    u, unknown = system.first_guess(), problem.unknown[0]
    return system.hessian(u).matrix(unknown), -system.gradient(u)[0, unknown].numpy()


def splu_seconds(physics: Physics, problem: Problem) -> float:
    matrix, load = assembled(physics, problem)
    return seconds(lambda: factorise(matrix).solve(load))


def banded_seconds(physics: Physics, problem: Problem) -> float:
    """LAPACK's banded Cholesky, with the components of a node next to each other."""
    matrix, load = assembled(physics, problem)
    component, i, j = problem.unknown[0].nonzero().T.numpy()
    order = np.lexsort((component, j, i))
    lower = sparse.tril(matrix[order][:, order]).tocoo()
    band = np.zeros(((lower.row - lower.col).max() + 1, len(load)), order="F")
    band[lower.row - lower.col, lower.col] = lower.data
    return seconds(lambda: linalg.solveh_banded(band, load[order], lower=True, check_finite=False))


def chord_seconds(physics: Physics, problem: Problem, tolerance: float) -> float:
    """Newton's method with a single factorisation, stopped once it is within `tolerance`."""
    matrix, _ = assembled(physics, problem)
    system, unknown = discretise(physics, problem[:1]), problem.unknown[0]

    def solve() -> None:
        factors, u = factorise(matrix), system.first_guess()
        while mean_error(u, problem[:1]) > tolerance:
            u[0, unknown] -= torch.from_numpy(factors.solve(system.gradient(u)[0, unknown].numpy()))

    return seconds(solve)


def pyamg_curves(problem: Problem, iterations: int = 8) -> Iterator[Curve]:
    """Ruge-Stüben with CG, in single precision, under two choices of interpolation and smoother."""
    import pyamg

    cheap = {
        "interpolation": "direct",
        "presmoother": ("gauss_seidel", {"sweep": "forward"}),
        "postsmoother": ("gauss_seidel", {"sweep": "backward"}),
    }
    for options in ({}, cheap):
        runs = []
        for sample in (problem[k : k + 1] for k in range(min(len(problem), 8))):
            matrix, load = assembled(Poisson(), sample)
            matrix = sparse.csr_array(matrix, dtype=np.float32)
            steps: list[tuple[float, np.ndarray]] = []
            start = time.perf_counter()
            pyamg.ruge_stuben_solver(matrix, **options).solve(
                load.astype(np.float32),
                tol=1e-30,
                maxiter=iterations,
                accel="cg",
                callback=lambda x, steps=steps: steps.append((time.perf_counter(), x.copy())),
            )
            truth = sample.labels[sample.unknown].numpy()
            runs.append(
                [(t - start, linalg.norm(x - truth) / linalg.norm(truth)) for t, x in steps]
            )
        yield [(min(t for t, _ in k), np.mean([e for _, e in k])) for k in zip(*runs, strict=False)]


def _cg_step(
    operator: Stencil, unknown: Tensor, u: Tensor, r: Tensor, z: Tensor, p: Tensor, previous: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    product = total(r * z)
    p = z + product / previous * p
    pushed = operator.times_differences(p) * unknown
    length = product / total(p * pushed)
    return u + length * p, r - length * pushed, p, product


_compiled_cg_step = compiled(_cg_step)


def _sine_inverses(problem: Problem) -> list[Callable[[Tensor], Tensor]]:
    """The same preconditioner by FFT, and by dense products, which are faster on small grids."""
    unit = problem.with_fields(coefficient=torch.ones_like(problem.boundary[:1]))
    n = problem.grid.shape[0]
    angles = torch.arange(n, dtype=torch.float64) * torch.pi / (n - 1)
    sines = torch.outer(angles, torch.arange(n)).sin() * (2 / (n - 1)) ** 0.5
    sines[-1], sines[:, -1] = 0, 0
    eigenvalues = (2 * (angles / 2).sin()).square().clamp(min=1e-9)
    sines, gains = sines.float(), (1 / (eigenvalues[:, None] + eigenvalues)).float()
    return [transform_inverse(unit), lambda r: sines @ (sines @ r @ sines * gains) @ sines]


def sine_cg_curve(problem: Problem, counts: tuple[int, ...]) -> Curve:
    """CG preconditioned by the constant-coefficient operator: batched, float32 and compiled."""
    batch = next(problem.batches()).to("cpu", torch.float32)
    probe = batch.fields["coefficient"]
    inverse = min(_sine_inverses(batch), key=lambda f: seconds(lambda: f(probe), 0.1))

    def solve(batch: Problem, count: int) -> Tensor:
        system, unknown = discretise(Poisson(), batch), batch.unknown.float()
        u = torch.zeros_like(batch.fields["coefficient"])
        r, p, product = system.load * unknown + u, u.clone(), total(u) + 1
        for _ in range(count):
            z = inverse(r)
            u, r, p, product = _compiled_cg_step(system.operator, unknown, u, r, z, p, product)
        return u

    return [cost(lambda b, count=count: solve(b, count), problem) for count in counts]


class ClassicalCycle(MultigridUNet):
    """The multigrid UNet's own V-cycle with nothing learned: two fixed Jacobi weights."""

    def _gate(self, operator: Stencil, inverse: Tensor) -> Tensor:
        return self.gate_out.bias.view(2, 1, 1, 1, 1)


def classical_cycle(cycles: int, validation: Problem) -> Operator:
    """With the two weights that give the least error on the validation problems."""
    operator = Operator(Poisson(), ClassicalCycle(Poisson(), cycles=cycles)).requires_grad_(False)
    system = discretise(Poisson(), validation.to("cpu", torch.float32))

    def error(weights: np.ndarray) -> float:
        operator.network.gate_out.bias.copy_(torch.from_numpy(weights))
        return np.log(mean_error(operator(system), validation))

    start = {"initial_simplex": [[1.2, 1.8], [1.8, 1.2], [1.9, 1.9]], "maxfev": 30}
    error(optimize.minimize(error, [1.5, 1.5], method="Nelder-Mead", options=start).x)
    return operator
