"""One drawn problem through a public call, judged against the independent solver."""

import sys
import warnings
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations_with_replacement, pairwise
from pathlib import Path

import numpy as np
import torch

import dcrm
from dcrm._api.support import Support
from dcrm._grid.intake.arrays import build_problem
from dcrm.models._operator import Operator
from scripts.stress.drawing import SOLIDS, Draw
from scripts.stress.independent import Reference
from scripts.stress.own_laws import copy_of, random_law

sys.path += [
    str(Path(__file__).parents[2] / "examples" / name) for name in ("p_laplacian", "mooney_rivlin")
]
# What the reference resolves: of the energy norm, and of the first guess's.
_RESOLVED, _ZERO = 1e-9, 1e-7
_TIME_STEP = 0.25
# The warnings after which a gradient is not claimed to be right.
_NO_GRADIENT = ("free to shift or turn", "was not reached")
_VOIGT = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}


@dataclass
class Verdict:
    """`outcome` is right, wrong, unconverged, refused (rightly), beyond float32, unjudged, or no
    claim: a prediction with neither a tolerance nor a bound, which nothing can prove right.

    `compared` names the further comparison that a right one passed, if any.
    """

    outcome: str
    note: str = ""
    compared: str = ""


def _physics(law: str, plane: str) -> dcrm.Physics:
    """Return the law with plain cells, which are those of the independent solver."""
    from mooney_rivlin import MooneyRivlin
    from p_laplacian import PLaplacian

    own = {
        "elasticity": lambda: dcrm.physics.Elasticity(plane=plane, element="multilinear"),
        "neo_hookean": lambda: dcrm.physics.NeoHookean(element="multilinear"),
        "heat": lambda: dcrm.physics.Heat(time_step=_TIME_STEP),
        "mooney_rivlin": MooneyRivlin,
    }
    return (dcrm.physics._BUILT_IN | own | {"p_laplacian": PLaplacian})[law]()


@cache
def _surrogate(law: str, dim: int) -> dcrm.Surrogate:
    """A shipped one, or else an untrained multigrid network."""
    if law == "heat":
        return dcrm.load(f"builtin:poisson{'3d' * (dim == 3)}", physics=_physics(law, ""))
    if law in ("poisson", "elasticity"):
        return dcrm.load(f"builtin:{law}{'3d' * (dim == 3)}", physics=_physics(law, "stress"))
    torch.manual_seed(0)
    physics = _physics(law, "stress")
    problem = build_problem(
        physics, dict.fromkeys([*physics.inputs][-1:], np.ones((3,) * dim)) | {"dim": dim}
    )
    return dcrm.Surrogate(
        Operator(physics, dcrm.models.MultigridUNet(physics)), Support.of(physics, [problem])
    )


def _own(d: Draw) -> dcrm.Physics | None:
    if "own" not in d.options:
        return None
    if d.law == "p_laplacian":
        return random_law(d.options["own"])
    return copy_of(_physics(_law(d), d.options["plane"]))


def _model(d: Draw) -> dcrm.Solver:
    return dcrm.Solver(law) if (law := _own(d)) else _surrogate(_law(d), len(d.spacing))


def _is_claimed(d: Draw, result: dict) -> bool:
    """With no tolerance, a solver claims to be exact and a surrogate claims nothing."""
    if "refined" in result:  # its bound is judged instead
        return False
    return bool(result.get("converged", d.call == "solve" or "own" in d.options))


def _law(d: Draw) -> str:
    return "heat" if "capacity" in d.cells else d.law


def _fields(d: Draw) -> dict:
    """Each array has a sample axis."""
    dim, types, boundary = len(d.spacing), d.fixed.astype(int), d.values.copy()
    if d.traction.any():
        np.moveaxis(types, 1 + d.axis, 1)[:, -1] = 2
        np.moveaxis(boundary, 1 + d.axis, -1)[..., -1] = d.traction.reshape(-1, *[1] * (dim - 1))
    types[d.nodes.get("film", 0 * types) > 0] = 3
    nodal = {"boundary_type": types, "boundary": boundary, "point_load": d.forces}
    nodal["source"] = d.source.reshape(-1, *[1] * dim) + 0 * boundary
    fields = {"size": d.spacing * d.coefficient.shape, "periodic": d.periodic, "dim": dim}
    if d.law == "allen_cahn":
        fields["mask"], nodal["previous"] = d.coefficient > 0, d.values
        del nodal["source"]
    else:
        fields |= {"coefficient": d.coefficient[None], "cells": ["coefficient"]}
    if d.law in SOLIDS[:2] and (d.ratio != 0.3).any():
        fields |= {"poisson_ratio": d.ratio[None], "cells": ["coefficient", "poisson_ratio"]}
    if "film" in d.nodes:
        nodal["film_coefficient"] = d.nodes["film"]
    if "capacity" in d.cells:
        fields["capacity"], nodal["previous"] = (
            _TIME_STEP * d.cells["capacity"][None],
            d.nodes["previous"],
        )
        fields["cells"] += ["capacity"]
    for name, factor in zip("yz", d.cells.get("along", [1])[1:], strict=False):
        fields[f"coefficient_{name}"] = (d.coefficient * factor)[None]
    if "thermal" in d.cells:
        fields["expansion" if d.call == "effective" else "thermal_strain"] = d.cells["thermal"][
            None
        ]
    return fields | {
        name: values[None] if len(values) > 1 else values for name, values in nodal.items()
    }


def _answer(d: Draw, **more: int) -> dict:
    """In a batch, it is the last of two samples."""
    fields, options, physics = (
        _fields(d),
        d.options,
        _own(d) or _physics(_law(d), d.options["plane"]),
    )
    if options["batched"] and "coefficient" in fields:
        fields["coefficient"] = np.stack([d.coefficient.max() * (d.coefficient > 0), d.coefficient])
    if d.call == "effective":
        names = "coefficient", "poisson_ratio", "expansion", "size", "dim"
        given = {name: values for name, values in fields.items() if name.startswith(names)}
        faces = {
            "axis": d.axis,
            "grips": d.grips,
            "sides": "periodic" if d.periodic.any() else "free",
        }
        given |= {"periodic": True} if d.periodic.all() else faces
        result = dcrm.effective(physics=physics, scheme="nodes", tolerance=d.tolerance, **given)
    elif d.call == "solve":
        result = dcrm.solve(physics=physics, tolerance=d.tolerance, **fields, **more)
    else:
        surrogate = _model(d)
        if options["single"] and "coefficient" in fields:
            fields["coefficient"] = torch.tensor(np.float32(fields["coefficient"]))
        call = surrogate if d.call == "tensors" else surrogate.predict
        result = call(tolerance=d.tolerance, bound=options["bound"], **fields, **more)
    return {name: np.asarray(v)[-1] for name, v in result.items() if name != "fractions"}


def _judge_property(d: Draw, reference: Reference, result: dict) -> str | None:
    dim, volume = len(d.spacing), (d.spacing * d.coefficient.shape).prod()
    strains = [np.eye(dim)[[k]] for k in range(dim)]
    if d.law == "elasticity":
        pairs = [np.outer(*np.eye(dim)[[i, j]]) for i, j in _VOIGT[dim]]
        strains = [(pair + pair.T) / 2 for pair in pairs]
    if d.periodic.all():
        reference.free = reference.active
    offsets = [
        np.pad(s, ((0, 0), (1, 0))).ravel()
        for s in (strains if d.periodic.all() else [strains[d.axis]])
    ]
    fields = [reference.linear(0 * reference.load, offset) for offset in offsets]
    exact, floor = np.zeros((len(fields),) * 2), 1e-15 * d.coefficient.mean()
    for i, j in combinations_with_replacement(range(len(fields)), 2):
        exact[i, j] = exact[j, i] = (
            reference.product(fields[i], fields[j], (offsets[i], offsets[j])) / volume
        )
    own, slack = exact.diagonal(), 1e-11 * exact.diagonal() + 1e-5 * floor
    if (result["upper"] < own - slack).any() or (result.get("lower", 0) > own + slack).any():
        return f"the bounds {result.get('lower')} and {result['upper']} miss {own}"
    sizes = np.where(own > 60 * floor, own, 30 * floor / d.tolerance) ** 0.5
    error = (abs(result["effective"] - exact) / np.outer(sizes, sizes)).max()
    if result["converged"] and error > 3 * d.tolerance:
        return f"off by {error:.2g}"
    if (
        result["converged"]
        and (known := np.isfinite(np.ravel(result.get("expansion", np.nan)))).any()
    ):
        stress = reference.thermal_stress.reshape(-1, reference.width)
        pushes = [
            (stress * ((reference.sample @ u).reshape(stress.shape) + offset)).sum() / volume
            for u, offset in zip(fields, offsets, strict=True)
        ]
        scale = np.where(own > floor, own, np.inf) ** -0.5
        free = (
            scale
            * np.linalg.lstsq(
                exact * np.outer(scale, scale), scale * np.array(pushes, float), 1e-10
            )[0]
        )
        error = abs(result["expansion"] - free)[known].max() / max(
            abs(free).max(), abs(d.cells["thermal"]).max()
        )
        return f"the expansion is off by {error:.2g}" if error > 3 * d.tolerance else None
    return None


def _judge_field(d: Draw, reference: Reference, result: dict) -> Verdict | None:
    u, start = result["solution"].ravel().astype(float), (d.values * d.fixed).ravel()
    claimed, fixed = _is_claimed(d, result), d.fixed.ravel()
    if not (claimed or "error_bound" in result or d.tolerance):
        return Verdict("no claim")
    if not (claimed or d.linear):
        return None
    given = d.values.ravel()[fixed | (reference.film > 0)]
    level = given.min()
    exact = (
        reference.linear(np.where(fixed, start, level))
        if d.linear
        else reference.nonlinear(np.where(fixed, start, u))
    )
    if exact is None:
        return Verdict("unjudged")
    error, norm = (
        abs(reference.product(u - exact, u - exact)) ** 0.5,
        abs(reference.size(exact)) ** 0.5,
    )
    # The energy norm of a field that jumps by 1 from node to node, and of the first guess.
    rough = (
        d.coefficient.max() * d.spacing.prod() / d.spacing.min() ** 2 + reference.ground.max()
    ) ** 0.5
    first, rounding = np.ptp(given) * rough, 1e-15 * abs(given).max() * rough * u.size**0.5
    unloaded = not (d.linear or reference.load.any())
    strained = abs((exact - level) @ reference.linearise(exact)) ** 0.5 if unloaded else norm
    whole = reference.product(exact, exact) ** 0.5 if "thermal" in d.cells else norm
    error = max(0, error - _RESOLVED * whole - 1e-14 * first - rounding)
    mechanism = min(norm, strained) < _ZERO * first + rounding  # no relative error is defined
    allowed = 10 * _ZERO * first if mechanism else 3 * (d.tolerance or 1e-7) * norm
    if mechanism and result["solution"].dtype == np.float32:  # which no solver could do without
        allowed += 2 * abs(reference.product(*[exact.astype(np.float32) - exact] * 2)) ** 0.5
    if not mechanism and error > result.get("error_bound", np.inf) * norm * (1 + 1e-6):
        return Verdict(
            "wrong", f"the bound {result['error_bound']:.3g} is under {error / norm:.3g}"
        )
    if not d.tolerance and result["solution"].dtype == np.float32:  # exact, and then rounded
        allowed += 2 * abs(reference.product(*[exact.astype(np.float32) - exact] * 2)) ** 0.5
    if claimed and error > allowed:
        return Verdict(
            "wrong", "a mechanism is strained" if mechanism else f"off by {error / norm:.2g}"
        )
    if not claimed and d.tolerance and result["solution"].dtype == np.float32:
        lost = exact.astype(np.float32) - exact
        # As the manual defines the norm, which is the stricter.
        held = d.values.ravel()[(fixed & reference.active) | (reference.film > 0)]
        room = d.tolerance / 4 * abs(reference.size(exact, held.mean() if held.size else 0)) ** 0.5
        if reference.product(lost, lost) ** 0.5 > (0 if mechanism else room):
            return Verdict("beyond float32")
    return _judge_reactions(d, reference, result, exact) if claimed and not mechanism else None


def _judge_reactions(
    d: Draw, reference: Reference, result: dict, exact: np.ndarray
) -> Verdict | None:
    """They balance the loads. A nonlinear problem's also meet the tolerance, node by node."""
    found, exact, share = (
        result["reaction"].ravel().astype(float),
        exact.astype(float),
        3 * (d.tolerance or 1e-6),
    )
    held = d.fixed.ravel() & reference.active
    forces = (reference.linearise(exact) - reference.load) * held + reference.film * (
        d.values.ravel() - exact
    )
    stiffest = (
        d.coefficient.max() * d.spacing.prod() / d.spacing.min() ** 2 + reference.ground.max()
    )
    noise = (1e-14 if d.linear else 1e-12) * stiffest * abs(exact[reference.active]).sum()
    gross = abs(forces).sum()
    if d.linear:  # what a time step stores is a load too
        gross = gross or sum(k @ abs(exact - rest) for k, rest in reference.springs[1:])
        if gross < noise and "thermal" in d.cells:  # it expands freely, which is resolved so far
            gross = reference.floor * abs(reference.load).sum()
        stored = sum(k * (result["solution"].ravel() - exact) for k, _ in reference.springs[1:])
        misfit = abs((found - forces - stored).reshape(len(d.fixed), -1).sum(1)).max()
        rounded = (reference.ground - reference.film) @ abs(exact) + gross
        noise += 1e-7 * rounded * d.options["single"]
    else:
        misfit = abs(found - forces).sum()
        noise += abs(reference.linearise(exact) - reference.load)[reference.free].sum()  # its own
        if gross < noise:  # a mechanism: they are zero, so no relative error is defined
            noise += _ZERO * stiffest * np.ptp(d.values)
    if misfit - noise > share * gross:
        return Verdict("wrong", f"the reactions are off by {misfit / gross:.2g}")
    return None


def _judge_variant(d: Draw, kind: str, result: dict) -> str | bool:
    """Flipped, transposed or in other units, and batched the other way, it has the same energy."""
    dim, count, factor = len(d.spacing), len(d.fixed), 1.0
    other = replace(d, options=d.options | {"batched": not d.options["batched"]})
    if kind == "rescale" and d.law != "allen_cahn":
        factor = 3 * 2.0**20 if not d.options["single"] else 2.0**20
        other = replace(
            other,
            **{k: factor * vars(d)[k] for k in ("coefficient", "forces", "source", "traction")},
            cells={k: v * (factor if k == "capacity" else 1) for k, v in d.cells.items()},
            nodes={k: v * (factor if k == "film" else 1) for k, v in d.nodes.items()},
        )
    elif kind == "transpose":
        turned = {k: vars(d)[k].T for k in ("coefficient", "ratio")}
        turned |= {k: np.moveaxis(vars(d)[k].T, -1, 0)[::-1] for k in ("fixed", "values", "forces")}
        turned |= {k: vars(d)[k][::-1] for k in ("spacing", "periodic", "source", "traction")}
        turned["nodes"] = {k: v[0].T[None] for k, v in d.nodes.items()}
        turned["cells"] = {k: v.T for k, v in d.cells.items()}
        if (along := d.cells.get("along")) is not None:
            turned["cells"]["along"] = np.moveaxis((along / along[-1]).T, -1, 0)[::-1]
            turned["coefficient"] = (d.coefficient * along[-1]).T
        other = replace(other, axis=dim - 1 - d.axis, **turned)
    elif kind == "flip" and not d.periodic[axis := (d.axis + 1) % dim]:
        signs = np.where((np.arange(count) == axis) & (count > 1), -1, 1)
        flipped = {k: np.flip(vars(d)[k], axis) for k in ("coefficient", "ratio")}
        flipped |= {k: (np.flip(vars(d)[k], 1 + axis).T * signs).T for k in ("values", "forces")}
        for group in ("cells", "nodes"):
            flipped[group] = {k: np.flip(v, axis - dim) for k, v in vars(d)[group].items()}
        other = replace(other, source=d.source * signs, traction=d.traction * signs, **flipped)
    again = _answer(other)
    one, two = (
        np.trace(np.atleast_2d(r.get("effective", r.get("energy")))) for r in (result, again)
    )
    floor = (
        1e-10
        * d.coefficient.max()
        * (1 if d.call == "effective" else d.values.max() ** 2 * d.spacing.max() ** (dim - 2))
    )
    if d.law == "mooney_rivlin":  # as it is written, its terms of order 1 cancel
        floor += 1e-15 * d.coefficient.sum() * d.spacing.prod()
    if not again.get("converged", True):
        return False
    off = abs(two / factor - one) > 6 * (d.tolerance or 1e-7) * abs(one) + floor
    return f"after a {kind}, {two / factor:.9g} for {one:.9g}" if off else True


def _judge_rollout(d: Draw) -> str | bool:
    """Each step is within the tolerance of its own change, from where the last one ended."""
    if not (result := _answer(d, steps=3))["converged"]:
        return False
    steps = result["trajectory"].astype(float).reshape(3, *d.fixed.shape)
    for before, after in pairwise(steps):
        reference = Reference(replace(d, nodes=d.nodes | {"previous": before}))
        exact = reference.linear(np.where(d.fixed, d.values, before).ravel())
        error, change, whole = (
            abs(reference.product(v, v)) ** 0.5
            for v in (after.ravel() - exact, before.ravel() - exact, exact)
        )
        if error > 3 * d.tolerance * change + (1e-6 if d.options["single"] else 1e-8) * whole:
            return f"a step is off by {error / change:.2g} of its change"
    return True


def _judge_gradient(d: Draw) -> str | bool:
    """Along a random change of the coefficient, against finite differences of `solve`."""
    fields, rng, surrogate = (
        _fields(d),
        np.random.default_rng(0),
        _model(d),
    )
    change = rng.normal(size=d.coefficient.shape)
    t = torch.zeros((), dtype=torch.float64, requires_grad=True)
    with warnings.catch_warnings(record=True, action="always") as caught:
        changed = torch.tensor(fields["coefficient"]) * (t * torch.tensor(change)).exp()
        u = surrogate(
            **fields | {"coefficient": changed}, tolerance=1e-7, bound="estimate"
        ).solution
        weights = rng.normal(size=u.shape)
        try:
            (u * torch.tensor(weights)).sum().backward()
        except dcrm.InputError:  # the adjoint solve failed, and it said so
            return False
    if any(excuse in str(item.message) for item in caught for excuse in _NO_GRADIENT):
        return False
    high, low = (
        dcrm.solve(
            physics=surrogate.physics,
            **fields | {"coefficient": fields["coefficient"] * np.exp(h * change)},
        ).solution
        for h in (1e-4, -1e-4)
    )
    slope = (high - low) / 2e-4
    allowed = 1e-3 * np.linalg.norm(slope) + 1e-5 * np.linalg.norm(high)
    expected = (slope * weights).sum()
    return (
        f"a gradient of {t.grad:.6g} for {expected:.6g}"
        if not abs(t.grad - expected) <= allowed
        else True
    )


def trial(d: Draw) -> Verdict:
    threads, reference = torch.get_num_threads(), Reference(d)
    try:
        with warnings.catch_warnings(action="ignore"):
            torch.set_num_threads(d.options["threads"])
            return _trial(d, reference)
    except dcrm.InputError as error:
        return Verdict("unconverged" if reference.has_solution() else "refused", str(error)[:100])
    finally:
        torch.set_num_threads(threads)


def _trial(d: Draw, reference: Reference) -> Verdict:
    result = _answer(d)
    if not reference.has_solution():
        return Verdict("wrong", "it has no solution, and was not refused")
    if d.call != "effective" and (verdict := _judge_field(d, reference, result)):
        return verdict
    fault = _judge_property(d, reference, result) if d.call == "effective" else None
    if fault or not result.get("converged", True):
        return Verdict("wrong", fault) if fault else Verdict("unconverged")
    # Each further judge gives a fault; or else whether it could compare anything.
    variant, found = d.options["variant"], False
    if variant == "flip" and d.law == "p_laplacian" and "own" in d.options:
        variant = "transpose"  # a random law favours a diagonal, which only that keeps
    if variant in ("flip", "transpose", "rescale") and _is_claimed(d, result):
        found = _judge_variant(d, variant, result)
    elif variant == "rollout":
        found = _judge_rollout(d)
    elif variant == "gradient" and _has_differences(d):
        found = _judge_gradient(d)
    if isinstance(found, str):
        return Verdict("wrong", found)
    return Verdict("right", compared=str(variant) if found else "")


def _has_differences(d: Draw) -> bool:
    """Whether finite differences in the coefficient are accurate enough to judge by."""
    held = d.law != "mooney_rivlin" or ("clamped" in d.grips and d.coefficient.all())
    return d.call != "effective" and d.law != "allen_cahn" and held and d.contrast < 1e4
