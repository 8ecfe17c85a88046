"""`dcrm.convergence` against closed forms, and the problems that it restates on other grids."""

import csv
import json
from functools import partial

import numpy as np
import pytest
from helpers import ROOT, cli

import dcrm
from dcrm._api.convergence import grids, windows
from dcrm._api.convergence.splines import resampled
from dcrm._api.convergence.statement import Statement
from dcrm._grid.grid import Grid
from dcrm._support.placement import Placement
from dcrm.conditions import Fixed, Load
from dcrm.physics import Elasticity, Heat, Poisson

pytestmark = pytest.mark.filterwarnings("ignore:The surface's highest")
ROLLERS = [Fixed("left", components="x"), Fixed("bottom", components="y")]
SHIFTS = np.random.default_rng(3).random((3, 2, 1, 1))


def kirsch(cells, shift):
    """A hole of radius 1 under unit tension, held by the exact displacement. Its peak is 3."""
    x, y = (np.indices((6 * cells + 1,) * 2) + shift) / cells - 3
    z = x + 1j * y
    phi, slope, psi = z / 4 + 1 / (2 * z), 1 / 4 - 1 / (2 * z**2), (1 / z**3 - 1 / z - z) / 2
    moved = 2.7 * phi - 1.3 * (z * slope.conj() + psi.conj())
    exact = np.stack([moved.real, moved.imag]) * (abs(z) > 2)
    return {"physics": "elasticity", "distance": 1 - abs(z), "boundary": exact, "size": (6, 6)}


def corner(cells, shift, fillet=0):
    """An L-shape that is pulled along both legs, with a fillet of so many cells."""
    x, y = np.indices((cells + 1,) * 2) - 0.45 * cells - shift - fillet
    distance = fillet - np.hypot(x.clip(max=0), y.clip(max=0)) + np.minimum(x, y).clip(0)
    pulls = [Load("right", total=(1, 0)), Load("top", total=(0, 1))]
    return {"physics": "elasticity", "distance": distance / cells, "conditions": ROLLERS + pulls}


def peak(result):
    return {"peak": result.surface_von_mises.max(), "energy": result.energy}


def energy(result):
    return {"energy": result.energy}


def assert_encloses(estimate, truth, slack=3):
    """The error is covered, and not by more than a few times; the refined value is better."""
    missed = np.abs(estimate.value - truth)
    assert estimate.converges is True
    assert np.all(missed <= estimate.error) and np.all(estimate.error <= slack * missed)
    assert np.all(np.abs(estimate.refined - truth) < missed / 2)


def refined(factor, physics, **fields):
    statement = Statement.of(physics, fields, batched=False)
    keywords = statement.on(tuple(factor * n for n in statement.grid.cells)).keywords()
    return dcrm.solve(physics=physics, **keywords)


@pytest.fixture
def little_work(monkeypatch):
    """No grid may be finer than one of 65 x 65 nodes, and windows are small to match."""
    monkeypatch.setattr(grids, "MOST_WORK", 2 * 66**2)
    monkeypatch.setitem(windows._REACH, 2, 8)


def test_a_spline_is_of_fourth_order_and_keeps_planes_and_kinks():
    def missed(shape, nodes):
        old, new = Grid((nodes,) * 2), Grid((4 * nodes - 3,) * 2)
        coarse, fine = (shape(*np.array(grid.coordinates())) for grid in (old, new))
        return np.abs(resampled(coarse, old, new, bounded=False) - fine)[8:-8, 8:-8].max()

    assert missed(lambda x, y: np.exp(x + y), 9) > 11 * missed(lambda x, y: np.exp(x + y), 17)
    assert missed(lambda x, y: np.maximum(x - 0.43 + y / 3, 0.6 * (0.52 - x)), 17) < 1e-14


@pytest.mark.parametrize(("cells", "shift"), [(3, SHIFTS[0]), (4, SHIFTS[1])])
def test_the_error_of_kirschs_peak_is_covered(cells, shift):
    found = dcrm.convergence(peak, **kirsch(cells, shift)).peak
    assert found.converges and abs(found.value - 3) <= found.error < 2 * abs(found.value - 3)
    assert found.refined == pytest.approx(3, rel=0.01)


@pytest.mark.parametrize("shift", SHIFTS)
def test_a_sharp_corner_has_no_peak_but_an_energy(shift):
    report = dcrm.convergence(peak, **corner(16, shift))
    assert (report.peak.converges, report.peak.error) == (False, np.inf)
    assert report["energy"]["converges"] and report.energy.error < 0.1 * abs(report.energy.value)
    assert "does not settle" in repr(report)


def test_a_fillet_converges():
    found = dcrm.convergence(peak, **corner(16, SHIFTS[0], 5)).peak
    truth = dcrm.solve(**corner(128, 8 * SHIFTS[0], 40), tolerance=1e-5).surface_von_mises.max()
    assert found.converges and abs(found.value - truth) <= found.error < 0.1 * truth


def test_a_point_load_is_singular_only_where_it_acts():
    def read(result):
        return {"under": result.solution.max(), "away": result.at([0.25, 0.5]).solution}

    load = np.zeros((9, 9))
    load[4, 4] = 1
    report = dcrm.convergence(read, point_load=load)
    assert report.under.converges is False
    n = np.arange(1, 40, 2) * np.pi
    assert_encloses(report.away, (np.sinh(n / 4) / (n * np.cosh(n / 2))).sum())


def test_a_stress_that_is_zero_converges():
    free = corner(6, SHIFTS[0], 2) | {"conditions": ROLLERS, "thermal_strain": 1e-3}
    found = dcrm.convergence(peak, **free).peak
    assert found.converges and found.error < 1e-9


def test_a_level_set_that_hides_its_shape_is_not_refined():
    given = kirsch(4, SHIFTS[0])
    given["distance"][given["distance"] > 0] = np.inf
    found = dcrm.convergence(peak, **given).energy
    assert found.converges is None and "true signed distance" in found.note


def test_the_manuals_plate_converges():
    page = (ROOT / "docs" / "convergence.md").read_text(encoding="utf-8")
    exec(page.split("```python\n")[1].split("```")[0], names := {})
    assert all(estimate.converges for estimate in names["report"].values())


def test_samples_and_periodic_axes_are_refined():
    x, y = np.mgrid[0:1:13j, 0:1:9j][:, :-1]
    wave = np.cos(2 * np.pi * x) * np.sin(np.pi * y) * 5 * np.pi**2
    found = dcrm.convergence(
        lambda result: {"top": result.solution.max((1, 2))},
        source=np.stack([wave, 2 * wave]),
        periodic=(True, False),
    ).top
    assert_encloses(found, np.array([1, 2]))
    assert found.order == pytest.approx(2, abs=0.05)


def test_steps_and_fields_in_time_are_refined():
    x, y = np.mgrid[0:1:7j, 0:1:7j]
    mode, truth = np.sin(np.pi * x) * np.sin(np.pi * y), 1.0
    for time in (0.1, 0.2, 0.3):
        truth = (truth + 0.1 * 50 * time) / (1 + 0.2 * np.pi**2)
    given = {"previous": mode, "source": lambda time: 50 * time * mode, "steps": 3}
    top = lambda result: {"top": result.solution.max()}  # noqa: E731
    assert_encloses(dcrm.convergence(top, physics=Heat(time_step=0.1), **given).top, truth)


def test_layers_by_cell_a_load_path_and_a_placement_stay_exact():
    layers = np.repeat([[1.0], [4], [4], [2]], 3, 1)
    ends = [Fixed({"x": (9.9, 10.1)}), Load("right", total=3)]
    found = dcrm.convergence(
        lambda result: {"end": result.at([14, 1]).trajectory},
        coefficient=layers,
        cells="coefficient",
        spacing=1,
        conditions=ends,
        placement=Placement((10.0, 0.0, 0.0)),
        load_path=[1, -2],
    ).end
    assert found.refined == pytest.approx([2, -4]) and found.converges and found.error.max() < 1e-5


def test_patches_of_flux_and_film_keep_their_totals():
    mask, types = np.ones((8, 6), bool), np.zeros((9, 7), int)
    mask[5:, 3:] = False
    types[0], types[8, :4], types[2:4, 6], types[6, 3] = 1, 2, 2, 2
    given = {"mask": mask, "boundary_type": types, "boundary": (types == 2) * np.arange(7.0)}
    flow = dcrm.solve(**given).reaction.sum()
    assert refined(3, Poisson(), **given).reaction.sum() == pytest.approx(flow)
    # A conductor so good that it is at one temperature tells the film's total conductance.
    given |= {"boundary_type": np.where(types == 2, 3, types), "boundary": 1.0 * (types == 2)}
    given |= {"film_coefficient": 2.0, "coefficient": 1e7}
    flows = [refined(k, Poisson(), **given).reaction[0].sum() for k in (1, 4)]
    assert flows[1] == pytest.approx(flows[0], rel=1e-5)


def test_a_bound_holds_only_where_it_was_given():
    lower = np.full((9, 9), -np.inf)
    lower[2:5, 2:7] = 0.5
    held = refined(2, Poisson(), lower=lower).solution > 0.5 - 1e-9
    assert held[4:9, 4:13].all() and held.sum() == 5 * 9


def test_one_element_serves_all_grids():
    beam = {"coefficient": np.ones((11, 3)), "size": (10, 1)}
    beam["conditions"] = [Fixed("left"), Load("right", total=(0, 1))]
    seen = set()
    dcrm.convergence(
        lambda r: seen.add(vars(r).get("element")) or energy(r), physics="elasticity", **beam
    )
    assert seen - {None} == {"enhanced"}


def test_samples_with_different_elements_are_refused():
    types, loads = np.zeros((11, 3)), np.zeros((2, 2, 11, 3))
    types[0], loads[0, 0], loads[1, 1] = 1, 1, 1  # one is pulled, and the other bent
    beams = {"physics": "elasticity", "boundary_type": types, "source": loads, "size": (10, 1)}
    with pytest.raises(dcrm.InputError, match="different elements"):
        dcrm.convergence(energy, **beams)


def test_a_locking_box_has_the_same_outputs_on_all_grids():
    types, load = np.zeros((11, 3)), np.zeros((2, 11, 3))
    types[0], load[1] = 1, 1
    beam = {"physics": "elasticity", "boundary_type": types, "source": load, "size": (10, 1)}
    seen = set()
    dcrm.convergence(lambda r: seen.add("surface_stress" in r) or energy(r), **beam)
    assert seen == {True}


@pytest.mark.usefixtures("little_work")
def test_a_large_problem_takes_coarser_grids_and_a_window():
    report = dcrm.convergence(peak, **kirsch(10, SHIFTS[0]))
    assert "window" in report.peak.note and max(report._grids) == (60, 60)
    assert abs(report.peak.value - 3) <= report.peak.error < 0.25
    truth = dcrm.solve(**kirsch(30, 3 * SHIFTS[0]), tolerance=1e-5).energy
    assert abs(report.energy.value - truth) <= report.energy.error < 0.005 * truth
    assert dcrm.convergence(peak, **corner(60, SHIFTS[0])).peak.converges is False


@pytest.mark.usefixtures("little_work")
def test_a_window_keeps_the_loads_that_act_in_it():
    r = np.hypot(*np.indices((61, 61))) / 12
    bore = Load({"face": (0.7, 0.7)}, per_area=lambda x, y: (x, y))
    tube = {"distance": np.maximum(1 - r, r - 4.9), "size": (5, 5), "conditions": [*ROLLERS, bore]}
    found = dcrm.convergence(peak, physics=Elasticity(), **tube).peak
    truth = np.sqrt(1 + 3 * 4.9**4) / (4.9**2 - 1)
    assert "window" in found.note and abs(found.value - truth) <= found.error < 0.05 * truth


@pytest.mark.usefixtures("little_work")
def test_an_error_that_cannot_be_estimated_is_infinite():
    layers = np.random.default_rng(0).uniform(1, 2, (101, 101))
    found = dcrm.convergence(energy, coefficient=layers, cells="coefficient", source=1).energy
    assert (found.converges, found.error, found.refined) == (None, np.inf, found.value)
    assert "unknown" in repr(found) and "too long" in found.note


def test_a_quantity_must_mean_the_same_on_every_grid():
    study, disc = partial(dcrm.convergence, source=np.ones((9, 9))), np.eye(9, dtype=bool)
    for read in (
        lambda result: result.solution[4, 2],
        lambda result: np.linalg.norm(result.flux, axis=0)[:3].max(),
        lambda result: result.solution[disc].mean(),
        lambda result: result.solution[0],
    ):
        with pytest.raises(dcrm.InputError, match=r"result\.at"):
            study(lambda result, read=read: {"q": read(result)})
    allowed = study(lambda r: {"q": r.solution[r.grid[0] // 2].max(), "wall": r.flux[0, -1].max()})
    assert allowed.q.converges and allowed.wall.converges


def test_the_command_reports_on_the_first_sample_of_each_input(tmp_path, capsys):
    np.savez(path := tmp_path / "plates.npz", source=np.ones((2, 9, 9)) * [[[1]], [[5]]])
    cli("solve", path, "-o", tmp_path / "out.npz", "--convergence")
    printed = capsys.readouterr().out
    assert "first of the 2" in printed and "0.07367" in printed and "peak flux" in printed
    cli("solve", path, "-o", tmp_path / "each.csv", "--convergence", "--each")
    (row,) = csv.DictReader((tmp_path / "each.csv").read_text().splitlines())
    found = json.loads(row["convergence"])["largest solution"]
    assert found["refined"] == pytest.approx(0.0736714, rel=1e-4)
