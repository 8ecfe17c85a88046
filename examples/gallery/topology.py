"""The stiffest half of an MBB beam from half the material, as in Andreassen et al. (2011)."""

from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy import ndimage, optimize

import dcrm


def design(solve: Callable, nx: int = 60, ny: int = 20, steps: int = 200) -> tuple:
    held, load = np.zeros((2, 2, nx + 1, ny + 1))
    held[0, 0], held[1, -1, 0], load[1, 0, -1] = 1, 1, -1  # a mirror, a roller and a force
    beam = {"boundary_type": held, "point_load": load, "size": (nx, ny), "cells": ["coefficient"]}
    cone = (2.4 - np.hypot(*np.ogrid[-2:3, -2:3])).clip(0)
    x, compliances = np.full((nx, ny), 0.5), []
    for _ in range(steps):
        density = torch.tensor(x, requires_grad=True)
        young = 1e-9 + (1 - 1e-9) * density**3
        compliance = -2 * solve(coefficient=young, **beam, tolerance=1e-3, bound="estimate").energy
        compliance.backward()
        compliances.append(compliance.item())

        # Filter the sensitivities, and move by the optimality criteria at a fixed volume.
        gain, weight = (
            ndimage.convolve(v, cone, mode="constant") for v in (-x * density.grad.numpy(), x**0)
        )
        wish = x * np.sqrt(gain.clip(0) / weight / x.clip(1e-3))
        state = wish, (x - 0.2).clip(0), (x + 0.2).clip(max=1)
        scale = optimize.brentq(lambda s, w, *box: (s * w).clip(*box).mean() - 0.5, 0, 1e6, state)
        x, before = (scale * wish).clip(*state[1:]), x
        if abs(x - before).max() <= 0.01:
            break
    return x, compliances


if __name__ == "__main__":
    x, compliances = design(dcrm.load("builtin:elasticity"))
    title = (
        f"Compliance {compliances[-1]:.2f}, from {compliances[0]:.2f} in {len(compliances)} steps"
    )
    _, axes = plt.subplots(figsize=(8, 1.9), layout="constrained")
    axes.imshow(np.vstack([x[::-1], x]).T, "gray_r", origin="lower")
    axes.set(title=title, xticks=[], yticks=[])
    plt.savefig("topology.png")
    print(title)
