"""The links of a network, from the conductivities of cells.

`cells` has the nodes' shape, as a volume: each cell lies at its lowest corner, and past the last
cell of an axis that is not periodic there is a zero.
"""

from collections.abc import Callable, Sequence

import numpy as np

from dcrm._grid.kernels.links import Conductances, in_three, links_of_row
from dcrm._support.aligned import Array, aligned
from dcrm._support.compiling import kernel
from dcrm._support.threads import spread


def _empty(cells: Array, factors: Sequence[float], share: float) -> tuple[Conductances, tuple]:
    """An axis with no factor is never written, and its zeros then take no memory."""
    gx, gy, gz = (aligned(cells.shape, cells.dtype, zero=not factor) for factor in factors)
    return (gx, gy, gz), tuple(cells.dtype.type(share * factor) for factor in factors)


def along_edges(cells: Array, factors: Sequence[float], nodal: Array | None = None) -> Conductances:
    """Each axis' factor times the mean of the cells beside an edge, and of `nodal` at its ends."""
    (links, shares), ends = _empty(cells, factors, 1 / 4), cells if nodal is None else nodal
    spread(_edges, len(cells), cells.size, links, shares, cells, ends, nodal is not None)
    return links


def across_faces(cells: Array, factors: Sequence[float]) -> Conductances:
    """Each axis' factor times the harmonic mean of each cell and the next, wrapping round."""
    links, shares = _empty(cells, factors, 2)
    spread(_faces, len(cells), cells.size, links, shares, cells)
    return links


def by_axis(make: Callable[[Array], Conductances], along: Sequence[Array]) -> Conductances:
    """Each axis' links from its own conductivity. Axes that share an array share the work."""
    made = {key: make(values) for key, values in {id(cells): cells for cells in along}.items()}
    gx, gy, gz = (made[id(cells)][axis] for axis, cells in enumerate(in_three(along, along[0])))
    return gx, gy, gz


def place(out: Array, cells: Array, scale: float, chosen: Array) -> None:
    """out = scale cells, where chosen. A layer at a time keeps what lies between in the cache."""
    factor = np.result_type(cells.dtype, out.dtype).type(scale)

    def layers(first: int, stop: int) -> None:
        step = max(1, 2**16 // out[0].size)
        for part in (slice(k, min(k + step, stop)) for k in range(first, stop, step)):
            np.multiply(cells[part] * factor, chosen[part], out=out[part], casting="same_kind")

    spread(layers, len(out), out.size)


def linked(links: Conductances) -> Array:
    """Which nodes have a link."""
    out = np.empty(links[0].shape, bool)
    spread(_linked, len(out), out.size, out, links)
    return out


@kernel
def _edges(
    first: int, stop: int, links: tuple, factors: tuple, cells: Array, nodal: Array, weighs: bool
) -> None:
    (nx, ny, nz), half = cells.shape, cells.dtype.type(0.5)
    (gx, gy, gz), (fx, fy, fz) = links, factors
    for i in range(first, stop):
        for j in range(ny):
            here, west, south = cells[i, j], cells[i - 1, j], cells[i, j - 1]
            both, a, out = cells[i - 1, j - 1], nodal[i, j], gz[i, j]
            for k in range(nz):
                out[k] = fz * (here[k] + west[k] + south[k] + both[k])
            if weighs:
                for k in range(nz - 1):
                    out[k] *= half * (a[k] + a[k + 1])
                out[nz - 1] *= half * (a[nz - 1] + a[0])
            for axis in range(2 if fy else 1):
                out, beside, factor = (gy[i, j], west, fy) if axis else (gx[i, j], south, fx)
                ahead = nodal[i, j + 1 - ny] if axis else nodal[i + 1 - nx, j]
                out[0] = factor * (here[0] + beside[0] + here[nz - 1] + beside[nz - 1])
                for k in range(nz - 1):
                    out[k + 1] = factor * (here[k] + beside[k] + here[k + 1] + beside[k + 1])
                for k in range(nz if weighs else 0):
                    out[k] *= half * (a[k] + ahead[k])


@kernel
def _faces(first: int, stop: int, links: Conductances, factors: tuple, cells: Array) -> None:
    (nx, ny, nz), (fx, fy, fz), one = cells.shape, factors, cells.dtype.type(1)
    for i in range(first, stop):
        for j in range(ny):
            here, east, north = cells[i, j], cells[i + 1 - nx, j], cells[i, j + 1 - ny]
            _, x, _, y, z = links_of_row(links, i, j)
            for k in range(nz):
                x[k] = fx / (one / here[k] + one / east[k])
            for k in range(nz if fy else 0):
                y[k] = fy / (one / here[k] + one / north[k])
            for k in range(nz - 1):
                z[k] = fz / (one / here[k] + one / here[k + 1])
            z[nz - 1] = fz / (one / here[nz - 1] + one / here[0])


@kernel
def _linked(first: int, stop: int, outs: Array, links: Conductances) -> None:
    _, ny, nz = outs.shape
    for i in range(first, stop):
        for j in range(ny):
            out, (west, east, south, north, along) = outs[i, j], links_of_row(links, i, j)
            for k in range(nz):
                out[k] = west[k] + east[k] + south[k] + north[k] + along[k] > 0
            for k in range(nz - 1):
                out[k + 1] |= along[k] > 0
            out[0] |= along[nz - 1] > 0
