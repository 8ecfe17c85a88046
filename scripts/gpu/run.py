"""Check training on this machine's CUDA GPU, and time it. The exit status tells of the checks."""

import argparse
import sys
from pathlib import Path

import torch

from scripts.gpu import checks, timings

PARTS = ("checks", "runs", "steps", "precisions", "prediction")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="the parts to run")
    parser.add_argument("--baseline", type=Path, help="another checkout, to time case 3 in too")
    options = parser.parse_args()
    if not torch.cuda.is_available():
        sys.exit("Error: PyTorch sees no CUDA GPU. Run this on a machine with one.")
    print(f"{torch.cuda.get_device_name()}, PyTorch {torch.__version__}")
    common = ["trainer=gpu"]
    parts = {
        "checks": lambda: checks.check_all(common),
        "runs": lambda: timings.time_runs(common, options.baseline),
        "steps": lambda: timings.time_steps(common),
        "precisions": lambda: timings.time_precisions(common),
        "prediction": lambda: timings.time_prediction("cuda"),
    }
    has_failed = False
    for name in options.only:
        print()
        has_failed |= parts[name]() is False
    sys.exit(has_failed)


if __name__ == "__main__":
    main()
