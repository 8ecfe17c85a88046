"""Taking in call after call that differ only in their fields' values, as in a design loop."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from dcrm._grid.intake.arrays import Estimate, build_problem, is_part, take_in
from dcrm._grid.intake.frame import FRAME_KEYS, READ_KEYS, as_array, as_names, field_components
from dcrm._grid.intake.posedness import is_held_whatever_the_loads, report_notes
from dcrm._grid.problem import NEUMANN, Problem
from dcrm.physics import Physics

# They are compared rather than checked again, as the problem's geometry or its rules follow them.
_STRUCTURE = ("boundary_type", "mask", "poisson_ratio", "film_coefficient", *FRAME_KEYS)
# On a larger grid, the checks cost nothing beside the solve, and what is kept would.
_MOST_NODES = 2**21
# A smaller grid's memory needs no estimate.
_FEW_NODES = 2**12


@dataclass(frozen=True)
class _Checked:
    layout: object
    problem: Problem
    #: Where a coefficient by cell is zero, if it is anywhere.
    voids: np.ndarray | None


class Intake:
    """As `build_problem`. If only the values differ from the last call's, it checks only those."""

    def __init__(self, physics: Physics) -> None:
        self._physics = physics
        self._names = {*field_components(physics, 3), *FRAME_KEYS, *READ_KEYS}
        self._last: _Checked | None = None

    def __call__(self, arrays: Mapping[str, Any], footprint: Estimate | None = None) -> Problem:
        given = {name: values for name, values in arrays.items() if values is not None}
        if is_part(self._physics, given) or not given.keys() <= self._names:
            return build_problem(self._physics, arrays, footprint)
        for key in given.keys() & READ_KEYS - self._physics.inputs.keys():
            del given[key]
        structure = {
            k: given.pop(k) for k in _STRUCTURE if k in given and k not in self._physics.inputs
        }
        fields = {name: as_array(name, values) for name, values in given.items()}
        layout = (
            [*map(_content, structure.items())],
            [(k, v.shape, v.dtype) for k, v in fields.items()],
        )
        last = self._last
        if last and last.layout == layout and (problem := self._refilled(last, fields)):
            if footprint is not None and math.prod(problem.grid.shape) > _FEW_NODES:
                footprint(problem.grid.shape, uniform=problem.uniform).require()
            return problem
        self._last, (problem, notes) = None, take_in(self._physics, arrays, footprint=footprint)
        report_notes(notes)
        is_plain = len(problem) == 1 and not (notes["isolated"] or notes["free"])
        if is_plain and math.prod(problem.grid.shape) <= _MOST_NODES:
            voids = self._voids(problem, fields)
            labelled = any(v.dtype.kind in "iu" and v.itemsize <= 2 for v in fields.values())
            if not (labelled or problem.labelled) and is_held_whatever_the_loads(problem):
                self._last = _Checked(layout, problem[:], voids)
        return problem

    def _voids(self, problem: Problem, fields: Mapping[str, np.ndarray]) -> np.ndarray | None:
        by_cell = "coefficient" in problem.by_cell & fields.keys() and "mask" in problem.fields
        return (
            fields["coefficient"] == 0
            if by_cell and self._physics.inputs["coefficient"].positive
            else None
        )

    def _refilled(self, last: _Checked, fields: Mapping[str, np.ndarray]) -> Problem | None:
        """None if any value needs a closer look."""
        declared, tensors = self._physics._pointwise_fields(last.problem.grid.dim), {}
        for name, given in fields.items():
            values, like = np.array(given, np.float64, order="C"), last.problem.fields[name]
            if name == "coefficient" and last.voids is not None:
                if not np.array_equal(values == 0, last.voids):
                    return None
                values[last.voids] = values.max()
            floor = 0 if name in declared and declared[name].positive else -math.inf
            if not floor < values.min() <= values.max() < math.inf:
                return None
            whole = values.size == like.numel()
            if (name in self._physics._not_negative and values.min() < 0) or (
                name in declared and declared[name].history and not whole
            ):
                return None
            shape = like.shape if whole else (1, -1, *[1] * last.problem.grid.dim)
            tensors[name] = torch.from_numpy(values.reshape(shape)).expand_as(like)
        problem = last.problem.with_fields(**tensors)
        if "boundary" in tensors:
            loaded = problem.fields["boundary_type"].numpy() == NEUMANN
            problem.has_flux = bool(np.logical_and(loaded, problem.boundary.numpy()).any())
        return problem


def _content(item: tuple[str, Any]) -> Hashable:
    name, values = item
    if name == "cells":
        return name, as_names(values)
    return name, (array := as_array(name, values)).shape, array.dtype, array.tobytes()
