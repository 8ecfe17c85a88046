"""How the time and memory of prediction grow with the samples and with the nodes."""

import contextlib
import io
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import h5py
import numpy as np

import dcrm
from dcrm._cli.main import main
from dcrm._report.run_folder import RunFolder
from dcrm.cases import Darcy
from scripts.measuring import DARCY, print_row, seconds, trained


def peak_megabytes() -> float:
    """Linux only. Unlike getrusage, it does not carry over the parent's peak."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def by_samples(run: RunFolder, count: int) -> tuple[float, float, float]:
    with tempfile.TemporaryDirectory() as folder:
        source, output = f"{folder}/in.h5", f"{folder}/out.h5"
        block = Darcy(resolution=85).sample(50, np.random.default_rng(0))["coefficient"]
        with h5py.File(source, "w") as file:
            file["source"] = 1.0
            dataset = file.create_dataset("coefficient", (count, 85, 85), "f8")
            for start in range(0, count, len(block)):
                dataset[start : start + len(block)] = block
        start = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            main(["predict", str(run.path), source, "-o", output])
        return Path(source).stat().st_size / 2**20, time.perf_counter() - start, peak_megabytes()


def by_nodes(run: RunFolder, nodes: int) -> tuple[float, float, float]:
    fields, model = Darcy(resolution=nodes).sample(1, np.random.default_rng(0)), dcrm.load(run.path)
    model.predict(source=1, coefficient=np.ones((9, 9)))  # loads the kernels
    before = peak_megabytes()
    bounded = seconds(lambda: model.predict(**fields))
    return (
        bounded,
        peak_megabytes() - before,
        seconds(lambda: model.predict(**fields, bound="none")),
    )


def isolated(measure: Callable[..., tuple], *arguments: object) -> tuple:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


if __name__ == "__main__":
    darcy = trained(DARCY)
    print_row("samples", "file, MB", "time", "peak memory, MB", header=True)
    rows = {count: isolated(by_samples, darcy, count) for count in (400, 4000)}
    for count, (size, taken, peak) in rows.items():
        print_row(count, f"{size:.0f}", f"{taken / rows[400][1]:.1f}x", f"{peak:.0f}")
    print()
    print_row("grid", "time a node", "added bytes a node", "with no bound", header=True)
    rows = {nodes: isolated(by_nodes, darcy, nodes) for nodes in (256, 512, 1024)}
    for nodes, (bounded, added, alone) in rows.items():
        relative = bounded / nodes**2 / (rows[256][0] / 256**2)
        print_row(
            f"{nodes}²",
            f"{relative:.2f}x",
            f"{added * 2**20 / nodes**2:.0f}",
            f"{alone / bounded:.2f}x",
        )
