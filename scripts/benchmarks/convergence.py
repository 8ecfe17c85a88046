"""How often `dcrm.convergence` covers the true error, and whether it finds a notch singular."""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import warnings

import numpy as np

import dcrm
from dcrm.conditions import Fixed, Load
from scripts.benchmarks.parts import kirschs_plate
from scripts.measuring import percent, print_row

PLACEMENTS = 10


def quantities(result: dcrm.Result) -> dict[str, float]:
    return {"peak": result.surface_von_mises.max(), "energy": result.energy}


def holes(rng: np.random.Generator) -> None:
    """Print how the estimated error of Kirsch's peak compares with its true error."""
    names = "covered within 1.5", "median estimate over true error", "worst refined error"
    print_row("cells in the radius", *names, header=True)
    for cells in range(3, 11):
        rows = []
        for shift in rng.random((PLACEMENTS, 2, 1, 1)):
            given, _ = kirschs_plate(cells, shift)
            found = dcrm.convergence(quantities, **given).peak
            rows.append((abs(found.value - 3), found.error, abs(found.refined / 3 - 1)))
        true, estimate, refined = np.transpose(rows)
        covered = (true <= 1.5 * estimate) & np.isfinite(estimate)
        ratio = f"{np.median(estimate / true):.2f}"
        print_row(cells, f"{covered.sum()} of {PLACEMENTS}", ratio, percent(refined.max()))


def notches(rng: np.random.Generator) -> None:
    """Print the verdicts on a sharp notch, whose energy converges and whose peak does not."""
    print_row("notch's opening", "peak is singular", "energy converges", header=True)
    pulled = [
        Fixed("left", components="x"),
        Fixed("bottom", components="y"),
        Load("right", total=(1, 0)),
    ]
    for degrees in (60, 90, 120):
        reports, half = [], np.radians(degrees / 2)
        for shift in rng.random((PLACEMENTS, 2, 1, 1)):
            x, y = (np.indices((41, 21)) - shift) / 20
            distance = (y - 0.6) * np.sin(half) - abs(x - 1) * np.cos(half)
            given = {"distance": distance, "size": (2, 1), "conditions": pulled}
            reports.append(dcrm.convergence(quantities, physics="elasticity", **given))
        singular = sum(report.peak.converges is False for report in reports)
        settled = sum(report.energy.converges is True for report in reports)
        print_row(f"{degrees}°", f"{singular} of {PLACEMENTS}", f"{settled} of {PLACEMENTS}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    holes(rng := np.random.default_rng(1))
    notches(rng)
