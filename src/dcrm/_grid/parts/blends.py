"""Resolving the normals of chamfers along those of the faces beside them."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from dcrm._grid.parts.patches import SLOTS, Patches, dot, table

# Any patch of a chamfer is within so many links of the cores on both sides.
_STEPS = 5
# Normals whose Gram determinant is under this are too nearly dependent to resolve a vector along.
_INDEPENDENT = 0.05


@dataclass
class Blend:
    """Each patch's normal, as a sum of those of the faces nearby, with weights above zero."""

    #: [patch, slot]: the nearest patch of each of those faces, and its weight, largest first.
    sources: np.ndarray
    weights: np.ndarray
    #: [patch, axis]: what the sum leaves of the normal. With no face nearby, that is all of it.
    residuals: np.ndarray

    @classmethod
    def of(
        cls, patches: Patches, own: np.ndarray, normals: np.ndarray, wanted: np.ndarray
    ) -> "Blend":
        """Fit the `wanted` patches, given each patch's `own` face, or -1, and its normal."""
        sources = np.repeat(np.arange(len(patches))[:, None], SLOTS, 1)
        blend = cls(sources, np.zeros(sources.shape), patches.normals.copy())
        blend._fit(patches, own, normals, wanted, wanted)
        return blend

    def refit(
        self,
        patches: Patches,
        own: np.ndarray,
        normals: np.ndarray,
        wanted: np.ndarray,
        added: np.ndarray,
    ) -> None:
        """Fit again those of the `wanted` patches that are near the `added` ones' new faces."""
        is_near = np.zeros(len(patches), bool)
        is_near[patches.nearest(added, 0 * added, wanted, _STEPS)[0]] = True
        around = is_near.copy()
        changed = np.flatnonzero(is_near)
        around[patches.nearest(changed, 0 * changed, wanted, _STEPS)[0]] = True
        self._fit(patches, own, normals, around, is_near)

    def _fit(
        self,
        patches: Patches,
        own: np.ndarray,
        normals: np.ndarray,
        through: np.ndarray,
        wanted: np.ndarray,
    ) -> None:
        seeds = np.flatnonzero(own >= 0)
        reached, found = patches.nearest(seeds, own[seeds], through, _STEPS)
        rows, near = table(reached[wanted[reached]], seeds[found[wanted[reached]]], SLOTS)
        weights = _non_negative_fit(normals[near], patches.normals[rows])
        order = np.argsort(-weights, axis=1, kind="stable")
        self.sources[rows] = np.take_along_axis(near, order, 1)
        self.weights[rows] = np.take_along_axis(weights, order, 1)
        fitted = np.einsum("ps,psa->pa", weights, normals[near])
        self.residuals[rows] = patches.normals[rows] - fitted


def _non_negative_fit(basis: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the non-negative least-squares weights of [row, slot, axis] for each row's target.

    There are so few slots that every subset of them is tried.
    """
    gram, cosines = basis @ basis.swapaxes(1, 2), dot(basis, targets[:, None])
    best, fitted = np.zeros(cosines.shape), np.zeros(len(basis))
    is_distinct = (basis != basis[:, :1]).any(2) | (np.arange(SLOTS) == 0)
    for count in range(1, basis.shape[2] + 1):
        for slots in map(np.array, combinations(range(SLOTS), count)):
            rows = np.flatnonzero(is_distinct[:, slots].all(1))
            matrices = gram[np.ix_(rows, slots, slots)]
            solvable = np.linalg.det(matrices) > _INDEPENDENT
            rows, right = rows[solvable], cosines[np.ix_(rows[solvable], slots)]
            weights = np.linalg.solve(matrices[solvable], right[..., None])[..., 0]
            fit = dot(weights, right)
            better = (weights > 0).all(1) & (fit > fitted[rows] + 1e-12)
            rows = rows[better]
            best[rows], fitted[rows] = 0, fit[better]
            best[np.ix_(rows, slots)] = weights[better]
    return best
