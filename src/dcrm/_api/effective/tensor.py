"""A quadratic law's effective property, from its unit loads."""

from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np
from tqdm import tqdm

from dcrm._api.effective.cell_problem import CellProblem, Minimum, minimise
from dcrm._api.effective.conduction import Nodes, Scheme, Volumes
from dcrm._api.effective.expansion import free_expansion, scaled_spectrum
from dcrm._api.effective.gradient import GradientProblem
from dcrm._api.effective.material import Material
from dcrm._grid.components import find_components
from dcrm._grid.energy.closed_forms import is_conduction, is_hooke
from dcrm._solvers import tolerances, verification
from dcrm._solvers.networks import compiled, network_for
from dcrm._solvers.set_up import SetUp
from dcrm._support import memory
from dcrm._support.errors import warn
from dcrm.models._cycles import Cycles

Values = dict[str, np.ndarray]


def cell_problem(
    material: Material, scheme: Scheme, direction: int, dtype: type, last: Any = None
) -> CellProblem:
    pieces = find_components(material.solid, material.grid.periodic, by_corners=scheme == "nodes")
    if not is_conduction(material.physics):
        return GradientProblem(material, pieces, direction, dtype, last)
    kind = Volumes if scheme == "volumes" else Nodes
    return kind(material.grid, material.along, np.float64(material.scale), pieces, direction, dtype)


def unit_loads(
    material: Material,
    scheme: Scheme,
    network: Cycles | None,
    tolerance: float | None,
    field: bool,
    bar: "tqdm[Any]",
) -> Values:
    """Each result has a first axis for the loads."""
    cycle = cache(compiled)

    def set_up_for(problem: CellProblem) -> SetUp:
        chosen = network_for(problem.operator, network)
        return SetUp(problem.operator, lambda _: cycle(chosen), lambda _: problem.estimator())

    # The stiffness is inverted for an expansion, which magnifies its error by its condition number.
    expands = is_hooke(material.physics) and "expansion" in material.fields
    aim = max(tolerance / 10, tolerances.SMALLEST) if expands and tolerance else tolerance
    problems, minima, tensor = _tensor(material, scheme, set_up_for, aim, bar)
    if (
        expands
        and tolerance
        and tensor.diagonal().all()
        and (least := scaled_spectrum(tensor)[0][0]) < 0.03
    ):
        aim = max(tolerance * least, tolerances.SMALLEST)
        problems, minima, tensor = _tensor(material, scheme, set_up_for, aim, tqdm(disable=True))
    met = all(minimum.met for minimum in minima)
    for name, problem, minimum in zip(material.directions.values(), problems, minima, strict=True):
        if not problem.percolating.any():
            what = (
                "connects the two faces" if material.axis is not None else "runs through the cell"
            )
            warn(f"No piece of the material {what} along {name}, so the scheme {scheme} gives 0.")
        elif not minimum.met:
            warn(
                f"Along {name}, {minimum.iterations:,} iterations did not reach the tolerance; the "
                "bounds still hold. Give materials that are next to nothing as 0 (void)."
            )
    values = {"effective": material.scale * tensor} | _bounds(minima, material.scale)
    if is_conduction(material.physics):
        along, diagonal = material.along, tensor.diagonal()
        means = [_mean(along[k], along[0]) / material.scale for k in material.directions]
        values["tortuosity"] = np.divide(
            means, diagonal, np.full(len(tensor), np.inf), where=diagonal > 0
        )
    if expands:
        loads: Any = [(problem, m.u) for problem, m in zip(problems, minima, strict=True)]
        values["expansion"], solved = free_expansion(
            loads, tensor, material.fields["expansion"][0], set_up_for, aim
        )
        if np.isnan(values["expansion"]).any():
            warn(
                "Some strain meets no stiffness, so the expansion is undetermined, and NaN, there."
            )
        if not solved:
            warn("The solve for the expansion did not reach the tolerance. Loosen that.")
        met &= solved
    if field:
        pairs = [problem.fields(m.u) for problem, m in zip(problems, minima, strict=True)]
        solution, flux = (np.stack(part) for part in zip(*pairs, strict=True))
        values["solution"] = material.length * solution
        values["flux"] = material.scale * flux
    if tolerance is not None:
        values["converged"] = np.array(met)
    return values | {"iterations": np.array(sum(minimum.iterations for minimum in minima))}


def _tensor(
    material: Material,
    scheme: Scheme,
    set_up_for: Callable[[CellProblem], SetUp],
    tolerance: float | None,
    bar: "tqdm[Any]",
) -> tuple[list[CellProblem], list[Minimum], np.ndarray]:
    """Each load's problem and minimum, and the property in the material's own units."""
    problems: list[CellProblem] = []
    minima = []
    for direction, name in material.directions.items():
        bar.set_postfix_str(f"{scheme}, {name}")
        done = round(bar.n)

        def report(share: float, done: int = done) -> None:
            bar.update(max(0, done + share - bar.n))

        for dtype in (
            (np.float32, np.float64) if material.tries_float32(tolerance) else (np.float64,)
        ):
            problem = cell_problem(material, scheme, direction, dtype, *problems[-1:])
            minimum = minimise(problem, set_up_for(problem), tolerance, report)
            if (
                minimum.met
                or material.footprint(single=False, field=False).bytes > memory.available()
            ):
                break
        verification.report([minimum.fault], fatal=True)
        report(1.0)
        problems.append(problem)
        minima.append(minimum)
    tensor = np.diag([minimum.value for minimum in minima])
    for i, j in combinations(range(len(minima)), 2):
        tensor[i, j] = tensor[j, i] = (
            problems[i].product(minima[i].u, problems[j], minima[j].u) / problems[i].volume
        )
    return problems, minima, tensor


def _mean(cells: np.ndarray, coefficient: np.ndarray) -> float:
    """With zero in the voids."""
    cells = cells if cells is coefficient else cells * (coefficient > 0)
    return np.count_nonzero(cells) / cells.size if cells.dtype == bool else cells.mean(dtype=float)


def _bounds(minima: list[Minimum], scale: float) -> Values:
    upper = {"upper": scale * np.array([minimum.upper for minimum in minima])}
    lower = [minimum.lower for minimum in minima]
    return upper if None in lower else {"lower": scale * np.array(lower)} | upper
