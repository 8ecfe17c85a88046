"""Families on which nothing was chosen, with the defaults; two are judged by others' solvers."""

import argparse
import warnings
from pathlib import Path
from typing import Any, ClassVar

from scripts.benchmarks.families import process_error, trained  # it sets one thread

# isort: split
import numpy as np
from scipy import io, ndimage, stats

import dcrm
from scripts.benchmarks.nonlinear import blocks
from scripts.measuring import print_row


class Fin(dcrm.Family):
    """A post with four pairs of fins, heated at its root and cooled by a film."""

    parameters: ClassVar[dict[str, Any]] = {
        **{f"k{n}": stats.loguniform(0.1, 10) for n in range(4)},
        "biot": stats.loguniform(0.01, 1),
    }

    def fields(self, biot: float, **given: float) -> dict[str, Any]:
        conductivity = np.zeros((192, 128))
        for n, value in enumerate(given.values()):
            conductivity[:, 32 * n + 24 : 32 * n + 32] = value
        conductivity[80:112] = 1
        types, values = np.full((193, 129), 3), np.zeros((193, 129))
        types[1:-1, 1:-1] *= ~ndimage.minimum_filter(conductivity > 0, 2)[1:, 1:]
        types[80:113, 0], values[80:113, 0] = 2, 1
        material = {"coefficient": conductivity, "cells": ["coefficient"], "size": (6, 4)}
        return material | {"boundary_type": types, "boundary": values, "film_coefficient": biot}

    def quantities(self, result: dcrm.Result) -> dict[str, Any]:
        return {"root": result.solution[80:113, 0].mean()}


def layout(data: Path) -> tuple[dcrm.Family, Any]:
    """The chips of a heat layout keep their places, and their powers vary."""
    sample = io.loadmat(data / "heat-layout" / "ADlet.mat")
    chips, count = ndimage.label(sample["F"] > 0)
    rise = sample["u"] - 298  # only its edge is read, for the fixed values
    # What is given for each chip is a factor on its power. The file is where all are 1.
    given = {f"power{n}": 1.0 for n in range(count)}

    class Layout(dcrm.Family):
        parameters = dict.fromkeys(given, (0.1, 3))

        def fields(self, **factors: float) -> dict[str, Any]:
            source = sample["F"] * np.array([0, *factors.values()])[chips]
            return {"source": source, "boundary": rise, "size": (0.1, 0.1)}

    def judged(model: Any) -> float:
        found = model.evaluate(field=True, **given).solution
        return float(np.linalg.norm(found - rise) / np.linalg.norm(rise))

    return Layout(), judged


def digit(data: Path) -> tuple[dcrm.Family, Any]:
    """A block of Mechanical-MNIST, whose stretch and whose digit's modulus vary."""
    cases = np.load(data / "mechanical-mnist" / "uniaxial-200.npz")
    bitmap = cases["bitmap"][:1]

    class Digit(dcrm.Family):
        physics = dcrm.physics.NeoHookean()
        parameters: ClassVar[dict[str, Any]] = {"stretch": (1, 15), "ink": stats.loguniform(0.2, 2)}

        def fields(self, stretch: float, ink: float) -> dict[str, Any]:
            return blocks(ink * bitmap, stretch, 3)

        def quantities(self, result: dcrm.Result) -> dict[str, Any]:
            return {"energy": result.energy}

    def judged(model: Any) -> float:
        some = cases["displacement"] >= 1
        found = model.evaluate(stretch=cases["displacement"][some], ink=1).energy
        return float(abs(found - cases["energy"][0, some]).mean() / cases["energy"][0, some].mean())

    return Digit(), judged


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="it holds heat-layout/ and mechanical-mnist/")
    data = parser.parse_args().data
    warnings.filterwarnings("ignore", "The target of")
    print_row("family", "error", "seconds", "process", "from their solver", header=True)
    for family, judged in ((Fin(), None), layout(data), digit(data)):
        model, ours = trained(family)
        kernels = min(1024, int(0.9 * ours["train_seconds"] / ours["solve_seconds"]))
        print_row(
            type(family).__name__,
            f"{ours['test/rel_l2']:.3%} from {ours['solves']}",
            f"{ours['train_seconds']:.0f}",
            f"{process_error(family, kernels):.3%} from {kernels}",
            f"{judged(model):.2%}" if judged else "",
        )
