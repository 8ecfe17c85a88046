"""Gradients of the exact solution with respect to its inputs, by the adjoint method.

With G(u, fields) = 0 on the unknowns, a loss L has the gradient dL/dfields - w . dG/dfields, where
w solves H w = dL/du. H is the energy's Hessian, which is symmetric, so whatever solved for u solves
for w. Nothing of the forward iteration is kept.
"""

import copy
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from dcrm._compiler.definition import as_tensors
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.energy.compiled import points_of
from dcrm._grid.energy.system import System
from dcrm._grid.intake.frame import Frame
from dcrm._grid.parts.part import derived_fields
from dcrm._grid.problem import LOAD, NEUMANN, Problem
from dcrm._solvers.verification import MEASURES, Outputs
from dcrm._support.devices import moved
from dcrm._support.errors import InputError
from dcrm.physics import Physics
from dcrm.physics._base import history_of, is_built_in, marked, on_device_of

#: From a problem, its solution and loads on its unknowns, to the Hessian's inverse times those.
Adjoint = Callable[[Physics, Problem, Tensor, Tensor], Tensor]


def check_reverse_mode(given: Mapping[str, Any]) -> None:
    for name, values in given.items():
        if isinstance(values, Tensor) and (
            torch._C._functorch.is_functorch_wrapped_tensor(values)
            or forward_ad.unpack_dual(values).tangent is not None
        ):
            raise InputError(
                f"{name} comes from torch.func or forward-mode differentiation, which a surrogate "
                "does not support. Use backward or torch.autograd.grad, and pass a batch at once."
            )


def refuse_history(physics: Physics) -> None:
    """Each step's adjoint would miss how earlier steps moved the state."""
    if history_of(physics):
        raise InputError(
            f"There is no gradient through {type(physics).__name__}'s history. Detach the fields "
            "and parameters, and take finite differences, or train a dcrm.Family."
        )


def attached(physics: Physics, problem: Problem, given: Mapping[str, Any]) -> Problem:
    """The checked problem, with its fields tied to those of the given ones that need a gradient."""
    tensors = {k: v for k, v in given.items() if isinstance(v, Tensor) and v.requires_grad}
    part = problem.part
    if not (tensors or (part and part.needs_gradient)) or not torch.is_grad_enabled():
        return problem
    refuse_history(physics)
    fields, frame = dict(problem.fields), Frame(problem.grid.dim)
    shapes = {name: tuple(tensor.shape) for name, tensor in tensors.items() if name in fields}
    shapes = frame.shapes(physics, shapes | {"solution": (1, *problem.boundary.shape[1:])})[1]
    for name, tensor in tensors.items():
        if name not in fields or not fields[name].is_floating_point():
            raise InputError(f"There is no gradient with respect to {name}. Detach it.")
        shape = shapes[name]
        values = moved(tensor, "cpu", torch.float64).reshape(shape)
        if name in problem.by_cell and shape[2:] == problem.grid.shape and name == "poisson_ratio":
            nodal = shape[2:] != problem.grid.cells or not values.eq(fields[name]).all()
            values = problem.grid.centres(values) if nodal else values
        # Void cells and unused values were replaced, and get no gradient.
        kept = values == fields[name]
        fields[name] = values.expand_as(kept) if kept.all() else values.where(kept, fields[name])
    flux = "boundary" in tensors and bool((fields["boundary_type"] == NEUMANN).any())
    tied = Problem(
        problem.grid,
        fields,
        by_cell=problem.by_cell,
        has_flux=problem.has_flux or flux,
        anchored=problem.anchored,
        uniform=problem.uniform,
        part=part and part.afresh(),
    )
    derived = derived_fields(physics, tied, tied.part) if part else {}
    if LOAD in derived.keys() & fields.keys():  # on a free body it also holds the inertia relief
        derived[LOAD] = fields[LOAD] + (derived[LOAD] - derived[LOAD].detach())
    return tied.with_fields(**derived) if part else tied


def needs_gradient(problem: Problem) -> bool:
    return torch.is_grad_enabled() and any(v.requires_grad for v in problem.fields.values())


def detached(problem: Problem) -> Problem:
    return problem.with_fields(**{name: values.detach() for name, values in problem.fields.items()})


class _Parameters(TorchFunctionMode):
    """Finds the tensors that ops are given from outside and that need a gradient, wherever they
    are kept. For any that has a stand-in, by its id, the ops get that."""

    def __init__(self, stand_ins: Mapping[int, Tensor] | None = None) -> None:
        super().__init__()
        self._stand_ins, self._made = stand_ins, list[Any]()
        self.found: dict[int, Tensor] = {}

    def __torch_function__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if stand_ins := self._stand_ins:
            args, kwargs = tree_map_only(Tensor, lambda t: stand_ins.get(id(t), t), (args, kwargs))
            return op(*args, **kwargs or {})
        for given in tree_leaves((args, kwargs)):
            needs = isinstance(given, Tensor) and given.requires_grad
            if needs and not any(given is made for made in self._made):
                self.found[id(given)] = given
        self._made += tree_leaves(result := op(*args, **kwargs or {}))
        return result


def parameters_of(system: System) -> list[Tensor]:
    """The physics' parameters that need a gradient."""
    physics, finder = system.physics, _Parameters()
    if is_built_in(physics) or not torch.is_grad_enabled():
        return []
    u, fields = as_tensors(points_of(system.law, system.problem))
    try:
        with torch.no_grad(), finder, on_device_of(u, physics):
            for name in ("density", *marked(physics, "reduced"), *marked(physics, "output")):
                getattr(physics, name)(u[:, 0], u[:, 1:], fields)
    except RuntimeError:  # it holds a tensor of the grid's shape
        real = discretise(physics, detached(system.problem[:1]))
        with torch.no_grad(), finder:
            real.energy(real.first_guess())
    return list(finder.found.values())


def implicit(
    system: System, parameters: list[Tensor], outputs: Outputs, adjoint: Adjoint
) -> Outputs:
    """The same outputs, differentiable as the exact solution's would be."""
    problem = system.problem
    inputs = {name: values for name, values in problem.fields.items() if values.requires_grad}
    tied = {k: v for k, v in outputs.items() if k not in (*MEASURES, "iterations", "converged")}
    physics = copy.copy(system.physics) if parameters else system.physics  # as it is now
    state = physics, parameters, detached(problem), list(inputs), tied, adjoint
    results = _Implicit.apply(state, *inputs.values(), *parameters)
    return outputs | dict(zip(tied, results, strict=True))


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, state: Any, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.physics, ctx.parameters, ctx.problem, ctx.inputs, outputs, ctx.adjoint = state
        ctx.outputs = list(outputs)
        ctx.set_materialize_grads(False)
        # Saved, so that torch notices if they are changed in place before the backward pass.
        ctx.save_for_backward(outputs["solution"], *inputs)
        return tuple(outputs.values())

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        with torch.no_grad():
            gradients = _Implicit.gradients(ctx, *grads)
        return None, *(_Final.apply(g, *ctx.saved_tensors[1:], *grads) for g in gradients)

    @staticmethod
    def gradients(ctx: Any, *grads: Tensor | None) -> list[Tensor]:
        solution, *inputs = (tensor.detach() for tensor in ctx.saved_tensors)
        weights = {k: g.detach() for k, g in zip(ctx.outputs, grads, strict=True) if g is not None}
        leaves = [values.requires_grad_() for values in inputs]
        on_energy = weights.pop("energy", None)
        fields = dict(zip(ctx.inputs, leaves, strict=False))
        stand_ins = dict(zip(map(id, ctx.parameters), leaves[len(fields) :], strict=True))
        with_leaves = _Parameters(stand_ins) if stand_ins else nullcontext()
        parts: list[tuple[Tensor, ...]] = []
        with torch.enable_grad(), with_leaves:
            system = discretise(ctx.physics, ctx.problem.with_fields(**fields))
            # At a minimum, the energy does not notice how the unknowns move.
            u = system.constrain(solution)
            terms = [] if on_energy is None else [(on_energy * system.energy(u)).sum()]
            if weights:
                v = system.constrain(free := solution.clone().requires_grad_())
                outputs = {"solution": v} | system.derived(v, weights.keys() - {"solution"})
                direct = [outputs[name] for name in weights]
                load, *rest = _gradients(direct, [free, *leaves], list(weights.values()))
                parts.append(tuple(rest))
        if weights:
            response = ctx.adjoint(ctx.physics, ctx.problem, solution, load)
            with torch.enable_grad(), with_leaves:
                terms.append(-system.work(u, system.ties.to_nodes(response)).sum())
        parts.append(_gradients(terms, leaves, [torch.ones(())] * len(terms)))
        return [reduce(torch.add, shares) for shares in zip(*parts, strict=True)]


class _Final(torch.autograd.Function):
    """Ties a gradient to all that it depends on, so that differentiating it cannot give zero."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *causes: Tensor | None) -> Tensor:
        return gradient.view_as(gradient)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        raise RuntimeError(
            "The adjoint method cannot differentiate twice: it gives no second derivative, nor a "
            "Jacobian-vector product. Take finite differences, with a tight tolerance."
        )


def _gradients(
    outputs: list[Tensor], inputs: list[Tensor], weights: list[Tensor]
) -> tuple[Tensor, ...]:
    """The graph is kept, as the system's cached parts serve a second call."""
    tied = [k for k, output in enumerate(outputs) if output.requires_grad]
    outputs, weights = [outputs[k] for k in tied], [weights[k] for k in tied]
    return torch.autograd.grad(outputs, inputs, weights, retain_graph=True, materialize_grads=True)
