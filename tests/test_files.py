"""Reading users' files and writing results, through `dcrm solve`."""

import base64
import os
import pickle
import re
import subprocess
import sys
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np
import pytest
import torch
from helpers import cli, distance, mesh, refused, save_h5, save_mat73, solved
from scipy import io

import dcrm
from dcrm._files import dataset

RNG = np.random.default_rng(0)
SOURCE = RNG.integers(-9, 10, (3, 8, 6)).astype(float)
COEFFICIENT = RNG.integers(1, 5, (3, 8, 6)).astype(float)


pytestmark = pytest.mark.usefixtures("in_a_folder_with_spaces")


def listing():
    return sorted(path.name for path in Path().iterdir())


SAVERS = {
    "in.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "in.h5": save_h5,
    "v5.mat": io.savemat,
    "v73.mat": save_mat73,
    "in.pt": lambda path, arrays: torch.save({k: torch.tensor(v) for k, v in arrays.items()}, path),
}


@pytest.mark.parametrize("name", SAVERS)
def test_every_container_gives_the_same_answer(name, monkeypatch):
    monkeypatch.setattr(dataset, "BATCH_NODES", 100)  # two samples a batch
    fields = {
        "source": SOURCE,
        "coefficient": COEFFICIENT[0],
        "boundary": 298.0,
        "size": (0.1, 0.3),
    }
    SAVERS[name](name, fields)
    np.testing.assert_allclose(solved(name), dcrm.solve(**fields).solution, rtol=1e-8)


@pytest.mark.parametrize("name", SAVERS)
def test_a_truncated_file_is_refused(name):
    SAVERS[name](name, {"source": SOURCE})
    os.truncate(name, Path(name).stat().st_size * 2 // 3)
    message = refused("solve", name, "-o", "out.npz")
    assert name in message
    assert "truncated" in message
    assert listing() == [name]


@pytest.mark.parametrize(
    "change",
    [
        lambda a: a.astype(np.int8),
        lambda a: a.astype(np.float32),
        lambda a: a.astype(">f8"),
        np.asfortranarray,
        lambda a: a[:, None],
        lambda a: a[..., None],
    ],
    ids=["int8", "float32", "big-endian", "fortran", "channel first", "channel last"],
)
def test_types_orders_and_spare_axes(change):
    np.save("f.npy", change(SOURCE))
    np.testing.assert_allclose(solved("f.npy"), dcrm.solve(source=SOURCE).solution)


def test_a_folder_is_read_in_natural_order():
    Path("set").mkdir()
    for number, source in zip((1, 2, 10), SOURCE, strict=True):
        np.savez(f"set/case {number}.npz", source=source > 0)
    np.testing.assert_allclose(solved("set"), dcrm.solve(source=1.0 * (SOURCE > 0)).solution)


def test_files_named_after_fields_make_one_set():
    np.save("source.npy", SOURCE)
    np.savetxt("coefficient.csv", COEFFICIENT[0], delimiter=",")
    expected = dcrm.solve(source=SOURCE, coefficient=COEFFICIENT[0]).solution
    np.testing.assert_allclose(solved("source.npy", "coefficient.csv"), expected)


def test_a_file_named_nearly_after_a_field_is_not_taken_for_the_source():
    np.save("coeff.npy", COEFFICIENT)
    assert "suggests coefficient" in refused("solve", "coeff.npy", "-o", "out.npz")
    expected = dcrm.solve(coefficient=COEFFICIENT, source=1).solution
    options = "--holds", "coefficient", "--constants", "source=1"
    np.testing.assert_allclose(solved("coeff.npy", *options), expected)


def test_options_map_keys_and_state_size_and_boundary_types():
    save_h5("in.h5", {"run/f": -SOURCE.mT, "k": COEFFICIENT.mT})
    types = np.zeros((8, 6))
    types[0], types[-1] = 1, 2
    expected = dcrm.solve(
        source=SOURCE,
        coefficient=COEFFICIENT,
        boundary=2,
        boundary_type=types,
        size=(2, 3),
        periodic=(0, 1),
    )
    options = "--keys source=run/f,coefficient=k --constants boundary=2 --size 2 3 --periodic y"
    options += " --edges right=neumann --transpose --negate-source"
    np.testing.assert_allclose(solved("in.h5", *options.split()), expected.solution)


@pytest.mark.parametrize(
    ("arrays", "expected"),
    [
        ({"source": np.where(SOURCE[2, 3, 4] == SOURCE, np.nan, SOURCE)}, "must be finite"),
        ({"coefficient": COEFFICIENT - 1}, "coefficient must be above zero"),
        ({"source": SOURCE, "coefficient": COEFFICIENT[:2]}, "do not match"),
        ({"source": SOURCE, "coefficient": COEFFICIENT.mT}, "do not match"),
        (
            {"sourse": SOURCE, "boundary": SOURCE},
            "Did you mean 'source'?",
        ),
        ({"source": SOURCE, "Size": (1, 2)}, "Did you mean 'size'?"),
        ({"f": SOURCE, "boundary": SOURCE}, "'f' is none of the fields"),
        ({"solution": SOURCE}, "none of the input fields"),
        ({"source": SOURCE, "format_version": 3}, "Upgrade dcrm"),
        ({"source": SOURCE, "boundary_type": SOURCE}, "must be 0 (free)"),
        ({"source": SOURCE, "boundary_type": 2}, "not on the domain's boundary"),
        ({"source": SOURCE, "size": (1, -1)}, "two positive lengths"),
        ({"source": SOURCE * 1j}, "real numbers"),
        ({"source": SOURCE[:0]}, "no samples"),
        ({"source": SOURCE[0, 0]}, "It must be (samples, nx, ny)"),
        ({"source": SOURCE, "mask": SOURCE[0, :4] > 0}, "one value a cell"),
    ],
)
def test_bad_fields_leave_an_existing_output_alone(arrays, expected, tmp_path):
    np.savez("in.npz", **arrays)
    (tmp_path / "my data" / "out.npz").write_text("earlier")
    assert expected in refused("solve", "in.npz", "-o", "out.npz")
    assert listing() == ["in.npz", "out.npz"]
    assert (tmp_path / "my data" / "out.npz").read_text() == "earlier"


@pytest.mark.parametrize("output", ["out.h5", "out.npz"])
def test_a_fault_in_a_late_sample_is_named_and_leaves_no_output(output, monkeypatch):
    monkeypatch.setattr(dataset, "BATCH_NODES", 1)
    source = SOURCE.copy()
    source[2, 3, 4] = np.inf
    np.savez("in.npz", source=source)
    assert "sample 2 at node (3, 4)" in refused("solve", "in.npz", "-o", output)
    assert listing() == ["in.npz"]


def test_an_input_is_never_overwritten_and_grids_are_not_mixed():
    np.savez("a.npz", source=SOURCE)
    np.savez("b.npz", source=SOURCE.mT)
    assert "one of the inputs" in refused("solve", "a.npz", "-o", "./a.npz")
    assert "one grid" in refused("solve", "a.npz", "b.npz", "-o", "out.npz")
    assert "End its name with" in refused("solve", "a.npz", "-o", "out.xls")


def test_a_grid_past_the_limit_is_refused_from_its_header():
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
    with zipfile.ZipFile("in.npz", "w") as archive, archive.open("source.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, header)
    with h5py.File("in.h5", "w") as file:
        file.create_dataset("source", header["shape"], "f8", chunks=True)
    for name in ("in.npz", "in.h5"):
        assert "past the limit" in refused("solve", name, "-o", "out.npz")


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


def test_loading_a_data_file_runs_no_code():
    torch.save({"source": Trap()}, "in.pt")
    np.savez("in.npz", source=np.full((3, 3), Trap()))
    Path("in.npy").write_bytes(pickle.dumps(Trap()))
    for name in ("in.pt", "in.npz", "in.npy"):
        assert name in refused("solve", name, "-o", "out.npz")
    assert "sprung" not in listing()


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_hdf5_is_streamed_in_and_out():
    """By the process's own peak, which sees torch's memory as well as Python's."""
    for name, count in (("small.h5", 200), ("big.h5", 6400)):  # 7 and 210 MB
        with h5py.File(name, "w") as file:
            file.create_dataset("source", (count, 64, 64), "f8", chunks=(8, 64, 64), fillvalue=1.0)
    script = """if True:
        import pathlib, re
        from dcrm._cli.main import main
        for name in ("small.h5", "big.h5"):
            main(["solve", name, "-o", "out.h5"])
            print(re.search("VmHWM.*", pathlib.Path("/proc/self/status").read_text())[0])
    """
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    small, big = map(int, re.findall(r"VmHWM:\s*(\d+) kB", output))
    assert big - small < 60_000
    with h5py.File("out.h5") as file:
        np.testing.assert_allclose(
            file["solution"][-1], dcrm.solve(source=np.ones((64, 64))).solution
        )


def test_every_output_format_holds_the_solution():
    fields = {"source": np.stack([SOURCE, -SOURCE], 1), "size": (2.0, 3.0)}
    np.savez("in.npz", **fields)
    expected = dcrm.solve(physics=dcrm.physics.Elasticity(plane="strain"), **fields)
    for suffix in ("h5", "mat", "vtk", "vti"):
        cli(
            "solve",
            "in.npz",
            "--physics",
            "elasticity",
            "--parameters",
            "plane=strain",
            "-o",
            f"out.{suffix}",
        )
    with h5py.File("out.h5") as file:
        for stored in (file, io.loadmat("out.mat")):
            for name in ("solution", "stress", "von_mises"):
                np.testing.assert_array_equal(stored[name], expected[name])

    grid = meshio.read("out.vtk")
    i, j = np.rint(grid.points[:, :2] / [2 / 7, 3 / 5]).astype(int).T
    np.testing.assert_array_equal(
        grid.point_data["solution_2"][:, :2].T, expected.solution[2][:, i, j]
    )
    block = ElementTree.parse("out.vti").find(".//PointData/DataArray[@Name='von_mises_1']")
    np.testing.assert_array_equal(
        np.frombuffer(base64.b64decode(block.text)[8:]), expected.von_mises[1][i, j]
    )


@pytest.mark.parametrize(
    "cause", ["sign", "transposed", "--size 0.1 0.1", "cell-centred", "boundary values"]
)
def test_labels_that_do_not_fit_name_the_likely_cause(cause):
    x, y = mesh((49, 49))
    source = np.exp(3 * x) * (1 + y)
    u = dcrm.solve(source=source).solution
    labels = {
        "sign": -u,
        "transposed": u.T,
        "--size 0.1 0.1": u / 100,
        "boundary values": u + 1 + x,
    }
    if cause == "cell-centred":
        source, labels[cause] = source[1::2, 1::2], u[1::2, 1::2]
    np.savez("in.npz", source=source, solution=labels[cause])
    assert cause in refused("solve", "in.npz", "-o", "o.npz").partition("The likely cause")[2]
    assert np.allclose(solved("in.npz", "--no-check-labels"), dcrm.solve(source=source).solution)


@pytest.mark.parametrize(
    ("name", "limit"), [("ADlet", 0.0022), ("DSine", 0.0035), ("HSink", 0.011)]
)
def test_heat_layouts_agree_with_fenics(name, limit, shared, capsys):
    path = shared / "heat-layout" / f"{name}.mat"
    fenics = io.loadmat(path)["u"]
    assert distance(solved(path)[0] - 298, fenics - 298) < limit
    assert "Warning" not in capsys.readouterr().err

    ((_, problem),) = dataset.Dataset(
        [path], dcrm.physics.Poisson(), dataset.Reading(check_labels=False)
    )
    held = np.zeros((200, 200), dtype=bool)
    held[{"ADlet": problem.grid.edge(), "DSine": np.s_[-1], "HSink": np.s_[-1, 90:110]}[name]] = (
        True
    )
    np.testing.assert_array_equal(problem.dirichlet[0, 0], held)


def test_neuraloperators_own_labels_draw_a_warning(shared, capsys):
    assert solved(shared / "neuraloperator" / "darcy_test_32.pt", "--phases", 3, 12).shape == (
        50,
        32,
        32,
    )
    assert "do not satisfy the stated equation" in capsys.readouterr().err
