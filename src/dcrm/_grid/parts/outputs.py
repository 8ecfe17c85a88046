"""The solution on the true surface, with its stress or flux."""

from collections.abc import Mapping

import torch
from torch import Tensor

from dcrm._compiler.laws import Law
from dcrm._compiler.measures import stress_and_strain
from dcrm._grid.energy.measures import of_solid
from dcrm._grid.parts.action import Action
from dcrm._grid.parts.balancing import balanced
from dcrm._grid.parts.edge_tractions import at_convex_edges
from dcrm._grid.parts.facets import Facets
from dcrm._grid.parts.pointwise import Response
from dcrm._grid.parts.proportional import is_proportional
from dcrm._grid.parts.recovery import recovered_gradient
from dcrm._grid.parts.sites import Sites
from dcrm._grid.parts.tractions import Tractions, tractions_of
from dcrm._grid.problem import Problem
from dcrm.physics._base import marked
from dcrm.physics._solid import VOIGT

#: The outputs that the surface has of its own.
MEASURES = ("stress", "von_mises", "flux")
#: A peak is that of the first of these that the law has.
PEAK_MEASURES = ("von_mises", "stress", "flux")
# A solid is nearly incompressible if a strain along one axis causes this share of its stress along
# the others too. That is lambda / (lambda + 2 mu), at a Poisson's ratio of 0.44.
_INCOMPRESSIBLE = 0.8
# So many sites are evaluated at a time, which keeps torch's temporaries in the cache.
_CHUNK = 16384


def on_surface(
    law: Law,
    sample: Problem,
    facets: Facets,
    actions: list[Action],
    nodal: Mapping[str, Tensor],
    states: Mapping[str, Tensor],
) -> dict[str, Tensor]:
    """Return the `surface_` outputs: a row for each vertex, and in `surface_facets` for each facet.

    `nodal` has the solve's outputs, each (components, *nodes): `solution`, `reaction`, the
    `MEASURES` that the law has, and its history fields. `states` has those at the quadrature
    points, (components * points, *cells).
    """
    sites = Sites(law, sample, facets)
    u = sites.interpolated(nodal["solution"])
    tractions, forces, is_sharp = tractions_of(law, sample, sites, actions, u, nodal["reaction"])
    grad = recovered_gradient(sample, sites, nodal["solution"])
    fields = {name: sites.field(name) for name in law.fields.keys() - law.history.keys()}
    for name, field in law.history.items():
        fields[name] = u.new_tensor(field.default or 0.0).expand(field.components, len(sites))

    def measured(some: slice | Tensor, acting: Tractions) -> tuple[dict[str, Tensor], Tensor]:
        response = Response(law, u[:, some], {name: _taken(v, some) for name, v in fields.items()})
        return _measures(response, grad[..., some].contiguous(), acting)

    spans = [slice(start, start + _CHUNK) for start in range(0, len(sites), _CHUNK)]
    chunks, doubts = zip(*(measured(some, tractions.at(some)) for some in spans), strict=True)
    outputs = {name: torch.cat([chunk[name] for chunk in chunks], 1) for name in chunks[0]}
    doubted = torch.cat(doubts)
    edges, on_faces = at_convex_edges(law, sites, forces, is_sharp)
    if len(edges):
        found = measured(edges, on_faces)[0]
        outputs = {name: v.index_copy(1, edges, found[name]) for name, v in outputs.items()}
        doubted[edges] = False
    if doubted.any() and "stress" in nodal:
        excess = (outputs["stress"] - sites.one_sided(nodal["stress"]))[: law.dim].mean(0)
        outputs["stress"] = _with_pressure(outputs["stress"], excess * doubted)
    if law.history:
        is_fresh = torch.zeros(len(sites), dtype=torch.bool)
        if states.keys() == law.first_state.keys() == law.history.keys():
            is_fresh = is_proportional(law, sample, sites, nodal["solution"], states)
        outputs = _with_history(law, sites, tractions, nodal, outputs, is_fresh)

    chosen = sites.reported(sizes_of(outputs).numpy())
    outputs = {"points": sites.points, "solution": u} | outputs
    rows = {f"surface_{name}": v[:, chosen].T.squeeze(1) for name, v in outputs.items()}
    return rows | {"surface_facets": torch.from_numpy(facets.mesh[0])}


def _taken(field: Tensor, some: slice | Tensor) -> Tensor:
    """Return some sites of a field, [component, site]. A uniform one is not copied."""
    return field[:, some if field.stride(1) or isinstance(some, slice) else slice(len(some))]


def sizes_of(outputs: Mapping[str, Tensor]) -> Tensor:
    """Return the von Mises stress, or else the stress's or flux's norm, from [component, point]."""
    name = next(name for name in PEAK_MEASURES if name in outputs)
    return outputs[name].detach().square().sum(0).sqrt()


def _measures(
    response: Response, grad: Tensor, tractions: Tractions
) -> tuple[dict[str, Tensor], Tensor]:
    """Return the law's `MEASURES`, each [component, site]; and where the pressure is in doubt.

    In a nearly incompressible solid the pressure is the fit's least accurate part times a huge
    modulus. It is sound only where the traction has set it.
    """
    law, (grad, nominal, changes) = response.law, balanced(response, grad, tractions)
    own = {k: response.output(k, grad) for k in marked(law.physics, "output") if k in MEASURES}
    doubted = torch.zeros(grad.shape[-1], dtype=torch.bool)
    if not law.kinematics:
        return {"flux": -nominal.flatten(0, 1)} | own, doubted
    both = stress_and_strain(nominal, grad, law.kinematics, response.across(grad))
    outputs = of_solid(law, *map(torch.stack, both))
    del outputs["strain"]
    if _has_pressure(law):
        normals = tractions.normals[0].detach()
        stretched = (changes[: law.dim].detach() * normals[:, None, None]).sum(0)
        along = (stretched * normals * normals[:, None]).sum((0, 1))
        across = (stretched.diagonal().sum(1) - along) / (law.dim - 1)
        is_set = (normals.square() * tractions.known[0]).sum(0) > 0.5
        doubted = (across > _INCOMPRESSIBLE * along) & ~is_set
    return outputs | own, doubted


def _has_pressure(law: Law) -> bool:
    """Return whether a pressure can be added to the stress and leave `von_mises` as it is."""
    is_ours = "stress" not in marked(law.physics, "output")
    return bool(law.kinematics) and is_ours and (law.dim == 3 or law.is_plane_strain)


def _with_pressure(stress: Tensor, pressure: Tensor) -> Tensor:
    dim = 2 if len(stress) == 3 else 3
    return torch.cat([stress[:dim] - pressure, stress[dim:]])


def _with_history(
    law: Law,
    sites: Sites,
    tractions: Tractions,
    nodal: Mapping[str, Tensor],
    fresh: dict[str, Tensor],
    is_fresh: Tensor,
) -> dict[str, Tensor]:
    """Return the outputs of a law with history, given those of the material in its first state.

    The state is kept at the quadrature points, and extrapolating it could pass the yield stress. So
    where it matters, the nodal outputs are interpolated, and the traction sets their pressure.
    """
    outputs = {k: sites.one_sided(v) for k, v in nodal.items() if k not in ("solution", "reaction")}
    if _has_pressure(law) and law.kinematics == "small strain":
        normals, values, known = (each[0] for each in tractions)
        pairs = zip(outputs["stress"], VOIGT[law.dim], strict=True)
        normal = sum(part * normals[i] * normals[j] * (1 + (i != j)) for part, (i, j) in pairs)
        excess = (normal - (values * normals).sum(0)) * known.all(0)
        outputs["stress"] = _with_pressure(outputs["stress"], excess)
    return outputs | {k: v.where(is_fresh, outputs.get(k, v)) for k, v in fresh.items()}
