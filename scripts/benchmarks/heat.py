"""What convection, anisotropy and time steps cost, through the public calls on one thread."""

import os

for _pool in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[_pool] = "1"

import numpy as np
import torch
from scipy import ndimage, sparse

import dcrm
from dcrm._grid.boundary import edge_types
from dcrm._grid.energy.closed_forms import discretise_linear
from dcrm._grid.grid import sides
from dcrm._grid.intake.arrays import build_problem
from dcrm._solvers.samples import Sample
from dcrm.physics import Heat
from dcrm.physics._base import BY_AXIS
from scripts import media
from scripts.measuring import interleaved, print_row, seconds
from scripts.peers import linear as peers

TOLERANCE = 1e-4
RATIOS = {
    "mild anisotropy, 1 : 2 : 3": (1, 2, 3),
    "the last axis 1,000 times worse": (1, 1, 1e-3),
    "the last axis 1,000 times better": (1, 1, 1e3),
    "the first axis 1,000 times better": (1e3, 1, 1),
}


def block(shape: tuple[int, ...], others: str = "free") -> dict:
    """Two phases of contrast 10 and a source. The left side is fixed."""
    noise = np.random.default_rng(2024).standard_normal([n - 1 for n in shape])
    types = edge_types(shape, dict.fromkeys(sides(len(shape)), others) | {"left": "dirichlet"})
    film = {"film_coefficient": 10.0} if others == "convection" else {}
    return film | {
        "coefficient": np.where(ndimage.gaussian_filter(noise, 3) > 0, 10.0, 1.0),
        "cells": ["coefficient"],
        "source": 100.0,
        "boundary_type": types,
        "boundary": np.where(types == 1, 320.0, 290.0),
        "dim": len(shape),
    }


def steady(shape: tuple[int, ...]) -> dict[str, float]:
    model, plain = dcrm.load("builtin:poisson" + "3d" * (len(shape) == 3)), block(shape)
    problems = {"plain": plain, "convection on all other sides": block(shape, "convection")}
    for name, (first, *others) in RATIOS.items():
        along = [factor * plain["coefficient"] for factor in (first, *others[3 - len(shape) :])]
        problems[name] = plain | dict(zip(BY_AXIS, along, strict=False))
    problems["flat cells, 10 : 10 : 1"] = plain | {"size": (10, 10, 1)[-len(shape) :]}

    def run(fields: dict) -> None:
        assert model.predict(**fields, tolerance=TOLERANCE).converged

    return interleaved({name: lambda own=own: run(own) for name, own in problems.items()})


def pores() -> dict[str, float]:
    """`effective` on a porous volume, where voids cut the strong direction's lines short."""
    cells = media.blobs(96, 0)
    along = {"plain": {}} | {
        name: {key: factor * cells for key, factor in zip(BY_AXIS, factors, strict=True)}
        for name, factors in RATIOS.items()
    }
    along["flat cells, 10 : 10 : 1"] = {"size": (10, 10, 1)}
    return interleaved(
        {
            name: lambda own=own: dcrm.effective(**{"coefficient": cells} | own, axis=0)
            for name, own in along.items()
        }
    )


def transient(step: float) -> None:
    """PyAMG is timed on every tenth step, from the last state, until an oracle stops it."""
    physics, fields = Heat(time_step=step), block((64, 64, 64), "convection") | {"previous": 290.0}
    model = dcrm.load("builtin:poisson3d", physics=physics)
    result = model.predict(**fields, steps=100, tolerance=TOLERANCE)
    own = seconds(lambda: model.predict(**fields, steps=100, tolerance=TOLERANCE))
    assert result.converged
    solves = []
    for previous in result.trajectory[4::10]:
        given = fields | {"previous": previous}
        problem, level = build_problem(physics, given).without_level("previous")
        operator = (sample := Sample(discretise_linear(physics, problem))).operator()
        energy, free = sample.energy(operator, level[0].numpy()), operator.free
        start = (previous - float(level))[None]
        exact = dcrm.solve(physics=physics, **given).solution[None] - float(level)
        energy.evaluate(start, residual := np.empty_like(start))
        energy.value(exact)

        def enough(
            x: np.ndarray, change: np.ndarray = exact - start, norm: float = energy.norm
        ) -> bool:
            error = change.copy()
            error[free] -= x  # noqa: B023
            return operator.norm_squared(error) <= TOLERANCE**2 * norm  # noqa: B023

        solves.append((residual[free], enough))
    matrix = sparse.csr_array(operator.in_torch().matrix(torch.from_numpy(free)))
    theirs = peers.pyamg_seconds(matrix, solves, repeats=10)
    print_row(f"{step:g}", f"{own:.1f}", f"{theirs / own:.1f}x")


if __name__ == "__main__":
    columns = [steady((513, 513)), steady((97, 97, 97)), pores()]
    print_row("problem", "513²", "97³", "pores, 96³", header=True)
    print_row("plain", *(f"{1000 * times['plain']:.0f} ms" for times in columns))
    for name in [*columns[0]][1:]:
        ratios = (f"{own[name] / own['plain']:.2f}x" if name in own else "" for own in columns)
        print_row(name, *ratios)
    print()
    print_row("time step", "seconds for 100 steps at 64³", "PyAMG", header=True)
    for step in (1e-4, 1e-3, 1e-2):
        transient(step)
