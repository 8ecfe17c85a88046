"""How much too stiff cut cells make a thin wall that bends at an angle to the grid.

A cell's strain along a grid axis cannot vary along that same axis, with or without incompatible
modes. A wall that lies along the grid needs no such variation to bend, but one at an angle theta
does. It is then about 1 + 1.1 (h sin(2 theta) / t)^2 times too stiff, for cells of length h and a
thickness t. Only a finer grid helps.

The missing variation shows in the shear stress: in pure bending, it changes from cell to cell only
if the wall is oblique. So the excess energy is h^2 / 6E times the squared slope of each shear
stress along each of its own two axes.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from dcrm._compiler import forms
from dcrm._compiler.laws import Law
from dcrm._grid.energy.compiled import cells_of
from dcrm._grid.problem import SHIFTS, Problem


class Bending(NamedTuple):
    #: The energy that is stored in excess.
    excess: float
    #: The centre of the cell that stores most of it.
    worst: np.ndarray
    #: The energy of a strain as large as the rotation's departure from its mean.
    turning: float


def oblique_bending(law: Law, sample: Problem, u: np.ndarray) -> Bending:
    """Measure a solution's bending at an angle to the grid.

    `law` is Hooke's, `sample` has one sample, and u is its solution, (components, *nodes).
    """
    grid, cells = sample.grid, cells_of(law, sample)
    pairs = [*combinations(range(grid.dim), 2)]
    grad = np.array(forms.slots(grid.dim, grid.dim), object).reshape(grid.dim, -1)[:, 1:]
    stresses = [law.slopes[c, 1 + k] for c, k in pairs]
    rotations = [(grad[c, k] - grad[k, c]) / 2 for c, k in pairs]
    terms = law.fields["coefficient"][0], law.lame[1], *stresses, *rotations
    dense = np.zeros((len(terms), *grid.shape))
    cells.run(forms.at_centres, terms, dense, u=np.ascontiguousarray(u, float))
    fractions = np.zeros(grid.shape, np.float32)
    fractions[*map(slice, grid.cells)] = cells.fractions * sample.mask[0, 0].numpy()

    solid = np.flatnonzero(fractions)
    places, share = np.unravel_index(solid, grid.shape), fractions.take(solid)
    flat, squares = dense.reshape(len(terms), -1), np.zeros(len(solid))
    modulus, shears, angles = flat[0], flat[2 : -len(pairs)], flat[-len(pairs) :, solid]
    for axis in range(grid.dim):
        # Each cell takes the mean over its two neighbours, by how much of them is inside.
        own = [shear for shear, pair in zip(shears, pairs, strict=True) if axis in pair]
        total, weights = np.zeros((2, len(solid)))
        centroids = np.zeros(grid.shape, np.float32)  # from each cell's centre, in cells
        if SHIFTS in sample.fields:
            ends = sample.fields[SHIFTS][0, 2 * axis : 2 * axis + 2].numpy()
            centroids[*map(slice, grid.cells)] = ends.sum(0) / 4
        for step in (-1, 1):
            beside = [place + step * (k == axis) for k, place in enumerate(places)]
            other = np.ravel_multi_index(beside, grid.shape, "wrap")
            weight = np.minimum(share, fractions.take(other))
            jumps = sum((shear.take(other) - shear.take(solid)) ** 2 for shear in own)
            apart = (1 + step * (centroids.take(other) - centroids.take(solid))).clip(min=0.5)
            total += (
                weight * jumps / apart**2 / np.maximum(modulus.take(solid), modulus.take(other))
            )
            weights += weight
        squares += np.divide(total, weights, np.zeros_like(total), where=weights > 0)
    volumes = share * np.prod(grid.spacing)
    energies, stiffness = squares * volumes / 6, flat[:2, solid].prod(0) * volumes
    worst = np.array([place[energies.argmax()] for place in places])
    angles -= np.average(angles, 1, stiffness)[:, None]
    turning = 2 * np.square(angles).sum(0) @ stiffness
    return Bending(float(energies.sum()), (worst + 0.5) * grid.spacing, float(turning))
