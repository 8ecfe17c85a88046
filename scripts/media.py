"""Generated solids, as Young's modulus by cell, for the benchmarks and for tuning."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

#: A crystal's stiffness in GPa, from its C11, C12 and C44 of 168.9, 121.8 and 75.8.
COPPER = np.diag([168.9 - 121.8] * 3 + [75.8] * 3) + np.pad(np.full((3, 3), 121.8), (0, 3))


def _noise(side: int, length: float, seed: int) -> np.ndarray:
    values = np.random.default_rng(seed).standard_normal((side,) * 3)
    values = ndimage.gaussian_filter(values, length, mode="wrap")
    return values / values.std()


def blobs(side: int, seed: int, soft: float = 0.0, share: float = 0.35) -> np.ndarray:
    """A level set of smooth noise that fills `share`, in a matrix of modulus `soft`."""
    noise = _noise(side, 2.5, seed)
    return np.where(noise < np.quantile(noise, share), 1.0, soft)


def foam(side: int, seed: int) -> np.ndarray:
    """Struts, where two smooth noises are both near zero."""
    return 1.0 * (np.hypot(_noise(side, 4, seed), _noise(side, 4, seed + 1000)) < 0.65)


def grains(side: int, seed: int) -> np.ndarray:
    """Stiff grains, a soft binder and pores."""
    return np.maximum(blobs(side, seed, share=0.4), 0.02 * (_noise(side, 1, seed + 1000) > 0.6))


def fibres(side: int, seed: int, share: float = 0.15, radius: float = 1.3) -> np.ndarray:
    """A mat of straight fibres under three cells thick, which lie near the plane of x and y."""
    rng, cells = np.random.default_rng(seed), np.zeros((side,) * 3, bool)
    points = np.indices(cells.shape, np.float32).reshape(3, -1).T + np.float32(0.5)
    while cells.mean() < share:
        way = rng.standard_normal(3) * (1, 1, 0.2)
        normals = np.float32(np.linalg.svd(way[None])[2][1:].T)
        offsets = points @ normals - np.float32(rng.uniform(0, side, 3)) @ normals
        cells |= (offsets[:, 0] ** 2 + offsets[:, 1] ** 2 < radius**2).reshape(cells.shape)
    return 1.0 * cells


def polycrystal(side: int, grains: int) -> tuple[np.ndarray, Rotation]:
    """Periodic Voronoi cells, and an orientation for each, with no texture."""
    rng = np.random.default_rng(0)
    tree = KDTree(rng.uniform(0, side, (grains, 3)), boxsize=side)
    return tree.query(np.indices((side,) * 3).T + 0.5)[1], Rotation.random(grains, rng=rng)
