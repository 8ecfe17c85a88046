"""Parts from STL and YAML files, their surface for ParaView, and training on them."""

import numpy as np
import pytest
import trimesh
from families import trained
from helpers import cli, distance, refused

import dcrm
from dcrm.conditions import Fixed, Load

CONDITIONS = """
- {fixed: {centre: [100, -50, null], radius: [0, 4.1], z: [5.501, 8.499]}, value: 100}
- film: {centre: [100, -50, null], radius: [7.9, 9], z: [5.501, 8.499]}
  coefficient: 1
  ambient: 20
"""


@pytest.fixture
def pipe(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mesh = trimesh.creation.annulus(4, 8, 3, sections=256).apply_translation((100, -50, 7))
    mesh.export("pipe.stl")
    (tmp_path / "pipe.yaml").write_text(CONDITIONS)
    return mesh


def test_an_stl_gives_its_distance_in_its_own_coordinates(pipe):
    fields = dcrm.read("pipe.stl", spacing=0.5)
    x, y, z = np.indices(fields["distance"].shape) * 0.5 - np.reshape([8.5, 8.5, 2], (3, 1, 1, 1))
    beyond = np.stack([abs(np.hypot(x, y) - 6) - 2, abs(z) - 1.5])
    exact = np.linalg.norm(beyond.clip(0), axis=0) + beyond.max(0).clip(max=0)
    np.testing.assert_allclose(fields["distance"].clip(-1, 1), exact.clip(-1, 1), atol=1e-3)
    result = dcrm.solve(**fields, conditions=[Fixed("back"), Load("front", per_area=1)])
    assert result.surface_points.mean(0) == pytest.approx([100, -50, 7], abs=0.1)
    assert result.surface_solution.max() == pytest.approx(3, rel=0.01)
    assert result.areas == pytest.approx([48 * np.pi] * 2, rel=0.01)


def test_an_stl_that_is_not_closed_is_refused_with_the_place(pipe):
    pipe.update_faces(np.arange(len(pipe.faces)) > 0)
    pipe.export("open.stl")
    with pytest.raises(ValueError, match=r"not closed: 3 edges border a hole, as at \(10"):
        dcrm.read("open.stl", spacing=0.5)


def test_the_command_solves_an_stl_with_its_conditions_and_writes_its_surface(pipe, capsys):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLPolyDataReader

    command = "solve pipe.stl --spacing 0.25 --conditions pipe.yaml -o u.vti --surface u.vtp"
    cli(*command.split(), "--picture", "u.png")
    flow = float(capsys.readouterr().out.split("a resultant of ")[1].split()[0])
    assert flow == pytest.approx(3 * 2 * np.pi * 80 / (np.log(2) + 1 / 8), rel=0.005)
    reader = vtkXMLPolyDataReader()
    reader.SetFileName("u.vtp")
    reader.Update()
    surface = reader.GetOutput()
    assert surface.GetBounds() == pytest.approx(pipe.bounds.T.ravel(), abs=0.02)
    assert vtk_to_numpy(surface.GetPointData().GetArray("solution")).max() == pytest.approx(
        100, rel=0.01
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [("- {fixed: left, valu: 1}", "value"), ("- {load: top, total: 1 kN}", "must be a number")],
)
def test_a_bad_file_of_conditions_is_refused(pipe, tmp_path, text, message):
    (tmp_path / "bad.yaml").write_text(text)
    said = refused("solve", "pipe.stl", "--spacing", 1, "--conditions", "bad.yaml", "-o", "u.npz")
    assert "conditions[0]" in said
    assert message in said


class Holed(dcrm.Family):
    test_samples = 4
    parameters = {"radius": (0.15, 0.3)}  # noqa: RUF012

    def fields(self, radius):
        x, y = np.mgrid[0:1:33j, 0:1:33j]
        conditions = [Fixed("left"), Load("right", total=1)]
        return {"distance": radius - np.hypot(x - 0.5, y - 0.47), "conditions": conditions}

    def quantities(self, result):
        return {"peak": np.linalg.norm(result.surface_flux, axis=1).max()}


@pytest.mark.filterwarnings("ignore:The target")
def test_a_family_of_shapes_trains(tmp_path):
    model = dcrm.load(trained(tmp_path / "run", "model.solves=64", "model.seconds=3", case=Holed()))
    solved = dcrm.solve(**Holed().fields(0.22))
    assert model.evaluate(radius=0.22).peak == pytest.approx(
        Holed().quantities(solved)["peak"], rel=0.03
    )


def test_a_multigrid_network_trains_on_parts(tmp_path):
    options = "model=multigrid", "trainer.max_steps=2", "logger=none"
    model, part = dcrm.train(*options, case=Holed(), output=tmp_path / "run"), Holed().fields(0.2)
    assert distance(model.predict(**part).solution, dcrm.solve(**part).solution) < 0.01
