"""Join loose triangles into a closed mesh, across seams of rounding and T-junctions."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from dcrm._files.meshes import boxes
from dcrm._files.meshes.topology import Mesh, normals_and_areas, unique_rows
from dcrm._support.errors import InputError
from dcrm._support.graphs import components

# Cracks are closed from the narrowest up, so that each side finds its own counterpart first. The
# widths are in cells. The first are those of rounding, and the others those between two patches
# that follow a curve with different chords. A wider crack or hole matters, and is refused.
_ROUNDING = (1e-6, 1e-5, 1e-4, 1e-3)
_CHORDS = (0.01, 0.03, 0.1)
_NEIGHBOURS = 8


def stitched(triangles: np.ndarray, locate: Callable[[np.ndarray], str]) -> Mesh:
    """Return the closed mesh of the (facets, 3, 3) triangles, or refuse it if it has a hole.

    `locate` gives a point's place in the file's coordinates, for the message.
    """
    vertices, corners = unique_rows(triangles.reshape(-1, 3))
    mesh = Mesh.of(vertices, corners.reshape(-1, 3), np.ones(len(triangles), int))
    for width in _ROUNDING:
        mesh = _repaired(mesh, width, _open_edges)
    # What is still open may be a second copy of a face, which lies on closed edges.
    mesh = _repaired(mesh, _ROUNDING[-1], _all_edges)
    for width in _CHORDS:
        mesh = _repaired(mesh, width, _open_edges)
    if (rim := mesh.vertices[mesh.edges[mesh.uses == 1]]).size:
        longest = np.linalg.norm(rim[:, 1] - rim[:, 0], axis=1).argmax()
        raise InputError(
            f"Its surface is not closed: {len(rim):,} edges border a hole, as at "
            f"{locate(rim[longest].mean(0))}. Mend it, or export it as a solid. If the file was "
            "cut short, copy it again."
        )
    if not len(mesh.facets):
        raise InputError(
            "Its facets enclose no volume at this spacing. Check that the spacing is in the "
            "file's units, and export the part as a solid."
        )
    return mesh


def _open_edges(mesh: Mesh) -> np.ndarray:
    return np.flatnonzero(mesh.uses % 2 == 1)


def _all_edges(mesh: Mesh) -> np.ndarray:
    return np.arange(len(mesh.edges))


def _repaired(mesh: Mesh, width: float, targets: Callable[[Mesh], np.ndarray]) -> Mesh:
    """Join the open edges to the `targets` that lie within `width` of them."""
    if (mesh.uses == 1).any():
        mesh = _without_loose_needles(mesh, min(width, _ROUNDING[-1]))
    if (mesh.uses == 1).any():
        mesh = _welded(mesh, width, targets(mesh))
    if (mesh.uses == 1).any():
        mesh = _split_at_t_junctions(mesh, width, targets(mesh))
    return mesh


def _without_loose_needles(mesh: Mesh, width: float) -> Mesh:
    """Drop the facets that are thinner than `width` and hang free on at least two sides."""
    loose = np.flatnonzero((mesh.uses[mesh.sides] == 1).sum(1) >= 2)
    corners = mesh.vertices[mesh.facets[loose]]
    longest = np.linalg.norm(corners - np.roll(corners, 1, 1), axis=2).max(1)
    needles = loose[2 * normals_and_areas(corners)[1] < width * longest]
    if not len(needles):
        return mesh
    kept = np.delete(np.arange(len(mesh.facets)), needles)
    return Mesh(mesh.vertices, mesh.facets[kept], mesh.net_copies[kept])


def _welded(mesh: Mesh, width: float, targets: np.ndarray) -> Mesh:
    """Merge each vertex of an open edge with those of the `targets` within `width` of it."""
    border = np.unique(mesh.edges[targets])
    points = mesh.vertices[border]
    loose = np.flatnonzero(np.isin(border, mesh.edges[_open_edges(mesh)]))
    gaps, near = KDTree(points).query(points[loose], _NEIGHBOURS, distance_upper_bound=width)
    found = np.isfinite(gaps)
    cluster = components(len(border), (loose[np.nonzero(found)[0]], near[found]))
    # A cluster takes the place of the vertex that most facets share.
    valence = np.bincount(mesh.facets.ravel())[border]
    order = np.lexsort((-valence, cluster))
    target = order[np.unique(cluster[order], return_index=True)[1]][cluster]
    # The rim of a large hole may be a chain of close vertices, and must not shrink to a point.
    too_far = np.linalg.norm(points - points[target], axis=1) > 2 * width
    moves = ~np.isin(cluster, cluster[too_far]) & (target != np.arange(len(border)))
    if not moves.any():
        return mesh
    renumbered = np.arange(len(mesh.vertices))
    renumbered[border[moves]] = border[target[moves]]
    return Mesh.of(mesh.vertices, renumbered[mesh.facets], mesh.net_copies)


def _split_at_t_junctions(mesh: Mesh, width: float, targets: np.ndarray) -> Mesh:
    """Split each of the `targets`, and its facets, at the open vertices within `width` of it."""
    edge, vertex = _t_junctions(mesh, width, targets)
    if not len(edge):
        return mesh
    split_edges, starts = np.unique(edge, return_index=True)
    on_edge = dict(zip(split_edges.tolist(), np.split(vertex, starts[1:]), strict=True))
    is_split = np.isin(mesh.sides, split_edges).any(1)
    facets, copies = [mesh.facets[~is_split]], [mesh.net_copies[~is_split]]
    for index in np.flatnonzero(is_split):
        inserted = [[*on_edge.get(side, ())] for side in mesh.sides[index].tolist()]
        inserted[2].reverse()
        facets.append(np.array(_fans(mesh.facets[index].tolist(), inserted)))
        copies.append(np.full(len(facets[-1]), mesh.net_copies[index]))
    return Mesh.of(mesh.vertices, np.concatenate(facets), np.concatenate(copies))


def _t_junctions(mesh: Mesh, width: float, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return pairs of a target edge and an open vertex on it, sorted by edge and then along it."""
    border = np.unique(mesh.edges[_open_edges(mesh)])
    points, segments = mesh.vertices[border], mesh.vertices[mesh.edges[targets]]
    found = []
    for point, segment in boxes.overlapping((points, points), boxes.bounds(segments, width)):
        along = segments[segment, 1] - segments[segment, 0]
        offset = points[point] - segments[segment, 0]
        share = (offset * along).sum(1) / (along * along).sum(1)
        gap = np.linalg.norm(offset - share[:, None] * along, axis=1)
        # A vertex within rounding of an end is welded to that end instead.
        from_ends = np.minimum(share, 1 - share) * np.linalg.norm(along, axis=1)
        on = (gap <= width) & (from_ends > _ROUNDING[-1])
        found.append((targets[segment[on]], border[point[on]], share[on], gap[on]))
    edge, vertex, share, gap = boxes.joined(found)
    # A vertex joins only the edge nearest to it.
    by_gap = np.argsort(gap)
    nearest = by_gap[np.unique(vertex[by_gap], return_index=True)[1]]
    order = nearest[np.lexsort((share[nearest], edge[nearest]))]
    return edge[order], vertex[order]


def _fans(corners: list[int], inserted: list[list[int]]) -> list[list[int]]:
    """Triangulate a facet whose side k, from corner k to the next, gains `inserted[k]`."""
    if not any(inserted):
        return [corners]
    k = next(k for k in range(3) if inserted[k])
    start, end, apex = corners[k:] + corners[:k]
    between, after, before = inserted[k:] + inserted[:k]
    return [
        *_fans([start, between[0], apex], [[], [], before]),
        *([a, b, apex] for a, b in pairwise(between)),
        *_fans([between[-1], end, apex], [[], after, []]),
    ]
