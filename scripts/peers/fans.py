"""FANS, the Fourier-accelerated nodal solver of Leuschner and Fritzen, as a separate program.

`micromamba create -n fans -c conda-forge fans` installs it.
"""

import json
import re
import subprocess
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np


def _phase(label: int, young: float, ratio: float, *plastic: float) -> dict[str, Any]:
    values = {"bulk_modulus": young / (3 - 6 * ratio), "shear_modulus": young / (2 + 2 * ratio)}
    values |= dict(zip(["yield_stress", "isotropic_hardening_parameter"], plastic, strict=False))
    law = "J2PlasticityNew_LinearIsotropicHardening" if plastic else "LinearElasticIsotropic"
    properties = {name: [value] for name, value in values.items()}
    return {"phases": [label], "matmodel": law, "material_properties": properties}


def stresses(
    labels: np.ndarray, materials: Mapping[int, tuple], strains: np.ndarray, tolerance: float
) -> tuple[np.ndarray, float]:
    """A periodic cube's mean normal stresses, on B-bar cells; and the whole program's seconds.

    The labels count from 0, and the strains have no shear.
    """
    job = {
        "microstructure": {"filepath": "cell.h5", "datasetname": "/cell/labels", "L": [1.0] * 3},
        "problem_type": "mechanical",
        "strain_type": "small",
        "materials": [_phase(label, *values) for label, values in materials.items()],
        "FE_type": "BBAR",
        "method": "cg",
        "n_it": 3000,
        "error_parameters": {"measure": "Linfinity", "type": "relative", "tolerance": tolerance},
        "macroscale_loading": [strains.tolist()],
        "results": ["stress_average"],
    }
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).joinpath("job.json").write_text(json.dumps(job))
        with h5py.File(folder / "cell.h5", "w") as file:
            file["cell/labels"] = labels.T.astype(np.uint8)
            file["cell/labels"].attrs["permute_order"] = "zyx"
        start = time.perf_counter()
        subprocess.run(["FANS", "job.json", "out.h5"], cwd=folder, check=True, capture_output=True)
        taken, paths = time.perf_counter() - start, list[str]()
        with h5py.File(folder / "out.h5") as file:
            file.visit(paths.append)
            found = (re.search(r"time_step(\d+)/stress_average$", path) for path in paths)
            by_step = {int(each[1]): file[each.string][:3] for each in found if each}
    return np.array([by_step[step] for step in sorted(by_step)]), taken
