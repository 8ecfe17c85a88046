"""Plasticity, bounds, fracture and long runs, through the public calls on one thread."""

import os

for _pool in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[_pool] = "1"

import contextlib
import io
import multiprocessing
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from runpy import run_path
from typing import Any

import numpy as np
import tifffile

import dcrm
from dcrm._cli.main import main
from scripts import closed_forms
from scripts.measuring import interleaved, peak_from_now, percent, print_row
from scripts.peers import fans, fracture

COMPOSITE = {0: (70e3, 0.3, 150, 1500), 1: (400e3, 0.2)}
#: The moduli are chfem's; the matrix's yield stress and hardening are assumed.
IRON = {0: (210e3, 0.3, 300, 2000), 1: (39.7e3, 0.2225)}
STRAINS = np.outer(2e-3 * np.r_[1:7, 5:-3:-1], [1, -0.5, -0.5, 0, 0, 0])
#: Both solvers' tolerances are tried from the loosest down, until all stresses are within 0.1% of
#: the largest.
TOLERANCES = (0.2, 0.1, 0.07, 0.05, 0.03, 0.02, 0.01, 0.005, 0.002, 0.001)


def sphere(side: int) -> np.ndarray:
    return np.uint8(np.linalg.norm((np.indices([side] * 3) + 0.5) / side - 0.5, axis=0) < 0.3)


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def alone(work: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def stresses(labels: np.ndarray, materials: dict, strains: np.ndarray, tolerance: float) -> tuple:
    """As `fans.stresses`."""
    given = {"materials": materials, "strain": strains, "tolerance": tolerance}
    with warnings.catch_warnings(action="ignore"):  # a scan's faces do not match
        result, taken = timed(
            lambda: dcrm.effective(labels, physics="plasticity", periodic=True, **given)
        )
    assert result.converged
    return result.mean_stress[:, :3], taken


def against_fans(name: str, labels: np.ndarray, materials: dict) -> None:
    truth, cells = fans.stresses(labels, materials, STRAINS, 1e-4)[0], list[str]()

    def loosest(solver: Callable[..., tuple], tolerances: tuple[float, ...]) -> float:
        for tolerance in tolerances:
            run = partial(solver, labels, materials, STRAINS, tolerance)
            if (error := abs(run()[0] - truth).max() / abs(truth).max()) < 1e-3:
                taken = min(run()[1] for _ in range(2))
                cells.append(f"{taken:.1f} s ({tolerance:g}, {percent(error)})")
                return taken
        raise SystemExit(f"No tolerance gave {name}'s stresses within 0.1%.")

    theirs = loosest(fans.stresses, TOLERANCES)
    for tolerances in (TOLERANCES, (1e-3,)):
        ours = loosest(stresses, tolerances)
        cells[-1] += f", {theirs / ours:.1f}x"
    print_row(name, *cells)


def _footprint(side: int) -> tuple[float, float]:
    """Microseconds and peak bytes a voxel, at the default tolerance."""
    stresses(sphere(32), COMPOSITE, STRAINS[:2], 1e-3)  # loads the loops
    labels, added = sphere(side), peak_from_now()
    return 1e6 * stresses(labels, COMPOSITE, STRAINS, 1e-3)[1] / side**3, added() / side**3


def scans(data: Path) -> None:
    iron = np.fromfile(data / "chfem" / "ggg40_100.raw", np.uint8).reshape(100, 100, 100).T == 87
    print_row("32³", "FANS", "dcrm, at its loosest", "at its default", header=True)
    against_fans("a sphere in a matrix", sphere(32), COMPOSITE)
    against_fans("cast iron, every third voxel", np.uint8(iron[2:98:3, 2:98:3, 2:98:3]), IRON)
    (small, _), (large, peak) = (alone(_footprint, side) for side in (32, 96))
    print(f"\nAt 96³: {peak:.0f} bytes a voxel, and {large / small:.2f}x the time a voxel.")
    bone, tissue = tifffile.imread(data / "ciclope" / "bone100.tiff") > 0, (18e3, 0.3, 140, 900)
    given = {"materials": {0: 0, 1: tissue}, "axis": 0, "strain": -2e-3 * np.arange(1, 7)}
    result, taken = timed(lambda: dcrm.effective(bone, physics="plasticity", **given))
    print(f"The bone yields at {result.yield_stress:.4g} MPa; its curve takes {taken:.0f} s.\n")


def closed() -> None:
    loads = [200, 300, *[300] * 100, 0, -280, -340, 0]
    bar = dcrm.solve(**closed_forms.bar(), load_path=loads, tolerance=1e-6)
    strains, exact = bar.trajectory[:, 0, -1].mean((1, 2)), closed_forms.bar_strains(loads)
    error, drift = abs(strains - exact).max() / exact.max(), np.ptp(strains[1:102]) / strains[1]
    print(f"The bar, to 1e-6, is {error:.0e} off, and drifts by {drift:.0e} in 100 steps.")
    factors = np.r_[0.5, 0.9, np.arange(0.955, 1.1, 0.01)]
    with warnings.catch_warnings(record=True, action="always") as caught:
        tube, taken = timed(
            lambda: dcrm.solve(**closed_forms.tube(48), load_path=factors, tolerance=1e-4)
        )
    assert tube.stalled
    print(f"The tube, after {taken:.0f} s: {caught[0].message}")
    result, taken = timed(lambda: dcrm.solve(**closed_forms.nafems_t3()))
    print(f"NAFEMS T3 gives {result.solution[40, 0]:.3f} in {taken:.1f} s.\n")


def membrane() -> None:
    print_row("nodes", "RMS error", "ms", "over no bound", "both to rounding", header=True)
    for nodes in (129, 257, 513, 1025):
        fields, exact = closed_forms.membrane(nodes)
        works = {
            (bound, tolerance): partial(dcrm.solve, **fields | extra, tolerance=tolerance)
            for bound, extra in ((True, {}), (False, {"lower": None}))
            for tolerance in (1e-6, None)
        }
        error, times = (
            np.sqrt(np.mean((works[True, 1e-6]().solution - exact) ** 2)),
            interleaved(works),
        )
        ratios = (f"{times[True, t] / times[False, t]:.1f}x" for t in (1e-6, None))
        print_row(f"{nodes}²", f"{error:.2e}", f"{1000 * times[True, 1e-6]:.0f}", *ratios)


def notched_square() -> None:
    example = run_path(str(Path(__file__).parents[2] / "examples" / "gallery" / "fracture.py"))
    material = [example[name] for name in ("MODULUS", "TOUGHNESS", "WIDTH")]
    ways = {
        "the example": lambda n, pulls: [force for force, _ in example["pull"](n, pulls)],
        "built-in laws": lambda n, pulls: [*fracture.forces(n, pulls, *material)],
    }
    print()
    for name, way in ways.items():
        way(200, example["PULLS"][:1])  # loads the loops
        forces, taken = timed(partial(way, 200, example["PULLS"]))
        print(f"By {name}: {taken:.0f} s, a peak of {max(forces):.3f} kN, then {forces[-1]:.3f}.")


def _long_run(steps: int, suffix: str) -> float:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        np.savez("in.npz", previous=np.ones((257, 257)))
        words = f"solve in.npz --physics heat --tolerance 1e-3 -o out{suffix} --steps".split()
        words[2:2] = "--parameters", "time_step=1e-5"
        with contextlib.redirect_stdout(io.StringIO()):
            main([*words, "2"])
            added = peak_from_now()
            main([*words, str(steps)])
    return added() / 1e6


def long_runs() -> None:
    print()
    for suffix in (".h5", ".npz", ".vti"):
        few, many = (alone(_long_run, steps, suffix) for steps in (100, 1000))
        print(f"To {suffix}, 100 steps at 257² add {few:.0f} MB, and 1,000 add {many:.0f} MB.")


if __name__ == "__main__":
    scans(Path(sys.argv[1]))
    closed()
    membrane()
    notched_square()
    long_runs()
