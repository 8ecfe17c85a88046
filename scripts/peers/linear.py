"""Classical solvers for the benchmarks, each tuned as well as we know how.

Each function prepares what is not counted against the peer, and returns the work to be timed.
"""

import time
from collections.abc import Callable

import numpy as np
import torch
from scipy import fft, linalg, sparse

import dcrm
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.operators import LinearOperator
from dcrm._grid.problem import Problem
from dcrm._multigrid.cycles import Multigrid
from dcrm._solvers.driver import Driver
from dcrm._support.direct import factorise
from dcrm.physics import Physics
from scripts.measuring import seconds

Work = Callable[[], object]


def assembled(physics: Physics, problem: Problem) -> tuple[sparse.csc_array, np.ndarray]:
    """The first sample's system."""
    system = discretise(physics, problem[:1])
    u, unknown = system.first_guess(), problem.unknown[0]
    return system.hessian(u).matrix(unknown), -system.gradient(u)[0, unknown].numpy()


def splu(physics: Physics, problem: Problem) -> Work:
    matrix, load = assembled(physics, problem)
    return lambda: factorise(matrix).solve(load)


def banded(physics: Physics, problem: Problem) -> Work:
    """LAPACK's banded Cholesky, with the components of a node next to each other."""
    matrix, load = assembled(physics, problem)
    component, i, j = problem.unknown[0].nonzero().T.numpy()
    order = np.lexsort((component, j, i))
    lower = sparse.tril(matrix[order][:, order]).tocoo()
    band = np.zeros(((lower.row - lower.col).max() + 1, len(load)), order="F")
    band[lower.row - lower.col, lower.col] = lower.data
    return lambda: linalg.solveh_banded(band, load[order], lower=True, check_finite=False)


def chord(physics: Physics, problem: Problem, tolerance: float) -> Work:
    """Newton's method with a single factorisation, stopped at that relative L2 error."""
    matrix, _ = assembled(physics, problem)
    system, unknown, truth = (
        discretise(physics, problem[:1]),
        problem.unknown[0],
        problem.labels[:1],
    )

    def solve() -> None:
        factors, u = factorise(matrix), system.first_guess()
        while (u - truth).norm() > tolerance * truth.norm():
            u[0, unknown] -= torch.from_numpy(factors.solve(system.gradient(u)[0, unknown].numpy()))

    return solve


class _Sines(Multigrid):
    """The inverse for a uniform coefficient, in float32, by an FFT or by dense products."""

    def __init__(self, nodes: int) -> None:
        self.mixing = []  # there is no prediction, so CG starts from zero
        angles = np.arange(1, nodes - 1) * np.pi / (nodes - 1)
        sines = np.float32(np.sin(np.outer(angles, np.arange(1, nodes - 1))))
        eigenvalues = (2 * np.sin(angles / 2)) ** 2
        gains = np.float32(1 / np.add.outer(eigenvalues, eigenvalues))
        ways = [
            lambda r: sines @ (sines @ r @ sines * gains) @ sines,
            lambda r: fft.dstn(fft.dstn(r, 1, overwrite_x=True) * gains, 1, overwrite_x=True),
        ]
        self._inverse = min(ways, key=lambda way: seconds(lambda: way(gains.copy()), 0.05))

    def set_up(self, operator: LinearOperator) -> None:
        pass

    def __call__(self, residual: np.ndarray, out: np.ndarray, k: int = -1) -> None:
        out[0, [0, -1]] = out[0, :, [0, -1]] = 0
        out[0, 1:-1, 1:-1] = self._inverse(residual[0, 1:-1, 1:-1].astype(np.float32))


def with_cycle(
    surrogate: dcrm.Surrogate, cycle: Callable[[LinearOperator], Multigrid]
) -> dcrm.Surrogate:
    """The same call, kernels, CG and bound, round another preconditioner."""
    other, kept = dcrm.Surrogate(surrogate._operator, surrogate._support), []

    class Swapped(Driver):
        def _cycle(self, operator: LinearOperator) -> Multigrid:
            if not kept:
                kept.append(cycle(operator))
            return kept[0]

    other._solver = Swapped(surrogate.physics, surrogate._operator.network)
    return other


def sine_cg(surrogate: dcrm.Surrogate) -> dcrm.Surrogate:
    return with_cycle(surrogate, lambda operator: _Sines(operator.shape[0]))


def pyamg_seconds(
    matrix: sparse.csr_array,
    solves: list[tuple[np.ndarray, Callable[[np.ndarray], bool]]],
    repeats: int = 1,
) -> float:
    """The best of three hierarchies in float32, with CG stopped as soon as it is good enough.

    Each of `solves` is a load and that test, and counts `repeats` times. The set-up counts once.
    """
    import pyamg

    sweeps = {
        "presmoother": ("gauss_seidel", {"sweep": "forward"}),
        "postsmoother": ("gauss_seidel", {"sweep": "backward"}),
    }
    builders = (
        lambda a: pyamg.ruge_stuben_solver(a, interpolation="direct", **sweeps),
        lambda a: pyamg.ruge_stuben_solver(a, **sweeps),
        lambda a: pyamg.smoothed_aggregation_solver(a, **sweeps),
    )

    def solve(solver: object, load: np.ndarray, enough: Callable[[np.ndarray], bool]) -> float:
        start, taken = time.perf_counter(), 0.0

        def look(x: np.ndarray) -> None:
            nonlocal start, taken
            taken += time.perf_counter() - start
            if enough(x):
                raise StopIteration
            start = time.perf_counter()

        try:
            solver.solve(np.float32(load), tol=1e-30, maxiter=200, accel="cg", callback=look)
        except StopIteration:
            return taken
        return np.inf

    matrix, times = matrix.astype(np.float32), []
    for build in builders:
        start = time.perf_counter()
        solver, set_up = build(matrix), time.perf_counter() - start
        times.append(set_up + repeats * sum(solve(solver, *own) for own in solves))
    return min(times)


def taufactor(pores: np.ndarray, exact: float) -> tuple[float, float, float]:
    """Its tortuosity and time by its own criterion, and the time after which it stayed in 0.1%."""
    import taufactor

    start, within = time.perf_counter(), np.inf
    solver = taufactor.Solver(pores.astype(np.uint8), device="cpu")
    check = solver.check_convergence

    def watched(*arguments: object) -> bool:
        nonlocal within
        converged = check(*arguments)
        good = abs(float(np.ravel(solver.tau)[0]) / exact - 1) < 1e-3
        within = min(within, time.perf_counter() - start) if good else np.inf
        return converged

    solver.check_convergence = watched
    solver.solve(verbose=False)
    return float(np.ravel(solver.tau)[0]), time.perf_counter() - start, within
