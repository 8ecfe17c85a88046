"""The multigrid UNet against direct solves at 129², for each physics, on one thread."""

import math
import os

for _pool in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[_pool] = "1"  # SuperLU uses one thread, so all do

import peers
from measuring import cost, network_alone, percent, print_row, trained, unseen

from dcrm._core.problem import Problem
from dcrm._report.run_folder import RunFolder
from dcrm.cases import Cantilever, Case, Darcy, Phases

CASES = {
    "case=elasticity": Cantilever(resolution=129),
    "case=elasticity case.domain=holes": Cantilever(resolution=129, domain="holes"),
    "case=elasticity case.domain=l_shape": Cantilever(resolution=129, domain="l_shape"),
    "case=l_shape model.cycles=2": Darcy(resolution=129, domain="l_shape"),
    "case=holes model.cycles=2": Darcy(resolution=129, domain="holes"),
    "case=allen_cahn": Phases(resolution=129),
}
ROUNDS = 3  # taken in turn, so that a slow spell of the machine favours neither side


def one_round(run: RunFolder, case: Case, problem: Problem) -> list[float]:
    """The error, then the seconds of the model compiled and eager, and of the two peers."""
    own, error = cost(network_alone(run, compile=True), problem)
    eager, _ = cost(network_alone(run), problem)
    if case.physics.state is None:
        times = [f(case.physics, problem) for f in (peers.splu_seconds, peers.banded_seconds)]
    else:  # wrapping round makes the band as wide as the matrix
        times = [peers.chord_seconds(case.physics, problem, error), math.inf]
    return [error, own, eager, *times]


def main() -> None:
    columns = "error", "ms, compiled", "eager", "splu or Newton", "banded Cholesky", "pays after"
    print_row("", *columns, header=True)
    for overrides, case in CASES.items():
        run, problem = trained(overrides), unseen(case, 15)
        rounds = [one_round(run, case, problem) for _ in range(ROUNDS)]
        error, own, eager, direct, banded = map(min, zip(*rounds, strict=True))
        ratios = (f"{t / own:.1f}x" if t < math.inf else "" for t in (eager, direct, banded))
        samples = math.ceil(run.read_metrics()["train_seconds"] / (direct - own))
        print_row(f"`{overrides}`", percent(error), f"{1000 * own:.3g}", *ratios, f"{samples:,}")


if __name__ == "__main__":
    main()
