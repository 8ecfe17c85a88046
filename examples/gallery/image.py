"""From a picture of a porous material to its tortuosity, between guaranteed bounds."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage

import dcrm


def measure(n: int = 128) -> tuple:
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(n, n, n)), 3)
    pores = noise > 0  # or your own scan: tifffile.imread("scan.tiff") == 0
    return pores, dcrm.effective(coefficient=pores, axis=0, field=True)


if __name__ == "__main__":
    pores, result = measure()
    title = f"Conductivity {result.lower:.4f} to {result.upper:.4f}"
    title += f", tortuosity {result.tortuosity:.3f}"
    figure, panels = plt.subplots(1, 2, figsize=(6.4, 3.5), layout="constrained")
    panels[0].imshow(pores[..., 64].T, "gray", origin="lower")
    panels[1].imshow(np.linalg.norm(result.flux, axis=0)[..., 64].T, "magma", origin="lower")
    for axes, name in zip(panels, ("a slice of the pores", "the flux through it"), strict=True):
        axes.set(xlabel=name, xticks=[], yticks=[])
    figure.suptitle(title)
    plt.savefig("image.png")
    print(title)
