"""A notched square is pulled until it breaks (Miehe, Welschinger and Hofacker, 2010).

The crack is a phase field, `damage`. It and the displacement minimise the energy in turn.
"""

from collections.abc import Iterator
from typing import ClassVar

import matplotlib.pyplot as plt
import numpy as np
import torch

import dcrm

MODULUS, TOUGHNESS, WIDTH = 210.0, 2.7e-3, 0.015  # in kN and mm
PULLS = 1e-3 * np.array([2, 4, 5, 5.3, 5.4, 5.5, 5.6, 5.7, 5.8, 5.9])
PEAK = {"peak": dcrm.Field(default=0.0, history=True)}


class Solid(dcrm.physics.Elasticity):
    """It remembers the most energy that each point would have stored, were it intact."""

    inputs: ClassVar = {**dcrm.physics.Elasticity.inputs, **PEAK}

    @dcrm.update
    def remember(self, u: torch.Tensor, grad: torch.Tensor, fields: dict) -> dict:
        intact = MODULUS * self.density(u, grad, fields) / fields["coefficient"][0]
        return {"peak": torch.maximum(fields["peak"][0], intact)}


class Crack(dcrm.Physics):
    """That energy drives it and never falls, so it cannot heal."""

    inputs, quadrature = PEAK, "corners"

    def density(self, u: torch.Tensor, grad: torch.Tensor, fields: dict) -> torch.Tensor:
        surface = u[0] ** 2 / WIDTH + WIDTH * (grad**2).sum((0, 1))
        return TOUGHNESS / 2 * surface + (1 - u[0]) ** 2 * fields["peak"][0]

    @dcrm.update
    def keep(self, u: torch.Tensor, grad: torch.Tensor, fields: dict) -> dict:
        return {"peak": fields["peak"]}


def pull(n: int = 200, pulls: np.ndarray = PULLS) -> Iterator[tuple[float, np.ndarray]]:
    """The force and the damage at each pull, on n cells a side and a row that holds the notch."""
    mask, held = np.ones((n, n + 1)), np.zeros((2, n + 1, n + 2))
    mask[: n // 2, n // 2], held[..., 0], held[1, :, -1] = 0, 1, 1
    top, damage, state = held * (np.arange(n + 2) > 0), np.zeros((n + 1, n + 2)), {}
    grid = {"mask": mask, "spacing": 1 / n, "bound": "estimate"}
    grips = {"boundary_type": held, "cells": ["coefficient"], "tolerance": 1e-3}
    solid, crack = dcrm.Solver(Solid(plane="strain")), dcrm.Solver(Crack())
    for lift in pulls:
        change, left = 1.0, 1 - damage
        while change > 2e-3:
            square = left**2 + 1e-6
            share = (square[1:, 1:] + square[1:, :-1] + square[:-1, 1:] + square[:-1, :-1]) / 4
            loads = {"coefficient": MODULUS * share, "boundary": lift * top}
            body = solid.predict(**loads, **state, **grips, **grid)
            found = crack.predict(**body.state, boundary_type=0, tolerance=1e-4, **grid).solution
            # Going on as far again, as with momentum, halves the turns that a running crack takes.
            change, left = abs(1 - found - left).max(), (1 - found) ** 2 / (1 - damage)
            damage = found
        state = body.state
        yield body.reaction[1, :, -1].sum(), damage


if __name__ == "__main__":
    forces, damages = zip(*pull(), strict=True)
    _, (curve, picture) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
    curve.plot([0, *PULLS], [0, *forces], ".-")
    curve.set(xlabel="pull (mm)", ylabel="force (kN)")
    plt.colorbar(picture.imshow(damages[-1].T, origin="lower", extent=(0, 1, 0, 1)), label="damage")
    plt.savefig("fracture.png")
