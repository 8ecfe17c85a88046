"""What a result gains where the problem is a part: its surface, its conditions, and warnings."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcrm._compiler.laws import law_of
from dcrm._grid.parts import doubts, locking
from dcrm._grid.parts.facets import Facets
from dcrm._grid.parts.outputs import on_surface
from dcrm._grid.parts.resultants import of_conditions
from dcrm._grid.problem import SHARES, Problem
from dcrm._support.errors import warn
from dcrm.physics import Physics

#: Results that have a row for each point or facet of the surface start so.
PREFIX = "surface_"


def each_sample(
    physics: Physics, problem: Problem, outputs: Mapping[str, Any], *, warns: bool = True
) -> Iterator[dict[str, Tensor]]:
    """For the `solution` and `reaction` in these outputs; after several steps, for the last."""
    assert problem.part is not None
    law, origin = law_of(physics, problem.grid.dim, frozenset(problem.fields)), problem.part.origin
    grid = problem.grid
    counts = dict.fromkeys(["solution", "reaction"], law.components)
    if law.is_averaged:
        solid = {"stress": 3 * grid.dim - 3, "von_mises": 1}
        counts |= solid if law.kinematics else {"flux": law.components * grid.dim}
        counts = {k: f.components for k, f in law.history.items() if k != "strain"} | counts
    for index in range(len(problem)):
        sample = problem[index : index + 1] if len(problem) > 1 else problem
        nodal = {
            name: torch.as_tensor(outputs[name][index]).reshape(-1, count, *grid.shape)[-1].double()
            for name, count in counts.items()
        }
        u, reaction = nodal["solution"], nodal["reaction"]
        facets, actions = problem.part.surface(physics, sample)
        found = on_surface(law, sample, facets, actions, nodal)
        found["surface_points"] = found["surface_points"] + torch.from_numpy(origin)
        if warns and not index:
            sizes = found.get("surface_von_mises", found.get("surface_flux", u)).detach()
            sizes = sizes.reshape(len(sizes), -1).norm(dim=1).numpy()
            if doubt := doubts.about_peak(law, sample, facets, actions, sizes, origin):
                warn(doubt)
        found["volume"] = _volume(sample, facets)
        yield found | (of_conditions(actions, u, reaction) if actions else {})


def _volume(sample: Problem, facets: Facets) -> Tensor:
    """Return the volume that the energy is integrated over: in 2-D, the area."""
    grid = sample.grid
    cells = torch.tensor(float(np.count_nonzero(sample.mask.numpy())), dtype=torch.float64)
    if SHARES in sample.fields:
        cut = np.unique(np.ravel_multi_index(tuple(facets.cells[facets.is_cut].T), grid.cells))
        shares = sample.fields[SHARES][0].flatten(1)[:, cut]
        cells = cells + (shares.double().mean(0) - 1).sum()
    return cells * math.prod(grid.spacing)


def resultants(physics: Physics, problem: Problem, outputs: Mapping[str, Any]) -> dict[str, Tensor]:
    """Of one step, if there are conditions: (samples, conditions, ...)."""
    if not (problem.part and problem.part.conditions):
        return {}
    rows = []
    for index, solved in enumerate(zip(outputs["solution"], outputs["reaction"], strict=True)):
        sample = problem[index : index + 1] if len(problem) > 1 else problem
        rows.append(of_conditions(problem.part.surface(physics, sample)[1], *solved)["resultants"])
    return {"resultants": torch.stack(rows)}


def of_all(physics: Physics, problem: Problem, outputs: Mapping[str, Any]) -> dict[str, Any]:
    """With an axis for the samples, or a list if their surfaces differ. It warns of locking."""
    law = law_of(physics, problem.grid.dim, frozenset(problem.fields))
    if law.components == law.dim and law.kinematics:
        u = torch.as_tensor(outputs["solution"][0]).detach().numpy()
        if doubt := locking.about_locking(law, problem, u):
            warn(doubt)
    if problem.part is None:
        return {}
    rows = [*each_sample(physics, problem, outputs)]
    alike = problem.shares("mask", "distance")
    columns = {name: [row[name] for row in rows] for name in rows[0] if name not in outputs}
    return {
        k: torch.stack(v) if alike or not k.startswith(PREFIX) else v for k, v in columns.items()
    }
