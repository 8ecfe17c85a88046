"""Random fields and domains that the samplers build on."""

from functools import reduce
from typing import Literal

import numpy as np

from dcrm._support import memory

Domain = Literal["rectangle", "l_shape", "holes"]
Shape = tuple[int, ...]


def _modes(count: int, periodic: bool) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal Laplace eigenfunctions on [0, 1] at the nodes, and their wavenumbers."""
    # The matrix is held three times while it is made, however short the other axes are.
    what = f"A random field of {count:,} nodes along an axis needs about"
    memory.require(3 * 8.0 * count**2, what, advice="Lower case.resolution.")
    if periodic:
        wavenumbers = 2 * np.pi * np.fft.fftfreq(count, 1 / count)
        angles = np.outer(np.arange(count) / count, wavenumbers)
        return np.cos(angles) + np.sin(angles), wavenumbers
    wavenumbers = np.pi * np.arange(count)
    cosines = np.cos(np.outer(np.linspace(0, 1, count), wavenumbers))
    return cosines * np.where(wavenumbers > 0, 2**0.5, 1), wavenumbers


def gaussian_field(
    count: int,
    shape: Shape,
    rng: np.random.Generator,
    *,
    shift: float = 9.0,
    power: float = 2.0,
    periodic: bool = False,
) -> np.ndarray:
    """Samples with covariance (-lap + shift)^-power, less the constant mode, at unit variance."""
    bases, wavenumbers = zip(*(_modes(n, periodic) for n in shape), strict=True)
    amplitude = (reduce(np.add.outer, [k**2 for k in wavenumbers]) + shift) ** (-power / 2)
    amplitude.flat[0] = 0
    field = amplitude / np.linalg.norm(amplitude) * rng.standard_normal((count, *shape))
    for axis, basis in enumerate(bases[:-1], 1):
        field = np.moveaxis(basis @ np.moveaxis(field, axis, -2), -2, axis)
    return field @ bases[-1].T


def cell_mask(domain: Domain, count: int, shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """The active cells of the unit square or cube, (count or 1, *cells)."""
    axes = ((np.arange(n - 1) + 0.5) / (n - 1) for n in shape)
    centres = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    x, y = centres[..., 0], centres[..., 1]
    if domain == "l_shape":
        return ((x < 0.5) | (y < 0.5))[None]
    mask = np.ones((count if domain == "holes" else 1, *x.shape), dtype=bool)
    if domain == "holes":
        gap = max(0.06, 2 / (min(shape) - 1))
        for cells in mask:
            for centre, radius in _balls(rng, gap, len(shape)):
                cells &= np.linalg.norm(centres - centre, axis=-1) > radius
    return mask


def _balls(rng: np.random.Generator, gap: float, dim: int) -> list[tuple[np.ndarray, float]]:
    """Up to four discs or spheres that keep `gap` from each other and from the edge."""
    balls: list[tuple[np.ndarray, float]] = []
    wanted = rng.integers(1, 5)
    for radius in rng.uniform(0.05, 0.16, 50):
        centre = 0.5 + max(0, 0.5 - radius - gap) * rng.uniform(-1, 1, dim)
        apart = all(np.linalg.norm(centre - c) > radius + r + gap for c, r in balls)
        if apart and len(balls) < wanted:
            balls.append((centre, radius))
    return balls
