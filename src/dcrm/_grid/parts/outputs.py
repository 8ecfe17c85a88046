"""What a solution does on the true surface: its stress or flux."""

import numpy as np
import torch
from torch import Tensor

from dcrm._compiler.laws import Law
from dcrm._compiler.measures import stress_and_strain, with_von_mises
from dcrm._grid.parts.action import Action
from dcrm._grid.parts.facets import Facets, hats_at
from dcrm._grid.parts.pointwise import SLIGHT, Response, fields_at, interpolated
from dcrm._grid.parts.recovery import recovered
from dcrm._grid.problem import FREE, Problem

# Round a vertex on a smooth surface, the mean of the facets' normals is at least this long.
_SMOOTH = 0.95
_NEWTON_STEPS = 3


def on_surface(
    law: Law, sample: Problem, facets: Facets, actions: list[Action], nodal: dict[str, Tensor]
) -> dict[str, Tensor]:
    """Each has a row for each distinct vertex, but `surface_facets`, which lists them by facet.

    Neither a state nor a reduced term is known on the surface. With either, the `nodal` outputs are
    interpolated.
    """
    numbers, _ = facets.mesh
    first = np.unique(numbers, return_index=True)[1]
    cells, hats = facets.cells[first // law.dim], hats_at(facets.local.flatten(0, 1)[first])
    values, grad = recovered(sample, facets, nodal["solution"])
    outputs = {"points": facets.vertices.flatten(0, 1)[first].T, "solution": values}
    if law.is_averaged:
        shown = {k: v for k, v in nodal.items() if k not in ("solution", "reaction")}
        outputs |= {k: interpolated(v, sample, facets, cells, hats) for k, v in shown.items()}
    else:
        response = Response(law, values, fields_at(law, sample, facets, cells, hats))
        outputs |= _measures(law, response, grad, _tractions(sample, facets, actions, values))
    rows = {f"surface_{name}": v.T.squeeze(1) for name, v in outputs.items() if name != "strain"}
    return rows | {"surface_facets": torch.from_numpy(numbers)}


def _measures(
    law: Law, response: Response, grad: Tensor, tractions: tuple[Tensor, Tensor, Tensor]
) -> dict[str, Tensor]:
    for _ in range(1 if law.is_quadratic else _NEWTON_STEPS):
        grad = _balanced(response, grad, *tractions)
    nominal = response.nominal(grad)
    if not law.kinematics:
        return {"flux": -nominal.flatten(0, 1)}
    both = stress_and_strain(nominal, grad, law.kinematics, response.across(grad))
    return with_von_mises(*map(torch.stack, both))


def _tractions(
    sample: Problem, facets: Facets, actions: list[Action], u: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """By vertex, of the facets round it that no support holds: their normal, what acts on them,
    and whether they are smooth enough for that to tell the stress."""
    numbers, count = torch.from_numpy(facets.mesh[0]), facets.mesh[1]
    acting, areas = u.new_zeros(len(facets), len(u)), facets.areas
    nodes = facets.nodes_of(facets.cells)
    held = np.zeros(len(facets), bool)
    if sample.part is None or sample.part.conditions is None:  # only what is free is known
        held |= (sample.fields["boundary_type"][0] != FREE).any(0).numpy().take(nodes).any(1)
    if (loads := sample.fields.get("point_load")) is not None:
        held |= loads[0].detach().ne(0).any(0).numpy().take(nodes).any(1)
    for action in actions:
        held[action.facets] |= action.fixed is not None
        values = action.values
        if action.coefficient is not None:
            values = action.coefficient * (
                values - u.T[numbers[action.facets]].mean(1, keepdim=True)
            )
        forces = (values * action.areas[..., None]).sum(1)
        acting = acting.index_add(0, torch.from_numpy(action.facets), forces)
    each = torch.cat([areas[:, None], areas[:, None] * facets.normals, acting], 1)
    each = (each * torch.from_numpy(~held)[:, None]).repeat_interleave(numbers.shape[1], 0)
    area, *sums = (
        each.new_zeros(count, each.shape[1])
        .index_add(0, numbers.flatten(), each)
        .T.split([1, numbers.shape[1], len(u)])
    )
    length = sums[0].detach().norm(dim=0)
    known = length > _SMOOTH * area[0].detach()
    length = sums[0].where(known, 1.0).norm(dim=0)
    return sums[0] / length, sums[1] / length, known


def _balanced(
    response: Response, grad: Tensor, normals: Tensor, tractions: Tensor, known: Tensor
) -> Tensor:
    """A fit's derivative along the normal is its worst, so a step of Newton's takes it from the
    traction instead."""

    def traction(grad: Tensor) -> Tensor:
        return (response.nominal(grad) * normals).sum(1)

    now, units = traction(grad), torch.eye(len(grad)).double()
    size = SLIGHT * (float(grad.detach().nan_to_num().abs().max()) or 1.0)
    columns = [traction(grad + size * unit[:, None, None] * normals) - now for unit in units]
    tangents = (torch.stack(columns).permute(2, 1, 0) / size).where(known[:, None, None], units)
    steps, failed = torch.linalg.solve_ex(tangents, (tractions - now).T)
    steps = steps.where((known & (failed == 0) & steps.isfinite().all(1))[:, None], 0.0)
    return grad + steps.T[:, None] * normals
