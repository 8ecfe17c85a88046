"""On one thread: users' laws beside ours, single calls beside earlier releases, and starting up."""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import ClassVar

for _pool in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[_pool] = "1"

import numpy as np
import torch

import dcrm
from dcrm._grid.intake.arrays import build_problem
from scripts import media
from scripts.benchmarks import rows
from scripts.benchmarks.solids import stretched
from scripts.measuring import interleaved, print_row, seconds
from scripts.peers import linear as peers

ROOT = Path(__file__).parents[2]
RELEASES = {"release 2": "3467b77", "release 3": "d7f49d8"}


class Hooke(dcrm.Physics):
    """As a user would write it, for a Poisson's ratio of 0.3."""

    components = 3
    inputs: ClassVar[Mapping[str, dcrm.Field]] = {"coefficient": dcrm.Field(positive=True)}

    def density(self, u: torch.Tensor, grad: torch.Tensor, fields: dict) -> torch.Tensor:
        strain = (grad + grad.transpose(0, 1)) / 2
        stored = 0.3 / 0.52 / 2 * torch.einsum("ii...", strain) ** 2 + (strain**2).sum((0, 1)) / 2.6
        return fields["coefficient"][0] * stored


def laws() -> None:
    fields, (labels, rotations) = stretched(), media.polycrystal(64, 500)
    given = {"tolerance": 1e-3, "bound": "estimate", **fields}
    copper = {"materials": {"0-499": media.COPPER}, "orientations": rotations}
    composite = {"materials": {0: (70, 0.3), 1: (210, 0.25)}, "physics": "elasticity"}
    plane = {"coefficient": rows.two_phases(129, 0), "source": 1.0}
    pairs = {
        "Hooke's law by a user, 48³, over the built-in one": (
            partial(dcrm.Solver(Hooke()).predict, **given),
            partial(dcrm.Solver("elasticity").predict, **given),
        ),
        "a polycrystal's 6 x 6, 64³, over an isotropic composite's": (
            crystals := partial(dcrm.effective, labels, periodic=True, **copper),
            partial(dcrm.effective, labels % 2, periodic=True, **composite),
        ),
        "one call, 129², over splu": (
            rows.one_call(129),
            peers.splu(poisson := dcrm.physics.Poisson(), build_problem(poisson, plane)),
        ),
    }
    print_row("work", "seconds", "ratio", header=True)
    for name, works in pairs.items():
        ours, theirs = interleaved(dict(enumerate(works)), 4).values()
        print_row(name, f"{ours:.3g}", f"{ours / theirs:.3g}")
    c = crystals().effective
    shear = (3 * np.trace(c[:3, :3]) - c[:3, :3].sum()) / 30 + np.trace(c[3:, 3:]) / 5
    print(f"\nCopper: bulk modulus {c[:3, :3].sum() / 9:.2f}, shear modulus {shear:.2f}.\n")


def checkouts(folder: Path) -> dict[str, dict[str, str]]:
    """For each release and this one, the environment that runs it, with bytecode as pip leaves."""
    sources = {"now": ROOT / "src"}
    for name, commit in RELEASES.items():
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
        if not archive.returncode:
            (folder / commit).mkdir()
            subprocess.run(["tar", "-xC", folder / commit], input=archive.stdout, check=True)
            sources[name] = folder / commit / "src"
    subprocess.run([sys.executable, "-m", "compileall", "-q", *sources.values()], check=True)
    return {name: os.environ | {"PYTHONPATH": str(source)} for name, source in sources.items()}


def releases(environments: dict[str, dict[str, str]], data: Path) -> None:
    """Each runs in a process of its own, and they take turns."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    command = [sys.executable, "-P", rows.__file__, data]
    workers = {k: subprocess.Popen(command, env=env, **pipes) for k, env in environments.items()}

    def timed(release: str, row: str) -> float:
        print(row, file=workers[release].stdin)
        return float(workers[release].stdout.readline())

    print_row("work", "ms", *(f"over {name}" for name in list(workers)[1:]), header=True)
    for row in rows.ROWS:
        scan = row in ("bone", "electrode")
        if scan and not data.is_dir():
            continue
        able = [name for name in workers if not (scan and name == "release 2")]
        turns = np.array([[timed(name, row) for name in able] for _ in range(5 if scan else 12)])
        best = dict(zip(able, turns.min(0), strict=True))
        ratios = (f"{best['now'] / best[k]:.2f}" if k in best else "" for k in list(workers)[1:])
        print_row(row, f"{1000 * best['now']:.3g}", *ratios)
    for worker in workers.values():
        worker.communicate()


def starting(environments: dict[str, dict[str, str]], folder: Path) -> None:
    np.save(scan := folder / "scan.npy", np.uint8(media.blobs(32, 0)))
    effective = (
        "-m",
        "dcrm",
        "effective",
        scan,
        "--dim",
        "3",
        "--materials",
        "0=0,1=1",
        "--axis",
        "x",
    )

    def run(release: str, *arguments: object) -> None:
        caches = dict.fromkeys(["NUMBA_CACHE_DIR", "DCRM_CACHE"], str(folder / release))
        environment = environments[release] | caches
        subprocess.run(
            [sys.executable, *arguments], env=environment, capture_output=True, check=True
        )

    compared = [name for name in ("now", "release 3") if name in environments]
    cold = {name: seconds(partial(run, name, *effective), 1e-9) for name in compared}
    works = {"torch": ("-c", "import torch"), "help": ("-m", "dcrm", "--help"), "warm": effective}
    warm = interleaved({name: partial(run, "now", *words) for name, words in works.items()}, 5)
    print()
    print_row("command", "seconds", "over importing torch", header=True)
    for name, taken in (warm | {f"cold, {name}": taken for name, taken in cold.items()}).items():
        print_row(name, f"{taken:.2f}", f"{taken / warm['torch']:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder that holds ciclope/ and taufactor/")
    data = parser.parse_args().data
    laws()
    with tempfile.TemporaryDirectory() as scratch:
        releases(environments := checkouts(Path(scratch)), data)
        starting(environments, Path(scratch))
