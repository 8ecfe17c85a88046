"""Tell bodies from cavities, by how their shells are nested and which way they face."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dcrm._files.meshes.shells import Shells


@dataclass(frozen=True)
class Nesting:
    """The solid is the union of the bodies, each less its own cavities."""

    #: For each shell, whether it is the outer surface of a body.
    is_body: np.ndarray
    #: (shells, shells), which is 1 where the row is a cavity of the column.
    cavities: sparse.csr_array

    def is_solid(self, enclosing: sparse.csr_array) -> np.ndarray:
        """Return whether each point is solid, given the (points, shells) that enclose it."""
        hollow = ((enclosing @ self.cavities) != 0).multiply(enclosing)
        return (enclosing - hollow) @ self.is_body.astype(int) > 0


def nesting_of(
    shells: Shells,
    labels: np.ndarray,
    inner: sparse.csr_array,
    outer: sparse.csr_array,
    telling: np.ndarray,
) -> Nesting:
    """Return the nesting, from pairs of points just inside and just outside the shells' facets.

    Each pair belongs to the shell in `labels`. `inner` and `outer` are (pairs, shells), and say
    which shells enclose each point. `telling` marks the pairs that count as evidence. A shell lies
    within another if the inner points of all its telling pairs do, and in none if it has none.

    A shell wholly within a body is its cavity, whichever way it faces, and a shell within a cavity
    is a body. Only where shells touch or cross does the way that they face decide.
    """
    count, outwards = len(shells), shells.faces_outwards
    of_shell = sparse.csr_array(
        (np.ones(len(labels), int), (labels, np.arange(len(labels)))), shape=(count, len(labels))
    )
    pairs = np.bincount(labels, telling, count)
    within = _others(of_shell[:, telling] @ inner[telling], pairs)
    meets = _others(of_shell @ (inner + outer), np.ones(count))
    is_covered = (pairs > 0) & (np.bincount(labels, telling & (outer.sum(1) > 0), count) == pairs)

    is_body, hollowed = np.zeros(count, bool), dict[int, set[int]]()
    for shell in sorted(range(count), key=lambda shell: len(within[shell])):
        if any(shell in within[other] for other in within[shell] if other < shell):
            continue  # a second copy of a shell adds nothing
        around = [k for k in within[shell] if is_body[k] or k in hollowed]
        crossed = meets[shell] - within[shell]
        opposed = {other for other in crossed if outwards[other] != outwards[shell]}
        if not around:
            # A cavity may span several bodies. It then faces inwards, and they face outwards.
            spans = is_covered[shell] and crossed and opposed == crossed and not outwards[shell]
            owners = crossed if spans else set()
        else:
            # Of several innermost bodies, prefer one that is not yet hollow there.
            taken = {body for other in crossed for body in hollowed.get(other, ())}
            parent = max(around, key=lambda k: (len(within[k]), k in hollowed, k not in taken))
            touches_parent = shell in meets[parent]
            crosses_cavity = any(parent in within[other] for other in opposed)
            is_added = outwards[shell] == outwards[parent] and (touches_parent or crosses_cavity)
            owners = {parent} if is_body[parent] and not is_added else set()
        if owners:
            hollowed[shell] = owners
        else:
            is_body[shell] = True

    cavities = sparse.dok_array((count, count), dtype=int)
    for cavity, bodies in hollowed.items():
        cavities[cavity, sorted(bodies)] = 1
    return Nesting(is_body, cavities.tocsr())


def _others(counts: sparse.csr_array, least: np.ndarray) -> list[set[int]]:
    """Return, for each row, the other columns whose count is at least the row's `least`."""
    found: list[set[int]] = [set() for _ in least]
    entries = counts.tocoo()
    kept = (entries.data >= least[entries.row]) & (entries.row != entries.col)
    for row, column in zip(entries.row[kept].tolist(), entries.col[kept].tolist(), strict=True):
        found[row].add(column)
    return found
