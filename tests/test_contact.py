"""`lower` and `upper`."""

import numpy as np
import pytest
import torch
from helpers import cli, distance, refused, smoke, solved

import dcrm
from dcrm._grid import resampling
from dcrm._solvers import active_set, driver
from dcrm._solvers.conjugate_gradients import ConjugateGradients
from dcrm.physics import Elasticity
from scripts.closed_forms import membrane
from scripts.stress import paths


@pytest.mark.parametrize("tolerance", [None, 1e-6])
def test_a_membrane_over_a_sphere_converges_at_second_order(tolerance):
    errors = []
    for nodes in (33, 65, 129):
        fields, exact = membrane(nodes)
        result = dcrm.solve(**fields, tolerance=tolerance)
        gap, force = result.solution - fields["lower"], result.reaction[1:-1, 1:-1]
        assert gap.min() == 0
        assert force.min() >= 0
        assert not (force * gap[1:-1, 1:-1]).any()
        errors.append(np.sqrt(np.mean((result.solution - exact) ** 2)))
    assert np.log2(errors[0] / errors[2]) / 2 > 1.9
    a = 0.697965148223374
    assert force.sum() == pytest.approx(2 * np.pi * a * a / np.sqrt(1 - a * a), rel=1e-3)
    assert abs(result.reaction.sum()) < 1e-5


def test_a_coarser_grid_saves_rounds_and_is_not_needed(monkeypatch):
    (fields, _), rounds, revised = membrane(100), [], active_set._Search._revised
    monkeypatch.setattr(
        active_set._Search, "_revised", lambda *a: rounds.append(a[1].shape[-1]) or revised(*a)
    )
    nested, few = dcrm.solve(**fields), rounds.count(100)

    def fails(problem):
        raise dcrm.InputError("A support was lost.")

    monkeypatch.setattr(resampling, "coarsened", fails)
    assert distance(dcrm.solve(**fields).solution, nested.solution) < 1e-9
    assert few <= 4 < rounds.count(100) - 2 * few


def test_upper_mirrors_lower_and_a_surrogate_takes_them_with_a_tolerance():
    fields, _ = membrane(17)
    below = dcrm.solve(**fields)
    mirrored = {"upper": -fields["lower"], "boundary": -fields["boundary"], "size": (4, 4)}
    model = dcrm.load("builtin:poisson")
    for above in (dcrm.solve(**mirrored), model.predict(**mirrored, tolerance=1e-8)):
        assert distance(above.solution, -below.solution) < 1e-7
        assert distance(above.reaction, -below.reaction) < 1e-6
    assert "error_bound" not in above
    with pytest.raises(dcrm.InputError, match="Give a tolerance"):
        model.predict(**mirrored)


@pytest.mark.parametrize("law", ["poisson", "elasticity"])
@pytest.mark.parametrize("seed", range(8))
def test_random_bounds_agree_with_an_independent_active_set(law, seed):
    verdict = paths.trial(paths.draw(seed, law, 2))
    assert verdict.outcome == "right", verdict.note


def test_a_loaded_or_cooled_side_keeps_its_load_where_it_touches():
    types = np.zeros((9, 5))
    types[0], types[-1] = 1, 2
    flux = {"boundary_type": types, "boundary": 3.0 * (types == 2)}
    film = {"boundary_type": types + (types == 2), "boundary": 4.0 * (types == 2)}
    for given in (flux, film | {"film_coefficient": 1.0}):
        result = dcrm.solve(**given, upper=1)
        assert distance(result.solution, np.mgrid[0:1:9j, 0:1:5j][0]) < 1e-9
        assert result.reaction[-1].sum() == pytest.approx(1 - 3 * (given is flux))


def cylinder(weight):
    """Half of one of unit radius, on a floor that alone bears the load on its top."""
    x, y = np.mgrid[0:0.6:61j, 0:0.6:61j]
    types, floor = np.zeros((1, 2, 61, 61)), np.full((2, 61, 61), -np.inf)
    types[0, 0, 0], types[0, 1, :, -1], floor[1, :, 0] = 1, 2, -(x[:, 0] ** 2) / 2
    top = np.stack([0 * y, np.full_like(y, -weight / 1.2)])
    given = {"boundary_type": types, "boundary": top, "lower": floor, "size": (0.6, 0.6)}
    return {"physics": Elasticity(plane="strain")} | given


def test_a_body_that_rests_on_its_bound_has_hertzs_pressure():
    width = 0.1
    weight = np.pi * width**2 / (4 * 0.91)
    forces = dcrm.solve(**cylinder(weight), tolerance=1e-6).reaction[0, 1, :, 0]
    assert forces.sum() == pytest.approx(weight / 2, rel=1e-5)
    assert 0.01 * (np.count_nonzero(forces) - 0.5) == pytest.approx(width, abs=0.01)
    assert forces[0] / 0.005 == pytest.approx(2 * weight / (np.pi * width), rel=0.03)
    with pytest.raises(dcrm.InputError, match="lifts or tips it off"):
        dcrm.solve(**cylinder(-weight), tolerance=1e-6)


def test_a_bar_that_collapses_comes_to_rest_on_a_stop():
    types, pull = np.zeros((2, 1, 2, 4, 4))
    types[:, 0, 0], types[:, 1, 0, 0], types[:, 0, -1], pull[:, 0, -1] = 1, 1, 2, 400
    stop = np.full((2, 4, 4), np.inf)
    stop[0, -1] = 0.1
    given = {"boundary_type": types, "boundary": pull, "coefficient": 2e5, "yield_stress": 250}
    result = dcrm.solve(physics="plasticity", **given, upper=stop, load_path=[0.5, 1])
    assert not result.stalled
    assert result.reaction[0, :, 0, -1].sum(1) == pytest.approx([0, 500 / 3**0.5 - 400], abs=0.1)


def test_an_exact_solve_factorises_only_if_cg_falls_short(monkeypatch):
    (fields, _), factorised, exact = membrane(17), [], driver.exact_set_up
    monkeypatch.setattr(
        driver, "exact_set_up", lambda sample: factorised.append(0) or exact(sample)
    )
    by_cg = dcrm.solve(**fields)
    assert not factorised
    run = ConjugateGradients.run

    def falls_short(cg, precondition, rule, limit=None):
        return run(cg, precondition, rule, limit if precondition.exact else 1)

    monkeypatch.setattr(ConjugateGradients, "run", falls_short)
    assert distance(dcrm.solve(**fields).solution, by_cg.solution) < 1e-9
    assert factorised


def test_a_nonlinear_law_meets_its_bounds():
    previous = np.cos(np.mgrid[0:3:17j, 0:1:5j][0])
    given = {"physics": "allen_cahn", "previous": 0.4 * previous, "boundary_type": 0, "steps": 6}
    free, held = (dcrm.solve(**given, **bounds) for bounds in ({}, {"lower": -0.5, "upper": 0.5}))
    assert free.solution.max() > 0.6
    assert (held.solution.min(), held.solution.max()) == (-0.5, 0.5)
    assert (held.reaction * held.trajectory <= 0).all()
    assert not held.reaction[abs(held.trajectory) < 0.5].any()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_gradient_holds_the_contacts_and_reaches_the_bound(dtype):
    fields, _ = membrane(9)

    def loss(height, source):
        given = {"lower": height * torch.tensor(fields["lower"]).to(height), "source": source}
        result = dcrm.Solver()(**fields | given, tolerance=1e-5 if dtype == torch.float32 else None)
        return result.solution.square().sum() + result.reaction[4, 4]

    at = torch.tensor([0.93, -0.2], dtype=dtype, requires_grad=True)
    (found,) = torch.autograd.grad(loss(*at), at)
    steps = 1e-3 * torch.eye(2).double()
    with torch.no_grad():
        expected = [(loss(*at.double() + h) - loss(*at.double() - h)) / 2e-3 for h in steps]
    assert found.tolist() == pytest.approx([float(v) for v in expected], rel=1e-3)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"lower": -1, "upper": -2}, r"lower is above upper in sample 0 at node \(0, 0\)"),
        ({"lower": 0.5}, "lower is above the fixed value"),
        ({"upper": 1.5, "boundary": 1, "load_path": [1, 2]}, "the fixed value is above upper"),
        ({"lower": np.nan}, "lower must be a number, or -inf"),
        ({"upper": -np.inf}, "upper must be a number, or inf"),
    ],
)
def test_bounds_that_nothing_can_meet_are_refused(given, message):
    with pytest.raises(dcrm.InputError, match=message):
        dcrm.solve(source=np.ones((5, 5)), **given)


def test_a_number_or_a_file_that_is_merely_called_lower_is_no_bound(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = -np.ones((9, 9))
    np.savez("in.npz", source=source, lower=0, power=3)
    np.save("lower.npy", source)
    assert "'lower', 'power' are none of the fields" in refused("solve", "in.npz", "-o", "o.npz")
    for free in (solved("in.npz", "--ignore", "lower,power"), solved("lower.npy")):
        assert distance(free, dcrm.solve(source=source).solution[None]) < 1e-12
    for option in ("--keys", "lower=lower"), ("--constants", "lower=0"):
        assert not solved("in.npz", "--ignore", "*", *option).any()


def test_a_file_may_hold_bounds_which_no_network_trains_on(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fields, _ = membrane(17)
    np.savez("in.npz", **fields, source=np.zeros((8, 17, 17)))
    cli("solve", "in.npz", "-o", "out.npz")
    assert distance(np.load("out.npz")["solution"][3], dcrm.solve(**fields).solution) < 1e-9
    assert "would ignore lower" in refused(*smoke("run", "case=files", "case.path=in.npz"))
    with pytest.raises(dcrm.InputError, match="lower"):
        dcrm.effective(
            physics="neo_hookean", coefficient=np.ones((3, 3)), lower=0, axis=0, strain=1
        )
