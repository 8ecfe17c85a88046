"""A solution's stress or flux, and a physics' own outputs, at the nodes and in torch."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from dcrm._compiler.definition import Arguments, by_torch, density_of, in_space
from dcrm._compiler.laws import PROBES, Law
from dcrm._compiler.measures import stress_and_strain, with_von_mises
from dcrm._grid import elements
from dcrm._grid.energy.autograd import derivative
from dcrm._grid.parts.slivers import mend_slivers
from dcrm._support.errors import InputError
from dcrm.physics._base import is_built_in, marked

if TYPE_CHECKING:
    from dcrm._grid.energy.system import System

#: The results that an output of a physics' own may not replace.
RESERVED = ["solution", "trajectory", "energy", "reaction", "converged", "iterations"]
RESERVED += ["error_bound", "error_estimate", "relative_residual"]


def at_nodes(system: "System", u: Tensor) -> dict[str, Tensor]:
    """Return a solid's stress, strain and von Mises stress, or any other law's flux."""
    law = system.law
    if law.kinematics:
        stress, strain, _ = at_centres(system, u)
        return named(system, onto_nodes(system, torch.stack([*stress, *strain])))
    by_edge = law.quadrature == "corners"
    flux = -nominal(system, _arguments(system, u, centred=not (by_edge or law.is_averaged)))
    if by_edge:  # a flux is the mean over its edge
        corners = torch.arange(flux.shape[2], device=flux.device)
        other_ends = [corners ^ 1 << k for k in reversed(range(law.dim))]
        far = [flux[:, k, ends] for k, ends in enumerate(other_ends)]
        flux = (flux + torch.stack(far, 1)) / 2
    elif law.is_averaged:
        flux = system.cell_mean(flux)
    return named(system, onto_nodes(system, flux.flatten(0, 1)))


def named(system: "System", terms: Tensor) -> dict[str, Tensor]:
    """Return the outputs by name, from the mean of `Law.outputs` over the cells round each node.

    `terms` is (samples, terms, *nodes), and may be changed in place.
    """
    law = system.law
    terms = mend_slivers(law, system.problem, terms)
    if not law.kinematics:
        return {"flux": terms}
    outputs = of_solid(law, *terms.movedim(1, 0).tensor_split([2 * law.dim]))
    return {name: values.movedim(0, 1) for name, values in outputs.items()}


def of_solid(law: Law, stress: Tensor, strain: Tensor) -> dict[str, Tensor]:
    """Return `stress`, `strain`, and `von_mises` if it is known, with their components first."""
    outputs = with_von_mises(stress, strain)
    return {k: v for k, v in outputs.items() if k != "von_mises" or knows_whole_stress(law)}


@lru_cache(maxsize=32)
def knows_whole_stress(law: Law) -> bool:
    """Return whether a solid's density tells all components of its stress.

    In 2-D the stress across the plane is taken as zero, unless the density serves three axes. That
    is wrong for a law that says it is in plane strain, and for one in which the displacement itself
    strains the material, as an axisymmetric body's radial displacement stretches its hoops.
    """
    if law.dim == 3 or is_built_in(law.physics):
        return True
    if getattr(law.physics, "plane", None) == "strain" and not law.is_plane_strain:
        return False
    for sizes in PROBES:
        u, fields = law.probe(*sizes)
        moved = u.copy()
        moved[:, 0] += 0.1 * sizes[0]
        before, after = (
            by_torch(law.physics, (v, fields))[1:].reshape(u.shape) for v in (u, moved)
        )
        if (finite := np.isfinite(after - before).all((0, 1))).any():
            change, size = (after - before)[..., finite], abs(before[..., finite]).max()
            # Inertia, or a bed of springs that is alike in all directions, strains nothing.
            odd = np.vstack([change[0, 0] - change[1, 0], *change[:, 1:]])
            return bool(abs(odd).max() <= 1e-9 * (size + abs(change).max()))
    return True


def at_centres(
    system: "System", u: Tensor
) -> tuple[list[Tensor], list[Tensor], Callable[[], Tensor]]:
    """A solid's stress and strain, as by `stress_and_strain`; and what gives its density."""
    law, physics = system.law, system.physics
    given = _arguments(system, u, centred=not law.is_averaged)
    centre, across = system.centre(given), torch.zeros_like(given[0][0])

    def whole(strain: Tensor) -> Tensor:
        inner = centre and in_space(*centre[:2], strain, centre[2])
        return density_of(physics, *in_space(*given[:2], strain, given[2]), inner)

    if law.is_plane_strain:
        across = derivative(whole, across, torch.is_grad_enabled() and u.requires_grad)
    kinematics = law.kinematics or "small strain"
    stress, strain = stress_and_strain(nominal(system, given), given[1], kinematics, across)
    mean = system.cell_mean if law.is_averaged else torch.as_tensor
    density = partial(density_of, physics, *given, centre)
    return [*map(mean, stress)], [*map(mean, strain)], lambda: mean(density())


def nominal(system: "System", given: Arguments) -> Tensor:
    """At each point, the density's derivative by the gradient."""
    (u, grad, fields), centre = given, system.centre(given)

    def density(change: Tensor) -> Tensor:
        moved = centre and (centre[0], centre[1] + change, centre[2])
        return density_of(system.physics, u, grad + change, fields, moved)

    return derivative(density, torch.zeros_like(grad), torch.is_grad_enabled() and u.requires_grad)


def stiffness(system: "System", given: Arguments) -> Tensor:
    """At each point, C_ijij of the density's tangent C."""
    u, grad, fields = given
    with torch.enable_grad():
        grad = grad.detach().requires_grad_()
        slopes = derivative(lambda g: density_of(system.physics, u, g, fields), grad)
        slopes = (slopes + 0 * grad).flatten(0, 1)
        rows = (torch.autograd.grad(row.sum(), grad, retain_graph=True)[0] for row in slopes)
        return torch.stack([row.flatten(0, 1)[k] for k, row in enumerate(rows)]).sum(0)


def _arguments(system: "System", u: Tensor, *, centred: bool) -> Arguments:
    """The density's, at the points or the cells' centres."""
    values, grad, fields = system.arguments(u)
    if centred:
        values, grad = values.mean(1, keepdim=True), grad.mean(2, keepdim=True)
        fields = {name: field.mean(1, keepdim=True) for name, field in fields.items()}
    return _for_each_sample(system, values), _for_each_sample(system, grad), fields


def _for_each_sample(system: "System", values: Tensor) -> Tensor:
    shape = len(system.problem), *system.grid.cells
    return values.expand(torch.broadcast_shapes(values.shape, shape))


def onto_nodes(system: "System", values: Tensor) -> Tensor:
    """From (components, 1 or corners, N, *cells) to the mean of the cells round each node."""
    problem, sites = system.problem, values.movedim(0, 2)
    if len(sites) == 1:
        return problem.onto_nodes(sites[0])
    return system.grid.gather((sites * problem.fractions).unbind()) / problem.cover


def own_outputs(system: "System", u: Tensor) -> dict[str, Tensor]:
    """They get u and the nodal fields at the node itself, and the gradient where the stress or flux
    does. With history, that is at the nearest point, whose state they get too."""
    physics, grid, outputs = system.physics, system.grid, dict[str, Tensor]()
    if not (names := marked(physics, "output")):
        return outputs
    values, grad = elements.values_at_points(u, grid, "corners"), system.gradient_at_points(u)
    if physics.quadrature == "gauss" and not system.law.history:
        grad = grad.mean(2, keepdim=True).expand_as(grad)
    fields = system.fields_at("corners")
    for name in names:
        found = getattr(physics, name)(_for_each_sample(system, values), grad, fields)
        shape, points = tuple(getattr(found, "shape", ())), (2**grid.dim, *grid.cells)
        if (
            name in RESERVED
            or (*shape[-2 - grid.dim : -1 - grid.dim], *shape[-grid.dim :]) != points
        ):
            raise InputError(
                f"The output {type(physics).__name__}.{name} must return a tensor whose shape ends "
                f"as u[0]'s does, and have none of the names {', '.join(RESERVED)}."
            )
        found = _for_each_sample(system, found.to(u.dtype).reshape(-1, *shape[-2 - grid.dim :]))
        nodal = onto_nodes(system, found.where(system.problem.mask[:, 0], 0.0))
        outputs[name] = mend_slivers(system.law, system.problem, nodal)
    return outputs
