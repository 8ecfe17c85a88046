"""How the commands' time and memory grow from a usual size to ten times that size."""

import contextlib
import io
import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"

import h5py
import numpy as np
import tifffile
import trimesh

import dcrm
from dcrm._cli.main import main
from scripts.measuring import peak_from_now, print_row, trained

FAMILY = "case=board model.seconds=10"
_RNG = np.random.default_rng(0)


def samples(count: int) -> str:
    with h5py.File("in.h5", "w") as file:
        file["source"] = _RNG.random((count, 33, 33), np.float32)
    return "predict builtin:poisson in.h5 -o out.h5"


def files(count: int) -> str:
    Path("in").mkdir()
    for index in range(count):
        np.savez(f"in/{index}.npz", source=_RNG.random((17, 17)))
    return "solve in -o out.npz"


def jobs(count: int) -> str:
    return files(count) + " --each"


def steps(count: int, output: str = "out.h5") -> str:
    np.savez("in.npz", previous=np.zeros((33, 33)), source=1.0)
    return f"solve in.npz --physics heat --steps {count} -o {output}"


def series(count: int) -> str:
    return steps(count, "out.vti")


def text(count: int) -> str:
    np.savetxt("source.csv", _RNG.random((count // 500, 500)), "%.6g", ",")
    return "inspect source.csv"


def slices(count: int) -> str:
    Path("scan").mkdir()
    for index in range(count):
        tifffile.imwrite(f"scan/{index:05d}.tif", _RNG.integers(2, size=(64, 64), dtype=np.uint8))
    return "inspect scan --materials 0=1,1=2"


def facets(count: int) -> str:
    side = max(4, round(count**0.5 / 2))
    trimesh.creation.uv_sphere(count=(side, side)).export("part.stl")
    return "inspect part.stl --spacing 0.05"


def queries(count: int) -> str:
    space = dcrm.load(run := trained(FAMILY).path)._model.space
    rows = space.at(_RNG.random((count, len(space.names))))
    np.savetxt("in.csv", rows, delimiter=",", header=",".join(space.names), comments="")
    return f"evaluate {run} in.csv -o out.csv"


def solves(count: int) -> str:
    return f"study {trained(FAMILY).path} --solves {count} -o out.json"


#: By what is counted: the function that writes the input and returns the command, and a usual size.
ROWS: dict[str, tuple[Callable[[int], str], int]] = {
    "samples in a file": (samples, 2000),
    "files in a folder": (files, 500),
    "jobs in a batch": (jobs, 200),
    "time steps": (steps, 1000),
    "files in a time series": (series, 300),
    "values in a text grid": (text, 500_000),
    "slices in a folder": (slices, 500),
    "facets of a surface": (facets, 100_000),
    "rows of a table": (queries, 50_000),
    "solves of a study": (solves, 200),
}


def measured(name: str, factor: int) -> tuple[float, float]:
    """Return the CPU seconds and the added bytes of one command, after a small warm-up."""
    prepare, usual = ROWS[name]
    for count in (usual // 20, usual * factor):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            words = prepare(count).split()
            peak, start = peak_from_now(), time.process_time()
            with contextlib.redirect_stdout(io.StringIO()):
                main(words)
            cost = time.process_time() - start, peak()
    return cost


if __name__ == "__main__":
    trained(FAMILY)
    columns = "usual size", "seconds", "at ten times", "MB", "at ten times"
    print_row("what grows", *columns, header=True)
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        for name, (_, usual) in ROWS.items():
            (short, small), (long, large) = pool.map(measured, [name] * 2, [1, 10])
            sizes = (f"{size / 1e6:,.0f}" for size in (small, large))
            print_row(name, f"{usual:,}", f"{short:.2g}", f"{long / short:.1f}x", *sizes)
