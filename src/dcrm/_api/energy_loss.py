"""`dcrm.EnergyLoss`: a law's discrete energy as a loss, for a training loop of the user's own."""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from dcrm._api import storage
from dcrm._api.template import ProblemTemplate
from dcrm._compiler.laws import law_of
from dcrm._grid.energy.autograd import derivative
from dcrm._grid.energy.system import System
from dcrm._grid.grid import by, check_nodal_shape
from dcrm._grid.intake.frame import Shape, as_array
from dcrm._grid.intake.posedness import report_notes, well_posed
from dcrm._grid.loads import load_fields, scaled
from dcrm._grid.problem import SHARES, Problem
from dcrm._support.errors import InputError
from dcrm.models._base import full_precision
from dcrm.physics import Physics


class EnergyLoss(nn.Module):
    """The energy of a field, as a loss that trains any network without labels.

    `loss(u, **fields)` imposes the fixed values on u, and returns one energy a sample. The field
    that minimises it is `dcrm.solve`'s solution, and its least value is that solve's `energy`.
    It is differentiable in u, in the fields of the call, and in the law's tensors.

    The constant fields are checked here, once. A call checks only names and shapes, so it never
    waits for the device. It runs on u's device, in u's dtype or the module's, whichever is wider,
    and in float32 at least, also under autocast.

    Args:
        physics: As for `dcrm.solve`, but a law with history is refused.
        shape: The number of nodes along each axis: (nx, ny) or (nx, ny, nz).
        **constant_fields: What is the same in every call, as `dcrm.solve` takes it: `size`,
            `periodic`, `cells`, `boundary`, `boundary_type`, `mask`, a part's `distance` and
            `conditions`, and any of the law's inputs. `lower` and `upper` are refused.

    Examples:
        >>> loss = dcrm.EnergyLoss("poisson", (17, 17), size=(2, 1))
        >>> source = torch.ones(1, 17, 17)
        >>> exact = dcrm.Solver()(source=source, size=(2, 1))
        >>> torch.allclose(loss(exact.solution, source=source), exact.energy)
        True
        >>> bool(loss(1.1 * exact.solution, source=source) > exact.energy)
        True
    """

    #: An empty tensor, which follows `.to()` and so tells the module's device and dtype.
    _like: Tensor

    def __init__(
        self, physics: str | Physics, shape: Sequence[int], **constant_fields: Any
    ) -> None:
        super().__init__()
        self.physics, self.shape = storage.as_physics(physics), _as_shape(shape)
        constants = {name: v for name, v in constant_fields.items() if v is not None}
        template = ProblemTemplate.of(self.physics, self.shape, constants)
        _refuse_gradients(constants, template.problem)
        self._refused = _fields_fixed_by_constants(self.physics, template.problem, constants)
        self._imbalance = self._check_posedness(template, constants)
        # The loss does not use the part, whose conditions may hold functions that cannot pickle.
        template.problem.part = None
        self._template = template
        self.register_buffer("_like", torch.empty(0), persistent=False)
        # Register the law's networks and parameters, so that `.to()` and `parameters()` see them.
        for name, value in vars(self.physics).items():
            if isinstance(value, nn.Module | nn.Parameter):
                setattr(self, f"law_{name}", value)

    def forward(self, u: Tensor, /, **fields: Any) -> Tensor:
        """Return the energy of each sample, after imposing the fixed values on u.

        Args:
            u: (N, *shape), or (N, components, *shape). A scalar may have a channel axis of 1.
            **fields: The fields that vary from call to call, shaped as for `dcrm.solve`. One
                takes the place of a constant of the same name.

        Returns:
            A tensor of shape (N,).
        """
        system, values = self._system(u, fields)
        with full_precision(values):
            return system.energy(system.constrain(values))

    def constrain(self, u: Tensor, /, **fields: Any) -> Tensor:
        """Return u with the fixed values imposed. This is the network's answer.

        The result is zero outside the domain. Where nothing fixes u's level, its mean is zero.

        Args:
            u: As for a call.
            **fields: As for a call. Those that set neither the domain nor its boundary may be left
                out.

        Returns:
            A tensor of u's shape.
        """
        system, values = self._system(u, fields, needs_energy=False)
        with full_precision(values):
            return system.constrain(values).reshape(u.shape)

    def residual(self, u: Tensor, /, **fields: Any) -> Tensor:
        """Return the residual, such as -div(a grad u) - f, after imposing the fixed values on u.

        It is the energy's derivative by each unknown value, divided by that node's area or volume.

        Args:
            u: As for a call.
            **fields: As for a call.

        Returns:
            A tensor of u's shape, which is zero at fixed nodes and outside the domain.
        """
        if torch.is_inference_mode_enabled():  # autograd cannot use tensors that were made in it
            with torch.inference_mode(False), torch.no_grad():
                copies = {k: v.clone() for k, v in fields.items() if isinstance(v, Tensor)}
                return self.residual(u.clone(), **fields | copies)
        system, values = self._system(u, fields)
        problem = system.problem
        with full_precision(values):
            values = system.constrain(values)
            # The residual must be differentiable if a field or a tensor in the law needs a
            # gradient. Where u needs none, the energy needs one in exactly that case.
            tied = torch.is_grad_enabled() and not values.requires_grad
            tied = tied and system.energy(values).requires_grad
            forces = system.ties.forces_to_surface(derivative(system.energy, values, tied))
            return (forces / problem.areas).where(problem.unknown, 0.0).reshape(u.shape)

    def extra_repr(self) -> str:
        return f"{self.physics}, {self._template.problem.grid}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Copy the constants to the new device now, so that the first call does not have to."""
        super()._apply(fn, recurse)
        self._template.placed(self._like.device, self._dtype_for(self._like))
        return self

    def _dtype_for(self, u: Tensor) -> torch.dtype:
        return torch.float64 if torch.float64 in (u.dtype, self._like.dtype) else torch.float32

    def _system(
        self, u: Tensor, fields: Mapping[str, Any], needs_energy: bool = True
    ) -> tuple[System, Tensor]:
        """Return the call's system, and u as (N, components, *shape) in the working dtype."""
        template, components = self._template, self._template.components["solution"]
        self._check_shape(u, components)
        fields = {name: values for name, values in fields.items() if values is not None}
        if names := sorted(fields.keys() & self._refused.keys()):
            name = names[0]
            raise InputError(
                f"{name} cannot be given in a call, because {self._refused[name]}. Build an "
                f"EnergyLoss for each {name}, with that as a constant."
            )
        dtype = self._dtype_for(u)
        with full_precision(u):
            tensors = template.tensors(fields, len(u), u.device, dtype)
            system = template.system(tensors, u.device, dtype)
        if needs_energy:
            template.check_complete(fields)
            if self._imbalance and not fields:
                raise InputError(self._imbalance)
        if (samples := len(system.problem)) not in (1, len(u)):
            raise InputError(
                f"The constant fields have {samples} samples, but u has {len(u)}. Give fields that "
                "differ between samples in each call instead."
            )
        return system, u.to(dtype).reshape(len(u), components, *self.shape)

    def _check_shape(self, u: Tensor, components: int) -> None:
        allowed = [self.shape] if components == 1 else []
        allowed.append((components, *self.shape))
        if not (isinstance(u, Tensor) and u.is_floating_point()):
            kind = u.dtype if isinstance(u, Tensor) else type(u).__name__
            raise InputError(f"u must be a tensor of real numbers, not {kind}.")
        if u.shape[1:] not in allowed or not len(u):
            shapes = " or ".join(f"(samples, {', '.join(map(str, shape))})" for shape in allowed)
            raise InputError(
                f"u has shape {tuple(u.shape)}. For {type(self.physics).__name__} on "
                f"{by(self.shape)} nodes it must be {shapes}, with at least one sample."
            )

    def _check_posedness(self, template: ProblemTemplate, constants: Mapping[str, Any]) -> str:
        """Refuse constants that admit no solution, and drop the pieces that `dcrm.solve` drops.

        A body that nothing holds needs loads that balance. Constant loads that do not are accepted
        if a call can still add a load that balances them.

        Returns:
            In that case, the error message for a call that adds no field. Otherwise "".
        """
        physics, problem = self.physics, template.problem
        try:
            template.problem, notes = well_posed(physics, problem)
        except InputError as error:
            law = law_of(physics, problem.grid.dim, frozenset(problem.fields))
            if constants.keys() >= {*load_fields(law)}:
                raise
            well_posed(physics, scaled(physics, problem, 0.0))  # raises unless the loads caused it
            return str(error)
        if "boundary_type" not in constants:  # each call may bring its own convective nodes
            del notes["films"]
        report_notes(notes)
        if notes["isolated"]:
            self._refused["boundary_type"] = "pieces that no fixed node holds were left out"
        return ""


def _as_shape(shape: Any) -> Shape:
    try:
        nodes = tuple(map(operator.index, shape))
    except TypeError:
        nodes = ()
    if len(nodes) not in (2, 3):
        raise InputError(f"shape must be the nodes along two or three axes, not {shape!r}.")
    check_nodal_shape(nodes)
    return nodes


def _refuse_gradients(constants: Mapping[str, Any], problem: Problem) -> None:
    names = [name for name, values in constants.items() if getattr(values, "requires_grad", False)]
    if problem.part and problem.part.needs_gradient:
        names.append("conditions")
    if names:
        raise InputError(
            f"{names[0]} requires a gradient, but a constant is copied once and would get none. "
            "Detach it, or give the field in each call instead."
        )


def _fields_fixed_by_constants(
    physics: Physics, problem: Problem, constants: Mapping[str, Any]
) -> dict[str, str]:
    """Return the fields that a call cannot replace, each with the reason."""
    refused: dict[str, str] = {}
    if "coefficient" in problem.by_cell & constants.keys() and "mask" in problem.fields:
        has_zeros = (as_array("coefficient", constants["coefficient"]) == 0).any()
        if has_zeros and physics.inputs["coefficient"].positive:
            reason = "the constant coefficient's zeros have been cut out of the domain"
            refused |= dict.fromkeys(("coefficient", "mask"), reason)
    if SHARES in problem.fields:
        refused |= dict.fromkeys(("mask", "boundary_type"), "distance has set the domain")
    conditions = problem.part and problem.part.conditions
    if conditions:
        names = {"boundary", "boundary_type", "film_coefficient", "mask"} - physics.inputs.keys()
        refused |= dict.fromkeys(names, "conditions have set the boundary")
    return refused
