"""What the measuring scripts share: trained runs, clocks and tables."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

import dcrm
from dcrm._api.metrics import relative_l2
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.problem import Problem
from dcrm._report.run_folder import RunFolder
from dcrm._solvers.driver import Driver
from dcrm._support.atomic import write_text
from dcrm.cases import Case
from dcrm.models._operator import Operator
from dcrm.training._composing import keys_of

OUTPUT = Path(os.environ.get("DCRM_MEASUREMENTS", "outputs/measurements")).absolute()
DARCY = "case=darcy"
# No case draws its splits from this seed's own stream, so these problems are new to every model.
_UNSEEN = 2024
Key = TypeVar("Key")
# The overrides that say where and for how long a run trains. They may change when it is resumed.
_PLACEMENT = tuple(
    f"trainer.{name}"
    for name in ("accelerator", "devices", "num_nodes", "max_time", "enable_progress_bar")
)


def override_key(override: str) -> str:
    """Return the config key of a Hydra override, such as `a.b` for `+a.b=1`."""
    return keys_of([override])[0]


def record_overrides(folder: Path, overrides: Iterable[str]) -> None:
    """Note the overrides in `folder`. Raise if it holds runs that were started with others."""
    wanted = {key: text for text in overrides if (key := override_key(text)) not in _PLACEMENT}
    record = folder / "overrides.json"
    if not any(folder.rglob("config.yaml")):
        write_text(record, json.dumps(wanted, indent=2) + "\n")
        return
    recorded = json.loads(record.read_text(encoding="utf-8")) if record.exists() else None
    if recorded != wanted:
        earlier = "unknown" if recorded is None else " ".join(recorded.values()) or "none"
        raise dcrm.InputError(
            f"{folder} holds results of other overrides ({earlier}) than these "
            f"({' '.join(wanted.values()) or 'none'}). Give the same overrides, choose another "
            "output folder, or delete this one."
        )


def run_command(*arguments: str, threads: int | None = None, quiet: bool = False) -> int:
    """Run `dcrm` in a new process, and return its exit status. Errors show even if `quiet`."""
    environment = os.environ | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
    command = [sys.executable, "-m", "dcrm", *arguments]
    output = subprocess.DEVNULL if quiet else None
    return subprocess.run(command, env=environment, stdout=output).returncode


def train(
    run: RunFolder, overrides: Iterable[str], threads: int | None = None, *, retry: bool = False
) -> RunFolder:
    """Start or resume the run. A finished run is left as it is, as is a failed one unless `retry`.

    Raises `dcrm.InputError` if the folder holds a run that was started with other overrides.
    """
    overrides = ["trainer.enable_progress_bar=false", *overrides]
    record_overrides(run.path, overrides)
    if run.metrics.exists() or (run.failure.exists() and not retry):
        return run
    arguments = [*overrides, f'hydra.run.dir="{run.path}"']
    if run.config.exists():
        arguments = [text for text in overrides if override_key(text) in _PLACEMENT]
        arguments += [f'resume="{run.path}"', "trust_code=true"]
    run_command("train", *arguments, threads=threads, quiet=True)
    return run


def timed_run(
    overrides: Iterable[str], checkout: Path | None = None
) -> tuple[dict[str, Any], float]:
    """Train in a new process and folder. Return the run's metrics, and the command's seconds.

    `checkout` is another copy of dcrm's repository, to run in place of this one.
    """
    source = {"PYTHONPATH": str(checkout.absolute() / "src")} if checkout else {}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "dcrm", "train", *overrides, f"hydra.run.dir={folder}"]
        command.append("trainer.enable_progress_bar=false")
        start = time.perf_counter()
        subprocess.run(command, env=os.environ | source, stdout=subprocess.DEVNULL, check=True)
        return RunFolder(Path(folder)).read_metrics(), time.perf_counter() - start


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
