"""The null space of the operator: motions of a domain's parts that its supports leave free."""

from functools import cached_property
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from dcrm._grid.grid import AXES, Grid
from dcrm._support.graphs import components

# Eigenvalues of the scaled constraints below the first are zero; a share below the second is noise.
_SHIFT, _NOISE = 1e-12, 1e-8


class FreeMotions:
    """Cells that share a side make a part, which costs no energy only if it moves rigidly.

    Each part has a shift for each component and, with `rotates`, a small rotation for each pair of
    axes. Shared nodes and `fixed` values constrain them, by C m = 0. With G = C'C, a few powers of
    s (G + s)^-1 project onto the motions m that are left.
    """

    def __init__(self, cells: np.ndarray, fixed: np.ndarray, grid: Grid, *, rotates: bool) -> None:
        self._grid, self._components = grid, len(fixed)
        self._spins = list(combinations(range(grid.dim), 2)) if rotates else []
        labels, count = ndimage.label(cells)
        places, parts = np.argwhere(cells), labels[cells] - 1
        self._origins = np.zeros((count, grid.dim), int)
        self._origins[parts[::-1]] = places[::-1]
        # For each node, one part that has it, and where: a periodic axis puts it in two places.
        self._sites = np.zeros((*grid.shape, 1 + grid.dim), np.int32)
        sites = [np.c_[parts, places + corner] for corner in product((0, 1), repeat=grid.dim)]
        nodes = [tuple((site[:, 1:] % grid.shape).T) for site in sites]
        for site, node in zip(sites, nodes, strict=True):
            self._sites[node] = site
        component, *held = np.nonzero(fixed)
        rows, joints = [self._values(self._sites[*held], component)], []
        for site, node in zip(sites, nodes, strict=True):
            joint = (site != self._sites[node]).any(1)
            ends = site[joint], self._sites[node][joint]
            rows += [self._values(ends[0], c) - self._values(ends[1], c) for c in range(len(fixed))]
            joints.append(np.c_[ends[0][:, 0], ends[1][:, 0]])
        self._joints = np.concatenate(joints)
        gram = (constraints := sparse.vstack(rows)).T @ constraints
        self._scale = np.where(gram.diagonal() > 0, gram.diagonal(), 1) ** -0.5
        scale = sparse.diags_array(self._scale)
        shifted = sparse.csc_array(scale @ gram @ scale + _SHIFT * sparse.eye_array(gram.shape[0]))
        self._factors = sparse.linalg.splu(shifted, "COLAMD", 0.0, options={"SymmetricMode": True})

    def _values(self, sites: np.ndarray, component: np.ndarray | int) -> sparse.csr_array:
        """The matrix that takes all parts' motions to one component at each site."""
        spacing = np.divide(self._grid.spacing, min(self._grid.spacing))  # in no particular units
        arms = (sites[:, 1:] - self._origins[sites[:, 0]]) * spacing
        component = np.broadcast_to(component, len(sites))
        columns = [component == c for c in range(self._components)]
        columns += [
            arms[:, a] * (component == b) - arms[:, b] * (component == a) for a, b in self._spins
        ]
        width, values = len(columns), np.stack(columns, 1).astype(float).ravel()
        indices = (width * sites[:, :1] + np.arange(width)).ravel()
        starts = width * np.arange(len(sites) + 1)
        return sparse.csr_array((values, indices, starts), (len(sites), width * len(self._origins)))

    def _projected(self, forces: np.ndarray) -> np.ndarray:
        for _ in range(3):
            forces = _SHIFT * self._factors.solve(forces)
        return forces

    def any(self) -> bool:
        noise = np.random.default_rng(0).normal(size=len(self._scale))
        return bool(np.abs(self._projected(noise)).max() > 1e-4)

    def is_driven_by(self, load: np.ndarray) -> bool:
        """Return whether nodal loads, (components, *nodes), do work on any free motion."""
        component, *node = np.nonzero(load)
        values, load = self._values(self._sites[*node], component), load[component, *node]
        work = np.abs(self._projected(self._scale * (values.T @ load))).max()
        return bool(work > _NOISE * (self._scale * (abs(values).T @ abs(load))).max())

    def acceleration(self, load: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the free motion whose inertia balances the load, by node.

        It is (components, *nodes), with its turn in each plane of two axes, (planes, *nodes).
        """
        nodes: Any = np.nonzero(masses)
        sites, scale = self._sites[nodes], sparse.diags_array(self._scale)
        values = [self._values(sites, c) @ scale for c in range(self._components)]
        inertia: Any = sum(v.T @ sparse.diags_array(masses[nodes]) @ v for v in values)
        work: Any = sum(v.T @ along[nodes] for v, along in zip(values, load, strict=True))
        operator = sparse.linalg.LinearOperator(
            inertia.shape, lambda m: self._projected(inertia @ self._projected(m)), dtype=float
        )
        found = sparse.linalg.cg(operator, self._projected(work), rtol=_NOISE, maxiter=2000)[0]
        motion, acceleration, spins = (
            self._projected(found),
            0 * load,
            np.zeros((len(self._spins), *masses.shape)),
        )
        acceleration[:, *nodes] = [v @ motion for v in values]
        turns = (self._scale * motion).reshape(len(self._origins), -1)[:, self._components :]
        spins[:, *nodes] = turns[sites[:, 0]].T / min(self._grid.spacing)
        return acceleration, spins

    @cached_property
    def bodies(self) -> np.ndarray:
        """Each node's body: parts that share a node are in the same one."""
        return components(len(self._origins), self._joints.T)[self._sites[..., 0]]

    def described(self, motion: np.ndarray, spins: np.ndarray) -> tuple[tuple[int, ...], str]:
        """Return a cell of the part that moves most in an `acceleration`, and how it moves."""
        sizes = np.linalg.norm(motion, axis=0)
        node = np.unravel_index(sizes.argmax(), sizes.shape)
        cell = tuple(self._origins[self._sites[node][0]].tolist())
        if not self._spins:
            return cell, "shift its level"
        if (turns := np.abs(spins[:, *node])).max() * max(self._grid.size) > 1e-3 * sizes[node]:
            return cell, f"turn about {AXES[3 - sum(self._spins[turns.argmax()])]}"
        return cell, f"shift along {AXES[np.abs(motion[:, *node]).argmax()]}"


def holds_one_part(fixed: np.ndarray, grid: Grid, *, rotates: bool) -> bool:
    """A quick test that suffices for one part: its rigid-body motions all move a fixed value.

    The first nodes of a periodic axis are left out, since they lie in two places.
    """
    component, *node = np.nonzero(fixed[:, *(slice(int(wraps), None) for wraps in grid.periodic)])
    modes = [1.0 * (component == c) for c in range(len(fixed))]
    for a, b in combinations(range(grid.dim), 2) if rotates and len(component) else ():
        along_a, along_b = (grid.spacing[k] * (node[k] - node[k][0]) for k in (a, b))
        modes.append(along_a * (component == b) - along_b * (component == a))
    gram = np.inner(modes, modes)
    lengths = np.sqrt(gram.diagonal())
    return bool(lengths.all() and np.linalg.eigvalsh(gram / np.outer(lengths, lengths))[0] > 1e-6)
