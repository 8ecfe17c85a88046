"""Quadratic finite elements on a fitted mesh, with the laws written out again.

A solid's change of volume is projected onto linear functions in each element. That is the Q2-P1
element, which does not lock. Nonlinear laws are solved by Newton's method, with the pressure as an
unknown of its own that is condensed out. Plasticity takes a single step from the virgin state.
"""

from dataclasses import dataclass, replace

import numpy as np
import skfem
import torch
from scipy import sparse
from scipy.linalg import LinAlgError, solveh_banded
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor

from scripts.stress.parts.mesh import Points
from scripts.stress.parts.problem import LINEAR, Condition, Problem


@dataclass(frozen=True)
class Solution:
    """The reference's answer. `stress` is Cauchy's, or the flux, as (..., components, dim).

    `u` and `stress` are at the mesh's inner Gauss points, and `surface_u` and `surface_stress` at
    its surface's. `energy_scale` is the stored energy, or half the magnitudes of the loads' work if
    that is more. `force_scale` is the largest integral of a traction's magnitude over a condition.
    """

    energy: float
    energy_scale: float
    resultants: np.ndarray
    force_scale: float
    areas: np.ndarray
    volume: float
    u: np.ndarray
    gradient: np.ndarray
    stress: np.ndarray
    surface_u: np.ndarray
    surface_stress: np.ndarray


class _Law:
    """An energy density W(H) + stiffness U(v(H)), of H = grad u as (point, components, dim).

    v is the change of volume, and U a convex function of it.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.name, nu = problem, problem.law, problem.poisson_ratio
        is_thin = problem.shape.dim == 2 and problem.plane == "stress"
        self.mu = 1 / (2 + 2 * nu)
        self.stiffness = nu / (1 + nu) / (1 - nu if is_thin else 1 - 2 * nu)
        if self.name == "plasticity":
            self.stiffness += self.mu / 1.5

    def density(self, h: Tensor) -> Tensor:
        square = (h * h).sum((1, 2))
        if self.name == "poisson":
            return square / 2
        if self.name == "p_laplacian":
            return (square + 0.01) ** 1.5 / 3
        trace = torch.einsum("pii->p", h)
        if self.name == "neo_hookean":
            return self.mu * (square / 2 + trace - self.dilatation(h).log1p())
        strain_squared = (square + (h * h.mT).sum((1, 2))) / 2
        if self.name == "elasticity":
            return self.mu * strain_squared
        deviator_squared = strain_squared - trace**2 / 3
        trial = self.mu * (6 * deviator_squared + 1e-30).sqrt()
        excess = (trial - self.problem.yield_stress).relu()
        return self.mu * deviator_squared - excess**2 / (6 * self.mu + 2 * self.problem.hardening)

    def dilatation(self, h: Tensor) -> Tensor:
        if self.name != "neo_hookean":
            return torch.einsum("pii->p", h) if self.problem.is_solid else 0 * h.sum((1, 2))
        f = torch.nn.functional.pad(h, (0, 3 - h.shape[1]) * 2) + torch.eye(3)
        return (f[:, 0] * torch.linalg.cross(f[:, 1], f[:, 2])).sum(1) - 1

    def volumetric(self, v: np.ndarray) -> np.ndarray:
        """Return stiffness U(v), and its first and second derivatives."""
        if self.name != "neo_hookean":
            return self.stiffness * np.stack([v**2 / 2, v, 1 + 0 * v])
        j = np.maximum(1 + v, 1e-3)
        return self.stiffness / 2 * np.stack([(j**2 - 1) / 2 - np.log(j), j - 1 / j, 1 + j**-2])

    def derivatives(self, gradient: np.ndarray, pressure: np.ndarray) -> list[np.ndarray]:
        """Return W, v and v', and the first two derivatives of W + pressure v, by flattened H."""
        h = torch.tensor(gradient.reshape(-1, *gradient.shape[2:]), requires_grad=True)
        density, dilatation = self.density(h), self.dilatation(h)
        total = density.sum() + dilatation @ torch.tensor(pressure.ravel())
        stress = torch.autograd.grad(total, h, create_graph=True)[0].flatten(1)
        slope, *rows = (
            torch.autograd.grad(each.sum(), h, retain_graph=True)[0].flatten(1)
            for each in (dilatation, *stress.T)
        )
        found = density, dilatation, slope, stress, torch.stack(rows, 1)
        return [each.detach().numpy().reshape(*pressure.shape, *each.shape[1:]) for each in found]

    def reported(self, gradient: np.ndarray, pressure: np.ndarray) -> np.ndarray:
        """Return Cauchy's stress, or the flux, in the shape of `gradient`."""
        stress = self.derivatives(gradient, pressure)[3].reshape(gradient.shape)
        if self.name == "neo_hookean":
            f = gradient + np.eye(gradient.shape[-1])
            return stress @ f.swapaxes(-1, -2) / np.linalg.det(f)[..., None, None]
        return stress if self.problem.is_solid else -stress


class _System:
    """The discrete equations. Unknowns are numbered by node, and then by component."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.law, self.mesh = problem, _Law(problem), problem.mesh
        inside, count = self.mesh.inside, problem.components
        self.shape = len(self.mesh.x), count
        self.dofs = (inside.nodes[..., None] * count + np.arange(count)).reshape(len(inside.x), -1)
        # (element, point, component of H, the element's unknown)
        self.b = np.einsum("eqnk,cd->eqcknd", inside.slopes, np.eye(count)).reshape(
            *inside.weights.shape, count * self.mesh.dim, -1
        )
        self.centres = inside.x.mean(1, keepdims=True)
        self.modes = self._linear_modes(inside, self.centres)
        weighted = self.modes.swapaxes(1, 2) * inside.weights[:, None]
        #: Maps an element's values at its points to the coefficients of their linear fit.
        self.fit = np.linalg.solve(weighted @ self.modes, weighted)

        source = np.broadcast_to(problem.factor * problem.source, (*inside.weights.shape, count))
        self.load = self._integral(inside, inside.weights, source)
        self.start, self.is_fixed = np.zeros(self.shape), np.zeros(self.shape, bool)
        self.film = sparse.csr_array((self.start.size,) * 2)
        for condition in problem.conditions:
            self._apply(condition)

    @staticmethod
    def _linear_modes(points: Points, centres: np.ndarray) -> np.ndarray:
        return np.insert(points.x - centres, 0, 1.0, axis=-1)

    def _integral(self, points: Points, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the nodal forces of a load, which is (element, point, components)."""
        forces, weighted = np.zeros(self.shape), values * weights[..., None]
        np.add.at(forces, points.nodes, points.values.swapaxes(1, 2) @ weighted)
        return forces

    def _assembled(self, blocks: np.ndarray, dofs: np.ndarray) -> sparse.csr_array:
        rows, columns = (a.ravel() for a in np.broadcast_arrays(dofs[:, :, None], dofs[:, None]))
        return sparse.csr_array((blocks.ravel(), (rows, columns)), (self.start.size,) * 2)

    def weights_of(self, condition: Condition) -> np.ndarray:
        return self.mesh.surface.weights * np.isin(self.mesh.face, condition.faces)[:, None]

    def held_by(self, condition: Condition) -> np.ndarray:
        held = np.zeros(self.shape, bool)
        axes = slice(None) if condition.axis is None else condition.axis
        held[self.mesh.nodes_on(*condition.faces), axes] = True
        return held

    def traction(self, condition: Condition) -> np.ndarray:
        """Return the load at the surface's points. A film's is that on a solution of zero."""
        surface, weights, dim = self.mesh.surface, self.weights_of(condition), self.mesh.dim
        value = condition.value(surface.x)
        if condition.kind == "pressure":
            value = -value * surface.normals
        elif condition.kind == "film":
            value = condition.film * value
        elif condition.kind == "total":
            value = value / weights.sum()
        if condition.moment is not None:
            arms = surface.x - np.tensordot(weights, surface.x, 2) / weights.sum()
            arms = np.pad(arms, ((0, 0), (0, 0), (0, 3 - dim)))
            second = np.einsum("eq,eqa,eqb->ab", weights, arms, arms)
            spin = np.linalg.pinv(second.trace() * np.eye(3) - second) @ condition.moment
            value = value + np.cross(spin, arms)[..., :dim]
        return self.problem.factor * value

    def _apply(self, condition: Condition) -> None:
        if condition.kind == "fixed":
            held = self.held_by(condition)
            self.start[held] = self.problem.factor * condition.value(self.mesh.x)[held]
            self.is_fixed |= held
            return
        surface, weights = self.mesh.surface, self.weights_of(condition)
        self.load += self._integral(surface, weights, self.traction(condition))
        if condition.kind == "film":
            mass = surface.values.swapaxes(1, 2) @ (surface.values * weights[..., None])
            self.film += condition.film * self._assembled(mass, surface.nodes)

    def gradient(self, u: np.ndarray, points: Points) -> np.ndarray:
        return u[points.nodes].swapaxes(1, 2)[:, None] @ points.slopes

    def projected(self, values: np.ndarray) -> np.ndarray:
        return (self.modes @ (self.fit @ values[..., None]))[..., 0]

    def newton_step(self, u: np.ndarray, pressure: np.ndarray, step_to: np.ndarray) -> tuple:
        """Return the step, the pressure after it, and the reactions after it.

        The step takes the fixed unknowns to their values in `step_to`.
        """
        inside, elements = self.mesh.inside, len(self.b)
        _, v, slope, stress, tangent = self.law.derivatives(self.gradient(u, inside), pressure)
        _, wanted, bulk = self.law.volumetric(self.projected(v))
        stress = stress + (self.projected(wanted) - pressure)[..., None] * slope
        weighted = self.b * inside.weights[..., None, None]
        weighted = weighted.reshape(elements, -1, self.b.shape[-1]).swapaxes(1, 2)
        blocks = weighted @ (tangent @ self.b).reshape(elements, -1, self.b.shape[-1])
        swelling = self.modes @ (self.fit @ (slope[:, :, None] @ self.b)[:, :, 0])
        blocks += swelling.swapaxes(1, 2) @ (swelling * (bulk * inside.weights)[..., None])
        matrix = self._assembled(blocks, self.dofs) + self.film
        forces = (weighted @ stress.reshape(elements, -1, 1)).ravel()
        residual = self.load.ravel() - np.bincount(self.dofs.ravel(), forces)
        residual -= self.film @ u.ravel()

        step, fixed = (step_to - u).ravel(), np.flatnonzero(self.is_fixed)
        reduced, right, _, free = skfem.condense(matrix, residual, step, D=fixed)
        step[free] = _cholesky(reduced, right)
        change = (swelling @ step[self.dofs][..., None])[..., 0]
        reactions = (matrix @ step - residual).reshape(self.shape)
        return step.reshape(self.shape), self.projected(wanted + bulk * change), reactions

    def solution(self, u: np.ndarray, pressure: np.ndarray, reactions: np.ndarray) -> Solution:
        inside, surface, law = self.mesh.inside, self.mesh.surface, self.law
        gradient, surface_u = self.gradient(u, inside), surface.values @ u[surface.nodes]
        density, v = law.derivatives(gradient, pressure)[:2]
        stored = np.sum(inside.weights * (density + law.volumetric(self.projected(v))[0]))
        inner_u, forces = inside.values @ u[inside.nodes], []
        source = self.problem.factor * self.problem.source
        works = [np.sum(inside.weights * (inner_u @ source))]
        for condition in self.problem.conditions:
            if condition.kind == "fixed":
                forces.append(reactions * self.held_by(condition))
                continue
            weights = self.weights_of(condition)[..., None]
            traction = self.traction(condition) - condition.film * surface_u
            forces.append((weights * traction).reshape(-1, u.shape[1]))
            if condition.kind == "film":
                stored += np.sum(weights * traction**2) / (2 * condition.film)
            else:
                works.append(np.sum(weights * traction * surface_u))
        modes = self._linear_modes(surface, self.centres[self.mesh.owner])
        surface_pressure = (modes @ (self.fit @ pressure[..., None])[self.mesh.owner])[..., 0]
        return Solution(
            energy=stored - sum(works),
            energy_scale=max(stored, np.abs(works).sum() / 2),
            resultants=np.array([each.sum(0) for each in forces]),
            force_scale=max(np.linalg.norm(each, axis=1).sum() for each in forces),
            areas=np.array([self.weights_of(each).sum() for each in self.problem.conditions]),
            volume=inside.weights.sum(),
            u=inner_u,
            gradient=gradient,
            stress=law.reported(gradient, pressure),
            surface_u=surface_u,
            surface_stress=law.reported(self.gradient(u, surface), surface_pressure),
        )


def _cholesky(matrix: sparse.csr_array, right: np.ndarray) -> np.ndarray:
    """Solve by a banded Cholesky factorisation, which fails if the state is not stable."""
    order = reverse_cuthill_mckee(sparse.csr_array(matrix), symmetric_mode=True)
    lower = sparse.tril(matrix[order][:, order], format="coo")
    bands = np.zeros(((lower.row - lower.col).max() + 1, len(order)), order="F")
    bands[lower.row - lower.col, lower.col] = lower.data
    found = np.empty(len(order))
    found[order] = solveh_banded(bands, right[order], overwrite_ab=True, lower=True)
    return found


def solve(problem: Problem) -> Solution | None:
    """Return the solution, or None if Newton's method finds no stable one."""
    system = _System(problem)
    u, pressure = np.zeros(system.shape), np.zeros(problem.mesh.inside.weights.shape)
    if problem.law == "p_laplacian":  # its tangent at rest is far too soft
        u = _System(replace(problem, law="poisson")).newton_step(u, pressure, system.start)[0]
    for _ in range(25):
        try:
            step, pressure, reactions = system.newton_step(u, pressure, system.start)
        except (LinAlgError, ValueError):
            return None
        u = u + step
        # Convergence is quadratic, so the error after this step is far smaller than the step.
        if problem.law in LINEAR or abs(step).max() <= 1e-3 * np.ptp(u, axis=0).max():
            return system.solution(u, pressure, reactions)
    return None
