"""Other solvers for voxel solids, each stopped as soon as an oracle finds it near enough."""

import os
import re
import subprocess
import tempfile
import time
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import h5py
import numpy as np
from scipy import ndimage

from dcrm.physics._solid import VOIGT

_STRAIN = 0.01


def _write_tensile_test(path: Path, young: np.ndarray) -> None:
    """ParOSol's axes are (z, y, x). It multiplies moduli by 1000, and takes 1e-16 for zero."""
    places, moves = [], []
    for layer, cells in ((0, young[0]), (len(young), young[-1])):
        nodes = np.argwhere(
            ndimage.binary_dilation(np.pad(cells > 0, (0, 1)), np.ones((2, 2)), origin=-1)
        )
        places.append(np.c_[np.full(len(nodes), layer), nodes, np.full(len(nodes), 2)])
        moves.append(np.full(len(nodes), _STRAIN * layer or 1e-16))
    with h5py.File(path, "w") as file:
        file.create_group("Image_Data").update(
            Image=np.float32(young),
            Voxelsize=1.0,
            Poisons_ratio=0.3,
            Fixed_Displacement_Coordinates=np.uint16(np.concatenate(places)),
            Fixed_Displacement_Values=np.float32(np.concatenate(moves)),
            Loaded_Nodes_Coordinates=np.zeros((0, 4), np.uint16),
            Loaded_Nodes_Values=np.zeros(0, np.float32),
        )


def _run_parosol(young: np.ndarray, tolerance: float, levels: int) -> tuple[float, float, int]:
    """The modulus, from the energy; the seconds of the whole program; and its steps."""
    folder = Path(str(metadata.distribution("parosol-py").locate_file("parosol_py/bin")))
    mpi = dict.fromkeys(["OPAL_PREFIX", "PMIX_PREFIX"], str(folder / "openmpi"))
    mpi["LD_LIBRARY_PATH"] = str(folder / "openmpi" / "lib")
    alone = {"ess_singleton_isolated": "1", "pml": "ob1", "btl": "self", "osc": "pt2pt"}
    environment = os.environ | mpi | {f"OMPI_MCA_{name}": v for name, v in alone.items()}
    with tempfile.TemporaryDirectory() as scratch:
        _write_tensile_test(path := Path(scratch) / "test.h5", young)
        command = [
            folder / "parosol",
            "--SED",
            "--tol",
            str(tolerance),
            "--level",
            str(levels),
            path,
        ]
        start = time.perf_counter()
        log = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        taken = time.perf_counter() - start
        with h5py.File(path) as file:
            work = np.vdot(np.float64(file["Solution/disp"]), np.float64(file["Solution/force"]))
    return (
        work / (1000 * _STRAIN**2 * young.size),
        taken,
        int(re.findall(r"Nr of It: (\d+)", log.stdout)[0]),
    )


def parosol(young: np.ndarray, exact: float, tolerances: list[float]) -> float:
    """Seconds at the first tolerance that is within 0.1%. Being GPL, it runs as its own program.

    Pieces that do not join the faces are taken out for it, untimed.
    """
    labels, _ = ndimage.label(young > 0, np.ones((3, 3, 3)))
    young = young * np.isin(labels, np.intersect1d(labels[0], labels[-1]))
    for tolerance in tolerances:
        value, taken, steps = _run_parosol(young, tolerance, 6)
        print(f"ParOSol at {tolerance:g}: {value:.6g} after {steps} steps, in {taken:.1f} s")
        if abs(value / exact - 1) < 1e-3:
            return taken
    raise RuntimeError("ParOSol needs a tighter tolerance.")


class _Enough(Exception):
    pass


def mugrid(young: np.ndarray, ratio: np.ndarray, targets: np.ndarray, *, jacobi: bool) -> float:
    """Seconds for six loads, in float32, until each energy is down to its target.

    The preconditioner is the mean material's inverse, which `jacobi` scales by the diagonal.
    """
    import muGrid
    from muGrid import Preconditioners, Solvers

    start, spacing = time.perf_counter(), (1.0,) * 3
    operator, alone = muGrid.IsotropicStiffnessOperator3D(spacing), muGrid.Communicator()
    engine = muGrid.FFTEngine(young.shape, alone, ghosts=1)
    lam, mu = (engine.real_space_field(name, dtype=np.float32) for name in ("lam", "mu"))
    u, load = (engine.real_space_field(name, (3,), np.float32) for name in ("u", "load"))
    lam.p[...], mu.p[...] = young * ratio / (1 + ratio) / (1 - 2 * ratio), young / (2 + 2 * ratio)
    means = []
    for field in (lam, mu):
        engine.communicate_ghosts(field)
        means.append(float(field.p.mean(dtype=float)))
    options = {"element": muGrid.FEMElement.q1, "grid_spacing": spacing, "dtype": np.float32}
    if jacobi:
        inverse = Preconditioners.make_green_jacobi_preconditioner(
            engine, operator, lam, mu, 3, **options
        )
    else:
        options |= {"lambda_ref": means[0], "mu_ref": means[1]}
        inverse = Preconditioners.make_reference_stiffness_preconditioner(engine, **options)

    def times(field: muGrid.Field, out: muGrid.Field) -> None:
        engine.communicate_ghosts(field)
        operator.apply(field, lam, mu, out)

    for (i, j), target in zip(VOIGT[3], targets, strict=True):
        strain = np.zeros((3, 3))
        strain[i, j] = strain[j, i] = 1 if i == j else 0.5
        operator.apply_macro_rhs(lam._cpp, mu._cpp, (-strain).ravel().tolist(), load._cpp)
        first, u.p[...] = means[0] * strain.trace() ** 2 + 2 * means[1] * (strain**2).sum(), 0

        def oracle(step: int, state: dict, first: float = first, target: float = target) -> None:
            nonlocal start
            paused = time.perf_counter()
            gained = (u.p * (load.p + state["r"].p)).sum(dtype=float) / young.size
            start += time.perf_counter() - paused
            if first - gained <= target:
                raise _Enough

        with suppress(_Enough):
            collection = engine.real_space_collection
            Solvers.conjugate_gradients(
                alone, collection, load, u, times, inverse, callback=oracle, rtol=1e-5
            )
            raise RuntimeError("muGrid converged to another value.")
        operator.average_stress(u._cpp, lam._cpp, mu._cpp, strain.ravel().tolist())
    return time.perf_counter() - start
