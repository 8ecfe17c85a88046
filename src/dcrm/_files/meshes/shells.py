"""Split a closed mesh into shells, and make the facets of each face the same way."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse

from dcrm._files.meshes.topology import Mesh, normals_and_areas
from dcrm._support.errors import InputError
from dcrm._support.graphs import components

# Whether each side of a facet runs along its edge in `Mesh.edges`, or against it.
_ALONG = np.array([1, 1, -1])
# Two neighbours whose normals have a cosine under this are folded onto each other.
_FOLDED = -0.9999
# A shell whose volume over its area is under this many cells may be a sheet with two sides.
_FLAT = 0.01


@dataclass(frozen=True)
class Shells:
    """Closed surfaces, each a set of facets that edges connect.

    A shell encloses the points about which its winding number is not zero.
    """

    #: (facets, 3, 3)
    triangles: np.ndarray
    #: How often each facet counts in a winding number. It is 0 for a wall between two bodies.
    weights: np.ndarray
    #: The shell that each facet belongs to.
    labels: np.ndarray
    #: For each shell, whether most of its facets face outwards in the file.
    faces_outwards: np.ndarray
    #: For each shell, whether it branches, folds or is flat, and so may bury its own facets.
    touches_itself: np.ndarray

    def __len__(self) -> int:
        return len(self.faces_outwards)


def shells_of(mesh: Mesh, locate: Callable[[np.ndarray], str]) -> Shells:
    """Return the mesh's shells. `locate` gives a point's place in the file, for a message."""
    triangles = mesh.vertices[mesh.facets]
    normals, areas = normals_and_areas(triangles)
    # Sorted by edge, the sides that meet at an edge are next to each other.
    order = np.argsort(mesh.sides.ravel(), kind="stable")
    edge, facet, along = mesh.sides.ravel()[order], order // 3, _ALONG[order % 3]
    meets_next = np.flatnonzero(edge[1:] == edge[:-1])
    labels = components(len(triangles), (facet[meets_next], facet[meets_next + 1]))

    # A patch is a set of facets that are joined by edges with exactly two facets.
    paired = meets_next[mesh.uses[edge[meets_next]] == 2]
    first, second = facet[paired], facet[paired + 1]
    agree = along[paired] != along[paired + 1]
    patches, turns = _patches(len(triangles), first, second, agree)
    if not turns.all():
        raise InputError(
            f"Its surface is one-sided near {locate(triangles[turns == 0][0].mean(0))}, so it has "
            "no inside. Mend it, or export it as a solid."
        )
    branching = mesh.uses[edge] > 2
    rims = sparse.csr_array(
        ((along * turns[facet])[branching], (edge[branching], patches[facet[branching]])),
        shape=(len(mesh.edges), patches.max() + 1),
    )
    weights = turns * _patch_weights(patches, turns * mesh.net_copies, areas, rims)[patches]

    volumes = np.bincount(labels, weights * areas * (normals * triangles[:, 0]).sum(1)) / 3
    cosines = (normals[first] * normals[second]).sum(1) * turns[first] * turns[second]
    touches_itself = np.abs(volumes) < _FLAT * np.bincount(labels, areas)
    touches_itself[labels[facet[branching]]] = True
    touches_itself[labels[first[cosines < _FOLDED]]] = True
    return Shells(triangles, weights, labels, volumes >= 0, touches_itself)


def _patches(
    count: int, first: np.ndarray, second: np.ndarray, agree: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each facet's patch, and the sign that turns it to agree with the rest of the patch.

    The graph has a node for the front and one for the back of each facet, so each of its
    components is one side of a patch. The sign is 0 where the two sides are connected.
    """
    starts = np.r_[first, first + count]
    ends = np.r_[np.where(agree, second, second + count), np.where(agree, second + count, second)]
    front, back = components(2 * count, (starts, ends)).reshape(2, count)
    return np.unique(np.minimum(front, back), return_inverse=True)[1], np.sign(back - front)


def _patch_weights(
    patches: np.ndarray, votes: np.ndarray, areas: np.ndarray, rims: sparse.csr_array
) -> np.ndarray:
    """Return how often each patch counts, with its sign, such that every shell is closed.

    A patch follows the majority of its facets' `votes`. `rims` is (edges, patches), and gives the
    direction in which each patch runs along each edge where several meet.
    """
    mean = np.bincount(patches, votes) / np.bincount(patches)
    weights = np.where(mean < 0, -1, 1) * np.abs(mean).round().clip(min=1).astype(int)
    # Two bodies that share a wall both list it, facing opposite ways.
    is_wall = (np.bincount(patches, np.abs(votes)) == 0) & (abs(rims).sum(0) > 0)
    weights[is_wall] = 0
    if not (excess := rims @ weights).any():
        return weights
    # Some patches are flipped or doubled. Change the least area that closes the shells.
    used = np.flatnonzero(np.diff(rims.indptr))
    changes = sparse.hstack([rims[used], -rims[used]])
    closed = optimize.LinearConstraint(changes, lb=-excess[used], ub=-excess[used])
    costs = np.tile(np.bincount(patches, areas), 2)
    best = optimize.milp(costs, constraints=closed, integrality=1)
    added, removed = best.x.round().reshape(2, -1)
    return weights + (added - removed).astype(int)
