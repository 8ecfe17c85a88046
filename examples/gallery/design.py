"""Place three chips so that a board's peak temperature is least, on a surrogate's gradients."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.optimize import minimize

import dcrm

PLACES = ["x1", "y1", "x2", "y2", "x3", "y3"]
GIVEN = {"power1": 140, "power2": 100, "power3": 70, "strip": 10}


def design(board: dcrm.Family, model: dcrm.Surrogate) -> list[tuple[float, dcrm.Result]]:
    """For the first design and the best: the surrogate's peak, and a certified solve."""

    def peak(places: np.ndarray) -> tuple[float, np.ndarray]:
        x = torch.tensor(places, requires_grad=True)
        value = model.evaluate(**dict(zip(PLACES, x, strict=True)), **GIVEN).peak
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    bounds = np.array([board.parameters[name] for name in PLACES])
    best = minimize(peak, first := bounds.mean(1), jac=True, bounds=bounds).x
    return [
        (peak(x)[0], model.predict(tolerance=1e-5, **dict(zip(PLACES, x, strict=True)), **GIVEN))
        for x in (first, best)
    ]


if __name__ == "__main__":
    designs = design(board := dcrm.cases.Board(), dcrm.train(case=board))
    figure, panels = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    for axes, name, (guess, solved) in zip(panels, ["first", "best"], designs, strict=True):
        image = axes.imshow(
            solved.solution.T,
            "inferno",
            vmax=designs[0][1].peak,
            origin="lower",
            extent=(0, 1, 0, 1),
        )
        axes.set_title(f"{name}: peak {guess:.3f}; by a solve {solved.peak:.3f}")
    figure.colorbar(image, ax=panels)
    figure.savefig("design.png")
