"""Refusing problems that have no solution, and noting those that have more than one."""

from collections import Counter
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from dcrm._compiler.forms import fields_in
from dcrm._compiler.laws import Law, law_of
from dcrm._grid.bounds import Bounds
from dcrm._grid.components import find_components
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.intake.balance import balanced_load, has_conditions, inertia_relief
from dcrm._grid.intake.frame import field_components
from dcrm._grid.intake.motions import FreeMotions, holds_one_part
from dcrm._grid.problem import CONTACT, CONVECTION, GROUND, LOAD, NEUMANN, Problem, repeated
from dcrm._support.errors import InputError, warn
from dcrm.physics import Physics

_ROUNDING = 1e-9


def well_posed(physics: Physics, problem: Problem, first: int = 0) -> tuple[Problem, Counter[str]]:
    """Return the problem, and counts for `report_notes`; or refuse one that has no solution.

    Its isolated pieces are left out. Where conditions load a free body, and balance but for the
    grid's error, a small body force makes up the difference.
    """
    law = law_of(physics, problem.grid.dim, frozenset(problem.fields))
    _check_fields_are_read(law)
    _check_film(physics, problem)
    notes, masks, sample = Counter[str](), [], first
    reliefs = dict[int, np.ndarray]()
    if problem.film is not None and "film_coefficient" not in physics.inputs:
        convects = bool(problem.fields["boundary_type"].max() == CONVECTION)
        notes.update(films=int(problem.film.any()), convecting=int(convects))
    shifts = physics.shift_invariant or law.ignores_shifts
    for batch in problem.batches():
        _check_boundary(physics, batch, sample)
        if bounds := Bounds.of(physics, batch):  # which of them hold it is found by solving
            bounds.check(batch, sample, fixed_values=False)
            batch = batch.in_contact(bounds.binding(batch), batch.boundary)
        if shifts and ("mask" in batch.fields or _is_vector(physics, batch)):
            for index, group in enumerate(
                batch.groups("boundary_type", "mask", "film_coefficient", GROUND, CONTACT)
            ):
                relieves = has_conditions(group)
                kept, found = _kept_cells(physics, group, sample + index, notes, relieves=relieves)
                masks.append(repeated(kept, len(group)))
                reliefs |= found
        elif shifts and not batch.anchored:
            balanced_load(discretise(physics, batch), sample)
        sample += len(batch)
    if notes["isolated"]:
        mask = torch.cat(masks)
        mask = mask[:1] if (mask == mask[:1]).all() else mask
        problem = _with_facts_of(problem, problem.fields | {"mask": mask})
    if reliefs:
        load = problem.boundary.new_zeros(len(problem), *problem.boundary.shape[1:])
        load += problem.fields.get(LOAD, 0.0)
        for number, relief in reliefs.items():
            load[number - first] += torch.from_numpy(relief)
        problem = _with_facts_of(problem, problem.fields | {LOAD: load})
    if not problem.anchored:
        problem.anchored = not any(batch.unanchored.any() for batch in problem.batches())
    return problem, notes


def is_held(physics: Physics, problem: Problem) -> bool:
    """For one sample in contact: whether no load drives a motion that is free."""
    law = law_of(physics, problem.grid.dim, frozenset(problem.fields))
    try:
        if physics.shift_invariant or law.ignores_shifts:
            _kept_cells(physics, problem, 0, Counter(), relieves=False)
    except InputError:
        return False
    return True


def is_held_whatever_the_loads(problem: Problem) -> bool:
    """For one sample, whether no other values could change what `well_posed` makes of it."""
    if "mask" in problem.fields and "point_load" in problem.fields:
        return False
    unused_film = problem.film is not None and not problem.convective.any()
    return problem.anchored and not unused_film and _is_one_held_part(problem)


def _is_one_held_part(problem: Problem) -> bool:
    cells, fixed = problem.mask[0, 0].numpy(), problem.anchors[0].numpy()
    one_part = cells.all() or ndimage.label(cells)[1] == 1
    return one_part and holds_one_part(fixed, problem.grid, rotates=len(fixed) == problem.grid.dim)


def report_notes(notes: Counter[str]) -> None:
    """Refuse or warn of what `well_posed` counted in all the batches of one call."""
    if notes["films"] and not notes["convecting"]:
        raise InputError(
            "film_coefficient would have no effect, as no node is convective. Set boundary_type to "
            "3 where it should act (--edges right=convection), or leave it out."
        )
    if count := notes["isolated"]:
        warn(
            f"Left out {count:,} isolated piece{'s' if count > 1 else ''} of the domain, which no "
            "fixed node holds and no load acts on. The solution there is written as 0."
        )
    if count := notes["free"]:
        warn(
            f"In {count:,} sample{'s' if count > 1 else ''}, part of the domain is free to shift "
            "or turn. No load drives that motion, so energy and stress are unique, but the "
            "solution is fixed only up to it."
        )


def _check_fields_are_read(law: Law) -> None:
    """A subclass of a built-in law inherits its optional fields, which its density may ignore."""
    given = law.fields.keys() - law.physics.inputs.keys() - {"poisson_ratio"}
    for name in given - fields_in((law.density,)) if given and law.is_doubted else ():
        raise InputError(
            f"{name!r} is not a field of {type(law.physics).__name__}, whose density does not read "
            "it. Leave it out."
        )


def _check_film(physics: Physics, problem: Problem) -> None:
    convects = problem.fields["boundary_type"].max() == CONVECTION
    if convects and "film_coefficient" not in field_components(physics, problem.grid.dim):
        raise InputError(
            f"boundary_type 3 (convection) has no meaning for {type(physics).__name__}. Use 0 "
            "(free), 1 (a displacement) or 2 (a traction)."
        )
    if convects and problem.film is None:
        raise InputError(
            "boundary_type is 3 (convection), and there is no film_coefficient. Give h by node, "
            "or as one number (--constants film_coefficient=H), with the ambient value in boundary."
        )


def _check_boundary(physics: Physics, problem: Problem, first: int) -> None:
    grid, mask = problem.grid, problem.fields.get("mask")
    if mask is not None and (empty := mask.view(torch.uint8).flatten(1).amax(1) == 0).any():
        raise InputError(
            f"mask leaves no cell in sample {first + int(empty.nonzero()[0, 0])}. It is 1 inside "
            "the domain, where a coefficient by cell must also be above zero."
        )
    types = problem.fields["boundary_type"]
    if (
        types.max() >= NEUMANN
        and (inside := types * (problem.touching == 2**grid.dim)).max() >= NEUMANN
    ):
        sample, _, *node = (inside == inside.max()).nonzero()[0].tolist()
        kind = "2 (Neumann)" if inside.max() == NEUMANN else "3 (convection)"
        raise InputError(
            f"boundary_type is {kind} in sample {first + sample} at node {tuple(node)}, which "
            "is not on the domain's boundary (a periodic axis has no ends). Set it to 0 there."
        )
    load = discretise(physics, problem).point_load
    if load is not None and (lost := (load != 0) & ~problem.active).any():
        sample, _, *node = lost.nonzero()[0].tolist()
        raise InputError(
            f"point_load acts in sample {first + sample} at node {tuple(node)}, which touches only "
            "void or masked cells. Move it onto the body."
        )


def _is_vector(physics: Physics, problem: Problem) -> bool:
    return physics._count_components(problem.grid.dim) == problem.grid.dim


def _kept_cells(
    physics: Physics, problem: Problem, first: int, notes: Counter[str], *, relieves: bool
) -> tuple[Tensor, dict[int, np.ndarray]]:
    """Check samples that share mask and boundary types, each of which is judged on its own.

    Only a piece that shares no node with a support or a load provably carries nothing.

    Returns:
        The cells that are kept; and by the sample's number, the nodal loads that relieve an
        imbalance within the grid's error. Unless it `relieves`, such an imbalance is refused.
    """
    grid, cells, fixed = problem.grid, problem.mask[0, 0].numpy(), problem.anchors[0].numpy()
    if _is_one_held_part(problem):
        return problem.mask, {}
    pieces, kept, known = find_components(cells, grid.periodic, by_corners=True), [], {}
    system, reliefs = discretise(physics, problem), {}
    loads = (
        repeated(load, len(problem)) for load in (system.applied_load(), system.external_load())
    )
    for index, (applied, load) in enumerate(zip(*loads, strict=True)):
        sample = problem.sample(index)
        nodes = ((applied != 0) | problem.anchors[0]).any(0)
        touched = grid.centres(nodes.float()).numpy() > 0
        if "thermal_strain" in problem.fields.keys() - physics.inputs.keys():
            touched |= sample.in_cells("thermal_strain")[0, 0].numpy() != 0
        used = np.bincount(pieces.labels[touched & cells], minlength=pieces.count + 1) > 0
        used[np.bincount(pieces.labels[cells]).argmax()] |= not used.any()
        kept.append(pieces.cells_of(used))
        if not used[1:].all():
            fields = sample.fields | {"mask": torch.tensor(kept[-1])[None, None]}
            sample = _with_facts_of(sample, fields)
        loose = problem.unanchored[0].flatten().numpy()
        even = balanced_load(discretise(physics, sample), first + index)[0] if loose.any() else load
        rotates = system.law.kinematics is not None
        if (key := used.tobytes()) not in known:
            pinned = fixed.copy()  # where a component has no support, its mean is fixed
            pinned[loose, *np.argwhere(kept[-1])[0]] = True
            known[key] = FreeMotions(kept[-1], pinned, grid, rotates=rotates)
        free = known[key].any()
        is_driven = free and known[key].is_driven_by(even.numpy() * ~fixed)
        # An even spread would load a cut cell's sliver as much as a whole cell.
        is_spread = relieves and (even - load).abs().sum() > _ROUNDING * load.abs().sum()
        if is_driven or is_spread:
            reliefs[first + index] = inertia_relief(
                discretise(physics, sample),
                FreeMotions(kept[-1], fixed, grid, rotates=rotates) if loose.any() else known[key],
                (load if relieves else even).numpy() * ~fixed,
                first + index,
                allowed=relieves,
            )
        notes.update(isolated=int((~used[1:]).sum()), free=int(free))
    return torch.from_numpy(np.stack(kept))[:, None], reliefs


def _with_facts_of(problem: Problem, fields: dict[str, Tensor]) -> Problem:
    """Return a problem with other fields, the mask too, that is otherwise like this one."""
    facts: dict[str, Any] = {"by_cell": problem.by_cell, "has_flux": problem.has_flux}
    return Problem(problem.grid, fields, problem.solution, part=problem.part, **facts)
