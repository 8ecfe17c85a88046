"""Compare the public calls with an independent solver, on seeded random problems."""

import argparse
import multiprocessing
import os
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "OMP_WAIT_POLICY": "passive"}

from scripts.stress.drawing import draw
from scripts.stress.trial import Verdict, trial


def guarded(seed: int) -> Verdict:
    try:
        return trial(draw(seed))
    except Exception:
        return Verdict("wrong", " ".join(traceback.format_exc(0).split()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=5000)
    options = parser.parse_args()
    seeds, counts, mild = range(options.first, options.first + options.count), Counter(), 0
    further = Counter()
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for seed, verdict in zip(seeds, pool.map(guarded, seeds, chunksize=5), strict=True):
            counts[verdict.outcome] += 1
            further.update([verdict.compared] if verdict.compared else [])
            if verdict.outcome in ("wrong", "unconverged", "unjudged"):
                d = draw(seed)
                extras = "".join(
                    f", {name}" for name in [*d.cells, *d.nodes, *{"own"} & {*d.options}]
                )
                mild += verdict.outcome == "unconverged" and d.linear and d.contrast < 1e6
                print(
                    f'make stress ARGS="--first {seed} --count 1"  # {verdict.outcome}: {d.law} '
                    f"{d.call} {d.coefficient.shape}, contrast {d.contrast:.0e}, tolerance "
                    f"{d.tolerance or 0:.0e}{extras}. {verdict.note}",
                    flush=True,
                )
    print(", ".join(f"{count:,} {outcome}" for outcome, count in counts.most_common()))
    print("Of those right, also compared:", ", ".join(f"{n:,} {k}" for k, n in further.items()))
    print(f"Unconverged, though linear with a contrast under 1e6: {mild}")
    sys.exit(bool(counts["wrong"] or mild or counts["unconverged"] > max(1, 0.01 * options.count)))
