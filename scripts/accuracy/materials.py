"""The tables of docs/accuracy.md on real materials: a battery electrode and a scan of cast iron."""

import argparse
import time
from pathlib import Path

import numpy as np
import tifffile

import dcrm
from scripts.measuring import percent, print_row, trained, untrained


def electrode(path: Path) -> None:
    phases, model = tifffile.imread(path), dcrm.load(trained("case=porous").path)
    pores = dcrm.effective(coefficient=phases == 0, axis=0, model=model)
    print(
        f"Tortuosity {pores.tortuosity:.5f}; conductivity from {pores.lower:.6f} to "
        f"{pores.upper:.6f}, after {pores.iterations} CG steps.\n"
    )
    media = {
        "the pores alone": phases == 0,
        "particles 1,000, the rest 1": np.where(phases == 85, 1000.0, 1.0),
        "pores 1,000, the rest 1": np.where(phases == 0, 1000.0, 1.0),
    }
    print_row("medium", "converged", "trained", "untrained", header=True)
    for name, cells in media.items():
        exact = dcrm.effective(coefficient=cells, axis=0, model=model, tolerance=1e-5).effective
        alone = (
            dcrm.effective(coefficient=cells, axis=0, model=network, tolerance=None).effective
            for network in (model, untrained(model))
        )
        print_row(name, f"{exact:.6g}", *(percent(value / exact - 1) for value in alone))


def cast_iron(path: Path) -> None:
    graphite = np.fromfile(path, np.uint8).reshape((100,) * 3, order="F") == 87
    k = dcrm.effective(
        coefficient=np.where(graphite, 129, 80.4), periodic=True, bracket=True, tolerance=1e-5
    )
    start = time.perf_counter()
    c = dcrm.effective(
        coefficient=np.where(graphite, 39.7, 210),
        poisson_ratio=np.where(graphite, 0.2225, 0.3),
        physics="elasticity",
        periodic=True,
    ).effective
    print(f"\nThe stiffness took {time.perf_counter() - start:.0f} s.\n")
    print_row("", "chfem", "dcrm", "difference", header=True)
    print_row("kxx", 85.24927, f"{k.lower[0]:.4f} to {k.upper[0]:.4f}", "")
    for (i, j), theirs in {(2, 2): 233.161, (1, 2): 94.196, (3, 2): 92.879}.items():
        ours = c[i - 1, j - 1]
        print_row(f"C{i}{j}", theirs, f"{ours:.4f}", percent(abs(ours / theirs - 1)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder that holds taufactor/ and chfem/")
    folder = parser.parse_args().data
    if folder.is_dir():
        electrode(folder / "taufactor" / "electrode.tiff")
        cast_iron(folder / "chfem" / "ggg40_100.raw")
    else:
        print(f"There is no {folder}, so real materials are left out. Set DATA to their folder.")
