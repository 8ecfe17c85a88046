"""Mechanical-MNIST at its largest stretch: accuracy, and speed against Newton's method.

The model is that of `case=hyperelastic`, which has seen no digit. One thread runs everything.
"""

import argparse
import os
from pathlib import Path

for _pool in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[_pool] = "1"

import numpy as np

import dcrm
from dcrm._grid.intake.arrays import build_problem
from scripts.measuring import interleaved, percent, print_row, trained, untrained
from scripts.peers.newton import WAYS, Newton


def blocks(bitmaps: np.ndarray, stretch: float, cells_a_pixel: int) -> dict:
    """A bitmap's first row is the top."""
    young = 1 + 99 * bitmaps[:, ::-1].swapaxes(1, 2).astype(float) / 255
    young = young.repeat(cells_a_pixel, 1).repeat(cells_a_pixel, 2)
    nodes = 28 * cells_a_pixel + 1
    held, moves = np.zeros((nodes, nodes)), np.zeros((2, nodes, nodes))
    held[:, [0, -1]], moves[1, :, -1] = 1, stretch
    fields = {"coefficient": young, "cells": ["coefficient"], "size": (28, 28)}
    return fields | {"boundary_type": held, "boundary": moves}


def errors(u: np.ndarray, exact: np.ndarray) -> np.ndarray:
    return np.linalg.norm((u - exact).reshape(len(u), -1), axis=1) / np.linalg.norm(
        exact.reshape(len(u), -1), axis=1
    )


def accuracy(model: dcrm.Surrogate, fields: dict, energies: np.ndarray) -> None:
    exact = dcrm.solve(physics=model.physics, **fields)
    print_row(
        "", "energy against FEniCS, mean", "worst", "displacement, mean", "worst", header=True
    )
    results = {
        "trained": model.predict(**fields, bound="none"),
        "untrained": untrained(model).predict(**fields, bound="none"),
        "tolerance=1e-3": model.predict(**fields, tolerance=1e-3),
        "Newton's method": exact,
    }
    for name, result in results.items():
        measures = abs(result.energy / energies - 1), errors(result.solution, exact.solution)
        print_row(name, *(percent(of(values)) for values in measures for of in (np.mean, np.max)))


def speed(model: dcrm.Surrogate, fields: dict) -> None:
    exact = model.predict(**fields, tolerance=1e-8).solution
    problem = build_problem(model.physics, fields)
    error = errors(model.predict(**fields).solution, exact).mean()
    works = {"dcrm": lambda: model.predict(**fields)}
    first = fields | {"coefficient": fields["coefficient"][0]}
    works["dcrm, one sample a call"] = lambda: model.predict(**first)
    for name, way in WAYS.items():
        solvers = [Newton(model.physics, problem[k : k + 1], way) for k in range(len(problem))]
        # Of its variants, the quickest. Each stops where an oracle says that it is near enough.
        variants = {}
        for period in (1, 2, 3, 100):
            steps = [s.steps_to(u, error, period) for s, u in zip(solvers, exact, strict=True)]
            variants[period] = lambda steps=steps, period=period, solvers=solvers: [
                solver.run(count, period) for solver, count in zip(solvers, steps, strict=True)
            ]
        times = interleaved(variants, 1)
        best = min(times, key=times.get)
        works[f"Newton with {name}, factorising every {best} steps"] = variants[best]
    works["dcrm.solve, to rounding"] = lambda: dcrm.solve(physics=model.physics, **first)
    times = interleaved(works)
    print_row(
        f"{problem.grid.shape[0]}², to {percent(error)}", "ms a sample", "against dcrm", header=True
    )
    for name, seconds in times.items():
        each = seconds / (1 if name.startswith(("dcrm,", "dcrm.")) else len(problem))
        print_row(name, f"{1000 * each:.3g}", f"{each * len(problem) / times['dcrm']:.1f}x")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="a folder that holds mechanical-mnist/")
    parser.add_argument("--only", choices=["accuracy", "speed"])
    options = parser.parse_args()
    if not (path := options.data / "mechanical-mnist" / "uniaxial-200.npz").exists():
        parser.exit(message=f"There is no {path}. Set DATA to its folder.\n")
    data, model = np.load(path), dcrm.load(trained("case=hyperelastic").path)
    bitmaps, stretch = data["bitmap"], data["displacement"][-1]
    if options.only != "speed":
        accuracy(model, blocks(bitmaps, stretch, 3), data["energy"][:, -1])
    for count, cells_a_pixel in ((12, 3), (3, 6)) if options.only != "accuracy" else ():
        print()
        speed(model, blocks(bitmaps[:count], stretch, cells_a_pixel))
