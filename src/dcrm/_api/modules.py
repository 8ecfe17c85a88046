"""Surrogates as plain `nn.Module`s, which `Surrogate.module` returns."""

import copy
from collections.abc import Hashable, Iterable
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dcrm._api.differentiate import attached
from dcrm._api.results import field_shapes, has_sample_axis
from dcrm._api.support import Support
from dcrm._api.template import (
    ProblemTemplate,
    as_device_tensor,
    refuse_history_and_bounds,
    with_samples,
)
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.energy.system import System
from dcrm._grid.intake.arrays import build_problem
from dcrm._grid.intake.frame import Frame, Shape, check_names
from dcrm._modes.model import ReducedModel
from dcrm._support.errors import InputError
from dcrm.models._base import full_precision
from dcrm.models._operator import Operator

# The most templates that a module caches. Each call may bring another size or grid, so beyond this
# number the oldest is dropped.
_KEPT_TEMPLATES = 16


class FieldModule(nn.Module):
    """A trainable copy of a surrogate's network, from input fields by name to the solution."""

    def __init__(self, operator: Operator, support: Support) -> None:
        super().__init__()
        # The copy shares the law, so gradients reach the law's own tensors.
        self.operator = copy.deepcopy(operator, {id(operator.physics): operator.physics})
        self.operator.network.requires_grad_(True)
        self._support = support
        # For each combination of names and shapes: its template, and its number of samples.
        self._templates: dict[Hashable, tuple[ProblemTemplate, int]] = {}
        self.eval()

    def forward(self, **given: Any) -> Tensor:
        """Return the solution, (N, [components,] *shape), or without N if no field has it."""
        physics, weight = self.operator.physics, self.operator.weight
        given = {name: values for name, values in given.items() if values is not None}
        shapes = field_shapes(physics, given, self._support.grid.dim)
        fields = {name: given[name] for name in shapes}
        dtype = _widest(fields.values(), weight.dtype)

        with full_precision(weight):
            if given.keys() & {"distance", "conditions"} - physics.inputs.keys():
                system = self._system_of_part(given, shapes, dtype)
            else:
                options = {name: value for name, value in given.items() if name not in fields}
                template, samples = self._template(shapes, options)
                tensors = template.tensors(fields, samples, weight.device, dtype)
                template.check_complete(fields)
                system = with_samples(template.system(tensors, weight.device, dtype), samples)
        u = self.operator(system).squeeze(1)
        batched = len(u) > 1 or has_sample_axis(shapes, physics, system.grid.dim)
        return u if batched else u[0]

    def _template(
        self, shapes: dict[str, Shape], options: dict[str, Any]
    ) -> tuple[ProblemTemplate, int]:
        """Return the template for fields of these shapes, and their number of samples."""
        listed = {k: v.tolist() if hasattr(v, "tolist") else v for k, v in options.items()}
        key = tuple(shapes.items()), repr(listed)
        if key not in self._templates:
            if len(self._templates) == _KEPT_TEMPLATES:
                del self._templates[next(iter(self._templates))]
            physics = self.operator.physics
            placeholders = {name: np.broadcast_to(1.0, shape) for name, shape in shapes.items()}
            arrays = self._with_defaults(placeholders | options, shapes)
            frame = Frame.of(physics, arrays)
            frame, canonical = frame.shapes(physics, field_shapes(physics, arrays, frame.dim))
            samples, nodes = frame.extent(canonical)
            self._support.check_dim(nodes, "nodes")
            constants = {k: v for k, v in arrays.items() if k not in (*shapes, "solution")}
            with torch.inference_mode(False):
                self._templates[key] = ProblemTemplate.of(physics, nodes, constants), samples
        return self._templates[key]

    def _system_of_part(
        self, given: dict[str, Any], shapes: dict[str, Shape], dtype: torch.dtype
    ) -> System:
        """Return the system of a part. Its cells are cut on the CPU, as they are for `predict`."""
        physics = self.operator.physics
        arrays = self._with_defaults(given, shapes)
        problem = attached(physics, build_problem(physics, arrays), arrays)
        return discretise(physics, problem.to(self.operator.weight.device, dtype))

    def _with_defaults(self, given: dict[str, Any], shapes: dict[str, Shape]) -> dict[str, Any]:
        """Return the inputs, with absent ones filled in from what was constant in training."""
        physics, support, grid = self.operator.physics, self._support, self._support.grid
        check_names(physics, given, grid.dim)
        refuse_history_and_bounds(physics, given)
        defaults: dict[str, Any] = {} if "dim" in physics.inputs else {"dim": grid.dim}
        if not self.operator.network.general:
            unread = physics._optional_fields(grid.dim).keys() - support.optional
            unread |= {"conditions"} - physics.inputs.keys()
            if names := sorted(given.keys() & unread):
                raise InputError(f"This model was trained with no {names[0]}. Leave it out.")
            by_cell = [k for k in support.by_cell if shapes.get(k, ())[-grid.dim :] == grid.cells]
            defaults |= {"cells": by_cell} if by_cell else {}
            if not any(len(s) >= grid.dim and min(s[-grid.dim :]) > 1 for s in shapes.values()):
                # No field lies on a grid, so a solution of zeros stands for the training's grid.
                count = physics._count_components(grid.dim)
                defaults["solution"] = np.broadcast_to(0.0, (1, count, *grid.shape))
        return support.setting.completed(physics, defaults | given)


class FamilyModule(nn.Module):
    """A trainable copy of a family's surrogate, from its parameters by name to the solution.

    The network that gives the coefficients of the modes is trainable. The modes are buffers.
    """

    scaling: Tensor
    origin: Tensor
    rows: Tensor

    def __init__(self, model: ReducedModel) -> None:
        super().__init__()
        self._names = model.space.names
        components = len(model.origin) // model.solid.numel()
        self._shape = (components, *model.grid.shape) if components > 1 else model.grid.shape
        self.coefficients = copy.deepcopy(model.coefficients).requires_grad_(True)
        for name in ("scaling", "origin", "rows"):
            self.register_buffer(name, getattr(model, name).clone())
        self.eval()

    def forward(self, **parameters: Any) -> Tensor:
        """Return the solution, (*the parameters' broadcast shape, [components,] *grid)."""
        network, (logs, centres, spreads) = self.coefficients, self.scaling
        if parameters.keys() != {*self._names}:
            raise InputError(
                f"The parameters are {', '.join(self._names)}, but the call has "
                f"{', '.join(parameters) or 'none'}. Give each of them a value, and no others."
            )
        columns = [as_device_tensor(k, parameters[k], logs.device, logs.dtype) for k in self._names]
        try:
            values = torch.stack(torch.broadcast_tensors(*columns), -1)
        except RuntimeError as error:
            shapes = {k: tuple(v.shape) for k, v in zip(self._names, columns, strict=True)}
            raise InputError(f"The parameters' shapes must broadcast, but are {shapes}.") from error
        with full_precision(values):
            flat = values.reshape(-1, len(logs))
            x = (flat.where(logs == 0, flat.where(logs > 0, 1.0).log()) - centres) / spreads
            correction = network.correction(x.to(self.rows.dtype))
            coefficients = network.linear(x) + network.scale * correction
            u = coefficients.to(self.rows.dtype) @ self.rows + self.origin
        dtype = _widest(parameters.values(), self.rows.dtype)
        return u.to(dtype).reshape(*values.shape[:-1], *self._shape)


def _widest(values: Iterable[Any], dtype: torch.dtype) -> torch.dtype:
    """Return the widest of this dtype and those of the values that are tensors."""
    return reduce(torch.promote_types, (v.dtype for v in values if isinstance(v, Tensor)), dtype)
