"""Batches on Dask, and each job's estimate of its memory against its measured peak."""

import argparse
import contextlib
import io
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import tifffile

from scripts.measuring import peak_from_now, print_row

PORES = "--materials 0=1,85=0,170=0"
SOLID = "--physics elasticity --materials 0=0,85=140:0.3,170=20:0.3"
DENSE = "--physics elasticity --materials 0=10:0.3,85=140:0.3,170=20:0.3"
PLASTIC = "--physics plasticity --materials 0=10:0.3,85=140:0.3:0.2:3,170=20:0.3"
HEAT = "--materials 0=1,85=10,170=3 --constants source=1 -o out.h5"
#: The command, and the sides of the electrode's part or mirrored whole.
JOBS = [
    (f"effective {PORES} --axis x", (256,) * 3),
    (f"effective {PORES} --axis x --tolerance 1e-6", (160,) * 3),
    (f"effective {PORES} --periodic", (160,) * 3),
    (f"effective {PORES} --axis x --field out.h5", (160,) * 3),
    ("effective --materials 0=1,85=10,170=3 --axis x", (2048,) * 2),
    (f"effective {SOLID} --axis x", (128,) * 3),
    (f"effective {SOLID} --axis x --tolerance 1e-6", (80,) * 3),
    (f"effective {SOLID} --periodic", (80,) * 3),
    (f"effective {SOLID} --axis x --field out.h5", (100,) * 3),
    (f"effective {DENSE} --axis x", (80,) * 3),
    (f"effective {DENSE} --periodic", (80,) * 3),
    (f"effective {DENSE} --axis x", (400,) * 2),
    (f"effective {DENSE} --periodic", (1024,) * 2),
    (f"effective {PORES} --axis all", (160,) * 3),
    (f"effective {PORES} --apparent uniform", (160,) * 3),
    (f"effective {PORES} --apparent mixed", (160,) * 3),
    (f"effective {SOLID} --apparent uniform", (100,) * 3),
    (f"effective {SOLID} --apparent mixed", (100,) * 3),
    (f"effective {DENSE} --apparent mixed", (64,) * 3),
    (f"effective {SOLID} --axis x --strain 0.01", (100,) * 3),
    (f"effective {SOLID} --axis x --strain 0.01 --field out.vti", (100,) * 3),
    (f"effective {SOLID} --apparent mixed --field out.vti", (80,) * 3),
    (f"solve {HEAT}", (128,) * 3),
    (f"solve {HEAT}", (700,) * 2),
    (f"solve {HEAT} --tolerance 1e-3", (2048,) * 2),
    (f"solve {DENSE} --constants source=1 -o out.h5 --tolerance 1e-3", (80,) * 3),
    (f"solve {DENSE} --constants source=1 -o out.h5 --tolerance 1e-3", (1024,) * 2),
    (f"solve {DENSE} --constants source=1 -o out.h5", (400,) * 2),
    (f"effective {PLASTIC} --axis x --strain 0.002 0.003 --tolerance 0.01", (72,) * 3),
    (
        f"solve {PLASTIC} --constants source=0.3 -o out.h5 --tolerance 0.01 --load-path 1,0",
        (72,) * 3,
    ),
]


def part(electrode: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    own = electrode if len(shape) == 3 else electrode[0]
    mirrored = np.pad(own, [(0, max(0, n - 256)) for n in shape], "symmetric")
    return np.ascontiguousarray(mirrored[tuple(map(slice, shape))])


def _measured(path: Path, command: str, shape: tuple[int, ...]) -> tuple[float, float, float]:
    """In a process of its own: the estimate, the peak above the idle process, and the seconds."""
    from dcrm._cli.main import main
    from dcrm._grid.intake.footprint import Footprint

    name, *options = command.split()
    quiet = contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO())
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), quiet[0], quiet[1]:
        tifffile.imwrite("small.tif", part(tifffile.imread(path), (24,) * len(shape)))
        tifffile.imwrite("large.tif", part(tifffile.imread(path), shape))
        main([name, "small.tif", *options])  # loads the libraries and the loops
        added, start = peak_from_now(), time.perf_counter()
        with mock.patch.object(
            Footprint, "require", autospec=True, side_effect=Footprint.require
        ) as asked:
            main([name, "large.tif", *options])
    estimate = max(call.args[0].bytes for call in asked.call_args_list)
    return estimate, added(), time.perf_counter() - start


def memory(path: Path, jobs: list = JOBS, workers: int = 2) -> None:
    print_row(
        "command", "cells", "peak, GB", "bytes a cell", "estimate / peak", "seconds", header=True
    )
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, max_tasks_per_child=1) as pool:
        for (command, shape), future in [(job, pool.submit(_measured, path, *job)) for job in jobs]:
            estimate, peak, taken = future.result()
            cells = f"{shape[0]}{'²³'[len(shape) - 2]}"
            print_row(
                command,
                cells,
                f"{peak / 1e9:.2f}",
                f"{peak / np.prod(shape):.0f}",
                f"{estimate / peak:.2f}",
                f"{taken:.0f}",
            )


def largest(path: Path) -> None:
    memory(path, [(JOBS[0][0], (640,) * 3)], 1)


def _batch(folder: Path, options: str, workers: int) -> tuple[float, float]:
    """The whole command's seconds, and its own process's peak memory. A worker has one thread."""
    with tempfile.TemporaryDirectory() as out:
        command = [
            sys.executable,
            "-m",
            "dcrm",
            "effective",
            folder,
            "-o",
            f"{out}/all.csv",
            "--jobs",
            str(workers),
            "--axis",
            "x",
            *options.split(),
        ]
        start, peak = time.perf_counter(), 0
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with psutil.Popen(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, **quiet) as process:
            while process.poll() is None:
                peak = max(peak, process.memory_info().rss)
                time.sleep(0.05)
        assert process.returncode == 0
    return time.perf_counter() - start, peak


def _crops(path: Path, folder: Path, count: int, side: int) -> Path:
    electrode, rng = tifffile.imread(path), np.random.default_rng(0)
    folder.mkdir()
    for index in range(count):
        corner = rng.integers(257 - side, size=3)
        tifffile.imwrite(
            folder / f"{index}.tif", electrode[tuple(slice(k, k + side) for k in corner)]
        )
    return folder


def workers(path: Path) -> None:
    print_row("40 volumes of 128³", "one worker, seconds", "two are faster by", header=True)
    with tempfile.TemporaryDirectory() as root:
        folder = _crops(path, Path(root) / "large", 40, 128)
        for name, options in {"conduction": PORES, "a tensile test": SOLID}.items():
            (one, _), (two, _) = (_batch(folder, options, count) for count in (1, 2))
            print_row(name, f"{one:.0f}", f"{one / two:.2f}x")
        few, many = (
            _batch(_crops(path, Path(root) / str(n), n, 48), PORES, 2)[1] for n in (40, 400)
        )
    print(
        f"\nThe client's peak: {few / 1e6:.0f} MB for 40 inputs, and {many / 1e6:.0f} MB for 400."
    )


if __name__ == "__main__":
    parts = {own.__name__: own for own in (memory, largest, workers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder that holds taufactor/electrode.tiff")
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    arguments = parser.parse_args()
    if not (electrode := arguments.data.absolute() / "taufactor" / "electrode.tiff").exists():
        parser.exit(message=f"There is no {electrode}. Set DATA to its folder.\n")
    for chosen in arguments.only:
        parts[chosen](electrode)
        print()
