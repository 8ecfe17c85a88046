"""Solids at the size of a scan, and laws of one's own, by the public calls on one thread."""

import argparse
import multiprocessing
import os
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

for _pool in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[_pool] = "1"
sys.path.append(str(Path(__file__).parents[2] / "examples" / "mooney_rivlin"))

import numpy as np
import tifffile
import torch
from mooney_rivlin import MooneyRivlin

import dcrm
from scripts import media
from scripts.measuring import interleaved, peak_from_now, percent, print_row, seconds
from scripts.peers import solids as solid_peers

stiffness = partial(dcrm.effective, physics="elasticity")


def bone(data: Path, side: int = 100) -> np.ndarray:
    return 18000.0 * tifffile.imread(data / "ciclope" / f"bone{side}.tiff")


def electrode(data: Path, side: int = 128) -> np.ndarray:
    labels = tifffile.imread(data / "taufactor" / "electrode.tiff")[:side, :side, :side]
    return 140.0 * (labels == 85) + 2.0 * (labels == 170)


def tensile_tests(data: Path) -> None:
    images = {"bone": bone(data), "electrode": electrode(data), "fibres": media.fibres(100, 1)}
    images["cropped bone"] = images["bone"][:97, :99, :83].copy()
    works = {name: partial(stiffness, coefficient=young, axis=0) for name, young in images.items()}
    exact = {name: work(tolerance=1e-6).effective for name, work in works.items()}
    times, tolerances = (
        interleaved(works),
        {"bone": [2e-4, 1e-4], "electrode": [2e-5, 1e-5]},
    )
    peers = {k: solid_peers.parosol(images[k], exact[k], tried) for k, tried in tolerances.items()}
    print_row(
        "", "value", "error", "steps", "seconds", "ParOSol", "a voxel, over the bone's", header=True
    )
    for name, taken in times.items():
        result, each = (
            works[name](),
            taken / images[name].size / times["bone"] * images["bone"].size,
        )
        peer = f"{peers[name] / taken:.0f}x" if name in peers else ""
        error = percent(result.effective / exact[name] - 1)
        print_row(
            name,
            f"{result.effective:.6g}",
            error,
            result.iterations,
            f"{taken:.2f}",
            peer,
            f"{each:.2f}x",
        )


def _footprint(data: Path, side: int) -> tuple[object, ...]:
    """In a process of its own. The peak includes the input, in float64."""
    stiffness(coefficient=bone(data)[:72, :72, :72], axis=0)  # loads the loops
    added, results = peak_from_now(), []
    young = np.pad(bone(data, 200), (0, side - 200), "symmetric")
    taken = seconds(lambda: results.append(stiffness(coefficient=young, axis=0)))
    peak = added() / side**3
    return f"{results[0].effective:.6g}", results[0].iterations, f"{taken:.1f}", f"{peak:.0f}"


def sizes(data: Path) -> None:
    print_row("cells", "value", "steps", "seconds", "peak bytes a voxel", header=True)
    for side in (200, 400):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print_row(f"{side}³", *pool.submit(_footprint, data, side).result())
    young = bone(data, 200)

    def on(threads: int) -> None:
        torch.set_num_threads(threads)
        stiffness(coefficient=young, axis=0)
        torch.set_num_threads(1)

    times = interleaved({threads: partial(on, threads) for threads in (1, 2)})
    print(f"\nTwo threads: {times[1] / times[2]:.2f}x one.")


def periodic_cells(data: Path) -> None:
    graphite = (
        np.fromfile(data / "chfem" / "ggg40_100.raw", np.uint8).reshape(100, 100, 100).T == 87
    )
    graphite = np.ascontiguousarray(graphite)
    iron = np.where(graphite, 39.7, 210.0), np.where(graphite, 0.2225, 0.3)
    print_row("", "error", "steps", "seconds", "muGrid", "with Jacobi scaling", header=True)
    for name, (young, ratio) in {
        "cast iron": iron,
        "electrode": (electrode(data, 64), 0.3),
    }.items():
        work = partial(stiffness, coefficient=young, poisson_ratio=ratio, periodic=True)
        result, exact = work(), work(tolerance=1e-5).effective.diagonal()
        error, taken = (result.effective.diagonal() / exact - 1).max(), interleaved({0: work}, 2)[0]
        peers = [
            solid_peers.mugrid(young, ratio, result.effective.diagonal(), jacobi=j)
            for j in (False, True)
        ]
        print_row(
            name,
            percent(error),
            result.iterations,
            f"{taken:.1f}",
            *(f"{p / taken:.1f}x" for p in peers),
        )


def stretched(side: int = 48) -> dict:
    """Two phases, of 1 and 10, pulled by a fifth between clamped faces."""
    held, move = np.zeros((2, 3, side + 1, side + 1, side + 1))
    held[:, [0, -1]], move[0, -1] = 1, 0.2
    fields = {"coefficient": 10 * media.blobs(side, 2, 0.1), "cells": ["coefficient"], "dim": 3}
    return fields | {"boundary_type": held, "boundary": move}


def laws(data: Path) -> None:
    physics = {
        "linear": "elasticity",
        "neo-Hookean": "neo_hookean",
        "Mooney-Rivlin": MooneyRivlin(),
    }
    works = {
        k: partial(dcrm.solve, physics=law, tolerance=1e-3, **stretched())
        for k, law in physics.items()
    }
    results, times = {name: work() for name, work in works.items()}, interleaved(works, 5)
    print_row("48³", "steps", "seconds", "over the row above", header=True)
    for (name, taken), last in zip(times.items(), [None, *times.values()], strict=False):
        print_row(
            name, results[name].iterations, f"{taken:.2f}", f"{taken / last:.1f}x" if last else ""
        )


if __name__ == "__main__":
    parts: dict[str, Callable[[Path], None]] = {
        p.__name__: p for p in (tensile_tests, sizes, periodic_cells, laws)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", type=Path, help="a folder that holds ciclope/, taufactor/ and chfem/"
    )
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    options = parser.parse_args()
    if not (options.data / "ciclope").is_dir():
        parser.exit(message=f"There is no {options.data / 'ciclope'}. Set DATA to its folder.\n")
    for name in options.only:
        parts[name](options.data)
        print()
