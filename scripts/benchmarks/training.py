"""Time `dcrm train` on one CPU thread, beside another checkout of dcrm if one is given.

python -m scripts.benchmarks.training [CHECKOUT]
"""

import os
import sys
from pathlib import Path

from scripts.measuring import percent, print_row, timed_run

ROWS = (
    "case=case3",
    "case=darcy",
    "case=porous_solid trainer.max_steps=40",
    "case=hyperelastic trainer.max_steps=30",
)


def main(baseline: Path | None) -> None:
    os.environ["OMP_NUM_THREADS"] = "1"
    checkouts = {"this": None} | ({"baseline": baseline} if baseline else {})
    columns = "overrides", "checkout", "test error", "training, s", "whole command, s"
    print_row(*columns, header=True)
    for row in ROWS:
        for name, checkout in checkouts.items():
            overrides = [*row.split(), "trainer=cpu"]
            # A first short run compiles the kernels, which a user waits for only once.
            timed_run([*overrides, "experiment=smoke", "trainer.max_steps=2"], checkout)
            metrics, seconds = timed_run(overrides, checkout)
            error, training = percent(metrics["test/rel_l2"]), f"{metrics['train_seconds']:.1f}"
            print_row(f"`{row}`", name, error, training, f"{seconds:.0f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else None)
