"""A conductivity map, recovered from noisy readings that were made on a finer grid."""

from collections.abc import Callable
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import torch

import dcrm


def setting(n: int) -> tuple:
    """On n x n cells: the hidden map's logarithm, and four heaters that are used in turn."""
    x, y = (np.mgrid[:n, :n] + 0.5) / n
    spots = [(0.35, 0.6), (0.68, 0.35), (0.2, 0.2), (0.2, 0.8), (0.8, 0.2), (0.8, 0.8)]
    good, poor, *heaters = (np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.02) for a, b in spots)
    return 1.5 * (good - poor), {"source": np.stack(heaters), "cells": ["source", "coefficient"]}


@cache
def measured(n: int) -> tuple:
    hidden, fine = setting(3 * n)
    sensors = np.arange(1, 16) * n // 16
    u = dcrm.solve(coefficient=np.exp(hidden), **fine).solution[:, 3 * sensors][..., 3 * sensors]
    return sensors, torch.tensor(u * (1 + 0.01 * np.random.default_rng(0).normal(size=u.shape)))


def recover(solve: Callable, n: int = 64, steps: int = 60) -> tuple:
    sensors, readings = measured(n)
    (truth, heaters), log_a = setting(n), torch.zeros(n, n, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.LBFGS([log_a], max_iter=steps, line_search_fn="strong_wolfe")

    def misfit() -> torch.Tensor:
        optimiser.zero_grad()
        u = solve(coefficient=log_a.exp(), **heaters, tolerance=1e-4, bound="estimate").solution
        loss = (u[:, sensors][..., sensors] / readings - 1).square().sum()
        loss = loss + 0.003 * sum(log_a.diff(dim=axis).square().sum() for axis in (0, 1))
        loss.backward()
        return loss

    optimiser.step(misfit)
    return truth, log_a.detach().numpy()


if __name__ == "__main__":
    truth, found = recover(dcrm.load("builtin:poisson"))
    error = np.linalg.norm(found - truth) / np.linalg.norm(truth)
    figure, panels = plt.subplots(1, 2, figsize=(7, 3), layout="constrained")
    for axes, values, title in zip(panels, (truth, found), ("hidden", "recovered"), strict=True):
        image = axes.imshow(values.T, "RdBu_r", vmin=-1.5, vmax=1.5, origin="lower")
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, label="log conductivity")
    plt.savefig("inverse.png")
    print(f"The recovered logarithm is {error:.0%} from the hidden one.")
