"""Choosing a physics' system. A few densities have closed forms in torch.

Those need no autograd, so they are quick on a GPU and ONNX can hold them, and they carry the
guaranteed bounds. All else that a law gets comes from its trace.
"""

from typing import Any, cast

from dcrm._grid.energy.conduction import BackwardEuler, Conduction
from dcrm._grid.energy.elasticity import Multilinear
from dcrm._grid.energy.linear import LinearSystem
from dcrm._grid.energy.nonlinear import NodalPhaseField, PhaseField, Rubber
from dcrm._grid.energy.system import System
from dcrm._grid.problem import SHARES, Problem
from dcrm.physics import AllenCahn, Elasticity, Heat, NeoHookean, Physics, Poisson
from dcrm.physics._base import history_of, holds_tensors, marked
from dcrm.physics._elasticity import is_enhanced

_CLOSED_FORMS: dict[tuple[Any, str], type[System]] = {
    (law.density, law.quadrature): system
    for law, system in (
        (Poisson, Conduction),
        (Heat, BackwardEuler),
        (Elasticity, Multilinear),
        (NeoHookean, Rubber),
        (AllenCahn, NodalPhaseField),
    )
}


def system_type(physics: Physics) -> type[System]:
    """A closed form is not differentiable in a parameter, so a tensor rules it out."""
    if is_enhanced(physics) or history_of(physics) or marked(physics, "reduced"):
        return System
    known = _CLOSED_FORMS.get((type(physics).density, physics.quadrature), System)
    if known in (System, Rubber) or not holds_tensors(physics):
        return known
    return PhaseField if known is NodalPhaseField else System


def is_conduction(physics: Physics) -> bool:
    return issubclass(system_type(physics), Conduction)


def is_hooke(physics: Physics) -> bool:
    return system_type(physics) is Multilinear


def discretise(physics: Physics, problem: Problem) -> System:
    kind = system_type(physics)
    cut = SHARES in problem.fields
    if kind is NodalPhaseField and (cut or problem.by_cell or problem.has_springs):
        kind = PhaseField
    return (System if cut and issubclass(kind, LinearSystem) else kind)(physics, problem)


def discretise_linear(physics: Physics, problem: Problem) -> LinearSystem:
    """For conduction, heat or Hooke's law."""
    return cast(LinearSystem, discretise(physics, problem))
