"""Train on large deformations, then stretch and shear a block with a stiff ring in it."""

import matplotlib.pyplot as plt
import numpy as np

import dcrm


def deform(surrogate: dcrm.Surrogate, n: int = 96) -> dcrm.Result:
    radius = np.hypot(*((np.mgrid[:n, :n] + 0.5) / n - 0.5))
    young = np.where(abs(radius - 0.25) < 0.04, 50.0, 1.0)
    held, moves = np.zeros((n + 1, n + 1)), np.zeros((2, n + 1, n + 1))
    held[:, [0, -1]], moves[:, :, -1] = 1, [[0.35], [0.4]]
    block = {"coefficient": young, "cells": ["coefficient"], "boundary_type": held}
    return surrogate.predict(**block, boundary=moves, tolerance=1e-6)


if __name__ == "__main__":
    result = deform(dcrm.train("case=hyperelastic", "trainer.max_steps=50", "monitor.errors=false"))
    x, y = np.mgrid[0:1:97j, 0:1:97j] + result.solution
    pull = result.reaction[:, :, -1].sum(1)
    figure, axes = plt.subplots(figsize=(5, 4.2), layout="constrained")
    stress = axes.pcolormesh(x, y, result.von_mises, shading="gouraud", norm="log", vmin=0.1)
    axes.plot([0, 1, 1, 0, 0], [0, 0, 1, 1, 0], "--", color="grey")
    axes.set(title=f"The top is pulled with ({pull[0]:.3f}, {pull[1]:.3f})", aspect="equal")
    figure.colorbar(stress, label="von Mises stress")
    plt.savefig("rubber.png")
