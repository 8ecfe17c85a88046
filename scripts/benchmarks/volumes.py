"""The part of benchmark_solvers.py on a real volume: peers, threads, memory and bandwidth."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import tifffile
import torch
from scipy import sparse

import dcrm
from dcrm._api.effective import tensor
from dcrm._api.effective.cell_problem import CellProblem
from dcrm._api.effective.checking import materials_of
from dcrm._grid.components import find_components
from dcrm._solvers.networks import compiled
from dcrm._support import vectors
from dcrm.physics import Poisson
from scripts.measuring import interleaved, peak_from_now, print_row, untrained
from scripts.peers import linear as peers

# What a cycle reads and writes at a node of the finest level: the operator, the residual, the error
# and the scratch once on the way down and once up, and a transfer. Coarser levels add a third.
_CYCLE_BYTES = (29 + 33.5 + 4.5) * 4 / 3


def cell_problem(pores: np.ndarray, dtype: type) -> CellProblem:
    ((material,),), _ = materials_of(Poisson(), {"coefficient": pores}, {}, 0)
    pieces = find_components(material.solid, material.grid.periodic, by_corners=False)
    return tensor.cell_problem(material, "volumes", pieces, 0, dtype)


def ours(pores: np.ndarray) -> tuple[float, float]:
    """Seconds with the shipped network, and with the untrained one."""
    control = untrained(dcrm.load("builtin:poisson3d"))
    times = interleaved(
        {
            model: lambda model=model: dcrm.effective(coefficient=pores, axis=0, model=model)
            for model in (None, control)
        },
        2,
    )
    return times[None], times[control]


def pyamg(pores: np.ndarray) -> float:
    """It is handed our matrix and first guess, and stopped when its energy is within 0.1%."""
    exact, load = (
        dcrm.effective(coefficient=pores, axis=0, tolerance=1e-5).effective,
        cell_problem(pores, np.float64),
    )
    free, u = load.operator.free, np.zeros(load.operator.free.shape)
    load.residual(u, residual := np.empty_like(u))

    def enough(x: np.ndarray) -> bool:
        u[free] = x
        return load.energy(u) < 1.001 * exact

    matrix = sparse.csr_array(load.operator.in_torch().matrix(torch.from_numpy(free)))
    return peers.pyamg_seconds(matrix, [(residual[free], enough)])


def _footprint(path: Path, side: int) -> tuple[float, float]:
    """In a process of its own: nanoseconds and peak bytes a voxel, with a float64 input."""
    pores = tifffile.imread(path) == 0
    dcrm.effective(coefficient=pores[:104, :104, :104] * 1.0, axis=0)  # loads the kernels
    added = peak_from_now()
    cells = np.pad(pores, (0, max(0, side - 256)), "symmetric")[:side, :side, :side] * 1.0
    (taken,) = interleaved({0: lambda: dcrm.effective(coefficient=cells, axis=0)}, 3).values()
    return 1e9 * taken / side**3, added() / side**3


def bandwidth(pores: np.ndarray) -> tuple[float, float]:
    """Bytes a second: of a cycle, and of the simplest loop over arrays of the same size."""
    operator, cycle = (
        cell_problem(pores, np.float32).operator,
        compiled(dcrm.load("builtin:poisson3d")._operator.network),
    )
    cycle.set_up(operator)
    u, p, r, q = np.ones((4, *operator.free.shape), np.float32)
    times = interleaved(
        {"cycle": lambda: cycle(r, u), "stream": lambda: vectors.move(u, p, r, q, 0.0)}
    )
    return _CYCLE_BYTES * u.size / times["cycle"], 24 * u.size / times["stream"]


def run(pores: np.ndarray, path: Path) -> None:
    result = dcrm.effective(coefficient=pores, axis=0)
    print_row("problem", "seconds", "peer", "untrained", header=True)
    part = np.ascontiguousarray(pores[:128, :128, :128])
    own, control = ours(part)
    print_row("128³", f"{own:.2f}", f"{pyamg(part) / own:.0f}x PyAMG", f"{control / own:.1f}x")
    own, control = ours(pores)
    value, taken, within = peers.taufactor(pores, float(result.tortuosity))
    print_row("256³", f"{own:.2f}", f"{taken / own:.0f}x TauFactor", f"{control / own:.1f}x")
    print(
        f"\nTortuosity {result.tortuosity:.5f}; TauFactor's {value:.5f}, "
        f"and within 0.1% at {within / own:.0f}x."
    )

    def on(threads: int) -> None:
        torch.set_num_threads(threads)
        dcrm.effective(coefficient=pores, axis=0)
        torch.set_num_threads(1)

    times = interleaved({threads: lambda threads=threads: on(threads) for threads in (1, 2)})
    print(f"Two threads: {times[1] / times[2]:.2f}x one.")
    cycle, stream = bandwidth(pores)
    print(
        f"A cycle moves {cycle / 1e9:.1f} GB/s, "
        f"{cycle / stream:.0%} of the {stream / 1e9:.1f} measured.\n"
    )

    print_row("cells", "ns a voxel", "peak bytes a voxel", header=True)
    for side in (128, 256, 400, 500):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print_row(
                f"{side}³",
                *(f"{value:.0f}" for value in pool.submit(_footprint, path, side).result()),
            )
