"""A real bracket, from its file to its surface stress, beside any other checkout of dcrm.

    python -m scripts.benchmarks.brackets DATA [OTHER_CHECKOUT]

Each run is a process of its own. It uses only calls that release 4 has too, and reads STL.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

#: The bolt holes' centres, which are fixed, and the axis of the lug's bores, which are loaded.
BOLTS = (0, 0), (52, 1.6), (0, -148.1), (38.1, -147)
LUG = -20.9, None, 44.7
#: By file, the spacings to solve at.
BRACKETS = {"101": [1.0], "30": [1.0, 2.5]}


def solved(path: str, spacing: float) -> dict[str, float]:
    """Return the seconds of one run under the vertical load, and its results."""
    import numpy as np

    import dcrm
    from dcrm.conditions import Fixed, Load

    acting = [Fixed({"centre": (*bolt, None), "radius": (0, 5.3 + spacing / 2)}) for bolt in BOLTS]
    acting.append(Load({"centre": LUG, "radius": (0, 9.6 + spacing / 2)}, total=(0, 0, 35586)))
    physics = dcrm.physics.Elasticity(poisson_ratio=0.342)
    start = time.process_time()
    part = dcrm.read(path, spacing=spacing)
    read = time.process_time()
    result = dcrm.solve(
        **part, physics=physics, coefficient=113800, conditions=acting, tolerance=1e-3
    )
    return {
        "reading": read - start,
        "all": time.process_time() - start,
        "steps": int(result.iterations),
        "displacement": float(np.linalg.norm(result.surface_solution, axis=1).max()),
    }


def _in_own_process(checkout: Path, path: Path, spacing: float) -> dict[str, float]:
    environment = os.environ | {"PYTHONPATH": str(checkout / "src"), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, __file__, "--one", str(path), str(spacing)]
    return json.loads(subprocess.run(command, env=environment, stdout=-1, check=True).stdout)


def compare(data: Path, others: list[Path]) -> None:
    import trimesh

    from scripts.measuring import print_row

    names = "seconds", "of those, reading", "GB", "CG steps", "largest displacement"
    print_row("bracket", "spacing", "checkout", *names, header=True)
    with tempfile.TemporaryDirectory() as folder:
        for name, spacings in BRACKETS.items():
            trimesh.load_mesh(data / "simjeb" / f"{name}.obj").export(path := Path(folder, "a.stl"))
            for spacing in spacings:
                for checkout in (Path(__file__).parents[2], *others):
                    run = _in_own_process(checkout, path, spacing)
                    figures = (f"{run[key]:.3g}" for key in ("all", "reading", "GB", "steps"))
                    print_row(name, spacing, checkout.name, *figures, f"{run['displacement']:.3f}")


if __name__ == "__main__" and sys.argv[1] == "--one":
    warnings.simplefilter("ignore")
    solved(sys.argv[2], 2.5)  # loads the libraries and the kernels
    found = solved(sys.argv[2], float(sys.argv[3]))
    print(json.dumps(found | {"GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}))
elif __name__ == "__main__":
    compare(Path(sys.argv[1]), [Path(other).absolute() for other in sys.argv[2:]])
