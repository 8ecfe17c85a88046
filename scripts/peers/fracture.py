"""The notched square with no hooks: built-in laws in turn, and a history by cell in NumPy."""

from collections.abc import Iterator

import numpy as np

import dcrm
from dcrm.physics import Elasticity, Heat


def _means(values: np.ndarray, axis: int) -> np.ndarray:
    return (np.delete(values, 0, axis) + np.delete(values, -1, axis)) / 2


def forces(n: int, pulls: np.ndarray, young: float, gc: float, width: float) -> Iterator[float]:
    """The damage's equation is a step of heat from zero."""
    solid = dcrm.load("builtin:elasticity", physics=Elasticity(plane="strain"))
    crack = dcrm.load("builtin:poisson", physics=Heat())
    mask, (held, top) = np.ones((n, n + 1)), np.zeros((2, 2, n + 1, n + 2))
    mask[: n // 2, n // 2], held[..., 0], held[1, :, -1], top[1, :, -1] = 0, 1, 1, 1
    damage, peak = np.zeros((n + 1, n + 2)), 0 * mask
    grips = {"boundary_type": held, "cells": ["coefficient"], "spacing": 1 / n, "bound": "estimate"}
    diffusion = {"coefficient": gc * width * mask, "previous": 0, "boundary_type": 0}
    diffusion |= {"cells": ["coefficient", "capacity", "source"], "spacing": 1 / n}
    for lift in pulls:
        change = 1.0
        while change > 2e-3:
            modulus = young * mask * (_means(_means((1 - damage) ** 2, 0), 1) + 1e-6)
            body = solid.predict(coefficient=modulus, boundary=lift * top, tolerance=1e-3, **grips)
            (xx, yx), (xy, yy) = (n * _means(np.diff(body.solution, 1, k), 3 - k) for k in (1, 2))
            stored = young / 2.6 * (xx**2 + yy**2 + (xy + yx) ** 2 / 2 + 0.75 * (xx + yy) ** 2)
            drive = 2 * np.maximum(peak, stored)
            step = crack.predict(
                capacity=gc / width + drive, source=drive, tolerance=1e-4, **diffusion
            )
            change, damage = abs(step.solution - damage).max(), step.solution
        peak = drive / 2
        yield body.reaction[1, :, -1].sum()
