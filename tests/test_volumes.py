"""Three dimensions, against closed forms and scikit-fem's hexahedra."""

import itertools

import meshio
import numpy as np
import pytest
import skfem
import torch
from helpers import cli, distance, mesh, metrics, random_fields, refused, seeds, train
from hypothesis import given, settings
from scipy.sparse.linalg import spsolve
from skfem.helpers import ddot, dot, grad, sym_grad, trace

import dcrm
from dcrm._grid.boundary import edge_types
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.intake.arrays import build_problem
from dcrm._solvers import preconditioner
from dcrm.physics import Elasticity, Poisson

SHAPE, SIZE = (7, 5, 6), (2.0, 1.0, 1.5)
CELLS = tuple(n - 1 for n in SHAPE)
X, Y, Z = mesh(SHAPE, SIZE)
BEAM = edge_types(SHAPE, {"left": "dirichlet", "right": "neumann"})
CORNERS = (np.array(list(itertools.product([0.0, 1.0], repeat=3))).T, np.full(8, 1 / 8))
MASK = np.ones(CELLS, dtype=bool)
MASK[2:4, 1:3, 2:] = False


@pytest.fixture(autouse=True)
def never_factorised(monkeypatch):
    """Small volumes would otherwise fall back on what large ones cannot."""
    monkeypatch.setattr(preconditioner, "_LARGEST_CUT", 0)


def hexahedra():
    """The mesh of the active cells, and the grid's indices of its nodes and of its cells."""
    full = skfem.MeshHex.init_tensor(X[:, 0, 0], Y[0, :, 0], Z[0, 0])
    spacing = (np.array(SIZE) / CELLS)[:, None]

    def cells(part):
        return tuple((part.p[:, part.t].mean(1) // spacing).astype(int))

    part = full.restrict(np.flatnonzero(MASK[cells(full)]))
    return part, tuple(np.rint(part.p / spacing).astype(int)), cells(part)


@pytest.mark.parametrize("by_cell", [False, True])
def test_poisson_agrees_with_scikit_fem(by_cell):
    rng = np.random.default_rng(0)
    a, f = rng.uniform(1, 50, (2, *(CELLS if by_cell else SHAPE)))
    flux = rng.normal(size=SHAPE) * (BEAM == 2)
    part, nodes, cells = hexahedra()
    basis = skfem.Basis(part, skfem.ElementHex1(), quadrature=CORNERS)
    square = (np.array([[0.0, 0, 1, 1], [0, 1, 0, 1]]), np.full(4, 0.25))
    side = skfem.FacetBasis(
        part, skfem.ElementHex1(), facets=lambda x: np.isclose(x[0], 2), quadrature=square
    )
    at = (lambda v: v[cells][:, None]) if by_cell else (lambda v: v[nodes])
    matrix = skfem.BilinearForm(lambda u, v, w: w.a * dot(grad(u), grad(v))).assemble(
        basis, a=at(a)
    )
    work = skfem.LinearForm(lambda v, w: w.f * v)
    load = work.assemble(basis, f=at(f)) + work.assemble(side, f=flux[nodes])
    fem = skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs(lambda x: x[0] == 0)))

    result = dcrm.solve(
        source=f,
        coefficient=a,
        boundary=flux,
        boundary_type=BEAM,
        mask=MASK,
        size=SIZE,
        cells=["source", "coefficient"] * by_cell,
    )
    assert distance(result.solution[nodes], fem) < 1e-11
    assert result.energy == pytest.approx(-load @ fem / 2, rel=1e-11)


@pytest.mark.parametrize("by_cell", [False, True])
def test_elasticity_agrees_with_scikit_fem(by_cell):
    rng = np.random.default_rng(0)
    modulus = rng.choice([1.0, 10.0], CELLS if by_cell else SHAPE)
    ratio = np.where(modulus > 1, 0.1, 0.4) if by_cell else 0.3
    force, traction, points = rng.normal(size=(3, 3, *SHAPE))
    part, nodes, cells = hexahedra()
    points[:, 1:-1] = 0
    basis = skfem.Basis(part, skfem.ElementVector(skfem.ElementHex1()), intorder=3)
    side = basis.boundary(lambda x: np.isclose(x[0], SIZE[0]))

    @skfem.BilinearForm
    def stiffness(u, v, w):
        eu, ev = sym_grad(u), sym_grad(v)
        return (
            w.modulus / (1 + w.nu) * (ddot(eu, ev) + w.nu / (1 - 2 * w.nu) * trace(eu) * trace(ev))
        )

    def dofs(values):
        return values[:, *nodes].T.ravel()

    if by_cell:
        matrix = stiffness.assemble(
            basis, modulus=modulus[cells][:, None], nu=ratio[cells][:, None]
        )
    else:
        scalar = basis.with_element(skfem.ElementHex1())
        matrix = stiffness.assemble(basis, modulus=scalar.interpolate(modulus[nodes]), nu=ratio)
    work = skfem.LinearForm(lambda v, w: dot(w.load, v))
    load = dofs(points) + sum(
        work.assemble(where, load=where.interpolate(dofs(values)))
        for where, values in ((basis, force), (side, traction))
    )
    fem = skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs(lambda x: x[0] == 0)))

    result = dcrm.solve(
        physics=Elasticity(element="multilinear"),
        source=force,
        coefficient=modulus,
        poisson_ratio=ratio if by_cell else None,
        point_load=points,
        boundary=traction * (BEAM == 2),
        boundary_type=BEAM,
        mask=MASK,
        size=SIZE,
        cells=["coefficient"] * by_cell,
    )
    assert distance(dofs(result.solution), fem) < 1e-10
    assert result.energy == pytest.approx(-load @ fem / 2, rel=1e-10)


def test_a_uniform_strain_gives_hookes_stress_in_voigts_order():
    slope = np.random.default_rng(0).normal(size=(3, 3))
    u = np.tensordot(slope, np.stack([X, Y, Z]), 1)
    result = dcrm.solve(
        physics=Elasticity(poisson_ratio=0.25), coefficient=2.5, boundary=u, size=SIZE
    )
    stress = np.trace(slope) * np.eye(3) + slope + slope.T  # both Lamé constants are 1
    np.testing.assert_allclose(result.solution, u, atol=1e-12)
    np.testing.assert_allclose(
        result.stress[:, 3, 2, 2], stress[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]]
    )
    deviator = stress - np.trace(stress) / 3 * np.eye(3)
    np.testing.assert_allclose(result.von_mises, np.sqrt(1.5 * (deviator**2).sum()))


@pytest.mark.parametrize("periodic", [(False,) * 3, (False, True, False), (True,) * 3], ids=str)
def test_poisson_converges_at_second_order(periodic):
    def error(cells):
        x, y, z = (
            2 * np.pi * c for c in mesh(tuple(cells + 1 - p for p in periodic), periodic=periodic)
        )
        u, a = np.sin(x) * np.cos(y + 1) * np.sin(z + 2), 2 + np.sin(z)
        slope = np.sin(x) * np.cos(y + 1) * np.cos(z + 2)
        source = 4 * np.pi**2 * (3 * a * u - np.cos(z) * slope)
        fields = {"source": source, "coefficient": a, "boundary": u, "periodic": periodic}
        return distance(dcrm.solve(**fields, dim=3).solution, u)

    assert np.log2(error(16) / error(32)) == pytest.approx(2, abs=0.1)


def test_elasticity_converges_at_second_order():
    def error(n):
        x, y, z = mesh((n, n, n))
        wave = np.sin(2 * x + 3 * y + z)
        k, amplitude = np.array([2, 3, 1]), np.array([1, -2, 0.5])
        force = k @ k * amplitude + 2 * (k @ amplitude) * k  # both Lamé constants are 1
        u, source = np.multiply.outer(amplitude, wave), np.multiply.outer(force, wave)
        fields = {"source": source, "coefficient": 2.5, "boundary": u, "poisson_ratio": 0.25}
        return distance(dcrm.solve(physics="elasticity", **fields, dim=3).solution, u)

    assert np.log2(error(9) / error(17)) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("physics", [Poisson(), Elasticity(element="multilinear")], ids=str)
@given(seeds)
@settings(max_examples=8)
def test_iterating_reaches_what_a_factorisation_gives(physics, seed):
    fields = random_fields(seed, physics, 1e4, samples=1, dim=3)
    system = discretise(physics, build_problem(physics, fields))
    unknown, u = system.problem.unknown[0], system.first_guess()
    if system.problem.unanchored.any():
        unknown[0, 0, 0, 0] = False
    step = spsolve(system.operator.matrix(unknown), system.gradient(u)[0, unknown].numpy())
    u[0, unknown] -= torch.from_numpy(step)
    solution = dcrm.solve(physics=physics, **fields).solution
    assert distance(solution.ravel(), system.constrain(u).ravel()) < 1e-9


def test_a_density_that_sums_over_directions_needs_no_change(example):
    from p_laplacian import PLaplacian

    rng = np.random.default_rng(0)
    plane = {"source": rng.normal(size=(6, 5)), "boundary": rng.normal(size=(6, 5))}
    flat = dcrm.solve(physics=PLaplacian(), **plane).solution
    volume = {name: np.stack([values] * 4) for name, values in plane.items()}
    result = dcrm.solve(physics=PLaplacian(), **volume, periodic=(True, False, False))
    np.testing.assert_allclose(result.solution, [flat] * 4, atol=1e-9)


def test_a_density_that_names_x_and_y_is_refused_in_a_volume():
    class Planar(dcrm.Physics):
        def density(self, u, grad, fields):
            return (grad[0, 0] ** 2 + grad[0, 1] ** 2) / 2 - fields["source"][0] * u[0]

    assert dcrm.solve(physics=Planar(), source=X).solution.shape == SHAPE
    with pytest.raises(dcrm.InputError, match="no derivative along z"):
        dcrm.solve(physics=Planar(), source=X, dim=3)


def test_three_axes_are_samples_unless_something_says_volume(tmp_path):
    source = np.random.default_rng(0).normal(size=(5, 5, 5))
    assert dcrm.solve(source=source).energy.shape == (5,)
    volume = dcrm.solve(source=source, dim=3)
    assert volume.energy.shape == ()
    np.savez(tmp_path / "key.npz", source=source, dim=3)
    np.save(tmp_path / "f.npy", source)
    for arguments in (
        [tmp_path / "key.npz"],
        [tmp_path / "f.npy", "--dim", 3],
        ["--size", 1, 1, 1, tmp_path / "f.npy"],
    ):
        cli("solve", *arguments, "-o", tmp_path / "out.npz")
        written = np.load(tmp_path / "out.npz")
        np.testing.assert_array_equal(written["solution"], [volume.solution])
        assert written["dim"] == 3
    with pytest.raises(dcrm.InputError, match="5000 x 5000 x 5000 needs at least"):
        dcrm.solve(source=np.broadcast_to(1.0, (5000, 5000, 5000)), dim=3)


def test_vtk_holds_the_volume_and_a_picture_is_drawn(tmp_path):
    fields = {"source": np.stack([X, Y, Z]), "size": SIZE}
    np.savez(tmp_path / "in.npz", **fields)
    outputs = "-o", tmp_path / "out.vtk", "--picture", tmp_path / "out.png"
    cli("solve", tmp_path / "in.npz", "--physics", "elasticity", *outputs)
    grid, expected = meshio.read(tmp_path / "out.vtk"), dcrm.solve(physics="elasticity", **fields)
    nodes = np.rint(grid.points / SIZE * CELLS).astype(int).T
    np.testing.assert_array_equal(grid.point_data["solution"].T, expected.solution[:, *nodes])
    np.testing.assert_array_equal(grid.point_data["stress"][:, 3], expected.stress[5, *nodes])
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("overrides", "limit"),
    [
        ("case=case3 method=dcrm model.widths=[8,8] trainer.max_steps=400", 0.2),
        ("case=neumann method=cpinn model.widths=[8,8] trainer.max_steps=300", 0.6),
        ("case=periodic method=data model.widths=[8,8] trainer.max_steps=300", 0.6),
        ("case=holes method=cpinn trainer.max_steps=10", 0.01),
        ("case=fields model=blocks method=data model.cycles=3 trainer.max_steps=5", 0.02),
        ("case=elasticity model.bottom=8 trainer.max_steps=3", 0.2),
        ("case=allen_cahn case.physics.epsilon=0.1 trainer.max_steps=3", 0.02),
    ],
)
def test_training_in_three_dimensions(overrides, limit, tmp_path):
    small = "case.resolution=[9,8,7]", "case.test_samples=2", "monitor.samples=1"
    run = train(tmp_path / "run", *small, *overrides.split())
    assert metrics(run)["test/rel_l2"] < limit
    assert dcrm.load(run)._support.grid.dim == 3


def test_a_model_takes_only_its_own_number_of_axes(multigrid_run, porous_run, tmp_path):
    np.save(tmp_path / "f.npy", X)
    arguments = tmp_path / "f.npy", "-o", tmp_path / "out.npz"
    assert "trained in 2-D" in refused("predict", multigrid_run, *arguments, "--dim", 3)
    assert "volume of 7 x 5 x 6" in refused("predict", multigrid_run, *arguments, "--dim", 3)
    assert "give dim=3" in refused("predict", porous_run, *arguments)
    assert not (tmp_path / "out.npz").exists()
    types = np.pad(np.zeros((5, 3, 4)), 1, constant_values=1)
    given = {"source": X, "dim": 3, "boundary": 0, "boundary_type": types}
    result = dcrm.load(porous_run).predict(**given)
    assert distance(result.solution, dcrm.solve(**given).solution) < 1e-2
