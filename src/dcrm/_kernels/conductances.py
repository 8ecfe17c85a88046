"""The links of a network, from the conductivities of cells.

`cells` has the nodes' shape, as a volume: each cell lies at its lowest corner, and past the last
cell of an axis that is not periodic there is a zero.
"""

from collections.abc import Sequence

import numpy as np

from dcrm._kernels.compiling import kernel
from dcrm._kernels.links import Conductances
from dcrm._kernels.memory import aligned
from dcrm._kernels.threads import spread


def _empty(cells: np.ndarray, factors: Sequence[float]) -> Conductances:
    """An axis with no factor is never written, and its zeros then take no memory."""
    gx, gy, gz = (aligned(cells.shape, cells.dtype, zero=not factor) for factor in factors)
    return gx, gy, gz


def along_edges(
    cells: np.ndarray, factors: Sequence[float], nodal: np.ndarray | None = None
) -> Conductances:
    """Each axis' factor times the mean of the cells beside an edge, and of `nodal` at its ends."""
    links, shares = _empty(cells, factors), (cells.dtype.type(factor / 4) for factor in factors)
    spread(
        _edges,
        len(cells),
        cells.size,
        cells,
        cells if nodal is None else nodal,
        nodal is not None,
        *links,
        *shares,
    )
    return links


def across_faces(cells: np.ndarray, factors: Sequence[float]) -> Conductances:
    """Each axis' factor times the harmonic mean of each cell and the next, wrapping round."""
    links, shares = _empty(cells, factors), (cells.dtype.type(2 * factor) for factor in factors)
    spread(_faces, len(cells), cells.size, cells, *links, *shares)
    return links


def place(out: np.ndarray, cells: np.ndarray, scale: float, chosen: np.ndarray) -> None:
    """out = scale cells, where chosen. A layer at a time keeps what lies between in the cache."""
    factor = np.result_type(cells.dtype, out.dtype).type(scale)

    def layers(first: int, stop: int) -> float:
        step = max(1, 2**16 // out[0].size)
        for part in (slice(k, min(k + step, stop)) for k in range(first, stop, step)):
            np.multiply(cells[part] * factor, chosen[part], out=out[part], casting="same_kind")
        return 0.0

    spread(layers, len(out), out.size)


def linked(links: Conductances) -> np.ndarray:
    """Which nodes have a link."""
    out = np.empty(links[0].shape, bool)
    spread(_linked, len(out), out.size, out, *links)
    return out


@kernel
def _edges(
    first: int,
    stop: int,
    cells: np.ndarray,
    nodal: np.ndarray,
    weighs: bool,
    gx: np.ndarray,
    gy: np.ndarray,
    gz: np.ndarray,
    fx: float,
    fy: float,
    fz: float,
) -> float:
    (nx, ny, nz), half = cells.shape, cells.dtype.type(0.5)
    for i in range(first, stop):
        for j in range(ny):
            own, west, south, both = (
                cells[i, j],
                cells[i - 1, j],
                cells[i, j - 1],
                cells[i - 1, j - 1],
            )
            a, out = nodal[i, j], gz[i, j]
            for k in range(nz):
                out[k] = fz * (own[k] + west[k] + south[k] + both[k])
            if weighs:
                for k in range(nz - 1):
                    out[k] *= half * (a[k] + a[k + 1])
                out[nz - 1] *= half * (a[nz - 1] + a[0])
            for axis in range(2 if fy else 1):
                out, beside, factor = (gy[i, j], west, fy) if axis else (gx[i, j], south, fx)
                ahead = nodal[i, j + 1 - ny] if axis else nodal[i + 1 - nx, j]
                out[0] = factor * (own[0] + beside[0] + own[nz - 1] + beside[nz - 1])
                for k in range(nz - 1):
                    out[k + 1] = factor * (own[k] + beside[k] + own[k + 1] + beside[k + 1])
                for k in range(nz if weighs else 0):
                    out[k] *= half * (a[k] + ahead[k])
    return 0.0


@kernel
def _faces(
    first: int,
    stop: int,
    cells: np.ndarray,
    gx: np.ndarray,
    gy: np.ndarray,
    gz: np.ndarray,
    fx: float,
    fy: float,
    fz: float,
) -> float:
    (nx, ny, nz), one = cells.shape, cells.dtype.type(1)
    for i in range(first, stop):
        for j in range(ny):
            own, east, north, x, y, z = (
                cells[i, j],
                cells[i + 1 - nx, j],
                cells[i, j + 1 - ny],
                gx[i, j],
                gy[i, j],
                gz[i, j],
            )
            for k in range(nz):
                x[k] = fx / (one / own[k] + one / east[k])
            for k in range(nz if fy else 0):
                y[k] = fy / (one / own[k] + one / north[k])
            for k in range(nz - 1):
                z[k] = fz / (one / own[k] + one / own[k + 1])
            z[nz - 1] = fz / (one / own[nz - 1] + one / own[0])
    return 0.0


@kernel
def _linked(
    first: int, stop: int, outs: np.ndarray, gx: np.ndarray, gy: np.ndarray, gz: np.ndarray
) -> float:
    _, ny, nz = outs.shape
    for i in range(first, stop):
        for j in range(ny):
            out, west, east, south, north, along = (
                outs[i, j],
                gx[i - 1, j],
                gx[i, j],
                gy[i, j - 1],
                gy[i, j],
                gz[i, j],
            )
            for k in range(nz):
                out[k] = west[k] + east[k] + south[k] + north[k] + along[k] > 0
            for k in range(nz - 1):
                out[k + 1] |= along[k] > 0
            out[0] |= along[nz - 1] > 0
    return 0.0
