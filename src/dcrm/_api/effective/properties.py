"""`dcrm.effective`."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import torch
from tqdm import tqdm

from dcrm._api import storage
from dcrm._api.effective import curve, phases
from dcrm._api.effective.checking import has_moduli, materials_of
from dcrm._api.effective.conduction import Scheme
from dcrm._api.effective.inputs import gathered
from dcrm._api.effective.material import Grip, Material
from dcrm._api.effective.tensor import Values, unit_loads
from dcrm._api.loading import load
from dcrm._api.predict import Surrogate
from dcrm._api.reduced import FamilySurrogate
from dcrm._api.results import Result
from dcrm._api.solver import check_tolerance, warn_of_gradients
from dcrm._compiler.laws import forget
from dcrm._grid.energy.closed_forms import is_conduction, is_hooke
from dcrm._grid.energy.compiled import points_of
from dcrm._grid.grid import AXES
from dcrm._solvers.driver import Driver
from dcrm._support import memory
from dcrm._support.errors import InputError, warn
from dcrm.models._cycles import Cycles
from dcrm.physics import Elasticity, Physics, Poisson

_TOLERANCE = 1e-3


@memory.explained()
def effective(
    labels: Any = None,
    *,
    materials: Mapping[Any, Any] | None = None,
    orientations: Any = None,
    coefficient: Any = None,
    poisson_ratio: Any = None,
    expansion: Any = None,
    physics: str | Physics | None = None,
    axis: int | str | None = None,
    periodic: bool = False,
    strain: Any = None,
    grips: Grip | Sequence[Grip] = "sliding",
    sides: Literal["free", "periodic"] = "free",
    scheme: Scheme | None = None,
    bracket: bool = False,
    size: Sequence[float] | None = None,
    spacing: Sequence[float] | float | None = None,
    dim: int | None = None,
    tolerance: float | None = _TOLERANCE,
    model: str | os.PathLike[str] | Surrogate | None = None,
    field: bool = False,
    progress: bool = False,
    **fields: Any,
) -> Result:
    """The effective conductivity, stiffness or stress of a material that is given cell by cell.

    This is computational homogenisation: the property is the least energy under a unit load.

    Args:
        labels: An image, (nx, ny) or (nx, ny, nz); or what `dcrm.read` returns.
        materials: For each label, range such as "0-127", or colour: a conductivity, or (E, nu) or
            (E, nu, alpha); or a matrix, a 3 x 3 conductivity or a 6 x 6 stiffness in Voigt's order.
        orientations: For each label whose material is a matrix, a SciPy `Rotation` or a quaternion
            (x, y, z, w), which takes the material's axes to the grid's.
        coefficient: In place of labels, each cell's conductivity or Young's modulus; 0 is void. A
            further, first axis holds samples.
        poisson_ratio: A number, or one a cell. By default it is the physics' parameter.
        expansion: A solid's thermal expansion: a number, or one a cell.
        physics: As for `dcrm.solve`. By default "poisson", unless the model or a stiffness tells.
        axis: Load it between the two faces across this axis: 0, 1, 2, "x", "y", "z" or, for a
            stack from `dcrm.read`, "slices".
        periodic: In place of `axis`: the whole tensor of a periodic cell.
        strain: Load it so: with `axis`, a number or a list; if periodic, a row in Voigt's order or
            several. A nonlinear law needs it.
        grips: For a tensile test, "sliding", "clamped", or one for each of the two faces.
        sides: With `axis`, the condition on the other sides.
        scheme: "volumes" (two-point flux; the default for conduction) or "nodes" (vertex-centred).
        bracket: Run both schemes, so that the bounds enclose the continuum's value.
        size: The sides of the whole.
        spacing: The sides of a cell, in place of `size`. By default cells are cubes.
        dim: 2 if an array of three axes is a stack of samples rather than one volume.
        tolerance: The most by which the bounds may differ, as a share of the value. None leaves
            the network's prediction unrefined.
        model: The surrogate that makes the prediction. By default it is a shipped one.
        field: Whether to add `solution` and `flux`.
        progress: Whether to show a progress bar.
        **fields: `mask`; and the physics' other fields, by cell, such as `coefficient_y`.

    Returns:
        `effective`, a number or a tensor; `lower` and `upper`, which enclose the scheme's exact
        value or the tensor's diagonal; `converged`; `iterations`; `tortuosity` or `expansion`.
        With `strain`, `mean_stress` in its shape, and with `axis` the `force` too.

    Examples:
        >>> layers = [[0, 0], [1, 1]]
        >>> print(f"{dcrm.effective(layers, materials={0: 1, 1: 3}, axis=0).effective:.3f}")
        1.500
    """
    surrogate = model if model is None or isinstance(model, Surrogate) else load(model)
    if isinstance(surrogate, FamilySurrogate):
        raise InputError("A family's surrogate cannot measure an image. Leave the model out.")
    if physics is None:
        physics = Elasticity() if phases.hold_a_stiffness(materials) else Poisson()
        physics = physics if surrogate is None else surrogate.physics
    forget(equation := storage.as_physics(physics))
    # A physics of the user's may have an input that is named as one of the newer options is.
    if "strain" in equation.inputs:
        fields, strain = fields | {"strain": strain}, None
    if "orientations" in equation.inputs:
        fields, orientations = fields | {"orientations": orientations}, None
    check_tolerance(tolerance)
    fields |= {"coefficient": coefficient, "poisson_ratio": poisson_ratio, "expansion": expansion}
    fields |= {"size": size, "spacing": spacing, "dim": dim}
    fields["periodic"] = periodic if np.any(periodic) else None
    equation, arrays, keys = gathered(equation, labels, materials, orientations, fields)
    schemes = _schemes(equation, scheme, bracket)
    media, batched = materials_of(equation, arrays, keys, axis, grips, sides)
    first = media[0]
    first.footprint(single=first.tries_float32(tolerance), field=field).require()
    strains = None if strain is None else curve.checked_strains(strain, first)
    quadratic = all([_is_quadratic(material, fields) for material in media])  # noqa: C419
    if not quadratic and strains is None:
        raise InputError(
            f"{type(equation).__name__} has no effective property, as its energy is not "
            f"{'known to be ' if first.law.obstacle else ''}a convex quadratic. "
            "Give strain= (--strain), for its mean stress there."
        )
    network = _network(surrogate, first)
    superposes = quadratic and (has_moduli(equation) or curve.is_proportional(first))

    def sample(material: Material, bar: "tqdm[Any]") -> Values:
        values: Values = {}
        if quadratic:
            each = {
                name: unit_loads(
                    material, name, network, tolerance, field and name == schemes[0], bar
                )
                for name in schemes
            }
            values = each[schemes[0]] | (_bracket(each) if bracket else {})
        if strains is not None and superposes:
            values |= curve.by_superposition(values, strains)
        elif strains is not None:
            driver = Driver(equation, network)
            found = curve.by_minimising(
                material, strains, tolerance or _TOLERANCE, driver, field, bar
            )
            values |= found | {"converged": found["converged"] & values.get("converged", True)}
        return _shaped(values, material, strained=strains is not None)

    loads = len(schemes) * len(first.directions) * quadratic
    loads += 0 if strains is None or superposes else math.prod(strains.shape[:-1])
    layout = "{l_bar}{bar}| {elapsed}{postfix}"
    with (
        torch.no_grad(),
        tqdm(total=len(media) * loads, disable=not progress, leave=False, bar_format=layout) as bar,
    ):
        samples = [sample(material, bar) for material in media]
    if has_moduli(equation) and not all("lower" in values for values in samples):
        cause = (
            "here, as its own solve failed" if first.solid.all() else "for elasticity with voids"
        )
        warn(
            f"No lower bound can be proved {cause}, so there is none. upper still holds, and the "
            "tolerance was met only by an estimate."
        )
    names = [name for name in samples[0] if all(name in values for values in samples)]
    stacked = {name: np.stack([values[name] for values in samples]) for name in names}
    result = Result(stacked if batched else {name: values[0] for name, values in stacked.items()})
    steps = tuple(first.length * h for h in first.grid.spacing)
    return result._on(first.grid.cells, steps, None if first.axis is None else AXES[first.axis])


def _is_quadratic(material: Material, given: dict[str, Any]) -> bool:
    """Whether its energy is a convex quadratic in the gradient. It checks the trace."""
    if has_moduli(material.physics):
        return True
    law, solid = material.law, material.solid
    fields = material.cells(solid, np.float64).fields
    system = material.system(
        fields, solid, material.free(solid), material.unit_gradients.sum(0) / 100
    )
    warn_of_gradients("effective", given, system)
    if not law.agrees_with_torch(points := points_of(law, system.problem)):
        law.revise(points)
    return law.is_quadratic and law.is_convex_at(points)


def _shaped(values: Values, material: Material, *, strained: bool) -> Values:
    """A scalar field has no axis for components, and a test between faces none for its one load."""
    if "solution" in values and values["solution"].shape[-1 - material.grid.dim] == 1:
        values["solution"] = values["solution"].squeeze(-1 - material.grid.dim)
    if material.axis is None:
        return values
    for name in values.keys() - {
        "converged",
        "iterations",
        *(("solution", "flux") if strained else ()),
    }:
        values[name] = values[name][..., 0] if name == "mean_stress" else values[name][0]
        values[name] = (
            values[name][0] if name in ("effective", "volumes", "nodes") else values[name]
        )
    if strained:
        sides = np.delete(material.grid.size, material.axis) * material.length
        values["force"] = values["mean_stress"] * sides.prod()
    return values


def _schemes(physics: Physics, scheme: Scheme | None, bracket: bool) -> list[Scheme]:
    """The one that gives `effective` comes first."""
    if scheme not in (None, "volumes", "nodes"):
        raise InputError(f"There is no scheme {scheme!r}. Choose volumes or nodes.")
    if not is_conduction(physics):
        if scheme == "volumes" or bracket:
            raise InputError(
                "Any law but plain conduction has the scheme nodes alone, and so no bracket. Leave "
                "both out; its upper bound also holds for the continuum."
            )
        return ["nodes"]
    both: list[Scheme] = ["nodes", "volumes"] if scheme == "nodes" else ["volumes", "nodes"]
    return both if bracket else both[:1]


def _network(surrogate: Surrogate | None, material: Material) -> Cycles | None:
    if surrogate is None:
        return storage.shipped_network(material.law)
    network, trained, physics = surrogate._operator.network, surrogate.physics, material.physics
    if any(test(physics) and not test(trained) for test in (is_conduction, is_hooke)):
        raise InputError(
            f"This model was trained on {type(trained).__name__}, not on "
            f"{type(physics).__name__}. Choose another model, or leave it out."
        )
    surrogate._support.check_dim(material.grid.cells, "cells")
    if not isinstance(network, Cycles):
        raise InputError(
            "This model serves only the problems that it was trained on. Use one trained with "
            "model=blocks, model=solids or model=multigrid, such as case=porous."
        )
    return network


def _bracket(each: dict[Scheme, Values]) -> Values:
    volumes, nodes = each["volumes"], each["nodes"]
    met = {"converged": volumes["converged"] & nodes["converged"]} if "converged" in nodes else {}
    return met | {
        "lower": volumes["lower"],
        "upper": nodes["upper"],
        "volumes": volumes["effective"],
        "nodes": nodes["effective"],
        "iterations": volumes["iterations"] + nodes["iterations"],
    }
