"""Saying what was understood, and what was left to a default."""

import json
import re
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from helpers import ROOT, cli, distance, mesh, told, train

import dcrm
from dcrm._grid.boundary import edge_types
from dcrm.cases import Files

pytestmark = pytest.mark.usefixtures("in_a_folder_with_spaces")
F = np.random.default_rng(0).uniform(1, 2, (12, 9, 7))


def test_each_command_gives_the_same_account(multigrid_run, capsys):
    np.savez("in.npz", f=F, size=(2, 3))
    options = "--keys", "source=f", "--constants", "coefficient=4"
    account = """\
in.npz: 12 samples of 9 x 7 nodes
  size           2 x 3, from key 'size'
  source         key 'f'
  coefficient    --constants: 4
  boundary       the default: 0
  boundary_type  the default: Dirichlet on the whole outer boundary
"""
    for command in (["solve"], ["predict", multigrid_run]):
        capsys.readouterr()
        cli(*command, "in.npz", *options, "-o", "out.npz")
        assert capsys.readouterr().out.startswith(account)
    cli("inspect", "in.npz", *options)
    said = capsys.readouterr().out
    assert said.startswith(account)
    assert f"from {F.min():g} to {F.max():g}" in said


def test_a_model_takes_what_the_input_leaves_out_from_its_training(capsys):
    board = {"size": (0.1, 0.1), "boundary": 298.0}
    board["boundary_type"] = edge_types((9, 7), {"left": "dirichlet"})
    np.savez("boards.npz", source=F, **board)
    run = train(
        Path("run").absolute(),
        "case=files",
        "case.path=boards.npz",
        "model=multigrid",
        "trainer.max_steps=2",
    )
    assert "key 'boundary'" in capsys.readouterr().out

    source = np.ones((12, 10))
    np.save("f.npy", source)
    board["boundary_type"] = edge_types((12, 10), {"left": "dirichlet"})
    rise = dcrm.solve(source=source, **board).solution - 298
    cli("predict", run, "f.npy", "-o", "out.npz")
    assert re.search("size +0.1 x 0.1, from the training", capsys.readouterr().out)
    assert distance(np.load("out.npz")["solution"][0] - 298, rise) < 0.01
    assert distance(dcrm.load(run).predict(source=source).solution - 298, rise) < 0.01


def test_a_model_of_release_1_does_too():
    darcy = dcrm.load(ROOT / "tests" / "formats" / "cases-v1" / "darcy.safetensors")
    expected = dcrm.solve(coefficient=F, source=1).solution
    assert distance(darcy.predict(coefficient=F, tolerance=1e-6).solution, expected) < 1e-5


def test_values_that_are_not_used_may_be_missing(capsys):
    mask = np.ones((8, 6), dtype=bool)
    mask[2:6, 2:4] = False
    u = dcrm.solve(source=F[0], mask=mask).solution
    hole = np.zeros((9, 7))
    hole[3:6, 3] = np.nan
    np.savez(
        "in.npz",
        source=F[0] + hole,
        coefficient=np.nan_to_num(1 + hole),
        solution=u + hole,
        mask=mask,
    )
    solution, said = told(capsys, "in.npz")
    np.testing.assert_allclose(solution[0], u)
    assert "Warning" not in said


def test_boundary_types_beside_a_vector_are_one_for_each_component():
    x, y = mesh((6, 5))
    types = np.stack([edge_types((6, 5), {"left": "dirichlet", "right": "neumann"}), 0 * x])
    types[1, 0, 0] = 1
    result = dcrm.solve(physics="elasticity", boundary=1.0 * (types == 2), boundary_type=types)
    np.testing.assert_allclose(result.solution, [x, -0.3 * y], atol=1e-12)
    with pytest.raises(dcrm.InputError, match="2 samples or a type for each component"):
        dcrm.solve(physics="elasticity", source=np.ones((2, 2, 6, 5)), boundary_type=types[[0, 0]])


def test_a_sample_in_two_splits_cannot_be_all_of_one():
    np.save("f.npy", F[[0, 1, 0]])
    with pytest.raises(dcrm.InputError, match="repeats the input of an earlier split"):
        Files(path="f.npy")._splits(0)


@pytest.mark.parametrize("suffix", [".vti", ".vtk"])
def test_a_rollout_is_a_time_series(suffix):
    fields = {"previous": F[0] - 1.5, "periodic": (True, True)}
    np.savez("in.npz", **fields)
    cli("solve", "in.npz", "--physics", "allen_cahn", "--steps", 4, "-o", f"a&b{suffix}")
    if suffix == ".vti":
        names = [entry.get("file") for entry in ElementTree.parse("a&b.pvd").iter("DataSet")]
    else:
        names = [entry["name"] for entry in json.loads(Path("a&b.vtk.series").read_text())["files"]]
        steps = [meshio.read(name).point_data["solution"].reshape(7, 9).T for name in names]
        np.testing.assert_array_equal(
            steps, dcrm.solve(physics="allen_cahn", steps=4, **fields).trajectory
        )
    assert len({Path(name).read_bytes() for name in names}) == 4
