"""Two families whose shapes move. Train one with

PYTHONPATH=examples/families python train.py case=family case._target_=parts.Rubber
"""

from typing import Any, ClassVar

import numpy as np
from scipy.stats import loguniform

import dcrm


def covered(distance: np.ndarray, cell: float) -> np.ndarray:
    """The share of a cell in a shape, so that the fields change smoothly as it moves."""
    return np.clip(0.5 - distance / cell, 0, 1)


class Rubber(dcrm.Family):
    """A square of rubber, stretched and sheared, with a round inclusion."""

    physics = dcrm.physics.NeoHookean()
    resolution = 65
    parameters: ClassVar[dict[str, Any]] = {
        "x": (0.4, 0.6),
        "y": (0.4, 0.6),
        "radius": (0.12, 0.24),
        "modulus": loguniform(0.1, 10),
        "stretch": (0.1, 0.6),
        "shear": (-0.3, 0.3),
    }

    def fields(
        self, x: float, y: float, radius: float, modulus: float, stretch: float, shear: float
    ) -> dict[str, Any]:
        cells = self.shape[0] - 1
        centres = (np.arange(cells) + 0.5) / cells
        inside = covered(np.hypot(centres[:, None] - x, centres - y) - radius, 1 / cells)
        types, moved = np.zeros(self.shape, np.int8), np.zeros((2, *self.shape))
        types[[0, -1]], moved[:, -1] = 1, [[stretch], [shear]]
        material = {"coefficient": 1 + inside * (modulus - 1), "cells": ["coefficient"]}
        return material | {"boundary_type": types, "boundary": moved}

    def quantities(self, result: dcrm.Result) -> dict[str, Any]:
        return {"force": result.reaction[:, -1].sum(1), "energy": result.energy}


class Bracket(dcrm.Family):
    """A cantilever of 3 x 1 x 1, with a hole, three regions' moduli, and a load that leans."""

    physics = dcrm.physics.Elasticity()
    resolution = 17
    parameters: ClassVar[dict[str, Any]] = {
        "place": (1, 1.6),
        "radius": (0.15, 0.3),
        **dict.fromkeys(["side", "end", "top"], loguniform(0.1**0.5, 10**0.5)),
        "pull": (-1, 1),
        "sideways": (-1, 1),
    }

    def fields(self, **given: float) -> dict[str, Any]:
        n = self.shape[0] - 1
        x, y, z = np.ix_(*((np.arange(cells) + 0.5) / n for cells in (3 * n, n, n)))
        young = 1 - 0.999 * covered(np.hypot(x - given["place"], y - 0.5) - given["radius"], 1 / n)
        for name, region in {"side": z < 0.25, "end": x > 2, "top": y > 0.8}.items():
            young = young * np.where(region, given[name], 1)
        types = np.zeros((3 * n + 1, n + 1, n + 1), np.int8)
        types[0], types[-1] = 1, 2
        traction = np.zeros((3, *types.shape))
        traction[:, -1] = [[[given["pull"]]], [[-1]], [[given["sideways"]]]]
        material = {"coefficient": young, "cells": ["coefficient"], "size": (3, 1, 1), "dim": 3}
        return material | {"boundary_type": types, "boundary": traction}

    def quantities(self, result: dcrm.Result) -> dict[str, Any]:
        return {"deflection": np.linalg.norm(result.solution, axis=0).max()}
