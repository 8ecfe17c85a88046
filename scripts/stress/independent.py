"""A solver that shares no code with dcrm: scikit-fem's elements, and the laws written out again.

Linear problems are refined in extended precision, so that they hold at a contrast of 1e9.
"""

from itertools import product

import numpy as np
import skfem
import torch
from scipy import sparse
from scipy.sparse.linalg import splu

from scripts.stress.drawing import SOLIDS, Draw, exposed_areas
from scripts.stress.own_laws import random_density


def _density(d: Draw, point: torch.Tensor, nu: torch.Tensor, along: object) -> torch.Tensor:
    """For a unit coefficient. `point` is (points, components, value and derivatives)."""
    u, h, dim = point[..., 0], point[..., 1:], len(d.spacing)
    square, thin = (
        (along * h * h).sum((1, 2)),
        dim == 2 and d.options["plane"] == "stress" and d.linear,
    )
    if d.law == "p_laplacian" and "own" in d.options:  # run by torch, and not by dcrm's compiler
        return random_density(d.options["own"], h[:, 0].T)
    if d.law not in SOLIDS:
        well = 0.02**2 / 2 * square + (u[:, 0] ** 2 - 1) ** 2 / 4 + u[:, 0] ** 2
        return {"poisson": square / 2, "allen_cahn": well}.get(d.law, (square + 0.01) ** 1.5 / 3)
    mu, lam = 1 / (2 + 2 * nu), nu / (1 + nu) / (1 - nu if thin else 1 - 2 * nu)
    if d.linear:
        return mu / 2 * (square + (h * h.mT).sum((1, 2))) + lam / 2 * torch.einsum("pii->p", h) ** 2
    f = torch.nn.functional.pad(h, (0, 3 - dim) * 2) + torch.eye(3)
    cofactor = torch.linalg.cross(f.roll(-1, 1), f.roll(-2, 1))
    j, first, second = (f * cofactor)[:, 0].sum(1), (f * f).sum((1, 2)), (cofactor**2).sum((1, 2))
    if d.law == "neo_hookean":
        return mu / 2 * (first - 3 - 2 * j.log()) + lam / 2 * ((j * j - 1) / 2 - j.log())
    return (0.7 * first / j ** (2 / 3) + 0.3 * second / j ** (4 / 3) - 3 + 2.2 * (j - 1) ** 2) / 2


class Reference:
    """Vectors are flat, component by component. `sample` takes one to the quadrature points."""

    def __init__(self, d: Draw) -> None:
        self.d, cells, dim, count = d, d.coefficient.shape, len(d.spacing), len(d.fixed)
        mesh = (skfem.MeshQuad, skfem.MeshHex)[dim - 2].init_tensor(
            *(np.arange(n + 1.0) for n in cells)
        )
        reach = 0.5 if d.law in ("poisson", "allen_cahn") else 12**-0.5
        points = np.array([*product((0.5 - reach, 0.5 + reach), repeat=dim)]).T
        corner = mesh.p[:, mesh.t].min(1).astype(int)
        (solid,) = np.nonzero(d.coefficient[*corner])
        basis = skfem.Basis(
            mesh, mesh.elem(), elements=solid, quadrature=(points, np.full(2**dim, 2.0**-dim))
        )
        nodes = np.ravel_multi_index(mesh.p.astype(int), d.fixed.shape[1:], mode="wrap")
        shapes = [[np.array(f), *(f.grad / d.spacing[:, None, None])] for (f,) in basis.basis]
        shapes = np.transpose(shapes, (2, 3, 1, 0))  # cell, point, value or derivative, corner
        rows = np.arange(shapes[..., 0].size * count).reshape(*shapes.shape[:2], count, -1, 1)
        columns = (
            nodes[basis.element_dofs].T[:, None, None, None]
            + d.fixed[0].size * np.arange(count)[:, None, None]
        )
        values, rows, columns = (
            a.ravel() for a in np.broadcast_arrays(shapes[:, :, None], rows, columns)
        )
        self.sample = sparse.csr_array((values, (rows, columns)), (rows.max() + 1, d.fixed.size))
        self._long, self.width = self.sample.astype(np.longdouble), count * (1 + dim)
        volumes = (basis.dx * d.spacing.prod()).ravel()
        self._weights = volumes * d.coefficient[*corner[:, solid]].repeat(2**dim)
        self._ratio = torch.tensor(d.ratio[*corner[:, solid]].repeat(2**dim))
        by_point = {k: v[..., *corner[:, solid]].repeat(2**dim, -1) for k, v in d.cells.items()}
        self._along = torch.tensor(by_point["along"].T[:, None]) if "along" in d.cells else 1
        self.active = np.bincount(columns, minlength=d.fixed.size) > 0
        self.free = self.active & ~d.fixed.ravel()

        body = np.zeros((len(volumes), count, 1 + dim))
        body[..., 0] = d.source
        if d.law == "allen_cahn":  # (u - previous)^2 / (2 tau) is u^2 - 2 u previous and a constant
            body[..., 0] = 2 * (self.sample @ d.values.ravel()).reshape(body.shape)[..., 0]
        areas = np.zeros(d.fixed.shape[1:])
        np.moveaxis(areas, d.axis, 0)[-1] = d.spacing.prod() / d.spacing[d.axis]
        for k in set(np.flatnonzero(~d.periodic)) - {d.axis}:
            np.moveaxis(areas, k, 0)[[0, -1]] /= 2
        self.load = (
            self.sample.T @ (body * volumes[:, None, None]).ravel()
            + (d.forces + np.multiply.outer(d.traction, areas)).ravel()
        )
        self.applied, self.film = (
            self.load,
            (d.nodes.get("film", 0) * exposed_areas(d) + 0 * d.values).ravel(),
        )
        self.springs = [(self.film, d.values.ravel())]
        if "capacity" in d.cells:
            body[...], body[:, 0, 0] = 0, by_point["capacity"] * volumes
            self.springs.append((self.sample.T @ body.ravel(), d.nodes["previous"].ravel()))
        self.ground = sum(stiffness for stiffness, _ in self.springs)
        self.load = self.load + sum(stiffness * rest for stiffness, rest in self.springs)
        self.linearise(0 * self.load)
        if "thermal" in d.cells:  # in plane strain, what is held across the plane pushes within it
            held = self._ratio.numpy() * (flat := dim == 2 and d.options["plane"] == "strain")
            strain = np.multiply.outer(by_point["thermal"] * (1 + held), np.eye(dim, dim + 1, 1))
            self._free_strain, self.thermal_stress = strain.ravel(), self._tangent @ strain.ravel()
            self._across = self._weights @ by_point["thermal"] ** 2 * flat
            if d.call != "effective":
                self.load = self.load + (self._long.T @ self.thermal_stress)

    def linearise(self, u: np.ndarray) -> np.ndarray:
        """Sets the tangent at u, and returns the gradient of the stored energy."""
        point = torch.tensor(self.sample @ u).reshape(-1, self.width).requires_grad_()
        energy = _density(
            self.d, point.unflatten(1, (len(self.d.fixed), -1)), self._ratio, self._along
        ).sum()
        (stress,) = torch.autograd.grad(energy, point, create_graph=True)
        rows = [
            torch.autograd.grad(s.sum(), point, retain_graph=True, materialize_grads=True)[0]
            for s in stress.T
        ]
        self._unit = torch.stack(rows, 1).numpy()
        self._tangent = self._blocks(self._weights).astype(np.longdouble)
        forces = self.sample.T @ (stress.detach().numpy() * self._weights[:, None]).ravel()
        return forces + self.ground * u

    def _blocks(self, weights: np.ndarray) -> sparse.csr_array:
        order = np.arange(len(weights) + 1)
        blocks = sparse.csr_array(
            sparse.bsr_array((self._unit * weights[:, None, None], order[:-1], order))
        )
        blocks.eliminate_zeros()
        return blocks

    def _factors(self, weights: np.ndarray, shift: float) -> tuple[np.ndarray, object]:
        matrix = self.sample.T @ self._blocks(weights) @ self.sample
        # For the uniform material, any spring is as stiff as the rest.
        ground = self.ground if weights is self._weights else (self.ground > 0) * matrix.diagonal()
        matrix = (matrix + sparse.diags_array(ground))[self.free][:, self.free]
        diagonal = shift * abs(matrix.diagonal())
        shifted = sparse.csc_array(matrix + sparse.diags_array(diagonal))
        return diagonal, splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    def has_solution(self) -> bool:
        """Whether no part of the load lies in the null space of the uniform material."""
        if self.d.law == "allen_cahn" or not (rest := self.applied[self.free]).any():
            return True
        diagonal, factors = self._factors(np.ones_like(self._weights), 1e-12)
        for _ in range(3):
            rest = diagonal * factors.solve(rest)
        return abs(rest).max() < 1e-7 * abs(self.applied[self.free]).max()

    def product(self, u: np.ndarray, v: np.ndarray, offsets: tuple = (0, 0)) -> float:
        """u . H v, with a uniform gradient added to each."""
        a, b = (
            (self._long @ w).reshape(-1, self.width) + o
            for w, o in zip((u, v), offsets, strict=True)
        )
        return float(a.ravel() @ (self._tangent @ b.ravel()) + u @ (self.ground * v))

    @property
    def floor(self) -> float:
        """The least share of the norm that free expansion leaves, as the manual has it."""
        rounding = 1e-4 if self.d.options["single"] else 1e-7
        return max(1e-6, rounding / (self.d.tolerance or 1e-7))

    def size(self, u: np.ndarray, level: float = 0.0) -> float:
        """What errors are relative to, squared: springs count from the nearest of zero, `level`
        and their rest, and free expansion does not count."""
        strain = self._long @ u
        nearest = np.minimum(u**2, (u - level) ** 2)
        stretch = sum(k @ np.minimum(nearest, (u - rest) ** 2) for k, rest in self.springs)
        whole = float(strain @ (self._tangent @ strain) + stretch)
        if "thermal" not in self.d.cells or not self.d.tolerance:
            return whole
        elastic = strain - self._free_strain
        stored = float(elastic @ (self._tangent @ elastic) + self._across)
        return min(whole, max(stored, self.floor**2 * whole))

    def linear(self, u: np.ndarray, offset: np.ndarray | float = 0) -> np.ndarray:
        """From a field that has the fixed values, by refinement with a shifted factorisation."""
        u, free, total = u.astype(np.longdouble), self.free, 0
        factors = self._factors(self._weights, 3e-15)[1] if free.any() else None
        for _ in range(100 if free.any() else 0):
            strain = ((self._long @ u).reshape(-1, self.width) + offset).ravel()
            forces = self._long.T @ (stress := self._tangent @ strain) + self.ground * u
            r, z = (self.load - forces)[free], 0 * u
            z[free] = factors.solve(r.astype(float))
            slope, curvature = r @ z[free], self.product(z, z)
            if (
                abs(slope) <= 1e-24 * (strain @ stress) + 1e-36 * total
                or curvature < abs(slope) / 100
            ):
                break  # only rounding is left, perhaps along a free motion
            u, total = u + slope / curvature * z, max(total, slope)
        return u

    def nonlinear(self, u: np.ndarray) -> np.ndarray | None:
        """The equilibrium nearest u, by Newton's method, or None if it finds none."""
        u, start = u.copy(), u * self.d.fixed.ravel()
        share = ((self.d.tolerance or 1e-7) / 30) ** 2
        for _ in range(30):
            r = (self.load - self.linearise(u))[self.free]
            if not np.isfinite(r).all():
                return None
            step = self._factors(self._weights, 1e-13)[1].solve(r) if r.any() else r
            u[self.free] += step
            if abs(r @ step) <= share * abs(self.product(u, u)) + 1e-26 * abs(
                self.product(start, start)
            ):
                return u
        return None
