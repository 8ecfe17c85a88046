"""Parts against closed forms, and a bracket from an STL file against its staircase."""

import os

for _pool in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[_pool] = "1"

import multiprocessing
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import trimesh
from scipy import ndimage

import dcrm
from dcrm.conditions import Film, Fixed, Load
from dcrm.physics import Elasticity
from scripts.measuring import interleaved, peak_from_now, percent, print_row

NU = 0.3
#: Of each shape from the grid's lines, in cells.
SHIFTS = np.random.default_rng(0).random((8, 2, 1, 1))
TOLERANCES = (1e-3, 1e-8)


def kirschs_plate(cells: int, shift: np.ndarray) -> tuple[dict[str, Any], np.ndarray]:
    """Return the keywords of a pulled plate with a unit hole, and its exact displacement."""
    x, y = (np.indices((6 * cells + 1,) * 2) + shift) / cells - 3
    z, k = x + 1j * y, (3 - NU) / (1 + NU)
    # Kolosov and Muskhelishvili's potentials
    phi, slope, psi = z / 4 + 1 / (2 * z), 1 / 4 - 1 / (2 * z**2), (1 / z**3 - 1 / z - z) / 2
    moved = (1 + NU) * (k * phi - z * slope.conj() - psi.conj())
    exact, r = np.stack([moved.real, moved.imag]), abs(z)
    given = {"distance": 1 - r, "boundary": exact * (r > 2), "size": (6, 6)}
    return given | {"physics": "elasticity"}, exact


def kirsch(cells: int, shift: np.ndarray) -> tuple[float, float]:
    """Return the errors of the peak stress, and of the displacement near the hole."""
    given, exact = kirschs_plate(cells, shift)
    result, near = dcrm.solve(**given), (given["distance"] < 0) & (given["distance"] > -1)
    missed = np.linalg.norm((result.solution - exact)[:, near]) / np.linalg.norm(exact[:, near])
    return result.surface_von_mises.max() / 3 - 1, float(missed)


def rings(cells: int, shift: np.ndarray) -> tuple[float, float, float]:
    """Of radii 1 and 2: a tube under pressure, a cooled pipe, and one that is fixed inside."""
    x, y = (np.indices((4 * cells + 5,) * 2) - shift - 1) / cells - 2
    r, centre = np.hypot(x, y), (-x[0, 0], -y[0, 0])
    bore, rim = ({"centre": centre, "radius": ends} for ends in ((0, 1.5), (1.5, 3)))
    solve = partial(dcrm.solve, distance=np.maximum(1 - r, r - 2), spacing=1 / cells)
    tube = solve(physics="elasticity", conditions=[Load(bore, pressure=1)])
    pipe = solve(conditions=[Fixed(bore, 1), Film(rim, 3)])
    held = solve(physics="elasticity", conditions=[Fixed(bore), Load(rim, pressure=-1)])
    return (
        tube.surface_von_mises.max() * 3 / 7 - 1,
        pipe.resultants[0] * (np.log(2) + 1 / 6) / (2 * np.pi) - 1,
        -held.energy * (1 + NU + (1 - NU) / 4) / (3 * np.pi * (1 - NU**2)) - 1,
    )


def sphere(cells: float) -> float:
    """An eighth of one, of radii 1 and 1.5."""
    r = np.linalg.norm(np.indices((int(1.5 * cells) + 3,) * 3), axis=0) / cells
    rollers = [Fixed(side, components=k) for k, side in enumerate(("left", "bottom", "back"))]
    inside = Load(lambda x, y, z: (x * y * z > 0) & (x * x + y * y + z * z < 1.5), pressure=1)
    given = {"distance": np.maximum(1 - r, r - 1.5), "spacing": 1 / cells, "dim": 3}
    result = dcrm.solve(physics="elasticity", **given, conditions=[*rollers, inside])
    return result.surface_von_mises.max() * (1 - 1.5**-3) / 1.5 - 1


def closed_forms() -> None:
    names = "Kirsch's peak", "its displacement", "tube's peak", "pipe's flow", "fixed ring's energy"
    print_row("cells in the radius", *names, "sphere's peak", header=True)
    for cells in (5, 10, 20, 40):
        worst = np.abs([kirsch(cells, shift) + rings(cells, shift) for shift in SHIFTS]).max(0)
        print_row(cells, *map(percent, [*worst, abs(sphere(cells + 0.3))]))
    print_row("cells", "strip's tip", "its stress", "cantilever's tip", "its stress", header=True)
    strip = {"thermal_strain": 0.002 - 0.001 * (np.indices((36, 8))[1] > 3), "size": (10, 0.1)}
    strip |= {"coefficient": 200e9, "cells": ["thermal_strain"], "conditions": [Fixed("left")]}
    beam = {"coefficient": np.ones((21, 3)), "size": (20, 1)}
    beam["conditions"] = [Fixed("left"), Load("right", total=(0, 1))]
    for element in ("multilinear", "enhanced"):
        ratios, law = [], Elasticity(poisson_ratio=0, element=element)
        for given, tip, stress in ((strip, 0.75, 50e6), (beam, 32048, 60)):
            result = dcrm.solve(physics=law, **given)
            middle = np.isclose(result.surface_points, (given["size"][0] / 2, 0)).all(1)
            ratios += [
                result.solution[1, -1].mean() / tip,
                result.surface_stress[middle][0, 0] / stress,
            ]
        print_row(element, *(f"{ratio:.4f}" for ratio in ratios))


def write_bracket(path: Path) -> None:
    """An angle with a round boss that stands out of one leg. Its three bodies overlap."""
    legs = [((0, 0, 0), (97.3, 30.4, 96.6)), ((0, 0, 0), (30.2, 97.5, 96.6))]
    along_x = trimesh.transformations.rotation_matrix(np.pi / 2, (0, 1, 0))
    boss = trimesh.creation.annulus(12.3, 22.4, 50, sections=128, transform=along_x)
    bodies = [trimesh.creation.box(bounds=leg) for leg in legs]
    trimesh.util.concatenate([*bodies, boss.apply_translation((45.3, 70.7, 48.2))]).export(path)


def bracket(path: Path) -> dict[str, dict[str, Any]]:
    """The bare staircase has its supports and loads at nodes, and so reports no surface."""
    fields = dcrm.read(path, spacing=1)
    mask = ndimage.uniform_filter(fields["distance"], 2)[1:, 1:, 1:] < 0
    types, loads = (
        np.zeros(fields["distance"].shape, np.int8),
        np.zeros((3, *fields["distance"].shape)),
    )
    types[:2], loads[1, np.flatnonzero(mask.any((1, 2)))[-1] + 1, 2:31, 2:97] = 1, -1
    conditions = {"conditions": [Fixed("left"), Load("right", total=(0, -2755, 0))]}
    return {
        "bare": {"mask": mask, "boundary_type": types, "point_load": loads, "spacing": 1},
        "staircase": {"mask": mask, "spacing": 1} | conditions,
        "cut": dict(fields) | conditions,
    }


def _solved(fields: dict[str, Any], tolerance: float) -> dcrm.Result:
    with warnings.catch_warnings(action="ignore"):
        return dcrm.solve(physics="elasticity", tolerance=tolerance, **fields | {"dim": 3})


def _peak(fields: dict[str, Any]) -> float:
    """In a process of its own: gigabytes above the idle one."""
    few = {"distance": np.linalg.norm(np.indices((25,) * 3), axis=0) - 22.3}
    _solved(few | {"conditions": [Fixed("left"), Load("back", total=(0, 1, 0))]}, TOLERANCES[0])
    added = peak_from_now()
    _solved(fields, TOLERANCES[0])
    return added() / 1e9


def costs() -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_bracket(path := Path(folder) / "bracket.stl")
        start, both = time.perf_counter(), bracket(path)
    cells = both["staircase"]["mask"].shape
    print(f"Reading took {time.perf_counter() - start:.1f} s, for {cells} cells.")
    print_row("", "cut cells", "over the staircase", "over the bare one", "iterations", header=True)
    for tolerance in TOLERANCES:
        works = {name: partial(_solved, fields, tolerance) for name, fields in both.items()}
        counts = [int(work().iterations) for work in works.values()][::-1]
        _compare(f"to {tolerance}", "s", *interleaved(works).values(), counts)
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        _compare("memory", "GB", *pool.map(_peak, both.values()), "")


def _compare(name: str, unit: str, bare: float, stairs: float, cut: float, note: object) -> None:
    print_row(name, f"{cut:.2f} {unit}", f"{cut / stairs:.2f}", f"{cut / bare:.2f}", note)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    closed_forms()
    costs()
