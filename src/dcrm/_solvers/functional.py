"""One sample's energy functional on NumPy arrays of (components, *grid).

It takes fields, and gives forces, in surface form (see `dcrm._grid.ties`).
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch

from dcrm._compiler import forms
from dcrm._compiler.definition import Arguments
from dcrm._grid.cell_operator import CellOperator
from dcrm._grid.energy import measures
from dcrm._grid.energy.compiled import cells_of
from dcrm._grid.energy.system import System
from dcrm._grid.operators import LinearOperator, StencilOperator
from dcrm._grid.stencil import Stencil
from dcrm._grid.ties import SampleTies
from dcrm._support import vectors


class Functional:
    """By autograd, for a law that cannot be traced."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.free = np.ascontiguousarray(system.problem.unknown[0].numpy())
        self.ties = SampleTies(ties) if (ties := system.ties) else None
        self._film = [(film[0].numpy(), ambient[0].numpy()) for film, ambient in system.film]
        self._supports = [np.flatnonzero(system.problem.dirichlet[0].numpy())]
        self._supports += [np.flatnonzero(conductance) for conductance, _ in self._film]
        #: On the fixed values and then the convective ones, at the point last evaluated. In a cell
        #: problem they are the mean stress, which is what holds the mean gradient.
        self.reactions = np.zeros(0)

    def forces(self, u: np.ndarray, out: np.ndarray) -> float:
        """Writes minus the energy's gradient, on all nodes, and returns the energy."""
        point = self._point(u)
        np.negative(self.system.gradient(point)[0].numpy(), out=out)
        if self.ties:
            self.ties.forces_to_surface(out)
        return float(self.system.energy(point))

    def evaluate(self, u: np.ndarray, residual: np.ndarray) -> float:
        """As `forces`, on the unknowns alone. Outside its domain the energy is infinite."""
        energy = self.forces(u, residual)
        if self.system.problem.mean_gradient is None:
            self.reactions = -residual.take(self._supports[0])
        else:
            self.reactions = self._mean_stress(u, residual).ravel()
        for (conductance, ambient), nodes in zip(self._film, self._supports[1:], strict=True):
            inflow = conductance.take(nodes) * (ambient.take(nodes) - u.take(nodes))
            self.reactions = np.append(self.reactions, inflow)
        return energy if math.isfinite(energy + vectors.keep(residual, self.free, u)) else math.inf

    def tangent(self, u: Any) -> LinearOperator:
        """The Hessian at u, which hands a preconditioner the convex one."""
        system, point = self.system, self._point(u)
        convex = system.convex_hessian(point) if system.convex_tangent else None
        return StencilOperator(
            system.hessian(point), self.free, system.grid.spacing, convex, self.ties
        )

    def _nodal(self, u: np.ndarray) -> np.ndarray:
        return self.ties.to_nodes(u) if self.ties else u

    def _point(self, u: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(self._nodal(u))[None]

    def measures(self, u: np.ndarray) -> dict[str, np.ndarray]:
        return {k: v[0].numpy() for k, v in self.system.measures(self._point(u)).items()}

    def _nominal(self, given: Arguments) -> torch.Tensor:
        return measures.nominal(self.system, given) * self.system.problem.cells[:, 0]

    def nominal_stress(self, u: np.ndarray) -> np.ndarray:
        """The density's derivative by the gradient, by cell: (components * dim, *cells)."""
        by_point = self._nominal(self.system.arguments(self._point(u)))
        return by_point.flatten(0, 1).mean(1)[:, 0].numpy()

    def _mean_stress(self, u: np.ndarray, forces: np.ndarray) -> np.ndarray:
        return self.nominal_stress(u).mean(tuple(range(1, u.ndim)))

    @property
    def forgets(self) -> bool:
        """Whether u may be far larger than its stress tells, as after plastic flow."""
        law = self.system.law
        return bool(law.history) and (law.physics.shift_invariant or law.ignores_shifts)

    def work(self, u: np.ndarray) -> float:
        """The integral of `Law.work`, or of `Law.elastic_work` if it `forgets`."""
        system = self.system
        values, grad, fields = given = system.arguments(self._point(u))
        stress, zero = self._nominal(given), torch.zeros_like(grad)
        works = (grad * (stress - self._nominal((values, zero, fields)))).sum((0, 1))
        if self.forgets:
            first = {k: v * 0 + system.law.first_state.get(k, v) for k, v in fields.items()}
            stiffness = measures.stiffness(system, (values, zero, first))
            squares = stress.square().sum((0, 1)) * math.prod(grad.shape[:2])
            works = torch.where(stiffness > 0, squares / stiffness, works.abs())
        return float((works * system._weights).sum())

    def reaction(self, u: np.ndarray) -> np.ndarray:
        """Return the nodal reaction, as `System.derived` does, at the point last evaluated."""
        out, count = np.zeros(u.shape), len(self._supports[0])
        out.put(self._supports[0], self.reactions[:count])
        if self.ties:
            self.ties.forces_to_nodes(out)
        np.add.at(out.ravel(), np.concatenate(self._supports)[count:], self.reactions[count:])
        return out

    def norm_squared(self, tangent: LinearOperator, u: np.ndarray) -> float:
        """What errors are relative to: u . H u, with a film counted as in `Quadratic`."""
        if self.forgets:
            return self.work(u)
        if self.system.problem.mean_gradient is not None:  # u itself may well be zero
            return abs(self.work(u))
        norm = tangent.norm_squared(u)
        for conductance, ambient in self._film:
            level = float(self.system.problem.level().flatten()[0])
            norm += vectors.stretch(conductance, u, ambient, level)[1]
            norm -= vectors.weighted_square(conductance, u)
        return abs(norm)


class CompiledFunctional(Functional):
    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.cells = cells_of(system.law, system.problem)

    @cached_property
    def _load(self) -> np.ndarray | None:
        """What the density leaves out, as `System.energy` has it."""
        system, load = self.system, self.system.nodal_load
        if system.floats and system.problem.mean_gradient is None:
            load = load + system._balanced(applied := system.applied_load()) - applied
        return np.ascontiguousarray(load[0].numpy()) if load.ndim else None

    def forces(self, u: np.ndarray, out: np.ndarray, *, film: bool = True) -> float:
        out[...] = 0 if self._load is None else self._load
        energy = self.cells.forces(out, nodal := self._nodal(u))
        if self.ties:
            self.ties.forces_to_surface(out)
        for conductance, ambient in self._film if film else ():
            out += (inflow := conductance * (ambient - u))
            energy += float(np.vdot(inflow, ambient - u)) / 2
        return energy if self._load is None else energy - vectors.dot(self._load, nodal)

    def tangent(self, u: np.ndarray | None) -> LinearOperator:
        """A linear law needs no u."""
        system, u = self.system, None if u is None else self._nodal(u)
        shifts = system.law.ignores_shifts and system.problem.mean_gradient is None
        if u is not None and shifts:  # as float32 would not hold the level
            u = u - u[:, *[slice(1)] * system.grid.dim]

        def assemble() -> Stencil:  # a quadratic's is not taken at rest, where a norm has a kink
            anywhere = np.random.default_rng(0).uniform(size=self.free.shape) if u is None else u
            return system.convex_hessian(torch.from_numpy(anywhere)[None])

        operator = CellOperator(self.cells, self.free, assemble, u, convex=system.convex_tangent)
        operator.ground = self._film[0][0] if self._film else None
        operator.ties = self.ties
        return operator

    def measures(self, u: np.ndarray) -> dict[str, np.ndarray]:
        law, u = self.system.law, self._nodal(u)
        sums = np.zeros((len(law.outputs), *u.shape[1:]))
        by_edge = law.quadrature == "corners" and not law.kinematics
        self.cells.run(forms.along_edges if by_edge else forms.round_nodes, law.outputs, sums, u=u)
        sums *= 1.0 / self.system.problem.cover[0].numpy()
        outputs = measures.named(self.system, torch.from_numpy(sums)[None])
        return {name: values[0].numpy() for name, values in outputs.items()}

    def work(self, u: np.ndarray) -> float:
        law, u = self.system.law, self._nodal(u)
        return self.cells.run(
            forms.integral, (law.elastic_work if self.forgets else law.work,), u, u=u
        )

    def _mean_stress(self, u: np.ndarray, forces: np.ndarray) -> np.ndarray:
        return self.cells.mean_stress(forces)

    def nominal_stress(self, u: np.ndarray) -> np.ndarray:
        return self.cells.means(tuple(self.system.law.slopes[:, 1:].flat), self._nodal(u))
