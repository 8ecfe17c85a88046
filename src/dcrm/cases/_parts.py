"""Three parts with named parameters: a thermal block, a circuit board and a beam."""

from collections.abc import Mapping
from dataclasses import field
from itertools import product
from typing import Any

import numpy as np
from pydantic import InstanceOf
from pydantic.dataclasses import dataclass
from scipy.stats import loguniform

from dcrm._support.options import STRICT, Count
from dcrm._support.result import Result
from dcrm.cases._family import Family
from dcrm.physics import Elasticity, Physics

Resolution = Count | tuple[Count, Count] | tuple[Count, Count, Count]


def _centres(nodes: tuple[int, ...], size: tuple[float, ...]) -> tuple[np.ndarray, ...]:
    axes = [(np.arange(n - 1) + 0.5) * side / (n - 1) for n, side in zip(nodes, size, strict=True)]
    return np.ix_(*axes)


@dataclass(frozen=True, kw_only=True, config=STRICT)
class ThermalBlock(Family):
    """A heated square of 3 x 3 blocks, each with a conductivity from 0.1 to 1, and a cold edge.

    It takes the options of `Case`. Its quantities are the `peak` and the `mean` temperature.

    Examples:
        >>> list(dcrm.cases.ThermalBlock().parameters)[:2]
        ['k00', 'k01']
    """

    resolution: Resolution = 127

    @property
    def parameters(self) -> Mapping[str, Any]:
        return {f"k{i}{j}": loguniform(0.1, 1) for i, j in product(range(3), repeat=2)}

    def fields(self, **parameters: Any) -> Mapping[str, Any]:
        blocks = np.array([[parameters[f"k{i}{j}"] for j in range(3)] for i in range(3)])
        x, y = (axis.astype(int) for axis in _centres(self.shape[:2], (3, 3)))
        return {"coefficient": blocks[x, y], "source": 1.0, "cells": ["coefficient"], "dim": 2}

    def quantities(self, result: Result) -> Mapping[str, Any]:
        return {"peak": result.solution.max(), "mean": result.solution.mean()}


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Board(Family):
    """A square board, cooled at two ends, with three chips that move and a conducting strip.

    It takes the options of `Case`. Its quantities are the `peak` and the `mean` temperature.

    Examples:
        >>> dcrm.cases.Board().parameters["power1"]
        (50, 150)
    """

    resolution: Resolution = 129

    @property
    def parameters(self) -> Mapping[str, Any]:
        ranges: dict[str, Any] = {}
        for chip, (x, y) in enumerate([(0.15, 0.15), (0.55, 0.15), (0.35, 0.58)], 1):
            ranges |= {
                f"x{chip}": (x, x + 0.3),
                f"y{chip}": (y, y + 0.27),
                f"power{chip}": (50, 150),
            }
        return ranges | {"strip": loguniform(1, 20)}

    def fields(self, **parameters: Any) -> Mapping[str, Any]:
        nodes, source = self.shape[:2], 0.0
        x, y = _centres(nodes, (1, 1))
        for chip in "123":  # a cell gets the power of the share of it that a chip covers
            covered = [
                np.clip(0.5 - (abs(place - parameters[name + chip]) - 0.06) * (n - 1), 0, 1)
                for place, name, n in zip((x, y), "xy", nodes, strict=True)
            ]
            source = source + parameters["power" + chip] * covered[0] * covered[1]
        conductivity = np.where(abs(y - 0.5) < 1 / 16, parameters["strip"], 1.0) + 0 * x
        types = np.zeros(nodes, np.int8)
        types[[0, -1]] = 1
        cells = {"coefficient": conductivity, "source": source}
        return {**cells, "cells": list(cells), "boundary_type": types, "dim": 2}

    quantities = ThermalBlock.quantities


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Beam(Family):
    """A cantilever of 3 x 1 x 1 with a bore, eight regions' moduli, and a load that leans.

    It takes the options of `Case`. One `resolution` is the nodes across it. Its quantities are the
    largest `deflection`, and the `tip`'s mean displacement.

    Examples:
        >>> list(dcrm.cases.Beam().parameters)[-2:]
        ['pull', 'sideways']
    """

    physics: InstanceOf[Physics] = field(default_factory=Elasticity)
    resolution: Resolution = 33

    @property
    def shape(self) -> tuple[int, ...]:
        n = self.resolution
        return (3 * n - 2, n, n) if isinstance(n, int) else tuple(n)

    @property
    def parameters(self) -> Mapping[str, Any]:
        moduli = {f"modulus{k}": loguniform(0.1**0.5, 10**0.5) for k in range(8)}
        return moduli | {"pull": (-1, 1), "sideways": (-1, 1)}

    def fields(self, **parameters: Any) -> Mapping[str, Any]:
        x, y, z = _centres(self.shape, (3, 1, 1))
        moduli = np.array([parameters[f"modulus{k}"] for k in range(8)])
        young = moduli[2 * (x / 0.75).astype(int) + (y > 0.5)] * (np.hypot(x - 1.3, y - 0.5) > 0.25)
        types, traction = np.zeros(self.shape, np.int8), np.zeros((3, *self.shape))
        types[0], types[-1] = 1, 2
        traction[:, -1] = [[[parameters["pull"]]], [[-1]], [[parameters["sideways"]]]]
        return {
            "coefficient": young.repeat(z.size, 2),
            "cells": ["coefficient"],
            "boundary_type": types,
            "boundary": traction,
            "size": (3, 1, 1),
        }

    def quantities(self, result: Result) -> Mapping[str, Any]:
        u = result.solution
        return {
            "deflection": np.sqrt(np.einsum("c...,c...->...", u, u).max()),
            "tip": u[:, -1].mean((1, 2)),
        }
