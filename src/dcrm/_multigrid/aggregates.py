"""A coarse space for slender solids: the rigid-body modes of small, connected aggregates of cells.

Coarse grids weld together struts and fibres that pass near each other, so a cycle cannot let them
bend apart. Aggregates follow the material instead: each is a connected component of the stiff cells
within one cube of the grid. Jönsthövel et al. (Comput. Mech., 2011) deflate such modes.
"""

import math
import operator
from functools import reduce
from itertools import product

import numpy as np
import torch
from scipy import ndimage, sparse

from dcrm._compiler.cells import Cells
from dcrm._grid.energy.elasticity import cell_stiffness
from dcrm._grid.grid import Grid
from dcrm._multigrid.kernels import rigid
from dcrm._support import memory
from dcrm._support.direct import factorise
from dcrm.physics import Elasticity
from dcrm.physics._solid import lame

# A cell that is softer than this share of the stiffest joins no aggregate.
_SOFT = 1 / 30
# The share of stiff cells above which a solid is not slender.
_BULKY = 0.36
# A cube's least side; and how many pairs of aggregates may touch, for a million cells.
_SIDE, _PAIRS = 6, 20_000
# Times the diagonal. It keeps float32's rounding from driving the motions that cost no energy.
_SHIFT = 1e-6
# Rigid pieces with all their strain in the joints are too stiff, which this makes up for.
_WEIGHT = 1.5
# The most memory that they take for a stiff cell.
_BYTES = 1500
_CORNERS = np.array([*product((0, 1), repeat=3)])
_CHUNK = 1500
_HOOKE = "coefficient", "poisson_ratio"
# A node's 3 by 6 modes are _SHIFTS + arm @ _TURNS.
_SHIFTS = np.eye(3, 6).ravel()
_TURNS = np.pad(np.cross(np.eye(3)[:, None], np.eye(3)), ((0, 0), (0, 0), (3, 0))).reshape(3, 18)


class RigidAggregates:
    """With Z for the modes, a residual r gets the correction Z (Z' A Z)^-1 Z' r, over-relaxed.

    `cells` have Hooke's law. `inverse` is that of A's diagonal, and is zero but on the unknowns.
    """

    @classmethod
    def of(cls, cells: Cells, inverse: np.ndarray) -> "RigidAggregates | None":
        """None for a bulky solid, where they do not pay, or if memory is short."""
        modulus = cells.fields["coefficient"][0]
        count = np.count_nonzero(stiff := modulus > _SOFT * modulus.max())
        if not 0 < count <= _BULKY * stiff.size or _BYTES * count > memory.available():
            return None
        return cls(cells, inverse, _aggregated(stiff, cells.grid))

    def __init__(self, cells: Cells, inverse: np.ndarray, labels: np.ndarray) -> None:
        grid, self._inverse = cells.grid, inverse.reshape(3, -1)
        nodes = np.flatnonzero(labels)
        _, first, owners = np.unique(labels.take(nodes), True, True)
        arms = np.empty((len(nodes), 3), np.float32)
        for k, (place, n) in enumerate(
            zip(np.unravel_index(nodes, grid.shape), grid.shape, strict=True)
        ):
            place -= place[first[owners]]
            arms[:, k] = (place + n // 2) % n - n // 2 if grid.periodic[k] else place
        arms *= np.divide(grid.spacing, min(grid.spacing))
        self._members, self._count = (nodes, owners.astype(np.int32), arms), len(first)
        self._factors = factorise(sparse.csc_array(self._galerkin(cells, labels) + self._shift()))

    def correct(self, residual: np.ndarray, error: np.ndarray) -> None:
        loads, others = np.zeros((self._count, 6)), (self._inverse, self._members)
        rigid.add_resultants(loads, residual.reshape(3, -1), *others)
        motions = _WEIGHT * self._factors.solve(loads.ravel())
        rigid.add_motions(motions.reshape(-1, 6), error.reshape(3, -1), *others)

    def _shift(self) -> sparse.dia_array:
        nodes, owners, arms = self._members
        inverse = self._inverse[:, nodes].max(0)
        diagonal = np.divide(1, inverse, np.zeros(len(nodes)), where=inverse > 0)
        sums = [np.bincount(owners, diagonal * moment) for moment in (1, (arms**2).sum(1))]
        weights = np.repeat(np.stack(sums, 1), 3)
        return sparse.diags_array(np.where(weights > 0, _SHIFT * weights, 1))

    def _galerkin(self, cells: Cells, labels: np.ndarray) -> sparse.bsr_array:
        """Z' A Z, from the cells at the joints, as no other is strained."""
        nodes, _, arms = self._members
        marks = np.where(self._inverse.all(0).reshape(labels.shape), labels, -labels)
        numbers = np.full(labels.shape, -1, np.int32)
        numbers.put(nodes, np.arange(len(nodes)))
        first, *others = cells.grid.corners(torch.from_numpy(marks))
        joints = reduce(torch.logical_or, (mark != first for mark in others), first < 0).numpy()
        for k in np.flatnonzero(cells.grid.periodic).tolist():  # an aggregate may meet itself
            low, high = cells.grid.ends(torch.from_numpy(arms[numbers, k]), k)
            joints |= (high < low).numpy()[tuple(map(slice, joints.shape))]
        places = np.argwhere(joints & (cells.fields["coefficient"][0] > 0))
        parts = np.array_split(places, 1 + len(places) // _CHUNK)
        return reduce(operator.add, (self._share(cells, numbers, part) for part in parts))

    def _share(self, cells: Cells, numbers: np.ndarray, places: np.ndarray) -> sparse.bsr_array:
        corners = tuple(np.moveaxis(places[:, None] + _CORNERS, 2, 0))
        nodes = np.ravel_multi_index(corners, numbers.shape, "wrap")
        members, (_, owners, arms) = numbers.take(nodes), self._members
        owners = np.where(members >= 0, owners[members], -1)
        modes = (arms[members.ravel()] @ _TURNS + _SHIFTS).reshape(-1, 24, 6)
        free = (self._inverse.T[nodes] > 0).reshape(-1, 24)
        # One block of 24 by 6 for each aggregate that meets a cell.
        same = owners[:, :, None] == owners[:, None]
        cell, corner = np.nonzero((same.argmax(2) == np.arange(8)) & (owners >= 0))
        modes = modes[cell]
        modes[~(same[cell, corner].repeat(3, 1) & free[cell])] = 0
        modulus, ratio = (cells.fields[name][0, *places.T] for name in _HOOKE)
        constants = np.stack(lame(Elasticity(), ratio.astype(float), 3), 1) * modulus[:, None]
        units = cell_stiffness(cells.grid.spacing).sum(1).swapaxes(2, 3).reshape(2, -1)
        forces = (constants[cell] @ units).reshape(-1, 24, 24) @ modes
        layout = owners[cell, corner], np.searchsorted(cell, np.arange(len(places) + 1))
        shape = 24 * len(places), 6 * self._count
        left, right = (sparse.bsr_array((blocks, *layout), shape) for blocks in (modes, forces))
        return left.T @ right


def _aggregated(stiff: np.ndarray, grid: Grid) -> np.ndarray:
    """Each node's aggregate, or 0. The cubes grow until a factorisation is cheap enough."""
    side, most = _SIDE, _PAIRS * max(0.1, stiff.size / 1e6) ** 0.6
    while _pairs(labels := _in_cubes(stiff, grid, side)) > most and side < max(grid.cells):
        side = math.ceil(1.25 * side)
    return labels


def _in_cubes(stiff: np.ndarray, grid: Grid, side: int) -> np.ndarray:
    places = [np.arange(n) + np.arange(n) // side for n in stiff.shape]  # a gap after each cube
    apart = np.zeros([place[-1] + 1 for place in places], bool)
    apart[np.ix_(*places)] = stiff
    labels = ndimage.label(apart)[0][np.ix_(*places)]
    labels = np.pad(labels, [(0, int(not wraps)) for wraps in grid.periodic])
    for axis in range(3):
        np.maximum(labels, np.roll(labels, 1, axis), out=labels)
    return labels


def _pairs(labels: np.ndarray) -> int:
    codes = []
    for axis in range(3):
        low, high = np.moveaxis(labels, axis, 0)[:-1], np.moveaxis(labels, axis, 0)[1:]
        touch = (low > 0) & (low < high)
        codes.append(low[touch].astype(np.int64) << 32 | high[touch])
    return len(np.unique(np.concatenate(codes)))
