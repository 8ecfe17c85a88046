"""The five- or seven-point operator of a network of conductances."""

import numpy as np

from dcrm._kernels.compiling import as_volumes, kernel


def defect(start: np.ndarray, u: np.ndarray, *links: np.ndarray) -> np.ndarray:
    """start - A u. `links` are the ground and then the conductances, as in `Links`."""
    shape = u.shape[2:]
    arrays = [as_volumes(values, shape, u.dtype) for values in (start, u, *links)]
    if len(shape) == 2:  # along a first axis of one node, any conductance meets no difference
        arrays.insert(3, arrays[2])
    result = np.empty((max(map(len, arrays)), *arrays[1].shape[1:]), u.dtype)
    _defect(result, *arrays)
    return result.reshape(-1, 1, *shape)


@kernel
def _defect(
    result: np.ndarray,
    starts: np.ndarray,
    us: np.ndarray,
    grounds: np.ndarray,
    gxs: np.ndarray,
    gys: np.ndarray,
    gzs: np.ndarray,
) -> None:
    samples, nx, ny, nz = result.shape
    for n in range(samples):
        start, u, ground = starts[n % len(starts)], us[n % len(us)], grounds[n % len(grounds)]
        gx, gy, gz = gxs[n % len(gxs)], gys[n % len(gys)], gzs[n % len(gzs)]
        for i in range(nx):
            for j in range(ny):
                out, own, given, leak = result[n, i, j], u[i, j], start[i, j], ground[i, j]
                west, east, to_west, to_east = u[i - 1, j], u[i + 1 - nx, j], gx[i - 1, j], gx[i, j]
                south, north = u[i, j - 1], u[i, j + 1 - ny]
                to_south, to_north, to_next = gy[i, j - 1], gy[i, j], gz[i, j]
                for k in range(nz):
                    here = own[k]
                    out[k] = (
                        given[k]
                        - leak[k] * here
                        + to_west[k] * (west[k] - here)
                        + to_east[k] * (east[k] - here)
                        + to_south[k] * (south[k] - here)
                        + to_north[k] * (north[k] - here)
                    )
                # Separate loops over shifted views, so that each is vectorised.
                ahead, out_ahead = own[1:], out[1:]
                for k in range(nz - 1):
                    out[k] += to_next[k] * (ahead[k] - own[k])
                for k in range(nz - 1):
                    out_ahead[k] -= to_next[k] * (ahead[k] - own[k])
                wrapped = to_next[nz - 1] * (own[0] - own[nz - 1])
                out[nz - 1] += wrapped
                out[0] -= wrapped
