"""Load paths and bounds, sharing no code with dcrm.

The elements are scikit-fem's, with Hughes' B-bar matrix. The stress and its tangent are those of
the radial return (Simo and Hughes, 1998, boxes 3.1 and 3.2), and the active set is that of the
projected Newton method (Bertsekas, 1982). An answer is given only if it meets the KKT conditions.
"""

from itertools import product

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.linalg import splu

EYE = np.eye(3).ravel()
_SYMMETRIC = (np.eye(9) + np.eye(9).reshape(3, 3, 9).swapaxes(0, 1).reshape(9, 9)) / 2
DEVIATORIC = _SYMMETRIC - np.outer(EYE, EYE) / 3


class Body:
    """Vectors are flat, component by component. `cells` holds the material, and 0 is void.

    `law` is "poisson", "elasticity" or "plasticity". A plane solid is in plane strain.
    """

    def __init__(self, law: str, cells: dict[str, np.ndarray], spacing: np.ndarray) -> None:
        shape, dim, self.law = cells["coefficient"].shape, len(spacing), law
        self.nodes = tuple(n + 1 for n in shape)
        axes = (np.arange(n) * h for n, h in zip(self.nodes, spacing, strict=True))
        mesh = (skfem.MeshQuad, skfem.MeshHex)[dim - 2].init_tensor(*axes)
        places = (mesh.p / spacing[:, None]).round().astype(int)
        corner = places[:, mesh.t].min(1)
        (solid,) = np.nonzero(cells["coefficient"][*corner])
        reach = 0.5 if law == "poisson" else 12**-0.5
        points = np.array([*product((0.5 - reach, 0.5 + reach), repeat=dim)]).T
        rule = points, np.full(2**dim, 2.0**-dim)
        basis = skfem.Basis(mesh, mesh.elem(), elements=solid, quadrature=rule)
        self.corners = np.ravel_multi_index(places, self.nodes)[basis.element_dofs].T
        self.weights, size = basis.dx.ravel(), np.prod(self.nodes)
        self.material = {k: v[*corner[:, solid]].repeat(2**dim) for k, v in cells.items()}
        self.areas = np.bincount(self.corners.ravel(), self.weights, size)

        slopes = np.transpose([f.grad for (f,) in basis.basis], (2, 3, 1, 0))
        count = 1 if law == "poisson" else dim
        b = np.zeros((*slopes.shape[:2], 3, 3, count, 2**dim))  # cell, point, i, j, unknown
        for c in range(count):
            b[:, :, c, :dim, c] = slopes
        b = b.reshape(*b.shape[:2], 9, -1)
        if law == "plasticity":
            dilatation = np.einsum("i,cqia->cqa", EYE, b)
            b += EYE[:, None] / 3 * (dilatation.mean(1, keepdims=True) - dilatation)[:, :, None]
        rows = np.arange(b[..., 0].size).reshape(*b.shape[:3], 1)
        columns = np.hstack([self.corners + c * size for c in range(count)])[:, None, None]
        values, *where = (a.ravel() for a in np.broadcast_arrays(b, rows, columns))
        self.b = sparse.csr_array((values, where), (rows.size, count * size))
        self.b.eliminate_zeros()
        self.plastic, self.accumulated = np.zeros((len(self.weights), 9)), 0 * self.weights
        self._diagonal, self._size = self.stiffness(np.zeros(count * size)).diagonal(), mesh.p.max()

    def response(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """At the points: the stress, its tangent, and the plastic strain and its sum after it."""
        grad, m = (self.b @ u).reshape(-1, 9), self.material
        if self.law == "poisson":
            tangent = m["coefficient"][:, None, None] * np.eye(9)
            return m["coefficient"][:, None] * grad, tangent, self.plastic, self.accumulated
        mu = m["coefficient"] / (2 + 2 * m["poisson_ratio"])
        bulk, hardening = m["coefficient"] / (3 - 6 * m["poisson_ratio"]), m.get("hardening", 0)
        trial = 2 * mu[:, None] * (grad - self.plastic) @ DEVIATORIC
        norm = np.linalg.norm(trial, axis=1) + 1e-300
        radius = (2 / 3) ** 0.5 * (m.get("yield_stress", np.inf) + hardening * self.accumulated)
        gamma, normal = (norm - radius).clip(0) / (2 * mu + hardening / 1.5), trial / norm[:, None]
        theta = 1 - 2 * mu * gamma / norm
        bar = (gamma > 0) * (1 / (1 + hardening / (3 * mu)) - (1 - theta))
        stress = np.outer(bulk * (grad @ EYE), EYE) + theta[:, None] * trial
        tangent = np.multiply.outer(bulk, np.outer(EYE, EYE))
        tangent += np.multiply.outer(2 * mu * theta, DEVIATORIC)
        tangent -= np.einsum("p,pi,pj->pij", 2 * mu * bar, normal, normal)
        state = self.plastic + gamma[:, None] * normal, self.accumulated + (2 / 3) ** 0.5 * gamma
        return stress, tangent, *state

    def forces(self, u: np.ndarray) -> np.ndarray:
        return self.b.T @ (self.response(u)[0] * self.weights[:, None]).ravel()

    def stiffness(self, u: np.ndarray) -> sparse.csr_array:
        blocks, order = self.response(u)[1], np.arange(len(self.weights) + 1)
        blocks = sparse.bsr_array((blocks * self.weights[:, None, None], order[:-1], order))
        return self.b.T @ sparse.csr_array(blocks) @ self.b

    def nodal_stress(self, u: np.ndarray) -> np.ndarray:
        """(9, nodes): the mean of the cells round each."""
        cells = self.response(u)[0].reshape(*self.corners.shape, 9).mean(1)
        sums = np.zeros((len(self.areas), 10))
        np.add.at(sums, self.corners, np.c_[cells, np.ones(len(cells))][:, None])
        return (sums[:, :9] / sums[:, 9:].clip(1)).T

    def commit(self, u: np.ndarray) -> None:
        self.plastic, self.accumulated = self.response(u)[2:]

    def equilibrium(
        self, u: np.ndarray, load: np.ndarray, low: np.ndarray, high: np.ndarray, scale: float
    ) -> np.ndarray | None:
        """A fixed value has equal bounds. Forces are rounding beside `scale`. None if it fails."""
        u, floor = u.clip(low, high), self._diagonal
        for _ in range(200):
            residual = load - (forces := self.forces(u))
            held = ((u <= low) & (residual <= 0)) | ((u >= high) & (residual >= 0)) | (floor == 0)
            size = max(scale, abs(forces).sum(), 1e-4 * floor @ abs(u))  # the last for rounding
            if (left := abs(residual[~held]).sum() / size) <= 1e-11:
                return u
            # With no hardening the tangent may be singular, so it is shifted (Levenberg).
            matrix = self.stiffness(u) + sparse.diags_array(max(1e-5 * left, 1e-12) * floor)
            while True:  # a value on a bound that the step would pass stays there
                step, free = 0 * u, ~held
                step[free] = splu(sparse.csc_array(matrix[free][:, free])).solve(residual[free])
                if not (blocked := ((u <= low) & (step < 0)) | ((u >= high) & (step > 0))).any():
                    break
                held |= blocked
            u = self._lowest(u, step, load, low, high)
            if abs(u).max() > 100 * self._size:
                break
        return None

    def _lowest(
        self, u: np.ndarray, step: np.ndarray, load: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray:
        """The energy is convex, so it falls for as long as its slope is below zero."""
        for length in 0.5 ** np.arange(60):
            move = (u + length * step).clip(low, high) - u
            slopes = [(load - self.forces(u + share * move)) @ move for share in (0.5, 1)]
            if sum(slopes) > 0:
                break
        return (u + length * step).clip(low, high)
