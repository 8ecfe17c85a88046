"""Elasticity, masks, Allen-Cahn and a density of the user's own, against scikit-fem."""

import dataclasses

import numpy as np
import pytest
import skfem
import torch
from helpers import distance, mesh, random_fields, seeds
from hypothesis import given, settings
from hypothesis import strategies as st
from skfem.helpers import ddot, dot, grad, sym_grad, trace

import dcrm
import dcrm.cases
from dcrm._grid.boundary import edge_types
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.energy.linear import LinearSystem
from dcrm._grid.energy.system import System
from dcrm._grid.intake.arrays import build_problem
from dcrm.physics import AllenCahn, Elasticity, Poisson

SHAPE, SIZE = (13, 9), (2.0, 1.0)
CORNERS = (np.array([[0.0, 1, 1, 0], [0, 0, 1, 1]]), np.full(4, 0.25))
X, Y = mesh(SHAPE, SIZE)
CANTILEVER = edge_types(SHAPE, {"left": "dirichlet", "right": "neumann"})


def cell_mask(kind):
    mask = np.ones((12, 8), dtype=bool)
    mask[{"full": np.s_[:0], "hole": np.s_[4:7, 2:5], "l_shape": np.s_[6:, 4:]}[kind]] = False
    return mask


def fem_mesh(mask):
    """The mesh of the active cells, and its nodes' indices in the grid."""
    full = skfem.MeshQuad.init_tensor(X[:, 0], Y[0])
    spacing = np.array([[X[1, 0]], [Y[0, 1]]])
    cells = (full.p[:, full.t].mean(1) // spacing).astype(int)
    part = full.restrict(np.flatnonzero(mask[tuple(cells)]))
    return part, tuple(np.rint(part.p / spacing).astype(int))


@pytest.mark.parametrize("domain", ["full", "hole", "l_shape"])
@pytest.mark.parametrize("plane", ["stress", "strain"])
def test_elasticity_agrees_with_scikit_fem(plane, domain):
    rng, nu = np.random.default_rng(0), 0.3
    modulus = rng.choice([1.0, 10.0], SHAPE)
    force, traction = rng.normal(size=(2, 2, *SHAPE))
    part, nodes = fem_mesh(cell_mask(domain))
    basis = skfem.Basis(part, skfem.ElementVector(skfem.ElementQuad1()))
    side = basis.boundary(lambda x: np.isclose(x[0], SIZE[0]))
    mu = 1 / (2 + 2 * nu)
    lam = nu / (1 - nu**2) if plane == "stress" else nu / ((1 + nu) * (1 - 2 * nu))

    @skfem.BilinearForm
    def stiffness(u, v, w):
        eu, ev = sym_grad(u), sym_grad(v)
        return w.modulus * (2 * mu * ddot(eu, ev) + lam * trace(eu) * trace(ev))

    work = skfem.LinearForm(lambda v, w: dot(w.load, v))
    scalar = basis.with_element(skfem.ElementQuad1())
    matrix = stiffness.assemble(basis, modulus=scalar.interpolate(modulus[nodes]))
    load = sum(
        work.assemble(where, load=where.interpolate(values[:, *nodes].T.ravel()))
        for where, values in ((basis, force), (side, traction))
    )
    fem = skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs(lambda x: x[0] == 0)))

    result = dcrm.solve(
        physics=Elasticity(plane=plane, element="multilinear"),
        source=force,
        coefficient=modulus,
        boundary=traction * (CANTILEVER == 2),
        boundary_type=CANTILEVER,
        mask=cell_mask(domain),
        size=SIZE,
    )
    assert distance(result.solution[:, *nodes].T.ravel(), fem) < 1e-10


@pytest.mark.parametrize("domain", ["hole", "l_shape"])
def test_poisson_on_a_mask_agrees_with_scikit_fem(domain):
    a, f = np.random.default_rng(0).uniform(1, 5, (2, *SHAPE))
    part, nodes = fem_mesh(cell_mask(domain))
    basis = skfem.Basis(part, skfem.ElementQuad1(), quadrature=CORNERS)
    matrix = skfem.BilinearForm(lambda u, v, w: w.a * dot(grad(u), grad(v))).assemble(
        basis, a=a[nodes]
    )
    load = skfem.LinearForm(lambda v, w: w.f * v).assemble(basis, f=f[nodes])
    fem = skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs(lambda x: x[0] == 0)))
    result = dcrm.solve(
        source=f, coefficient=a, boundary_type=CANTILEVER, mask=cell_mask(domain), size=SIZE
    )
    assert distance(result.solution[nodes], fem) < 1e-10


@pytest.mark.parametrize("plane", ["stress", "strain"])
def test_patch_test_under_uniform_tension(plane):
    types = np.stack([CANTILEVER, 0 * CANTILEVER])  # the left edge is on rollers
    types[1, 0, 0] = 1
    result = dcrm.solve(
        physics=Elasticity(plane=plane),
        coefficient=200.0,
        boundary=3.0 * (types == 2),
        boundary_type=types[None],
        size=SIZE,
    )
    along, across = (1, -0.3) if plane == "stress" else (1 - 0.3**2, -0.3 * 1.3)
    np.testing.assert_allclose(
        result.solution[0], np.stack([along * X, across * Y]) * 3 / 200, atol=1e-13
    )
    np.testing.assert_allclose(result.stress[0], np.stack([3 + 0 * X, 0 * X, 0 * X]), atol=1e-10)
    np.testing.assert_allclose(result.von_mises, 3 * (1 if plane == "stress" else 0.79**0.5))


def test_patch_test_with_a_linear_displacement_on_the_edge():
    u = np.stack([0.1 + 0.2 * X - 0.3 * Y, 0.5 * X + 0.7 * Y])
    result = dcrm.solve(physics="elasticity", boundary=u, size=SIZE)
    np.testing.assert_allclose(result.solution, u, atol=1e-13)
    np.testing.assert_allclose(result.stress[2], 0.2 / 2.6)


def test_rigid_motions_and_no_others_cost_nothing():
    modulus = np.random.default_rng(0).uniform(1, 10, SHAPE)
    system = discretise(
        Elasticity(), build_problem(Elasticity(), {"coefficient": modulus, "size": SIZE})
    )
    motion = torch.from_numpy(np.stack([1 - 0.5 * Y, 2 + 0.5 * X]))[None]
    assert abs(float(system.energy(motion))) < 1e-12
    matrix = system.operator.matrix(torch.ones(2, *SHAPE, dtype=torch.bool)).toarray()
    assert (np.linalg.eigvalsh(matrix) < 1e-9).sum() == 3


def test_a_body_that_a_load_would_move_is_refused():
    pinned = np.zeros(SHAPE)
    pinned[0, 0] = 1
    with pytest.raises(dcrm.InputError, match="makes it turn about z"):
        dcrm.solve(physics="elasticity", boundary_type=pinned, source=(0, 1))
    cut = np.ones((12, 8))
    cut[5] = 0
    with pytest.raises(dcrm.InputError, match=r"cell \(6, 0\) is free"):
        dcrm.solve(source=1, boundary_type=CANTILEVER, mask=cut)


@pytest.mark.parametrize("physics", [Poisson(), Elasticity(), AllenCahn(epsilon=0.2)], ids=str)
@given(seeds, st.sampled_from([2, 3]), st.booleans())
@settings(max_examples=20)
def test_closed_forms_equal_autograd_of_the_density(physics, seed, dim, by_cell):
    fields = random_fields(seed, physics, dim=dim, by_cell=by_cell and not physics.state)
    if physics.state:
        fields["previous"] = fields.pop("source") * 0.1 + 0 * fields.pop("coefficient")[:, None]
    problem = build_problem(physics, fields)
    fast, generic = discretise(physics, problem), System(physics, problem)
    u = torch.from_numpy(np.random.default_rng(seed).normal(size=problem.boundary.shape))
    torch.testing.assert_close(fast.energy(u), generic.energy(u))
    torch.testing.assert_close(fast.gradient(u), generic.gradient(u))
    torch.testing.assert_close(fast.hessian(u).weights, generic.hessian(u).weights)
    u.requires_grad_()
    slopes = (torch.autograd.grad(s.residual(u).square().sum(), u)[0] for s in (fast, generic))
    torch.testing.assert_close(*slopes)


def test_allen_cahn_step_zeroes_scikit_fems_residual():
    physics, previous = (
        AllenCahn(epsilon=0.1, tau=0.9),
        np.random.default_rng(0).uniform(-1, 1, SHAPE),
    )
    u = dcrm.solve(physics=physics, previous=previous, boundary_type=0, size=SIZE).solution
    part, nodes = fem_mesh(cell_mask("full"))

    @skfem.LinearForm
    def residual(v, w):
        return 0.1**2 * dot(grad(w.u), grad(v)) + (w.u**3 - w.u + (w.u - w.previous) / 0.9) * v

    basis = skfem.Basis(part, skfem.ElementQuad1(), quadrature=CORNERS)
    assert np.abs(residual.assemble(basis, u=u[nodes], previous=previous[nodes])).max() < 1e-13


def test_a_circle_shrinks_by_its_curvature_and_the_free_energy_falls():
    physics, periodic = AllenCahn(epsilon=0.03, tau=0.5), (True, True)
    x, y = mesh((48, 48), periodic=periodic)
    disc = np.tanh((0.3 - np.hypot(x - 0.5, y - 0.5)) / (2**0.5 * 0.03))
    result = dcrm.solve(physics=physics, previous=disc, periodic=periodic, steps=20)
    area = (result.trajectory + 1).mean((1, 2)) / 2
    assert (area[4] - area[-1]) / (15 * 0.5) == pytest.approx(2 * np.pi * 0.03**2, rel=0.03)
    assert (np.diff(result.free_energy) < 0).all()


def test_a_sampler_of_ones_own_needs_only_sample():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Noise(dcrm.cases.Case):
        amplitude: float = 10.0

        def sample(self, count, rng):
            return {"source": self.amplitude * rng.standard_normal((count, *self.shape))}

    (problem,) = Noise(resolution=[9, 8], amplitude=3, test_samples=50)._splits(0)["test"]
    assert problem.fields["source"].shape == (50, 1, 9, 8)
    assert problem.fields["source"].std() == pytest.approx(3, rel=0.1)


def test_newton_converges_to_the_p_laplacians_closed_form(example):
    from p_laplacian import PLaplacian

    def error(n):
        x, _ = mesh((n, 4))
        u = 2 / 3 * (2**1.5 - (2 - x) ** 1.5)  # -(u'^2)' = 1, with a flux of 1 at x = 1
        types = edge_types((n, 4), {"left": "dirichlet", "right": "neumann"})
        physics = PLaplacian(p=3, delta=1e-6)
        return distance(
            dcrm.solve(
                physics=physics, source=1, boundary=1.0 * (types == 2), boundary_type=types
            ).solution,
            u,
        )

    assert np.log2(error(9) / error(17)) == pytest.approx(2, abs=0.1)


def test_a_density_of_the_wrong_shape_or_with_no_minimum_is_explained():
    class Unsummed(dcrm.Physics):
        def density(self, u, grad, fields):
            return grad**2

    class Unbounded(dcrm.Physics):
        def density(self, u, grad, fields):
            return -(grad**2).sum((0, 1)) - u[0]

    with pytest.raises(dcrm.InputError, match="Sum over components"):
        dcrm.solve(physics=Unsummed(), source=np.ones((4, 4)))
    with pytest.raises(dcrm.InputError, match="bounded below"):
        dcrm.solve(physics=Unbounded(), source=np.ones((4, 4)))


def test_a_subclass_with_its_own_density_gets_no_closed_form():
    class Screened(Poisson):
        def density(self, u, grad, fields):
            return super().density(u, grad, fields) + 50 * u[0] ** 2

    class Renamed(Poisson):
        pass

    # u = 2 solves -lap(u) + 100 u = 200, and no Poisson problem with that source.
    fields = {"source": np.full((7, 7), 200.0), "boundary": 2.0}
    np.testing.assert_allclose(dcrm.solve(physics=Screened(), **fields).solution, 2)
    assert not Screened.shift_invariant
    assert isinstance(discretise(Renamed(), build_problem(Renamed(), fields)), LinearSystem)
