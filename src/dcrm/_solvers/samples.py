"""A batch of problems as single samples on NumPy arrays, equal to its `System`."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.energy.conduction import Conduction
from dcrm._grid.energy.system import System
from dcrm._grid.kernels import conductances
from dcrm._grid.operators import LinearOperator, LinkOperator, edge_links
from dcrm._grid.problem import DIRICHLET, Problem
from dcrm._solvers.functional import CompiledFunctional, Functional
from dcrm._solvers.quadratic import Quadratic
from dcrm._support import vectors
from dcrm.physics._base import BY_AXIS


class Sample:
    """Conduction has loops of its own, over links. Any other law runs `compiled`, or in torch."""

    def __init__(self, system: System, index: int = 0, *, compiled: bool = True) -> None:
        self.system, self.index, self._problem = system, index, system.problem
        self._conducts, self._compiled = isinstance(system, Conduction), compiled

    def part(self, values: Tensor) -> np.ndarray:
        """Its part of a tensor that has all samples, or one for all."""
        return values.numpy()[self.index % len(values)]

    def _whole(self, values: Tensor) -> np.ndarray:
        return np.require(self.part(values), None, ["C", "W"])

    @cached_property
    def alone(self) -> System:
        if len(self._problem) == 1:
            return self.system
        alone = discretise(self.system.physics, self._problem[self.index : self.index + 1])
        load, alone.law = self.system.nodal_load, self.system.law  # worked out once for all samples
        alone.nodal_load = load[self.index % len(load)][None] if load.ndim else load
        return alone

    @cached_property
    def functional(self) -> Functional:
        return (CompiledFunctional if self._compiled else Functional)(self.alone)

    def has_operator_of(self, other: "Sample") -> bool:
        """For a quadratic law."""
        mine, theirs, names = self._problem, other._problem, self.system.operator_fields
        if self.system.law is not other.system.law or names != other.system.operator_fields:
            return False
        if self.system.law.history.keys() & names:  # a state changes in place
            return False
        pairs = ((mine.fields[name], theirs.fields[name]) for name in names)
        return (mine.grid, mine.by_cell) == (theirs.grid, theirs.by_cell) and all(
            len(a) == 1 if a is b else np.array_equal(self.part(a), other.part(b)) for a, b in pairs
        )

    def operator(self, u: np.ndarray | None = None) -> LinearOperator:
        """The Hessian at u, which a quadratic law does without."""
        if not self._conducts:
            return self.functional.tangent(u)
        problem, grid, ground = self._problem, self._problem.grid, self.system.ground
        given = {k: self.part(v)[0] for k, v in problem.fields.items() if k in (*BY_AXIS, "mask")}
        make = partial(edge_links, grid, given.pop("mask", None), "coefficient" in problem.by_cell)
        along = [given.get(name, given["coefficient"]) for name in BY_AXIS[: grid.dim]]
        return LinkOperator(
            conductances.by_axis(make, along),
            self._whole(problem.unknown),
            grid,
            isotropic=len(given) == 1,
            ground=None if ground is None else self._whole(ground),
        )

    def pinned(self, operator: LinearOperator) -> LinearOperator:
        """With a node fixed where a level is free, which saves a factorisation's digits."""
        if not self.system.floats:
            return operator
        problem = self.alone.problem
        types = problem.fields["boundary_type"].clone(memory_format=torch.contiguous_format)
        node = problem.active.flatten().byte().argmax()
        types.flatten(2)[0, problem.unanchored.flatten(), node] = DIRICHLET
        held = Problem(
            problem.grid, problem.fields | {"boundary_type": types}, by_cell=problem.by_cell
        )
        return Sample(discretise(self.system.physics, held)).operator()

    def energy(self, operator: LinearOperator, level: np.ndarray) -> Quadratic:
        system, problem, constant = self.system, self._problem, 0.0
        if not self._conducts:
            zero, load = np.zeros((2, *operator.free.shape))
            constant = cast(CompiledFunctional, self.functional).forces(zero, load, film=False)
        elif system.floats or "source" in problem.by_cell:
            load = self._whole(cast(Conduction, system).load)
        else:
            load = np.multiply(
                self.part(problem.fields["source"]), self.part(problem.touching), order="C"
            )
            load *= system.grid.corner_volume
            if system.nodal_load.ndim:
                load += self.part(system.nodal_load)
        springs = [
            (self._whole(stiffness), self._whole(rest)) for stiffness, rest in system.springs
        ]
        return Quadratic(operator, load, springs, level, constant, self._strained(load, constant))

    def _strained(
        self, load: np.ndarray, constant: float
    ) -> Callable[[np.ndarray, float], float] | None:
        if not (self._conducts or self.system.law.ignores_shifts):
            return lambda u, _: self.functional.work(u)
        if not constant:
            return None
        # The constant is the energy of a stress-free strain that is wholly prevented.
        external = self.alone._balanced(self.alone.external_load())
        prestress = load - self.alone.ties.forces_to_surface(external)[0].numpy()
        return lambda u, whole: whole - 2 * vectors.dot(prestress, u) + 2 * constant

    def reaction(self, energy: Quadratic, u: np.ndarray) -> np.ndarray:
        """As `System.derived` defines it."""
        reaction = energy.support_forces(u)
        if ties := energy.operator.ties:
            ties.forces_to_nodes(reaction)
        for conductance, ambient in self.system.film:
            reaction += self.part(conductance) * (self.part(ambient) - u)
        return reaction

    def measures(self, operator: LinearOperator, u: np.ndarray) -> dict[str, np.ndarray]:
        if not self._conducts:
            return self.functional.measures(u)
        touching = self._whole(self._problem.touching)
        return {"flux": cast(LinkOperator, operator).flux(u, touching, self._problem.grid)}

    def constrained(self, u: np.ndarray) -> np.ndarray:
        return self.alone.in_surface_form(torch.from_numpy(u)[None])[0].numpy()
