"""What the measuring scripts share: trained runs, clocks and tables."""

import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

import dcrm
from dcrm._api.metrics import relative_l2
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.problem import Problem
from dcrm._report.run_folder import RunFolder
from dcrm._solvers.driver import Driver
from dcrm.cases import Case
from dcrm.models._operator import Operator

OUTPUT = Path(os.environ.get("DCRM_MEASUREMENTS", "outputs/measurements")).absolute()
DARCY = "case=darcy"
# No case draws its splits from this seed's own stream, so these problems are new to every model.
_UNSEEN = 2024
Key = TypeVar("Key")


def train(run: RunFolder, overrides: Iterable[str], threads: int | None = None) -> RunFolder:
    """Train, or resume, unless the run has already ended."""
    if not run.metrics.exists() and not run.failure.exists():
        arguments = [*overrides, f'hydra.run.dir="{run.path}"']
        if run.config.exists():
            arguments = [f'resume="{run.path}"', "trust_code=true"]
        command = [sys.executable, "-m", "dcrm", "train", "trainer.enable_progress_bar=false"]
        environment = os.environ | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
        subprocess.run(command + arguments, env=environment, stdout=subprocess.DEVNULL)
    return run


def trained(overrides: str) -> RunFolder:
    """The run with these overrides, trained once and then kept. Delete OUTPUT to start afresh."""
    return train(
        RunFolder(OUTPUT / overrides.replace("=", "-").replace(" ", "_")), overrides.split()
    )


def untrained(surrogate: dcrm.Surrogate) -> dcrm.Surrogate:
    """The control: the same network with the weights that training starts from."""
    network, physics = surrogate._operator.network, surrogate.physics
    torch.manual_seed(0)
    fresh = Operator(physics, type(network)(physics, **network.arguments))
    return dcrm.Surrogate(fresh, surrogate._support)


def unseen(case: Case, count: int, seed: int = _UNSEEN) -> Problem:
    """Labelled problems."""
    (problem,) = case._draw(count, np.random.default_rng(seed))
    return problem.with_solution(Driver(case.physics).labels(problem))


def network_alone(run: RunFolder, *, compile: bool = False) -> Callable[[Problem], Tensor]:
    """From fields to solution, with no error bound and no refinement."""
    operator = dcrm.load(run.path, compile=compile)._operator
    return torch.no_grad()(lambda problem: operator(discretise(operator.physics, problem)))


def mean_error(u: Tensor, problem: Problem) -> float:
    return float(relative_l2(u.double(), problem.labels).mean())


def seconds(work: Callable[[], object], budget: float = 0.25) -> float:
    """The shortest of as many runs as fit the budget: others only add the machine's noise."""
    times: list[float] = []
    while sum(times) < budget or (len(times) < 3 and sum(times) < 6 * budget):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def interleaved(works: Mapping[Key, Callable[[], object]], rounds: int = 3) -> dict[Key, float]:
    """The seconds of each. They take turns, so that a slow spell of the machine favours none."""
    times = [{key: seconds(work, 0.15) for key, work in works.items()} for _ in range(rounds)]
    return {key: min(own[key] for own in times) for key in works}


@torch.no_grad()
def cost(solve: Callable[[Problem], Tensor], problem: Problem) -> tuple[float, float]:
    """Seconds a sample in batches of the usual size, and the mean error. Inputs are float32."""
    batches = [batch.to("cpu", torch.float32) for batch in problem.batches()]
    error = mean_error(torch.cat([solve(batch) for batch in batches]), problem)
    return seconds(lambda: solve(batches[0][:])) / len(batches[0]), error


def peak_from_now() -> Callable[[], float]:
    """What gives the most bytes that this process will have added by then, on Linux."""

    def status(name: str) -> float:
        return 1024.0 * int(
            re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[0]
        )

    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = status("VmRSS")
    return lambda: status("VmHWM") - before


def percent(error: float) -> str:
    return f"{np.format_float_positional(100 * error, 2, fractional=False, trim='-')}%"


def print_row(*cells: object, header: bool = False) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    if header:
        print("|---" * len(cells) + "|")
