"""Time `dcrm train` on one CPU thread, beside another checkout of dcrm if one is given.

python -m scripts.benchmarks.training [CHECKOUT]
"""

import os
import sys
from pathlib import Path
from statistics import median

from scripts.measuring import percent, print_row, timed_run

#: The overrides of each row, and how many times the checkouts take turns to run it.
ROWS = {
    "case=case3": 1,
    "case=case3 trainer.max_steps=600 trainer.val_check_interval=200 case.test_samples=100": 4,
    "case=darcy": 1,
    "case=porous_solid trainer.max_steps=40": 1,
    "case=hyperelastic trainer.max_steps=30": 1,
}


def main(baseline: Path | None) -> None:
    os.environ["OMP_NUM_THREADS"] = "1"
    checkouts = {"this": None} | ({"baseline": baseline} if baseline else {})
    print_row("overrides", "checkout", "test error", "training, s", "command, s", header=True)
    for row, turns in ROWS.items():
        overrides = [*row.split(), "trainer=cpu"]
        for checkout in checkouts.values():  # this compiles the kernels, which happens only once
            timed_run([*overrides, "experiment=smoke", "trainer.max_steps=2"], checkout)
        results = [
            [timed_run(overrides, each) for each in checkouts.values()] for _ in range(turns)
        ]
        for name, runs in zip(checkouts, zip(*results, strict=True), strict=True):
            error = percent(runs[0][0]["test/rel_l2"])
            training = median(metrics["train_seconds"] for metrics, _ in runs)
            command = median(seconds for _, seconds in runs)
            print_row(f"`{row}`", name, error, f"{training:.1f}", f"{command:.0f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else None)
