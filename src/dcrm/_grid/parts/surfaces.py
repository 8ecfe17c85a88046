"""What a result gains where the problem is a part: its surface, its conditions, and warnings."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcrm._compiler.laws import Law, law_of
from dcrm._grid.grid import Grid
from dcrm._grid.parts import singularities
from dcrm._grid.parts.outputs import MEASURES, on_surface, sizes_of
from dcrm._grid.parts.resultants import of_conditions
from dcrm._grid.parts.slivers import cut_cells
from dcrm._grid.problem import Problem
from dcrm._support.errors import warn
from dcrm.physics import Physics

#: Results that have a row for each point or facet of the surface start so.
PREFIX = "surface_"


def each_sample(
    physics: Physics, problem: Problem, outputs: Mapping[str, Any], *, warns: bool = True
) -> Iterator[dict[str, Tensor]]:
    """Yield each sample's surface, volume and resultants; after several steps, those of the last.

    `outputs` are the solve's, with an axis for the samples. With `warns`, one warning tells of all
    the samples whose peak is singular.
    """
    assert problem.part is not None
    law, origin = law_of(physics, problem.grid.dim, frozenset(problem.fields)), problem.part.origin
    names = ["solution", "reaction", *MEASURES, *(name for name in law.history if name != "strain")]
    singular = dict[int, str]()
    for index in range(len(problem)):
        sample = problem.sample(index)
        nodal = {k: _last_step(outputs, k, index, problem.grid) for k in names if k in outputs}
        facets, actions = problem.part.surface(physics, sample)
        found = on_surface(
            law, sample, facets, actions, nodal, _states(law, outputs, index, problem.grid)
        )
        found["surface_points"] = found["surface_points"] + torch.from_numpy(origin)
        if warns:
            by_vertex = {k: found[PREFIX + k] for k in MEASURES if PREFIX + k in found}
            sizes = sizes_of({k: v.reshape(len(v), -1).T for k, v in by_vertex.items()}).numpy()
            if doubt := singularities.about_peak(law, sample, facets, actions, sizes, origin):
                singular[index] = doubt
        found["volume"] = _volume(sample)
        u, reaction = nodal["solution"], nodal["reaction"]
        yield found | (of_conditions(actions, u, reaction) if actions else {})
    if singular:
        first, doubt = next(iter(singular.items()))
        which = f" That is sample {first}; {len(singular)} of {len(problem)} have such a peak."
        warn(doubt + which if len(problem) > 1 else doubt)


def _last_step(outputs: Mapping[str, Any], name: str, sample: int, grid: Grid) -> Tensor:
    """Return one sample's nodal output as (components, *nodes)."""
    values = torch.as_tensor(outputs[name][sample])
    has_steps = "trajectory" in outputs and name != "solution"
    return (values[-1] if has_steps else values).reshape(-1, *grid.shape)


def _states(law: Law, outputs: Mapping[str, Any], sample: int, grid: Grid) -> dict[str, Tensor]:
    """Return one sample's history fields at the quadrature points, before or after a result has
    gathered them under `state`."""
    if law.history and "state" in outputs:
        states = outputs["state"][sample]
    else:
        states = {k: outputs[f"state_{k}"][sample] for k in law.history if f"state_{k}" in outputs}
    names = law.history.keys() & states.keys()
    return {name: torch.as_tensor(states[name]).reshape(-1, *grid.cells) for name in names}


def _volume(sample: Problem) -> Tensor:
    """Return the volume that the energy is integrated over: in 2-D, the area."""
    cells = int(np.count_nonzero(sample.mask.numpy())) - cut_cells(sample)[1].sum()
    return cells * math.prod(sample.grid.spacing)


def resultants(physics: Physics, problem: Problem, outputs: Mapping[str, Any]) -> dict[str, Tensor]:
    """Return one step's `resultants`, (samples, conditions, ...), if there are conditions."""
    if not (problem.part and problem.part.conditions):
        return {}
    rows = []
    for index, solved in enumerate(zip(outputs["solution"], outputs["reaction"], strict=True)):
        sample = problem.sample(index)
        rows.append(of_conditions(problem.part.surface(physics, sample)[1], *solved)["resultants"])
    return {"resultants": torch.stack(rows)}


def of_all(physics: Physics, problem: Problem, outputs: Mapping[str, Any]) -> dict[str, Any]:
    """Return what a part adds to the outputs, with an axis for the samples; or in a list, for
    surfaces that differ among them. A law's own output of the same name is kept."""
    if problem.part is None:
        return {}
    rows = [*each_sample(physics, problem, outputs)]
    alike = problem.shares("mask", "distance")
    columns = {name: [row[name] for row in rows] for name in rows[0] if name not in outputs}
    return {
        k: torch.stack(v) if alike or not k.startswith(PREFIX) else v for k, v in columns.items()
    }
