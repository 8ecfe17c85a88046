"""The multigrid UNet against direct solves at 129², for each physics, on one thread."""

import math
import os

for _pool in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[_pool] = "1"  # SuperLU uses one thread, so all do

import peers
from measuring import cost, network_alone, percent, print_row, trained, unseen

from dcrm.cases import Cantilever, Darcy, Phases

CASES = {
    "case=elasticity": Cantilever(resolution=129),
    "case=elasticity case.domain=holes": Cantilever(resolution=129, domain="holes"),
    "case=elasticity case.domain=l_shape": Cantilever(resolution=129, domain="l_shape"),
    "case=l_shape model.cycles=2": Darcy(resolution=129, domain="l_shape"),
    "case=holes model.cycles=2": Darcy(resolution=129, domain="holes"),
    "case=allen_cahn": Phases(resolution=129),
}


def main() -> None:
    columns = "error", "ms, compiled", "eager", "splu or Newton", "banded Cholesky", "pays after"
    print_row("", *columns, header=True)
    for overrides, case in CASES.items():
        run, problem = trained(overrides), unseen(case, 15)
        own, error = cost(network_alone(run, compile=True), problem)
        eager, _ = cost(network_alone(run), problem)
        if case.physics.state is None:
            direct = peers.splu_seconds(case.physics, problem)
            banded = f"{peers.banded_seconds(case.physics, problem) / own:.2g}x"
        else:  # wrapping round makes the band as wide as the matrix
            direct, banded = peers.chord_seconds(case.physics, problem, error), "-"
        samples = math.ceil(run.read_metrics()["train_seconds"] / (direct - own))
        ratios = (f"{other / own:.2g}x" for other in (eager, direct))
        print_row(
            f"`{overrides}`",
            percent(error),
            f"{1000 * own:.3g}",
            *ratios,
            banded,
            f"{samples:,} samples",
        )


if __name__ == "__main__":
    main()
