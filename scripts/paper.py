"""Train the paper's three cases at its own size, and write a report with its figures.

Run it again to carry on: finished runs are kept, and stopped or failed ones are resumed.
"""

import argparse
import math
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from dcrm import InputError
from dcrm._report.run_folder import RunFolder
from scripts.measuring import override_key, record_overrides, run_command, train

#: The methods that the paper compares in each case. Case 1 is a single problem, whose label would
#: be the answer, so it has no training on labels.
METHODS = {
    "case1": ("dcrm", "cpinn"),
    "case2": ("dcrm", "cpinn", "data"),
    "case3": ("dcrm", "cpinn", "data"),
}
# The experiment's 50,000 steps cover the only count that the paper gives, 45,000 in case 1. The
# paper's curves are over all samples, and no split has more than 1,000.
RECIPE = ("experiment=paper", "monitor.samples=1000")
# The keys that this script sets itself, with what to do instead of overriding them.
_RESERVED = {
    "case": "Use --cases.",
    "method": "Use --methods.",
    "seed": "Use --seeds.",
    "trainer.max_time": "Use --minutes.",
    "hydra.run.dir": "Use --output.",
    "resume": "Leave it out: stopped runs are resumed without it.",
}


def plan(cases: list[str], methods: list[str], seeds: list[int]) -> list[tuple[str, str, int]]:
    """Return each run's case, method and seed. The seed varies slowest."""
    for case in cases:
        if case not in METHODS:
            raise InputError(f"The paper has no {case!r}. Choose from {', '.join(METHODS)}.")
    compared = dict.fromkeys(method for case in cases for method in METHODS[case])
    for method in methods:
        if method not in compared:
            raise InputError(
                f"The paper does not compare {method!r} in {', '.join(cases)}. Choose from "
                f"{', '.join(compared)}."
            )
    return [
        (case, method, seed)
        for seed in seeds
        for case in cases
        for method in METHODS[case]
        if method in (methods or compared)
    ]


def time_limit(seconds: float) -> str:
    """Return the override that stops a run after this time, which may be infinite."""
    if math.isinf(seconds):
        return "+trainer.max_time=null"  # a resumed run would otherwise keep its earlier limit
    days, rest = divmod(math.ceil(seconds), 86400)
    return f"+trainer.max_time={days:02}:{time.strftime('%H:%M:%S', time.gmtime(rest))}"


def reproduce(options: argparse.Namespace) -> int:
    """Train the chosen runs until the time is up, write the report, and return the exit status."""
    for key in map(override_key, options.overrides):
        if key in _RESERVED:
            raise InputError(f"This script sets {key} itself. {_RESERVED[key]}")
    if not options.minutes > 0:
        raise InputError(f"--minutes must be above zero, not {options.minutes:g}.")
    runs = plan(options.cases, options.methods, options.seeds)
    output = options.output.absolute()
    # One report compares all runs in the folder, so they must all have the same overrides.
    record_overrides(output, options.overrides)

    deadline = time.monotonic() + 60 * options.minutes
    finished, failed = 0, 0
    for case, method, seed in runs:
        run = RunFolder(output / "runs" / f"{case}-{method}-seed{seed}")
        if (seconds := deadline - time.monotonic()) > 0:
            print(f"{run.path.name}: ", end="", flush=True)
            overrides = [*RECIPE, f"case={case}", f"method={method}", f"seed={seed}"]
            train(run, [*overrides, *options.overrides, time_limit(seconds)], retry=True)
            if not run.config.exists():
                raise InputError(f"{run.path.name} could not start, for the reason above.")
            # A run that is unfinished with time to spare has crashed, even if it left no reason.
            paused = time.monotonic() >= deadline and not run.failure.exists()
            if run.metrics.exists() or paused:
                print("finished" if run.metrics.exists() else "stopped", flush=True)
            else:
                print("failed", flush=True)
                failed += 1
        if run.metrics.exists():
            finished += 1

    status = run_command("report", str(output / "runs"), "-o", str(output))
    advice = " Run the same command again to carry on." if finished < len(runs) else ""
    print(f"{finished} of {len(runs)} runs have finished.{advice}")
    return 1 if failed else status


def main(arguments: Sequence[str]) -> int:
    def names(text: str) -> list[str]:
        return list(dict.fromkeys(text.split(",")))

    def integers(text: str) -> list[int]:
        return [int(name) for name in names(text)]

    parser = argparse.ArgumentParser("python -m scripts.paper", description=__doc__)
    add = parser.add_argument
    add("--cases", type=names, default=list(METHODS), help="default: case1,case2,case3")
    add("--methods", type=names, default=[], help="default: dcrm,cpinn,data")
    add("--seeds", type=integers, default=[0, 1, 2], help="default: 0,1,2")
    add("--minutes", type=float, default=math.inf, help="stop, with a checkpoint, after this time")
    add("--output", type=Path, default=Path("outputs/paper"), help="default: outputs/paper")
    add("overrides", nargs="*", metavar="KEY=VALUE", help="passed to every run")
    try:
        return reproduce(parser.parse_intermixed_args(arguments))
    except InputError as error:
        sys.exit(f"Error: {error}")


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
