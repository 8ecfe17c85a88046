"""Public calls that every release has. `laws.py` runs this on each, and names the row to time.

It imports nothing else of the scripts', as those may use private names that a release lacks.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from itertools import cycle
from pathlib import Path
from runpy import run_path

import numpy as np
import tifffile
from scipy import ndimage

import dcrm
from dcrm.cases import Cantilever, Case, Darcy

Work = Callable[[], object]


def two_phases(nodes: int, seed: int) -> np.ndarray:
    noise = np.random.default_rng(seed).normal(size=(nodes, nodes))
    return np.where(ndimage.gaussian_filter(noise, nodes / 32) > 0, 10.0, 1.0)


def one_call(nodes: int) -> Work:
    """Each call has another coefficient. An earlier release has no `Solver`, but that model."""
    solver = dcrm.Solver("poisson") if hasattr(dcrm, "Solver") else dcrm.load("builtin:poisson")
    media = cycle([two_phases(nodes, seed) for seed in (0, 1)])
    return lambda: solver.predict(coefficient=next(media), source=1.0, tolerance=1e-3)


def batch(model: str, case: Case, count: int, **options: object) -> Work:
    fields = case.sample(count, np.random.default_rng(2024))
    return partial(dcrm.load(f"builtin:{model}").predict, **fields, **options)


def beam() -> Work:
    design = run_path(Path(__file__).parents[2] / "examples/gallery/topology.py")["design"]
    return partial(design, dcrm.load("builtin:elasticity"))


def tensile_test(path: str, moduli: dict[int, float], side: int) -> Work:
    labels = tifffile.imread(Path(sys.argv[1]) / path)[:side, :side, :side]
    young = sum(modulus * (labels == label) for label, modulus in moduli.items())
    return partial(dcrm.effective, coefficient=young, physics="elasticity", axis=0)


ROWS: dict[str, Callable[[], Work]] = {
    "one call, 9²": partial(one_call, 9),
    "one call, 129²": partial(one_call, 129),
    "Darcy 85², 36 samples": lambda: batch("poisson", Darcy(resolution=85), 36, tolerance=1e-3),
    "Darcy 256², 8 samples": lambda: batch("poisson", Darcy(resolution=256), 8, tolerance=1e-3),
    "elasticity 129², 15 samples": lambda: batch(
        "elasticity", Cantilever(resolution=129), 15, tolerance=1e-2, bound="estimate"
    ),
    "the MBB beam": beam,
    "bone": partial(tensile_test, "ciclope/bone100.tiff", {1: 18000.0}, 100),
    "electrode": partial(tensile_test, "taufactor/electrode.tiff", {85: 140.0, 170: 2.0}, 128),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    prepared = cache(lambda name: ROWS[name]())
    for line in sys.stdin:
        work, times = prepared(line.strip()), []
        while sum(times) < 0.2:
            start = time.perf_counter()
            work()
            times.append(time.perf_counter() - start)
        print(min(times), flush=True)
