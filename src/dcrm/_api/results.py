"""Outputs, from batches of tensors to what a caller gets."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from dcrm._grid.intake.frame import Shape, as_array, field_components
from dcrm._grid.intake.history import is_at_points
from dcrm._grid.parts.interpolation import Domain
from dcrm._grid.parts.part import Part
from dcrm._grid.problem import Problem
from dcrm._solvers import tolerances
from dcrm._solvers.request import Request
from dcrm._solvers.schedule import duration_of
from dcrm._solvers.stepping import squeezed, with_state
from dcrm._solvers.verification import MEASURES, Outputs
from dcrm._support.devices import moved
from dcrm._support.errors import warn
from dcrm._support.placement import Placement
from dcrm._support.result import Context, Result
from dcrm.physics import Physics
from dcrm.physics._base import history_of


def to_arrays(outputs: Outputs, dim: int) -> dict[str, np.ndarray]:
    """As files hold them: a scalar field has no component axis."""
    return {k: squeezed(k, v, dim).numpy() for k, v in outputs.items()}


def warn_if_unconverged(outputs: Mapping[str, np.ndarray], request: Request) -> None:
    """Say how many answers are marked as not converged. A stall has had its own warning."""
    if (name := next((name for name in MEASURES if name in outputs), None)) is None:
        return
    failed = np.asarray(~outputs.get("converged", np.True_) & ~outputs.get("stalled", np.False_))
    if not failed.any():
        return
    tolerance = request.tolerance or tolerances.REFINED_PREDICTION
    errors = outputs[name].reshape(len(failed), -1).max(1)
    worst = np.where(failed, errors, -1).argmax()
    why = f"{name} is at worst {errors[worst]:.3g}, in sample {worst}"
    if errors[worst] <= tolerance:
        why = f"in sample {worst} the reactions had not settled, or failed their check"
    warn(
        f"The tolerance of {tolerance:g} was not reached for {failed.sum()} of {len(failed)} "
        f"answers ({why}). Loosen it, give any tensors in float64, or lower the contrast."
    )


def collect(
    batches: Iterable[Problem], count: int, compute: Callable[[Problem], Outputs]
) -> Result:
    result, done = Result(), 0
    for batch in batches:
        arrays = to_arrays(compute(batch), batch.grid.dim)
        if len(batch) == count:
            return Result(arrays)
        for name, values in arrays.items():
            if name not in result:
                result[name] = np.empty((count, *values.shape[1:]), values.dtype)
            result[name][done : done + len(batch)] = values
        done += len(batch)
    return result


def is_single(fields: Mapping[str, Any]) -> bool:
    """Whether results are in float32: there are real tensors, and none is in float64."""
    types = {v.dtype for v in fields.values() if isinstance(v, Tensor) and v.is_floating_point()}
    return bool(types) and torch.float64 not in types


def like_given(values: Tensor, given: Mapping[str, Any], physics: Physics | None = None) -> Tensor:
    """Return a result on the device of the given tensors, and in the widest of their real types.

    If no field is a tensor, the device is that of the tensors in the conditions or in the law.
    """
    tensors = [v for v in given.values() if isinstance(v, Tensor)]
    if not tensors:
        owners = tree_leaves([given.get("conditions"), physics])
        held = tree_leaves([getattr(owner, "__dict__", None) for owner in owners])
        held += [weight for v in held if isinstance(v, nn.Module) for weight in v.parameters()]
        tensors = [v for v in held if isinstance(v, Tensor)]
    device = next((v.device for v in tensors if not v.is_cpu), "cpu")
    single = is_single(given) and values.is_floating_point()
    return moved(values, device, torch.float32 if single else values.dtype)


def as_tensors(batches: list[Outputs], dim: int, like: Callable[[Tensor], Tensor]) -> Result:
    """Join the batches' outputs, and convert each with `like`."""
    result = Result()
    for name, first in batches[0].items():
        values = torch.cat([batch[name] for batch in batches]) if batches[1:] else first
        result[name] = like(squeezed(name, values, dim))
    return result


def field_shapes(physics: Physics, given: Mapping[str, Any], dim: int) -> dict[str, Shape]:
    """Return the shape of each given field. Options, such as `size`, are left out."""
    return {
        name: tuple((values if isinstance(values, Tensor) else as_array(name, values)).shape)
        for name in field_components(physics, dim)
        if (values := given.get(name)) is not None
    }


def has_sample_axis(shapes: Mapping[str, Shape], physics: Physics, dim: int) -> bool:
    """Return whether any of the fields, which were given with these shapes, has a sample axis."""
    components = field_components(physics, dim)

    def axes_of_one_sample(name: str, shape: Shape) -> int:
        field = history_of(physics).get(name)
        if field and is_at_points(field, shape, dim):
            return dim + 2
        vector = components[name] > 1 or (name == "boundary_type" and shape[:1] > (1,))
        return dim + 1 if vector else dim

    return any(len(shape) > axes_of_one_sample(name, shape) for name, shape in shapes.items())


def shaped_like(
    result: Result,
    fields: Mapping[str, Any],
    physics: Physics,
    problem: Problem,
    last: Problem | None = None,
) -> Result:
    """Return the result as a caller gets it: with a sample axis only if the fields have one.

    `problem` is the first step's, and `last` the last step's, if that is another.
    """
    grid = problem.grid
    shapes = field_shapes(physics, fields, grid.dim)
    batched = len(result["solution"]) > 1 or has_sample_axis(shapes, physics, grid.dim)
    result = result if batched else Result({name: values[0] for name, values in result.items()})
    with_state(physics, result)
    given = None if "placement" in physics.inputs else fields.get("placement")
    origin = (problem.part or Part.of(None, given, grid.dim)).origin
    domain = None
    if last is None or _has_one_shape(problem, last):
        domain = Domain.of(physics, problem, origin, has_surface="surface_facets" in result)
    context = Context(
        int(batched),
        grid.periodic,
        Placement.of(given),
        inputs=cell_inputs(problem),
        duration=duration_of(physics),
        domain=domain,
    )
    return result._on(grid.cells, grid.spacing, None, context)


def _has_one_shape(first: Problem, last: Problem) -> bool:
    names = first.fields.keys() & {"mask", "distance"}
    return last is first or all(first.fields[k].equal(last.fields[k].detach()) for k in names)


def cell_inputs(problem: Problem) -> dict[str, np.ndarray]:
    """Its mask, its coefficient if that is by cell, and a part's distance, each (N, *grid)."""
    wanted = {"mask", *problem.by_cell & {"coefficient"}, *(["distance"] if problem.part else [])}
    names = problem.fields.keys() & wanted
    return {name: problem.fields[name].numpy()[:, 0] for name in sorted(names)}
