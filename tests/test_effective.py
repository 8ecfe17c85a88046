"""Effective properties, against closed forms, plain sparse solves and other people's results."""

import itertools
import json
import re
import warnings

import meshio
import numpy as np
import pytest
import tifffile
from helpers import cli, mesh, refused, seeds
from hypothesis import given, settings
from hypothesis import strategies as st

import dcrm
from dcrm._grid.boundary import edge_types
from dcrm.physics import Elasticity

SCHEMES = ["volumes", "nodes"]
quiet = pytest.mark.filterwarnings("ignore::dcrm.AccuracyWarning")


def finer(cells, factor):
    return np.kron(cells, np.ones((factor,) * cells.ndim))


def medium(seed, dim, voids=0.0, largest=6):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, largest + 1, dim) + np.eye(dim, dtype=int)[seed % dim]
    return 10 ** rng.uniform(-2, 2, shape) * (rng.uniform(size=shape) >= voids)


def finite_volumes(k, spacing, periodic):
    """Along x, from a matrix assembled link by link."""
    index, links = np.arange(k.size).reshape(k.shape), []
    for cell, axis in itertools.product(np.ndindex(k.shape), range(k.ndim)):
        other = tuple((i + (a == axis)) % k.shape[a] for a, i in enumerate(cell))
        if k[cell] * k[other] and (periodic or other[axis] > cell[axis]):
            g = 2 / (1 / k[cell] + 1 / k[other]) / spacing[axis] ** 2
            links.append(
                (
                    g,
                    {index[cell]: 1, index[other]: -1} if other != cell else {},
                    spacing[0] * (periodic and axis == 0),
                )
            )
    for end, value in () if periodic else ((0, k.shape[0] * spacing[0]), (-1, 0)):
        faces = zip(k[end].ravel(), index[end].ravel(), strict=True)
        links += [(2 * c / spacing[0] ** 2, {i: 1}, -value) for c, i in faces]
    rows = np.zeros((len(links), k.size))
    for row, (g, entries, _) in zip(rows, links, strict=True):
        row[list(entries)] = np.sqrt(g) * np.array(list(entries.values()))
    offsets = np.array([np.sqrt(g) * jump for g, _, jump in links])
    left = offsets - rows @ np.linalg.lstsq(rows, offsets)[0]
    return left @ left / k.size


@quiet
@given(
    seeds,
    st.sampled_from([2, 3]),
    st.booleans(),
    st.sampled_from([0, 0.3]),
    st.sampled_from([None, 1e-2, 1e-8]),
)
@settings(max_examples=60)
def test_the_bounds_enclose_a_plain_finite_volume_solve(seed, dim, periodic, voids, tolerance):
    k, spacing = medium(seed, dim, voids, 5), np.random.default_rng(seed).uniform(0.3, 3, dim)
    load = {"periodic": True} if periodic else {"axis": 0}
    result = dcrm.effective(coefficient=k, size=spacing * k.shape, tolerance=tolerance, **load)
    lower, upper = np.ravel(result.lower)[0], np.ravel(result.upper)[0]
    assert lower - 1e-13 <= finite_volumes(k, spacing, periodic) <= upper + 1e-13
    assert tolerance is None or upper - lower <= tolerance * lower


@quiet
@given(seeds, st.sampled_from([2, 3]), st.sampled_from([0, 0.3]))
@settings(max_examples=30)
def test_the_scheme_nodes_is_that_of_solve(seed, dim, voids):
    k = medium(seed, dim, voids)
    k.flat[0] = 1
    nodes = tuple(n + 1 for n in k.shape)
    types = edge_types(nodes, {"bottom": "dirichlet", "top": "dirichlet"})
    solved = dcrm.solve(
        coefficient=k, cells=["coefficient"], boundary=mesh(nodes)[1], boundary_type=types, dim=dim
    )
    result = dcrm.effective(coefficient=k, axis="y", scheme="nodes", size=(1,) * dim)
    assert result.lower - 1e-12 <= 2 * solved.energy <= result.upper + 1e-12


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("dim", [2, 3])
def test_laminates_are_exact(dim, scheme):
    layers = np.array([1.0, 1e-6, 30, 30, 2, 0.1, 5])
    k = np.broadcast_to(layers, (*[4] * (dim - 1), 7))
    exact = [*[layers.mean()] * (dim - 1), 1 / (1 / layers).mean()]
    for axis in range(dim):
        result = dcrm.effective(coefficient=k, axis=axis, scheme=scheme)
        assert result.effective == pytest.approx(exact[axis], rel=1e-12)
        assert result.lower <= exact[axis] <= result.upper
        assert result.tortuosity == pytest.approx(layers.mean() / exact[axis])
    tensor = dcrm.effective(coefficient=k, periodic=True, scheme=scheme).effective
    np.testing.assert_allclose(tensor, np.diag(exact), rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("dim", [2, 3])
def test_an_elastic_laminate_has_backus_averages(dim):
    modulus, ratio = np.array([1.0, 10, 10, 4]), np.array([0.3, 0.1, 0.1, 0.45])
    mu, lam = modulus / (2 + 2 * ratio), modulus * ratio / ((1 + ratio) * (1 - 2 * ratio))
    cells = (*[3] * (dim - 1), 4)
    result = dcrm.effective(
        coefficient=np.broadcast_to(modulus, cells),
        poisson_ratio=np.broadcast_to(ratio, cells),
        physics=Elasticity(plane="strain"),
        periodic=True,
        tolerance=1e-10,
    )
    m, c = lam + 2 * mu, result.effective
    across = 1 / np.mean(1 / m)
    assert c[dim - 1, dim - 1] == pytest.approx(across)
    assert c[0, dim - 1] == pytest.approx(across * np.mean(lam / m))
    assert c[0, 0] == pytest.approx(np.mean(m - lam**2 / m) + across * np.mean(lam / m) ** 2)
    shears = [1 / np.mean(1 / mu)] * (dim - 1) + [mu.mean()] * (dim == 3)
    np.testing.assert_allclose(c.diagonal()[dim:], shears)


@pytest.mark.parametrize("shape", [(6, 4), (4, 3, 5)])
def test_a_tensile_test_of_a_uniform_block_gives_its_youngs_modulus(shape):
    result = dcrm.effective(
        coefficient=np.full(shape, 210e9), physics="elasticity", axis=1, tolerance=1e-7, field=True
    )
    assert result.lower <= 210e9 <= result.upper <= result.lower * (1 + 1e-7)
    np.testing.assert_allclose(result.flux[1], 210e9, rtol=1e-3)


@given(seeds, st.sampled_from([2, 3]), st.booleans(), st.sampled_from([None, 0.1]))
@settings(max_examples=16)
def test_elastic_bounds_enclose_the_converged_value(seed, dim, periodic, tolerance):
    modulus = medium(seed, dim, largest=4) ** 0.5
    fields = {
        "coefficient": modulus,
        "physics": "elasticity",
        "periodic": periodic,
        "axis": None if periodic else 0,
    }
    fields["poisson_ratio"] = np.random.default_rng(seed).uniform(-0.5, 0.45, modulus.shape)
    rough, exact = (dcrm.effective(**fields, tolerance=t) for t in (tolerance, 1e-9))
    assert (rough.lower <= exact.upper).all()
    assert (exact.lower <= rough.upper).all()
    assert (exact.upper - exact.lower <= 1e-9 * exact.lower).all()


@pytest.mark.parametrize("n", [1, 2, 3, 8, 32])
def test_the_bracket_encloses_the_checkerboard_and_obnosovs_inclusion(n):
    board = dcrm.effective(
        coefficient=finer(np.array([[1, 10], [10, 1]]), n), axis=0, bracket=True, tolerance=1e-7
    )
    assert board.lower < 10**0.5 < board.upper
    if n == 32:
        assert (board.lower, board.upper) == pytest.approx((3.0817, 3.2450), abs=6e-5)
    square = dcrm.effective(
        coefficient=finer(np.array([[10, 1], [1, 1]]), n), periodic=True, bracket=True
    )
    assert (square.lower < (31 / 13) ** 0.5).all()
    assert (square.upper > (31 / 13) ** 0.5).all()


@quiet
@given(
    seeds,
    st.sampled_from([2, 3]),
    st.booleans(),
    st.sampled_from([0, 0.3]),
    st.sampled_from([2, 3]),
)
@settings(max_examples=25)
def test_the_bracket_encloses_the_values_on_a_finer_grid(seed, dim, periodic, voids, factor):
    k, load = medium(seed, dim, voids, 4), {"periodic": True} if periodic else {"axis": seed % 2}
    coarse, fine = (
        dcrm.effective(coefficient=cells, bracket=True, tolerance=1e-8, **load)
        for cells in (k, finer(k, factor))
    )
    assert (coarse.lower <= fine.lower * (1 + 1e-7)).all()
    assert (fine.lower <= fine.upper).all()
    assert (fine.upper <= coarse.upper * (1 + 1e-7)).all()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_slanted_channel_conducts_along_itself_alone(scheme):
    i, j = np.indices((12, 12))
    c = dcrm.effective(
        coefficient=1.0 * ((i + j) % 12 < 4), periodic=True, scheme=scheme, tolerance=1e-9
    ).effective
    np.testing.assert_allclose(c, c[0, 0] * np.array([[1, -1], [-1, 1]]), rtol=1e-7)
    assert c[0, 0] == pytest.approx(1 / 6, rel=0.26)


def test_a_phase_that_does_not_connect_gives_zero_and_says_so():
    k = np.ones((6, 5, 4))
    k[3] = 0
    with pytest.warns(dcrm.AccuracyWarning, match="connects the two faces along x"):
        result = dcrm.effective(coefficient=k, axis=0, field=True)
    assert (result.effective, result.lower, result.upper, result.tortuosity) == (0, 0, 0, np.inf)
    assert result.solution[:, 0, 0].tolist() == [6, 6, 6, 0, 0, 0]
    with pytest.warns(dcrm.AccuracyWarning, match="runs through the cell along x"):
        tensor = dcrm.effective(coefficient=k, periodic=True).effective
    np.testing.assert_allclose(tensor, np.diag([0, 5 / 6, 5 / 6]))


@pytest.mark.parametrize("load", [{"axis": 0}, {"periodic": True}], ids=str)
def test_elasticity_with_voids_has_no_lower_bound_and_that_is_no_warning(load):
    solid = np.random.default_rng(0).uniform(size=(12, 12)) < 0.8
    with warnings.catch_warnings(action="error", category=dcrm.AccuracyWarning):
        result = dcrm.effective(coefficient=1.0 * solid, physics="elasticity", **load)
    assert "lower" not in result
    soft = dcrm.effective(coefficient=solid + 1e-6, physics="elasticity", tolerance=1e-5, **load)
    np.testing.assert_allclose(result.upper, soft.upper, rtol=1e-3)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_field_and_its_flux_are_in_the_users_units(scheme):
    k = np.broadcast_to(np.array([2e-15, 6e-15])[:, None], (2, 3))
    result = dcrm.effective(coefficient=k, axis=0, scheme=scheme, size=(8e-6, 1e-6), field=True)
    np.testing.assert_allclose(result.flux, [0 * k + 3e-15, 0 * k], atol=1e-27)
    np.testing.assert_allclose(result.solution[:, 0], [5e-6, 1e-6])
    k = medium(1, 3, 0.1)
    result = dcrm.effective(
        coefficient=k, periodic=True, scheme=scheme, field=True, tolerance=1e-10
    )
    np.testing.assert_allclose(result.flux.mean((2, 3, 4)), result.effective, atol=1e-4 * k.mean())


def test_a_model_predicts_and_refinement_certifies(porous_run, multigrid_run, unet_run):
    for run, shape in ((porous_run, (20, 21, 18)), (multigrid_run, (40, 33))):
        k = np.random.default_rng(0).choice([1.0, 8.0], shape)
        exact = dcrm.effective(coefficient=k, axis=1, tolerance=1e-9).effective
        for model in (run, None):
            alone = dcrm.effective(coefficient=k, axis=1, model=model, tolerance=None)
            assert alone.lower < exact < alone.effective < 1.001 * exact
        assert alone.iterations == 0
    with pytest.raises(dcrm.InputError, match="serves only the problems"):
        dcrm.effective(coefficient=k, axis=0, model=unet_run)


def test_a_stack_of_planes_gives_a_value_for_each():
    result = dcrm.effective(coefficient=np.ones((3, 4, 5)) * [[[1]], [[2]], [[3]]], axis=0, dim=2)
    np.testing.assert_allclose(result.effective, [1, 2, 3])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "either an axis"),
        ({"axis": 0, "periodic": True}, "either an axis"),
        ({"axis": "z"}, "no axis 'z' in 4 x 4 cells"),
        ({"axis": 0, "scheme": "edge"}, "no scheme"),
        ({"axis": 0, "tolerance": 0}, "at least 1e-10"),
        ({"axis": 0, "poisson_ratio": 0.3}, "belongs to elasticity"),
        ({"axis": 0, "physics": "elasticity", "bracket": True}, "no bracket"),
        ({"axis": 0, "physics": "allen_cahn"}, "no effective property"),
        ({"axis": 0, "coefficient": np.full((4, 4), np.nan)}, "must be finite"),
    ],
)
def test_bad_arguments_are_explained(options, expected):
    with pytest.raises(dcrm.InputError, match=expected):
        dcrm.effective(**{"coefficient": np.ones((4, 4))} | options)


def test_the_command_goes_from_a_stack_to_a_number_and_a_field(
    porous_run, tmp_path, capsys, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    volume = np.random.default_rng(0).choice(np.uint8([0, 0, 0, 85, 170]), (9, 8, 7))
    tifffile.imwrite("scan.tiff", volume)
    options = "--materials 0=1,1-255=0 --axis x -o r.json --field f.vtk --picture p.png"
    cli("effective", "scan.tiff", *options.split(), "--model", porous_run)
    expected = dcrm.effective(coefficient=volume == 0, axis=0, model=porous_run, field=True)
    written = json.loads((tmp_path / "r.json").read_text())
    for name in ("effective", "lower", "upper", "tortuosity"):
        assert written[name] == pytest.approx(expected[name], rel=1e-6)
    assert f"{expected.effective:.6g}" in capsys.readouterr().out
    (flux,) = meshio.read("f.vtk").cell_data["flux"]
    np.testing.assert_allclose(flux.reshape(7, 8, 9, 3).T, expected.flux, atol=1e-5)
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_refuses_with_the_values_or_sizes_found(multigrid_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.resize(np.uint8([0, 85, 170]), 60).tofile("scan.raw")
    faults = {
        "--shape 3 4 5 --materials 0=1,85=0": "values 0, 85, 170, .* not cover the value 170",
        "--shape 3 4 5": "values 0, 85, 170. Say what each",
        "--shape 3 4 4 --materials 0-255=1": "60 bytes, and 3 x 4 x 4 values of uint8 take 48",
        "--materials 0-255=1": "does not tell its shape",
        "--shape 6 10 --materials 0-85=1,85-255=2": "overlap",
        "--shape 6 10 --materials pore=1": "no material",
        f"--shape 3 4 5 --materials 0-255=1 --model {multigrid_run}": "2-D.* volume of 3 x 4 x 5",
    }
    for options, expected in faults.items():
        assert re.search(
            expected,
            refused("effective", "scan.raw", "--axis", "x", "-o", "r.json", *options.split()),
        )
    assert [path.name for path in tmp_path.iterdir()] == ["scan.raw"]


@pytest.mark.parametrize(
    ("scheme", "expected"), [("volumes", (119.6456, 2.85001)), ("nodes", (133.2043, 3.32875))]
)
def test_spe10(scheme, expected, shared):
    text = (shared / "spe10" / "PERM_SPE10MODEL1.INC").read_text()
    values = re.search(r"PERMX([^/]*)/", text)[1].split()
    k = np.array(values, dtype=float).reshape((100, 1, 20), order="F")
    for cells, size in ((k, (2500, 25, 50)), (k[:, 0], (2500, 50))):
        found = [
            dcrm.effective(
                coefficient=cells, size=size, axis=axis, scheme=scheme, tolerance=1e-7
            ).effective
            for axis in (0, cells.ndim - 1)
        ]
        assert found == pytest.approx(expected, rel=1e-5)


def test_chfems_plane_cell(shared, tmp_path):
    def run(*options):
        image = shared / "chfem" / "100x100.raw", "--shape", 100, 100
        cli("effective", *image, "--periodic", "-o", tmp_path / "r.json", *options)
        return json.loads((tmp_path / "r.json").read_text())

    k = run("--materials", "0=1,255=10", "--bracket")
    assert k["lower"][0] < 1.17548 < k["upper"][0]
    c = run(
        "--materials",
        "0=1:0.3,255=10:0.1",
        "--physics",
        "elasticity",
        "--parameters",
        "plane=strain",
    )["effective"]
    assert [c[0][0], c[0][1], c[2][2]] == pytest.approx([1.51087, 0.63429, 0.44485], rel=1e-4)
