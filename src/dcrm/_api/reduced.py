"""A family's surrogate, as users hold it."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from dcrm._api import storage
from dcrm._api.modules import FamilyModule
from dcrm._api.predict import Surrogate
from dcrm._api.results import Result, like_given, shaped_like, to_arrays, warn_if_unconverged
from dcrm._api.solver import Solver, checked_request
from dcrm._grid.parts.interpolation import Domain
from dcrm._modes.members import Members, by_name
from dcrm._modes.model import ReducedModel
from dcrm._modes.space import column
from dcrm._solvers.refinement import refining
from dcrm._solvers.request import Bound, Request
from dcrm._support import memory
from dcrm._support.errors import InputError, warn
from dcrm._support.result import Context
from dcrm._support.targets import GIVEN, build, exported, foreign_targets
from dcrm.physics import Physics
from dcrm.physics._elements import element_of


def members_of(family: Any) -> Members:
    if isinstance(family, type) or not all(hasattr(family, k) for k in ("parameters", "fields")):
        raise InputError(
            f"It needs an instance of a dcrm.Family, such as case=board, not {family!r:.60}. For "
            "a case that has no named parameters, use model=multigrid or model=unet."
        )
    return Members(family, Solver(family.physics)._driver)


class FamilySurrogate(Surrogate):
    """`case` is the family's config. It is built only if it is needed, and may be trusted."""

    def __init__(
        self,
        model: ReducedModel,
        case: dict[str, Any],
        trusted: bool,
        members: Members | None = None,
    ) -> None:
        self._model, self._case, self._trusted, self._members = model, case, trusted, members

    @classmethod
    def read(cls, run: Path, trusted: bool) -> Self:
        description, tensors = storage.read(run)
        with storage.whole(storage.locate(run)):
            return cls(ReducedModel.restored(description, tensors), description["case"], trusted)

    def save(self, path: str | os.PathLike[str]) -> None:
        description, tensors = self._model.stored()
        marks = {"format_version": storage.FAMILY_VERSION, "case": self._case}
        storage.write(Path(path), marks | description, tensors)

    @property
    def physics(self) -> Physics:
        return self.members().physics

    @property
    def can_import(self) -> bool:
        """A family that was given as an object may have no name by which to build it again."""
        return GIVEN not in self._case

    @property
    def has_family(self) -> bool:
        built_in = not any(foreign_targets(self._case, exported("dcrm.cases", "dcrm.physics")))
        may_build = self.can_import and (self._trusted or built_in)
        return self._members is not None or may_build

    def members(self, family: Any = None) -> Members:
        """Of the family that is given, or else of its own."""
        if self._members and (family is None or family is self._members.family):
            return self._members
        if family is None and not self.has_family:
            trust = ", or load with trust_code=True to import it" if self.can_import else ""
            raise InputError(f"This needs {self._case['_target_']}. Pass it as family={trust}.")
        members = members_of(family or build(self._case, "case", object))
        members = members.use(self._model.record.get("element"))
        ours, theirs = self._model.space, members.space
        if ours.names != theirs.names:
            raise InputError(
                f"{members.name} has the parameters {', '.join(theirs.names)}, and the surrogate "
                f"{', '.join(ours.names)}. Give the family that it was trained on."
            )
        if (grid := members.problem(theirs.ranges.mean(1)).grid) != self._model.grid:
            raise InputError(
                f"{members.name} has {grid}, and the surrogate {self._model.grid}. Give the family "
                "that it was trained on."
            )
        if family is None:
            self._members = members
        return members

    def evaluate(self, field: bool = False, **parameters: Any) -> Result:
        is_option = "extrapolate" not in self._model.space.names  # a family's own name wins
        extrapolate = is_option and parameters.pop("extrapolate", False)
        return self._evaluated(parameters, field=field, extrapolate=bool(extrapolate))

    @memory.explained()
    def _evaluated(self, parameters: dict[str, Any], *, field: bool, extrapolate: bool) -> Result:
        model, values = self._model, self._model.space.stacked(parameters)
        shape, flat = values.shape[:-1], values.reshape(-1, values.shape[-1])
        if field:
            memory.require(8 * len(flat) * len(model.origin), f"{len(flat):,} fields need about")
        outputs = model.answers(flat, field=field, extrapolate=extrapolate)
        outputs = {name: v.reshape((*shape, *v.shape[1:])) for name, v in outputs.items()}
        if not extrapolate and (beyond := model.space.beyond(flat)).any():
            warn(
                f"{int(beyond.any(1).sum()):,} of {len(flat):,} answers are NaN: "
                f"{model.space.first_beyond(flat.detach())}. Train on a wider range, or ask for "
                "them all the same with extrapolate=True (--extrapolate)."
            )
        if any(isinstance(v, Tensor) for v in parameters.values()):
            result = Result({name: like_given(v, parameters) for name, v in outputs.items()})
        else:
            result = Result({name: v.numpy()[()] for name, v in outputs.items()})
        context = Context(len(shape), model.grid.periodic, fields=("solution",))
        return result._on(model.grid.cells, model.grid.spacing, None, context)

    def module(self) -> nn.Module:
        return FamilyModule(self._model)

    def __call__(self, **parameters: Any) -> Result:
        tensors = {k: column(k, v) for k, v in parameters.items() if not isinstance(v, Tensor)}
        return self.evaluate(field=True, **parameters | tensors)

    @memory.explained()
    @torch.no_grad()
    def predict(
        self,
        *,
        tolerance: float | None = None,
        bound: Bound = "guaranteed",
        family: Any = None,
        **parameters: Any,
    ) -> Result:
        values, members = self._model.space.stacked(parameters), self.members(family)
        request = checked_request(tolerance, bound, predicts=True)
        results = [
            self._certified(members, row, request) for row in values.reshape(-1, values.shape[-1])
        ]
        if not results:
            raise InputError("The parameters are empty. Give at least one value of each.")
        names = [name for name, first in results[0].items() if not isinstance(first, dict)]
        if len({each["energy"].shape for each in results}) > 1:
            raise InputError("These members' load paths differ in length. Predict each alone.")
        stacked = {name: np.array([each[name] for each in results]) for name in names}
        warn_if_unconverged(stacked, request)
        shaped = {k: v.reshape((*values.shape[:-1], *v.shape[1:]))[()] for k, v in stacked.items()}
        domain = Domain.joined([each._context.domain for each in results])
        context = replace(
            results[0]._context, sample_axes=values.ndim - 1, inputs={}, domain=domain
        )
        result = Result(shaped)._on(results[0].grid, results[0].spacing, None, context)
        if element := element_of(members.physics):
            vars(result)["element"] = element
        return result

    def _certified(self, members: Members, values: Tensor, request: Request) -> Result:
        system, row = members.system(values.numpy()), values.numpy()
        start = system.constrain(self._model.field(values[None]))
        if members.needs_solves and not request.tolerance:
            raise InputError(
                f"{members.name} has {members.needs_solves}, so only a solve can check a "
                "prediction. Give a tolerance for that, or call evaluate."
            )
        outputs = refining(partial(members.outputs, row, start=start), system, request)
        result = Result(to_arrays(outputs, system.grid.dim))
        arrays = {name: v[0].numpy() for name, v in outputs.items()}
        quantities = members.quantities(row, system, arrays)
        result = shaped_like(result, {}, system.physics, system.problem)
        result.update(by_name(members.shapes, quantities) | result)
        return result
