"""`dcrm.effective`."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import torch
from tqdm import tqdm

from dcrm._api import storage
from dcrm._api.effective import composition, curve, phases
from dcrm._api.effective.checking import has_moduli, materials_of
from dcrm._api.effective.conduction import Scheme
from dcrm._api.effective.describing import described
from dcrm._api.effective.inputs import gathered
from dcrm._api.effective.material import Apparent, Grip, Material
from dcrm._api.effective.measuring import TOLERANCE, Measurement, aim
from dcrm._api.effective.strength import Pistoia
from dcrm._api.effective.tensor import stacked
from dcrm._api.loading import load
from dcrm._api.predict import Surrogate
from dcrm._api.reduced import FamilySurrogate
from dcrm._api.results import Result
from dcrm._api.solver import check_tolerance, warn_of_gradients
from dcrm._compiler.laws import forget
from dcrm._grid.energy.closed_forms import is_conduction, is_hooke
from dcrm._grid.energy.compiled import points_of
from dcrm._grid.grid import AXES
from dcrm._support import memory
from dcrm._support.errors import InputError, warn
from dcrm._support.placement import Placement
from dcrm.models._cycles import Cycles
from dcrm.physics import Elasticity, Physics, Poisson


@memory.explained()
def effective(
    labels: Any = None,
    *,
    materials: Mapping[Any, Any] | Callable[..., Any] | None = None,
    orientations: Any = None,
    coefficient: Any = None,
    poisson_ratio: Any = None,
    expansion: Any = None,
    physics: str | Physics | None = None,
    axis: int | str | Sequence[int | str] | None = None,
    periodic: bool = False,
    apparent: Apparent | None = None,
    strain: Any = None,
    failure_volume: float = Pistoia.volume,
    failure_strain: float = Pistoia.strain,
    subvolumes: int | None = None,
    grips: Grip | Sequence[Grip] = "sliding",
    sides: Literal["free", "periodic"] = "free",
    scheme: Scheme | None = None,
    bracket: bool = False,
    size: Sequence[float] | None = None,
    spacing: Sequence[float] | float | None = None,
    dim: int | None = None,
    tolerance: float | None = TOLERANCE,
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
            (E, nu, alpha) or (E, nu, yield stress, hardening); or a matrix, a 3 x 3 conductivity or
            a 6 x 6 stiffness in Voigt's order. Or a function, which gives those numbers for an
            array of grey values.
        orientations: For each label whose material is a matrix, a SciPy `Rotation` or a quaternion
            (x, y, z, w), which takes the material's axes to the grid's.
        coefficient: In place of labels, each cell's conductivity or Young's modulus; 0 is void. A
            further, first axis holds samples.
        poisson_ratio: A number, or one a cell. By default it is the physics' parameter.
        expansion: A solid's thermal expansion: a number, or one a cell.
        physics: As for `dcrm.solve`. By default "poisson", unless the model or a stiffness tells.
        axis: Load it between the two faces across this axis: 0, 1, 2, "x", "y", "z" or, for a
            stack from `dcrm.read`, "slices". "all" or a list gives results a first axis.
        periodic: In place of `axis`: the whole tensor of a periodic cell.
        apparent: In place of either: the whole tensor of a sample that is not periodic, under
            "uniform" displacements, "mixed" conditions, or "mirrored" into a periodic cell.
        strain: Load it so: with `axis`, a number or a list; for a tensor, a row in Voigt's order or
            several. A nonlinear law needs it, and one with history takes them in turn.
        failure_volume: By Pistoia's criterion, the share of the solid that is overstrained.
        failure_strain: And the energy-equivalent strain past which it is.
        subvolumes: Also measure its parts, with each side cut into 2, 3 and up to so many.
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
        field: Whether to add `solution` and `flux`, which for a solid is also named `stress`.
        progress: Whether to show a progress bar.
        **fields: `mask`; and the physics' other fields, by cell, such as `coefficient_y`.

    Returns:
        `effective`, a number or a tensor; `lower` and `upper`, which enclose the scheme's exact
        value or the tensor's diagonal; `converged`; `iterations`; `porosity`, `fractions` and
        `percolating`; `tortuosity`, `expansion` or the engineering constants. With `strain`,
        `mean_stress` in its shape and a solid's `von_mises`; with `axis` too, the `force` and
        `failure_load`; with history, `yield_stress` and each state's mean, as
        `mean_plastic_strain`. docs/effective.md lists them all.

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
    newer: dict[str, Any] = {"strain": strain, "orientations": orientations, "apparent": apparent}
    newer |= {"failure_volume": failure_volume, "failure_strain": failure_strain}
    newer |= {"subvolumes": subvolumes}
    for name in newer.keys() & equation.inputs.keys():
        if newer[name] is not (default := effective.__wrapped__.__kwdefaults__[name]):  # type: ignore[attr-defined]
            fields[name], newer[name] = newer[name], default
    check_tolerance(tolerance)
    failure = Pistoia(newer["failure_volume"], newer["failure_strain"])
    fields |= {"coefficient": coefficient, "poisson_ratio": poisson_ratio, "expansion": expansion}
    fields |= {"size": size, "spacing": spacing, "dim": dim}
    fields["periodic"] = periodic if np.any(periodic) else None
    equation, arrays, keys = gathered(equation, labels, materials, newer["orientations"], fields)
    schemes = _schemes(equation, scheme, bracket)
    samples, batched = materials_of(equation, arrays, keys, axis, grips, sides, newer["apparent"])
    del arrays  # a law's own fields have been copied
    first, placement = samples[0][0], Placement.of(keys.get("placement"))
    strains = None if newer["strain"] is None else curve.checked_strains(newer["strain"], first)
    has_failure_load = first.is_solid and strains is not None and axis is not None
    if failure != Pistoia() and not has_failure_load:
        raise InputError(
            "failure_volume and failure_strain are for the failure load of an elastic solid under "
            "a strain along an axis. Give those, or leave them out."
        )
    first.footprint(
        single=first.tries_float32(aim(tolerance, first.is_solid and strains is not None)),
        field=field,
        tests=len(samples[0]),
        strains=0 if strains is None else math.prod(strains.shape[:-1]),
    ).require()
    quadratic = all([_is_quadratic(tests[0], fields) for tests in samples])  # noqa: C419
    measure = Measurement(
        schemes if quadratic else [],
        _network(surrogate, first),
        tolerance,
        field,
        strains,
        failure,
        newer["subvolumes"],
        placement.signs,
    )
    measure.check(first)
    for tests in samples:
        composition.warn_of_seams(tests[0])
    total, layout = (
        measure.count_loads(first) * sum(map(len, samples)),
        "{l_bar}{bar}| {elapsed}{postfix}",
    )
    with (
        torch.no_grad(),
        tqdm(total=total, disable=not progress, leave=False, bar_format=layout) as bar,
    ):
        rows = [measure(tests, bar) for tests in samples]
    if has_moduli(equation) and any(
        "lower" not in row and tests[0].solid.all()
        for row, tests in zip(rows, samples, strict=True)
    ):
        warn(
            "No lower bound can be proved here, as its own solve failed, so there is none. upper "
            "still holds, and the tolerance was met only by an estimate."
        )
    images = _images(keys.get("labels"), first.grid.cells)
    for index, row in enumerate(rows):
        row |= composition.fractions(
            None if images is None else images[index % len(images)], materials
        )
    values = stacked(rows, None if batched else ())
    context = described(samples, measure, images if materials else None, placement)
    context = replace(
        context,
        sample_axes=int(batched),
        sized=any(keys.get(k) is not None for k in ("size", "spacing")),
    )
    steps = tuple(first.length * h for h in first.grid.spacing)
    axes = "".join(AXES[test.axis] for test in samples[0] if test.axis is not None)
    return Result(values)._on(first.grid.cells, steps, axes or None, context)


def _images(labels: np.ndarray | None, cells: tuple[int, ...]) -> np.ndarray | None:
    """(samples, *cells), if they are given for each cell."""
    if labels is None or labels.size % math.prod(cells) or labels.ndim < len(cells):
        return None
    return labels.reshape(-1, *cells)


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
    return law.is_quadratic and not law.history and law.is_convex_at(points)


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
