"""On one thread: what a bone's tensors, strength and subvolumes cost, in tensile tests."""

import argparse
import os
from functools import partial
from pathlib import Path

for _pool in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[_pool] = "1"

import tifffile

import dcrm
from scripts.measuring import interleaved, print_row

JOBS = {
    "a tensile test": {"axis": "x"},
    "with its strength": {"axis": "x", "strain": 0.01},
    "with its subvolumes": {"axis": "x", "subvolumes": 4},
    "all three axes": {"axis": "all"},
    **{kind: {"apparent": kind} for kind in ("uniform", "mixed", "mirrored")},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder that holds ciclope/")
    bone = tifffile.imread(parser.parse_args().data / "ciclope" / "bone100.tiff")
    measure = partial(dcrm.effective, bone, materials={0: 0, 1: (18000, 0.3)}, physics="elasticity")
    times = interleaved({name: partial(measure, **options) for name, options in JOBS.items()})
    print_row("", "seconds", "tensile tests", header=True)
    for name, taken in times.items():
        print_row(name, f"{taken:.2f}", f"{taken / times['a tensile test']:.1f}")
