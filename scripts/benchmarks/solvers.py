"""The public call, from arrays to a certified answer, against classical solvers on one thread."""

import argparse
import os
import time
from collections.abc import Callable
from pathlib import Path
from unittest import mock

for _pool in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[_pool] = "1"  # SuperLU and PyAMG use one thread, so all do

import numpy as np
import tifffile

import dcrm
from dcrm._grid.intake.arrays import build_problem
from dcrm._solvers.networks import classical
from dcrm._solvers.verification import Check
from dcrm.cases import Cantilever, Case, Darcy, Hyperelastic, Phases
from scripts import media
from scripts.benchmarks import volumes
from scripts.measuring import interleaved, print_row, trained, unseen, untrained
from scripts.peers import linear as peers


def drawn(case: Case, count: int) -> dict:
    return dict(case.sample(count, np.random.default_rng(2024)))


def slices(phases: np.ndarray, contrast: float) -> dict:
    """Eight slices with conducting pores, between two fixed sides."""
    types, values = np.zeros((2, 257, 257))
    types[[0, -1]], values[0] = 1, 1
    coefficient = np.where(phases[16::32] == 0, contrast, 1.0)
    return {
        "coefficient": coefficient,
        "cells": ["coefficient"],
        "boundary_type": types,
        "boundary": values,
    }


def row(
    name: str,
    model: dcrm.Surrogate,
    fields: dict,
    peer: str,
    sines: bool = False,
    **options: object,
) -> None:
    problem = build_problem(model.physics, fields)
    models = {
        "dcrm": model,
        "untrained": untrained(model),
        "classical": peers.with_cycle(model, classical),
    }
    models |= {"sines": peers.sine_cg(model)} if sines else {}
    works = {key: lambda own=own: own.predict(**fields, **options) for key, own in models.items()}
    result = works["dcrm"]()
    assert result.get("error_bound", result.get("error_estimate")).max() <= options["tolerance"]
    times = interleaved(works | {"direct": getattr(peers, peer)(model.physics, problem)})
    times["direct"] *= len(problem)
    ratios = (
        f"{times[key] / times['dcrm']:.1f}x" if key in times else ""
        for key in ("untrained", "classical", "sines")
    )
    print_row(
        name,
        f"{1000 * times['dcrm'] / len(problem):.3g}",
        f"{times['direct'] / times['dcrm']:.1f}x {peer}",
        *ratios,
    )


def planes(phases: np.ndarray | None) -> None:
    poisson, elasticity = dcrm.load("builtin:poisson"), dcrm.load("builtin:elasticity")
    print_row(
        "problem",
        "ms a sample",
        "direct solve",
        "untrained",
        "classical cycle",
        "sine-transform CG",
        header=True,
    )
    for nodes, count in ((85, 36), (256, 8), (1024, 2)):
        fields = drawn(Darcy(resolution=nodes), count)
        row(
            f"Darcy {nodes}², contrast 4, bound 1e-3", poisson, fields, "splu", True, tolerance=1e-3
        )
    holes = drawn(Darcy(resolution=256, domain="holes"), 8)
    row("256², with holes that differ", poisson, holes, "splu", tolerance=1e-3)
    for contrast in (100, 10_000) if phases is not None else ():
        name = f"electrode slices, contrast {contrast:,}, bound 1e-4"
        row(name, poisson, slices(phases, contrast), "splu", tolerance=1e-4)
    for domain in ("rectangle", "holes"):
        fields = drawn(Cantilever(resolution=129, domain=domain), 15)
        name = f"elasticity 129², {domain}, estimate 1e-2"
        row(name, elasticity, fields, "banded", tolerance=1e-2, bound="estimate")


def check_share(work: Callable[[], object]) -> float:
    """The share of a call's time that the check on the way out takes."""
    spent = []

    def timed(method: Callable) -> Callable:
        def run(*arguments: object) -> object:
            start, result = time.perf_counter(), method(*arguments)
            spent.append(time.perf_counter() - start)
            return result

        return run

    work()
    with mock.patch.multiple(Check, __init__=timed(Check.__init__), judge=timed(Check.judge)):
        start = time.perf_counter()
        for _ in range(5):
            work()
        return sum(spent) / (time.perf_counter() - start)


def exit_check() -> None:
    darcy, plate = drawn(Darcy(resolution=256), 8), drawn(Cantilever(resolution=129), 8)
    rubber, cells = drawn(Hyperelastic(resolution=49), 2), media.blobs(64, 0)
    poisson, elasticity = dcrm.load("builtin:poisson"), dcrm.load("builtin:elasticity")
    works = {
        "Darcy 256², bound 1e-3": lambda: poisson.predict(**darcy, tolerance=1e-3),
        "the same, with no bound": lambda: poisson.predict(**darcy, bound="none"),
        "elasticity 129², estimate 1e-2": lambda: elasticity.predict(
            **plate, tolerance=1e-2, bound="estimate"
        ),
        "neo-Hookean 49², to 1e-3": lambda: dcrm.solve(
            physics="neo_hookean", **rubber, tolerance=1e-3
        ),
        "conductivity of 64³": lambda: dcrm.effective(coefficient=cells, axis=0),
        "stiffness of 64³": lambda: dcrm.effective(coefficient=cells, axis=0, physics="elasticity"),
    }
    print_row("call", "the exit check's share", header=True)
    for name, work in works.items():
        print_row(name, f"{check_share(work):.1%}")


def time_step() -> None:
    model, problem = dcrm.load(trained("case=allen_cahn").path), unseen(Phases(resolution=129), 15)
    fields = {"previous": problem.fields["previous"], "periodic": True}
    error = float(
        np.linalg.norm(model.predict(**fields).solution - problem.labels[:, 0].numpy())
        / problem.labels.norm()
    )
    times = interleaved(
        {
            "dcrm": lambda: model.predict(**fields),
            "newton": peers.chord(model.physics, problem, error),
        }
    )
    print(
        f"\nAllen-Cahn 129²: {1000 * times['dcrm'] / 15:.3g} ms a sample, "
        f"{15 * times['newton'] / times['dcrm']:.1f}x Newton's method.\n"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder that holds taufactor/electrode.tiff")
    parser.add_argument("--planes", action="store_true", help="leave the volumes out")
    options = parser.parse_args()
    path = options.data / "taufactor" / "electrode.tiff"
    electrode = tifffile.imread(path) if path.exists() else None
    planes(electrode)
    time_step()
    exit_check()
    if electrode is None:
        print(f"There is no {path}, so its rows are left out. Set DATA to its folder.")
    elif not options.planes:
        volumes.run(electrode == 0, path)
