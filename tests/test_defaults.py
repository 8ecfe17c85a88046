"""With default settings, an answer is right, is marked as missing, or is refused."""

import csv
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from families import Rod
from helpers import cli, distance, refused, solved, train, unsolved, untrained
from scipy import ndimage, stats

import dcrm
from dcrm._modes.space import Space
from dcrm.conditions import Fixed, Load
from dcrm.physics import Elasticity, Heat, NeoHookean, Poisson

pytestmark = pytest.mark.usefixtures("in_a_folder_with_spaces")
SOURCE = np.random.default_rng(0).uniform(1, 2, (9, 7))
X, Y = np.linspace(2, 2.4, 9), np.linspace(0, 0.6, 7)


def status(*arguments):
    with pytest.raises(SystemExit) as stop:
        cli(*arguments)
    return stop.value.code


def rough_media(physics):
    """A uniform sample, and one that a few untrained cycles cannot solve."""
    rough = 1e4 ** np.random.default_rng(0).integers(2, size=(16, 16))
    source = np.ones((physics._count_components(2), 17, 17)).squeeze() * 1e-3
    return {
        "coefficient": np.stack([0 * rough + 1, rough]),
        "cells": "coefficient",
        "source": source,
    }


@pytest.mark.parametrize("physics", [Elasticity(), NeoHookean()])
def test_only_poor_predictions_are_refined(physics):
    fields = rough_media(physics)
    model = untrained(physics, fields, cycles=5)
    exact = dcrm.solve(physics=model.physics, **fields)
    bare, result = model.predict(**fields, bound="none"), model.predict(**fields)
    assert result.refined.tolist() == (result.iterations > 0).tolist() == [False, True]
    assert np.array_equal(result.solution[0], bare.solution[0])
    assert distance(bare.solution[1], exact.solution[1]) > 0.1
    assert distance(result.solution[1], exact.solution[1]) < 0.02
    assert distance(result.reaction[1], exact.reaction[1]) < 0.05


def test_a_nonlinear_prediction_is_judged_by_its_error_and_not_by_its_residual():
    """Stiff inclusions hide an error of over 10% behind a residual of a few percent."""
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(32, 32)), 1.5)
    grips = [Fixed("left"), Fixed("right", (0.1, 0))]
    fields = {"coefficient": 1e3 ** (noise > 0.03), "cells": "coefficient", "conditions": grips}
    model, exact = untrained(NeoHookean(), fields), dcrm.solve(physics=NeoHookean(), **fields)
    assert distance(model.predict(**fields, bound="none").solution, exact.solution) > 0.1
    assert distance(model.predict(**fields).solution, exact.solution) < 0.01


def test_a_refined_prediction_of_a_unet_has_the_exact_gradient(unet_run):
    model = dcrm.load(unet_run)
    shape = model._support.grid.shape
    sources = [torch.full(shape, 1e3, dtype=torch.float64, requires_grad=True) for _ in range(2)]
    result = model(source=sources[0], boundary=0.0)
    result.solution.sum().backward()
    dcrm.Solver()(source=sources[1]).solution.sum().backward()
    assert result.refined
    assert distance(sources[0].grad, sources[1].grad) < 0.02


def test_what_was_constant_in_training_gives_way_to_the_inputs_own_boundary():
    types = np.zeros((9, 7))
    types[0], types[-1] = 1, 3
    cooled = {"boundary_type": types, "boundary": 20.0, "film_coefficient": 5.0, "size": (2, 3)}
    cooled["coefficient"] = 4.0
    model = untrained(Poisson(), cooled | {"source": SOURCE})
    for given, meant in [
        ({}, cooled),
        ({"boundary": 0.0, "spacing": 0.1}, cooled | {"boundary": 0.0, "size": (0.8, 0.6)}),
        (
            {"boundary_type": types == 1},
            cooled | {"boundary_type": types == 1, "film_coefficient": None},
        ),
        (
            {"conditions": [Fixed("top")]},
            {"conditions": [Fixed("top")], "size": (2, 3), "coefficient": 4},
        ),
    ]:
        found = model.predict(source=SOURCE, **given, tolerance=1e-8).solution
        assert np.allclose(found, dcrm.solve(source=SOURCE, **meant).solution, rtol=1e-6)


@pytest.mark.parametrize("name", ["poisson", "poisson3d", "elasticity", "elasticity3d"])
def test_shipped_models_keep_the_solvers_defaults(name):
    model, dim = dcrm.load(f"builtin:{name}"), 3 if "3d" in name else 2
    shape = (6,) * dim
    boundary = np.random.default_rng(0).normal(size=(dim, *shape) if "elast" in name else shape)
    exact = dcrm.solve(physics=model.physics, boundary=boundary, dim=dim).solution
    assert (
        distance(model.predict(boundary=boundary, dim=dim, tolerance=1e-6).solution, exact) < 1e-5
    )


def test_far_outside_its_training_a_surrogate_gives_nan(rod_run):
    import onnxruntime

    model, given = dcrm.load(rod_run), {"left": [2, 3.05, 9], "right": 2, "end": 0.7}
    with pytest.warns(dcrm.AccuracyWarning, match="1 of 3 answers are NaN: left is 9"):
        result = model.evaluate(field=True, **given)
    for values in result.values():
        assert np.isnan(values).reshape(3, -1).mean(1).tolist() == [0, 0, 1]
    assert result.middle[1] == pytest.approx(Rod.middle(3.05, 2, 0.7), rel=0.03)
    everywhere = model.evaluate(extrapolate=True, **given).middle
    assert np.isfinite(everywhere).all()

    Path("in.csv").write_text("left,right,end\n2,2,0.7\n3.05,2,0.7\n9,2,0.7\n")
    feed = {k: np.broadcast_to(np.float32(v), 3).copy() for k, v in given.items()}
    assert status("evaluate", rod_run, "in.csv", "-o", "out.csv") == 3
    for options, expected in (([], result.middle), (["--extrapolate"], everywhere)):
        if options:
            cli("evaluate", rod_run, "in.csv", "-o", "out.csv", *options)
        rows = csv.DictReader(Path("out.csv").read_text().splitlines())
        np.testing.assert_allclose([float(row["middle"]) for row in rows], expected)
        cli("export", rod_run, "-o", "m.onnx", *options)
        (exported,) = onnxruntime.InferenceSession("m.onnx").run(["middle"], feed)
        np.testing.assert_allclose(exported, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("distribution", "far"),
    [
        (stats.norm(300, 2), [280, 320]),
        (stats.lognorm(1), [0, 2000]),
        (stats.loguniform(1e-18, 1e-10), [1e-19, 1e-9]),
        (stats.gumbel_r(5, 1), [0, 40]),
        (stats.uniform(-1, 2), [-1.3, 1.3]),
    ],
)
def test_draws_are_answered_and_far_values_are_not(distribution, far):
    space = Space.of({"p": distribution}, "It")
    draws = distribution.rvs(size=(10**6, 1), random_state=0)
    assert not space.beyond(torch.from_numpy(draws)).any()
    assert space.beyond(torch.tensor(far, dtype=torch.float64)[:, None]).all()


@pytest.mark.parametrize(
    ("arrays", "options"),
    [
        ({"source": SOURCE, "x": X, "y": Y}, []),
        ({"source": SOURCE, "X": X[:, None] + 0 * Y, "Y": Y + 0 * X[:, None]}, []),
        ({"source": SOURCE, "x_m": X, "y_mm": 1000 * Y}, []),
        ({"source": SOURCE.T, "x": X, "y": Y}, ["--transpose"]),
        ({"source": SOURCE.T, **dict(zip("xy", np.meshgrid(X, Y), strict=True))}, ["--transpose"]),
        ({"source": np.dstack([SOURCE] * 4), "x": X, "y": Y}, ["--samples", "last"]),
        ({"source": SOURCE, "x": X, "y": Y, "size": (0.4, 0.6), "title": "plate"}, []),
    ],
)
def test_a_files_coordinates_give_its_size(arrays, options):
    scipy.io.savemat("a.mat", arrays)
    expected = dcrm.solve(source=SOURCE, size=(0.4, 0.6)).solution
    assert np.allclose(solved("a.mat", *options)[0], expected)


@pytest.mark.parametrize(
    ("arrays", "cause", "cure"),
    [
        ({"x": Y, "y": X}, "other order", ["--size", 1, 1]),
        ({"x": X[::-1], "y": Y}, "fall", ["--size", 1, 1]),
        ({"x": X**2, "y": Y**2}, "not evenly spaced", ["--ignore", "x,y"]),
        ({"x": X, "y": Y, "size": (3, 3)}, "Say which holds", ["--size", 1, 1]),
        (
            {"x": (np.arange(9) + 0.5) / 9, "y": (np.arange(7) + 0.5) / 7},
            "cell centres",
            ["--size", 1, 1],
        ),
        ({"lon": X, "lat": Y}, "angles, not lengths", ["--size", 1, 1]),
        ({"dx": 0.01}, "'dx' is none of the fields", ["--ignore", "dx"]),
        ({"meta/k": 40.0, "meta/T0": 293.0}, "--ignore meta/T0,meta/k", ["--ignore", "meta/*"]),
    ],
)
def test_what_a_file_says_is_never_passed_over_unasked(arrays, cause, cure):
    with h5py.File("a.h5", "w") as file:
        file.update(arrays | {"f": SOURCE})
    assert cause in unsolved("a.h5", "--keys", "source=f")
    assert np.allclose(
        solved("a.h5", "--keys", "source=f", *cure), dcrm.solve(source=SOURCE).solution
    )


def test_a_lone_array_named_for_a_material_is_not_the_source():
    np.save("permeability.npy", SOURCE)
    assert "--holds" in unsolved("permeability.npy")
    found = solved("permeability.npy", "--holds", "coefficient", "--constants", "source=1")
    assert np.allclose(found, dcrm.solve(coefficient=SOURCE, source=1).solution)


@pytest.mark.parametrize("mark", [-999, -999.25, -32768, 99999, 1e20, -3.4028235e38])
def test_a_mark_for_missing_data_is_not_taken_for_a_value(mark):
    source = SOURCE.astype(np.float32)
    source[4, 3] = mark
    np.savez("a.npz", source=source)
    option = next(word for word in unsolved("a.npz").split() if word.startswith("--no-data="))
    assert 0 <= solved("a.npz", option).min() < solved("a.npz", option).max() < 1
    assert np.allclose(solved("a.npz", "--no-data=none"), dcrm.solve(source=source).solution)


def test_a_smooth_field_may_end_on_such_a_number():
    np.savez("a.npz", source=np.linspace(-9999, 0, 63).reshape(9, 7))
    assert solved("a.npz").min() < -100


def test_inputs_that_could_mean_two_things_are_refused():
    types = np.zeros((3, 5, 5, 5))
    types[0, 0] = types[1, :, 0] = types[2, :, :, 0] = 1
    with pytest.raises(dcrm.InputError, match=r"Give it as \(1, 3, 5, 5, 5\)"):
        dcrm.solve(physics="elasticity", source=(0, 0, 1), boundary_type=types, dim=3)
    with pytest.raises(dcrm.InputError, match="as an image's labels are"):
        dcrm.effective(coefficient=np.uint8([[0, 255], [255, 255]]), axis=0)
    with pytest.raises(dcrm.InputError, match="would have no effect"):
        dcrm.solve(source=SOURCE, film_coefficient=10.0)
    with pytest.raises(dcrm.InputError, match=r"has the length 1\.862"):
        turn = {1: [0, 0, 1, np.pi / 2]}
        dcrm.effective([[1]], materials={1: np.diag([9, 1, 1])}, orientations=turn, periodic=True)


def test_a_film_may_be_idle_for_some_steps():
    def types(time):
        return np.pad(np.zeros((7, 5)), 1, constant_values=3 * (time > 1.5))

    given = {"previous": np.ones((9, 7)), "boundary_type": types, "film_coefficient": 1.0}
    means = dcrm.solve(physics=Heat(time_step=1), steps=2, **given).trajectory.mean((1, 2))
    assert means[0] == pytest.approx(1)
    assert means[1] < 0.5


class Ignition(dcrm.Physics):
    """Heat that is released as exp(u) does. A step has no minimum once the plate is hot."""

    inputs = {"previous": dcrm.Field()}  # noqa: RUF012
    state = "previous"

    def density(self, u, grad, fields):
        change = u[0] - fields["previous"][0]
        return (grad**2).sum((0, 1)) / 2 + 25 * change**2 - 9 * u[0].exp()


def test_a_time_step_that_fails_keeps_the_steps_before_it():
    np.savez("a.npz", previous=np.zeros((9, 9)))
    options = "--physics", f"{__name__}.Ignition", "--steps", 60
    assert status("solve", "a.npz", *options, "-o", "out.npz") == 3
    peaks = (result := np.load("out.npz"))["trajectory"][0].max((1, 2))
    assert result["stalled"] and 3 < len(peaks) < 60 and (np.diff(peaks) > 0).all()
    assert status("solve", "a.npz", *options, "-o", "each.npz", "--each") == 3
    assert np.array_equal(np.load("each/a.npz")["trajectory"], result["trajectory"])


class Softening(dcrm.Physics):
    """Its energy has no minimum past a slope of about 1."""

    def density(self, u, grad, fields):
        squared = (grad**2).sum((0, 1))
        return fields["coefficient"][0] * (squared / 2 - squared**2 / 12)


def test_a_curve_that_cannot_be_finished_exits_with_3_and_is_written():
    np.save("solid.npy", SOURCE)
    options = "--physics", f"{__name__}.Softening", "--axis", "x", "--strain", 0.01, 5
    assert status("effective", "solid.npy", *options, "-o", "curve.json") == 3
    assert "null" in Path("curve.json").read_text()


def test_test_samples_never_repeat_the_training_inputs(capsys):
    sources = np.random.default_rng(0).normal(size=(30, 9, 8))
    np.savez("twice.npz", source=np.concatenate([sources, sources[:12]]))
    splits = dcrm.cases.Files(path="twice.npz", test_samples=12)._splits(0)
    corners = {k: {*v[0].fields["source"][:, 0, 0, 0].tolist()} for k, v in splits.items()}
    assert not corners["test"] & (corners["train"] | corners["validation"])
    assert "are left out" in capsys.readouterr().out

    np.savez("copy.npz", source=sources)
    options = "case=files", "case.path=twice.npz", "case.test_path=copy.npz"
    assert "no independent measure" in refused("train", *options, "hydra.run.dir=never")


def test_an_older_run_still_reads_its_files_as_it_did():
    np.savez("data.npz", source=np.random.default_rng(0).normal(size=(10, 17, 17)))
    run = train(Path("run").absolute(), "case=files", "case.path=data.npz", "trainer.max_steps=2")
    errors = dcrm.score(run).rel_l2
    np.savez("data.npz", **np.load("data.npz"), seed=3)
    with pytest.raises(dcrm.InputError, match="'seed' is none of the fields"):
        dcrm.score(run)
    config = run / "config.yaml"
    config.write_text(config.read_text().replace("format_version: 3", "format_version: 2"))
    assert np.array_equal(dcrm.score(run).rel_l2, errors)


def test_conditions_are_never_dropped():
    acting = [Fixed("left"), Load("right", total=2.0)]
    untrained(Poisson(), {"source": SOURCE, "conditions": acting}).save("bar.safetensors")
    model = dcrm.load("bar.safetensors")
    assert model.predict(source=0 * SOURCE, conditions=acting).solution.max() == pytest.approx(
        2, 0.01
    )
    with pytest.raises(dcrm.InputError, match="trained with conditions"):
        model.predict(source=SOURCE)
    assert "ONNX cannot hold" in refused("export", "bar.safetensors", "-o", "bar.onnx")


def test_a_solve_that_runs_out_of_steps_is_not_converged(monkeypatch):
    monkeypatch.setattr("dcrm._solvers.tolerances.MOST_STEPS", 30)
    monkeypatch.setattr("dcrm._solvers.preconditioner._LARGEST_CUT", 0)
    moduli = np.exp(6 * np.random.default_rng(0).normal(size=(8, 8, 8)))
    given = {"coefficient": moduli, "cells": "coefficient", "dim": 3, "source": (0, 0, 1)}
    with pytest.warns(dcrm.AccuracyWarning, match="not reached"):
        result = dcrm.solve(physics="elasticity", tolerance=1e-4, **given)
    assert result.error_estimate > 1e-4 and not result.converged


def test_solve_proves_a_bound_if_asked():
    result = dcrm.solve(source=SOURCE, coefficient=SOURCE, tolerance=1e-2, bound="guaranteed")
    assert result.error_bound <= 1e-2


def test_another_physics_other_edges_and_a_score_keep_the_trainings_setting():
    types = np.zeros((9, 7))
    types[0] = 1
    board = {"boundary_type": types, "boundary": 298.0, "coefficient": 5.0, "size": (0.1, 0.06)}
    np.savez("boards.npz", source=1e4 * np.random.default_rng(1).random((12, 9, 7)), **board)
    np.savez(
        "new.npz",
        source=2e4 * SOURCE,
        solution=(u := dcrm.solve(source=2e4 * SOURCE, **board).solution),
    )
    run = train(
        Path("run").absolute(),
        "case=files",
        "case.path=boards.npz",
        "model=multigrid",
        "trainer.max_steps=2",
    )
    steady = "--physics", "heat", "--parameters", "time_step=1e6", "--constants", "previous=0"
    for options in (steady, ("--edges", "right=free,top=free,bottom=free")):
        cli("predict", run, "new.npz", "-o", "out.npz", "--no-check-labels", *options)
        assert distance(np.load("out.npz")["solution"][0] - 298, u - 298) < 0.01
    assert dcrm.score(run, "case.test_path=new.npz").rel_l2 < 1e-3


def test_conditions_are_in_the_files_coordinates():
    np.savez("a.npz", source=np.zeros((9, 5)), x=np.linspace(-1, 1, 9), y=np.linspace(3, 4, 5))
    Path("c.yaml").write_text("- fixed: left\n- load: {x: [0.99, 1.01], y: [3, 4]}\n  total: 1\n")
    assert solved("a.npz", "--conditions", "c.yaml").max() == pytest.approx(2)


def test_files_of_one_set_must_lie_over_each_other():
    def raster(name, corner):
        header = f"ncols 7\nnrows 9\nxllcorner {corner}\nyllcorner 0\ncellsize 10"
        np.savetxt(f"set/{name}.asc", SOURCE, header=header, comments="")

    Path("set").mkdir()
    raster("source", 500), raster("coefficient", 540)
    assert "do not lie over each other" in unsolved("set")
    raster("coefficient", 500)
    assert solved("set").shape == (1, 8, 10)
    Path("set/coefficient.asc").rename("set/conductivity.asc")
    assert "name each file after its field" in unsolved("set", "--holds", "coefficient")


@pytest.mark.parametrize(
    "options",
    [["--phases", 1, 9], ["--holds", "coefficient"], ["--shape", 3, 3], ["--size", 1e-200, 1]],
)
def test_an_option_that_cannot_apply_is_refused(options):
    np.savez("a.npz", source=SOURCE)
    assert options[0].strip("-") in unsolved("a.npz", *options)


@pytest.mark.parametrize("cell", ["(1.50)", "-"])
def test_a_first_row_of_faulty_values_is_no_header(cell):
    Path("source.csv").write_text(",".join([cell] * 7) + "\n" + "1,2,3,4,5,6,9\n" * 8)
    assert "Line 1" in unsolved("source.csv")


def test_a_batch_keeps_earlier_inputs_results_and_a_users_rows():
    for day, load in (("mon", 1), ("tue", 2)):
        Path(day).mkdir()
        np.savez(f"{day}/a.npz", source=load * SOURCE)
        cli("solve", f"{day}/a.npz", "--each", "-o", "out.npz")
    first, second = (
        np.load(row["output"])["solution"]
        for row in csv.DictReader(Path("out.csv").read_text().splitlines())
    )
    assert np.allclose(second, 2 * first)
    with Path("out.csv").open("a") as table:
        table.write("my remark\n")
    assert "rows that dcrm did not write" in refused(
        "solve", "mon/a.npz", "--each", "-o", "out.npz"
    )


def test_a_uniform_coefficient_beside_one_that_varies(capsys):
    np.savez("a.npz", coefficient_y=np.full((5, 6), 3.0))
    cli("effective", "a.npz", "--axis", "y", "--constants", "coefficient=5", "-o", "out.json")
    assert "along y: 3\n" in capsys.readouterr().out
