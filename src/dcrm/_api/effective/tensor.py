"""A quadratic law's effective property, from its unit loads."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import combinations
from typing import Any

import numpy as np
from tqdm import tqdm

from dcrm._api.effective.cell_problem import CellProblem, Minimum, minimise
from dcrm._api.effective.conduction import Nodes, Scheme, Volumes
from dcrm._api.effective.expansion import free_expansion, scaled_spectrum
from dcrm._api.effective.gradient import GradientProblem
from dcrm._api.effective.material import Material
from dcrm._grid.components import ConnectedComponents, find_components
from dcrm._grid.energy.closed_forms import is_conduction, is_hooke
from dcrm._solvers import tolerances, verification
from dcrm._solvers.networks import compiled, network_for
from dcrm._solvers.request import Request
from dcrm._solvers.set_up import SetUp
from dcrm._support import memory
from dcrm._support.errors import warn
from dcrm.models._cycles import Cycles

Values = dict[str, Any]
#: Each unit load's problem, and its field.
Solved = list[tuple[Any, np.ndarray]]


def stacked(rows: Sequence[Values], shape: tuple[int, ...] | None = None) -> Values:
    """What all of them have, along a first axis; or along axes of that shape."""
    whole: Values = {}
    for name in (name for name in rows[0] if all(name in row for row in rows)):
        column, first = [row[name] for row in rows], (len(rows),) if shape is None else shape
        if isinstance(column[0], dict):
            whole[name] = stacked(column, shape)
        else:  # one field alone is not copied
            values = np.stack(column) if column[1:] else np.asarray(column[0])
            whole[name] = values.reshape(first + np.shape(column[0]))[()]
    return whole


def cell_problem(
    material: Material,
    scheme: Scheme,
    pieces: ConnectedComponents,
    direction: int,
    dtype: type,
    last: Any = None,
) -> CellProblem:
    if not is_conduction(material.physics):
        return GradientProblem(material, pieces, direction, dtype, last)
    return (Volumes if scheme == "volumes" else Nodes)(material, pieces, direction, dtype)


def unit_loads(
    material: Material,
    scheme: Scheme,
    network: Cycles | None,
    tolerance: float | None,
    field: bool,
    bar: "tqdm[Any]",
) -> tuple[Values, Solved]:
    """Each result has a first axis for the loads."""
    cycle = cache(compiled)

    def set_up_for(problem: CellProblem) -> SetUp:
        chosen = network_for(problem.operator, network)
        return SetUp(problem.operator, lambda _: cycle(chosen), lambda _: problem.estimator())

    # The stiffness is inverted for an expansion, which magnifies its error by its condition number.
    expands = is_hooke(material.physics) and "expansion" in material.fields
    aim = max(tolerance / 10, tolerances.SMALLEST) if expands and tolerance else tolerance
    problems, minima, tensor, percolating = _tensor(material, scheme, set_up_for, aim, bar)
    if (
        expands
        and tolerance
        and tensor.diagonal().all()
        and (least := scaled_spectrum(tensor)[0][0]) < 0.03
    ):
        aim = max(tolerance * least, tolerances.SMALLEST)
        problems, minima, tensor, _ = _tensor(material, scheme, set_up_for, aim, tqdm(disable=True))
    met = all(minimum.met for minimum in minima)
    for name, problem, minimum in zip(material.directions.values(), problems, minima, strict=True):
        if not problem.percolating.any():
            what = (
                "runs through the cell" if all(material.grid.periodic) else "connects the two faces"
            )
            warn(f"No piece of the material {what} along {name}, so the scheme {scheme} gives 0.")
        elif not minimum.met:
            warn(
                f"Along {name}, {minimum.iterations:,} iterations did not reach the tolerance; the "
                "bounds still hold. Give materials that are next to nothing as 0 (void)."
            )
    values = {"effective": material.scale * tensor} | _bounds(minima, material.scale)
    values["percolating"] = percolating
    solved: Solved = [
        (problem, minimum.u) for problem, minimum in zip(problems, minima, strict=True)
    ]
    if is_conduction(material.physics):
        along, diagonal = material.along, tensor.diagonal()
        means = [_mean(along[k], along[0]) / material.scale for k in material.directions]
        values["tortuosity"] = np.divide(
            means, diagonal, np.full(len(tensor), np.inf), where=diagonal > 0
        )
    if expands:
        # A mirror's expansion has no shear.
        count = material.grid.dim if material.apparent in ("mixed", "mirrored") else len(tensor)
        values["expansion"], strain = np.zeros(len(tensor)), material.fields["expansion"][0]
        values["expansion"][:count], reached = free_expansion(
            solved[:count], tensor[:count, :count], strain, set_up_for, aim
        )
        if np.isnan(values["expansion"]).any():
            warn(
                "Some strain meets no stiffness, so the expansion is undetermined, and NaN, there."
            )
        if not reached:
            warn("The solve for the expansion did not reach the tolerance. Loosen that.")
        met &= reached
    if field:
        pairs = [problem.fields(u) for problem, u in solved]
        solution, flux = (np.stack(part) for part in zip(*pairs, strict=True))
        values["solution"] = material.length * solution
        values["flux"] = material.scale * flux
    if tolerance is not None:
        values["converged"] = np.array(met)
    return values | {"iterations": np.array(sum(minimum.iterations for minimum in minima))}, solved


def _tensor(
    material: Material,
    scheme: Scheme,
    set_up_for: Callable[[CellProblem], SetUp],
    tolerance: float | None,
    bar: "tqdm[Any]",
) -> tuple[list[CellProblem], list[Minimum], np.ndarray, np.ndarray]:
    """Each load's problem and minimum; the property in the material's own units; and along each
    axis that is loaded, the share of the material that percolates."""
    problems: list[CellProblem] = []
    minima, percolating, grid = [], [], material.grid
    search = partial(find_components, periodic=grid.periodic, by_corners=scheme == "nodes")
    for direction, name in material.directions.items():
        bar.set_postfix_str(f"{scheme}, {name}")
        done = round(bar.n)

        def report(share: float, done: int = done) -> None:
            bar.update(max(0, done + share - bar.n))

        for dtype in (
            (np.float32, np.float64) if material.tries_float32(tolerance) else (np.float64,)
        ):
            pieces = search(material.solid)
            problem = cell_problem(material, scheme, pieces, direction, dtype, *problems[-1:])
            uniform = material.apparent == "uniform" and direction < grid.dim
            cells = pieces.cells_of(pieces.spanning(direction)) if uniform else problem.percolating
            count, whole = (int(np.count_nonzero(v)) for v in (cells, pieces.parts))
            del pieces, cells  # the solve needs their memory
            minimum = minimise(problem, set_up_for(problem), tolerance, report)
            if minimum.met or material.footprint(single=False).bytes > memory.available():
                break
        # As for an exact solve, a fault is an error.
        verification.report([minimum.fault], Request())
        report(1.0)
        problems.append(problem)
        minima.append(minimum)
        percolating += [count / max(1, whole)] if direction < grid.dim else []
    tensor = np.diag([minimum.value for minimum in minima])
    responses = cache(lambda k: problems[k].mean_response(minima[k].u))
    for i, j in combinations(range(len(minima)), 2):
        if material.supports(i) == material.supports(j):
            tensor[i, j] = problems[i].product(minima[i].u, problems[j], minima[j].u)
            tensor[i, j] /= problems[i].volume
        elif material.apparent == "mixed":  # in a mirrored sample, these cancel
            tensor[i, j] = (responses(i)[j] + responses(j)[i]) / 2
        tensor[j, i] = tensor[i, j]
    return problems, minima, tensor, np.array(percolating)


def _mean(cells: np.ndarray, coefficient: np.ndarray) -> float:
    """With zero in the voids."""
    cells = cells if cells is coefficient else cells * (coefficient > 0)
    return np.count_nonzero(cells) / cells.size if cells.dtype == bool else cells.mean(dtype=float)


def _bounds(minima: list[Minimum], scale: float) -> Values:
    upper = {"upper": scale * np.array([minimum.upper for minimum in minima])}
    lower = [minimum.lower for minimum in minima]
    return upper if None in lower else {"lower": scale * np.array(lower)} | upper
