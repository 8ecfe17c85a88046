"""Random fields and domains that the samplers build on."""

from typing import Literal

import numpy as np

Domain = Literal["rectangle", "l_shape", "holes"]
Shape = tuple[int, int]


def _modes(count: int, periodic: bool) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal Laplace eigenfunctions on [0, 1] at the nodes, and their wavenumbers."""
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
    periodic: tuple[bool, bool] = (False, False),
) -> np.ndarray:
    """Samples with covariance (-lap + shift)^-power, less the constant mode, at unit variance."""
    (along_x, kx), (along_y, ky) = map(_modes, shape, periodic)
    amplitude = (kx[:, None] ** 2 + ky**2 + shift) ** (-power / 2)
    amplitude[0, 0] = 0
    amplitude /= np.linalg.norm(amplitude)
    return along_x @ (amplitude * rng.standard_normal((count, *shape))) @ along_y.T


def cell_mask(domain: Domain, count: int, shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """The active cells of the unit square, (count or 1, nx - 1, ny - 1)."""
    x, y = np.meshgrid(*((np.arange(n - 1) + 0.5) / (n - 1) for n in shape), indexing="ij")
    if domain == "l_shape":
        return ((x < 0.5) | (y < 0.5))[None]
    mask = np.ones((count if domain == "holes" else 1, *x.shape), dtype=bool)
    if domain == "holes":
        gap = max(0.06, 2 / (min(shape) - 1))
        for cells in mask:
            for (cx, cy), radius in _discs(rng, gap):
                cells &= np.hypot(x - cx, y - cy) > radius
    return mask


def _discs(rng: np.random.Generator, gap: float) -> list[tuple[np.ndarray, float]]:
    """Up to four discs that keep `gap` from each other and from the edge."""
    discs: list[tuple[np.ndarray, float]] = []
    wanted = rng.integers(1, 5)
    for radius in rng.uniform(0.05, 0.16, 50):
        centre = 0.5 + max(0, 0.5 - radius - gap) * rng.uniform(-1, 1, 2)
        apart = all(np.linalg.norm(centre - c) > radius + r + gap for c, r in discs)
        if apart and len(discs) < wanted:
            discs.append((centre, radius))
    return discs
