"""Compare the public calls and commands with independent solvers, on seeded random inputs."""

import argparse
import multiprocessing
import os
import sys
import traceback
from collections import Counter
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial

os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "OMP_WAIT_POLICY": "passive"}

from scripts.stress import commands, paths, training
from scripts.stress.drawing import draw
from scripts.stress.parts import trial as parts
from scripts.stress.trial import Verdict, trial

_DEFAULT_COUNTS = {"count": 5000, "paths": 1000, "runs": 100, "commands": 1000, "parts": 500}


def guarded(kind: str, seed: int) -> Verdict:
    try:
        if kind == "commands":
            return commands.trial(seed)
        if kind == "parts":
            return parts.trial(parts.draw(seed))
        if kind == "runs":
            return training.trial(training.draw(seed))
        return paths.trial(paths.draw(seed)) if kind == "paths" else trial(draw(seed))
    except Exception:
        return Verdict("wrong", " ".join(traceback.format_exc(0).split()))


def described(kind: str, seed: int) -> tuple[str, bool]:
    """Return a seed's problem in words, and whether it is so mild that it has to converge."""
    if kind == "commands":
        return "a command", True
    if kind == "parts":
        return str(parts.draw(seed)), True
    if kind == "runs":
        return " ".join(training.draw(seed)), True
    if kind == "paths":
        return str(trip := paths.draw(seed)), trip.law != "plasticity"
    d = draw(seed)
    extras = "".join(f", {name}" for name in [*d.cells, *d.nodes, *{"own"} & {*d.options}])
    return (
        f"{d.law} {d.call} {d.coefficient.shape}, contrast {d.contrast:.0e}, tolerance "
        f"{d.tolerance or 0:.0e}{extras}"
    ), d.linear and d.contrast < 1e6


def passes(pool: Executor, kind: str, seeds: range) -> bool:
    counts, further, mild = Counter(), Counter(), 0
    for seed, verdict in zip(
        seeds, pool.map(partial(guarded, kind), seeds, chunksize=5), strict=True
    ):
        counts[verdict.outcome] += 1
        further.update([verdict.compared] if verdict.compared else [])
        if verdict.outcome in ("wrong", "unconverged", "unjudged"):
            text, is_mild = described(kind, seed)
            mild += verdict.outcome == "unconverged" and is_mild
            print(
                f'make stress ARGS="--first {seed} --{kind} 1"  # {verdict.outcome}: {text}. '
                f"{verdict.note}",
                flush=True,
            )
    print(", ".join(f"{count:,} {outcome}" for outcome, count in counts.most_common()))
    print("Of those, also compared:", ", ".join(f"{n:,} {k}" for k, n in further.items()))
    print(f"Unconverged, though linear with a contrast under 1e6: {mild}")
    if kind == "parts" and counts["refused"] > max(1, 0.02 * len(seeds)):
        return False
    return not (counts["wrong"] or mild or counts["unconverged"] > max(1, 0.01 * len(seeds)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, help="of problems; with no option, 5,000")
    parser.add_argument("--paths", type=int, help="of load paths; with no option, 1,000")
    parser.add_argument("--runs", type=int, help="of training runs; with no option, 100")
    parser.add_argument("--commands", type=int, help="of commands; with no option, 1,000")
    parser.add_argument("--parts", type=int, help="of parts; with no option, 500")
    parser.add_argument("--workers", type=int, help="processes; by default one for each core")
    options = parser.parse_args()
    asked = {kind: count for kind in _DEFAULT_COUNTS if (count := vars(options)[kind])}
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        passed = [
            passes(pool, kind, range(options.first, options.first + count))
            for kind, count in (asked or _DEFAULT_COUNTS).items()
        ]
    sys.exit(not all(passed))
