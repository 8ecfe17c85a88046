"""Cut cells: the zero of any level set, the quadrature, sharp edges, and thin walls and gaps."""

import re

import numpy as np
import pytest
import torch

import dcrm
from dcrm._grid.grid import Grid
from dcrm._grid.parts.cut import Cut
from dcrm._grid.parts.facets import Facets
from dcrm._grid.parts.shares import quadrature_fields
from dcrm._grid.parts.walls import check_walls_and_gaps
from dcrm._grid.problem import SHARES
from dcrm.conditions import Fixed, Load
from dcrm.physics import Elasticity

ENDS = [Fixed("left", 1), Fixed("right", 0)]


def cut_of(level_set, spacing=1.0, periodic=False):
    size = tuple(spacing * (n - 1 + periodic) for n in level_set.shape)
    grid = Grid(tuple(level_set.shape), size, (periodic,) * level_set.ndim)
    return Cut(grid, torch.as_tensor(level_set))


def facets_of(cut):
    return Facets(cut.grid, cut.solid, cut)


def volume_of(cut, rule="gauss"):
    fractions = quadrature_fields([cut], rule)[SHARES][0].mean(0)
    return fractions[cut.solid].sum() * np.prod(cut.grid.spacing)


def radii(dim, nodes=16, centre=7.3):
    return np.linalg.norm(np.indices((nodes,) * dim) - centre, axis=0)


def box(x, low, high):
    low, high = (np.reshape(each[: len(x)], (-1, *[1] * len(x))) for each in (low, high))
    return np.maximum(low - x, x - high).max(0)


def turned(dim, seed, length, spacing=1.0):
    """Return the nodes' coordinates in a random frame near the grid's centre."""
    rng = np.random.default_rng(seed)
    x = np.indices((int(length / spacing) + 1,) * dim) * spacing - length / 2
    rotation = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    return np.tensordot(rotation, x, 1) + rng.random((dim, *[1] * dim))


def advised_spacing(level_set, spacing=1.0):
    """Return the spacing that a refusal advises, or None if there is no refusal."""
    try:
        check_walls_and_gaps(cut_of(level_set, spacing), None, np.zeros(level_set.ndim), "it")
    except dcrm.InputError as error:
        return float(re.search(r"spacing of ([\d.]+) or", str(error))[1])
    return None


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("profile", "allowed"),
    [
        (lambda d: 1e-9 * d, 0.005),
        (lambda d: 1e12 * d * (d + 10.4), 1e-9),
        (lambda d: np.where(abs(d) < 1.5, d, np.copysign(np.inf, d)), 0.005),
        (lambda d: np.tanh(3 * d), 0.005),
        (lambda d: d**3, 0.005),
        (np.expm1, 0.005),
        (lambda d: np.where(d < 0, d, 1e7 * d), 0.12),
    ],
)
def test_only_the_zero_of_a_level_set_matters(profile, allowed, dim):
    distance = radii(dim) - 5.2
    facets = facets_of(cut_of(profile(distance)))
    crossings = facets.vertices[(facets.local % 1 == 0).sum(2) >= dim - 1]
    assert (crossings - 7.3).norm(dim=1).sub(5.2).abs().max() < allowed


def test_shapes_of_different_slopes_give_the_same_solution():
    x, y = np.mgrid[0:41, 0:31]
    holes = [5.3 - np.hypot(x - 12.2, y - 14.6), 6.1 - np.hypot(x - 27.7, y - 15.4)]
    level_sets = [np.maximum(*holes), np.maximum(1e-3 * holes[0], 1e4 * holes[1])]
    level_sets.append(np.where(level_sets[0] < -2, -np.inf, level_sets[0]))
    flows = dcrm.solve(distance=np.stack(level_sets), spacing=1, conditions=ENDS).resultants[:, 0]
    assert flows == pytest.approx(flows[0], rel=3e-3)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_volume_is_of_second_order_and_differentiable(dim):
    exact, errors = np.pi * (1 if dim == 2 else 4 / 3), []
    for cells in (5, 10):
        radius = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
        lengths = torch.from_numpy(radii(dim, 2 * cells + 7, cells + 3.37)) / cells
        volume = volume_of(cut_of(lengths**2 - radius**2, 1 / cells))
        volume.backward()
        errors.append(exact - volume.item())
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.2)
    assert radius.grad.item() == pytest.approx(dim * exact, rel=0.02)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("low", "high"),
    [
        ((2, 2, 2), (10.5, 6, 6)),
        ((2.3, 2.6, 3.2), (10.5, 6.1, 5.7)),
        ((1.4, 2.25, 1.4), (12.5, 3.75, 4.6)),
        ((2, 2, 2), (10, 3, 6)),
        ((0.4, 0, 0), (14.2, 6.5, 15)),
    ],
)
def test_an_aligned_box_keeps_its_faces_and_its_volume(low, high, dim):
    x, sides = np.indices((16,) * dim), np.subtract(high, low)[:dim]
    cut = cut_of(box(x, low, high) + 1e-15 * np.sin(x.sum(0)))
    for rule in ("gauss", "corners"):
        assert volume_of(cut, rule).item() == pytest.approx(sides.prod(), rel=1e-9)
    facets = facets_of(cut)
    facing = facets.areas @ (facets.normals > 1 - 1e-9).double()
    assert facing.numpy() == pytest.approx(sides.prod() / sides, rel=1e-9)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_turned_box_keeps_its_volume_in_a_mirror_and_across_a_periodic_seam(dim):
    level_set = box(turned(dim, 3, 19), (-4, -3.5, -3), (4, 3.5, 3))
    volume = volume_of(cut_of(level_set)).item()
    assert volume == pytest.approx(np.prod([8, 7, 6][:dim]), rel=0.01)
    for other in (
        cut_of(np.flip(level_set.T, 0).copy()),
        cut_of(np.roll(level_set, 8, 0), 1, True),
    ):
        assert volume_of(other).item() == pytest.approx(volume, rel=1e-9)


@pytest.mark.parametrize("dim", [2, 3])
def test_an_oblique_wall_of_one_cell_stays_whole(dim):
    level_set = abs(radii(dim) - 5) - 0.5
    assert advised_spacing(level_set) is None
    exact = np.pi * (1 if dim == 2 else 4 / 3) * (5.5**dim - 4.5**dim)
    assert volume_of(cut_of(level_set)).item() == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize(("dim", "nodes"), [(2, 25), (3, 11)])
def test_a_uniform_pressure_gives_a_uniform_strain(dim, nodes):
    x = np.indices((nodes,) * dim)
    distance = np.linalg.norm(x, axis=0) - (nodes - 2.37)
    rollers = [Fixed(side, components=k) for k, side in enumerate(("left", "bottom", "back")[:dim])]
    result = dcrm.solve(
        physics=Elasticity(poisson_ratio=0.3, element="multilinear"),
        distance=distance,
        spacing=1,
        dim=dim,
        conditions=[*rollers, Load(lambda *p: np.prod(p, 0) > 0, pressure=1)],
        tolerance=1e-9,
    )
    error = result.solution + (1 - 0.3 * (dim - 1)) * x
    assert np.abs(error[:, distance < 0.5]).max() < 1e-6
    assert result.iterations < 45


def slit(p, width):
    return np.maximum(width / 2 - abs(p[0]), np.linalg.norm(p, axis=0) - 7.5)


def web(p, width):
    return np.minimum(abs(p[0]) - width / 2, 5 - abs(p[1]))


@pytest.mark.parametrize(("dim", "seed"), [(2, 0), (2, 1), (2, 2), (3, 0)])
@pytest.mark.parametrize(("shape", "width"), [(slit, 0.9), (slit, 1.7), (web, 0.35)])
def test_a_thin_gap_or_wall_is_refused_with_a_spacing_that_does(shape, width, dim, seed):
    spacing = advised_spacing(shape(turned(dim, seed, 18), width))
    assert width / 5 < spacing < 1
    assert advised_spacing(shape(turned(dim, seed, 18, spacing), width), spacing) is None


def test_a_refusal_names_the_sample_and_the_place_and_its_spacing_opens_the_gap():
    def bars(spacing):
        x, y = np.mgrid[0:24.01:spacing, 0:12.01:spacing]
        return np.stack([y - 10.5, 0.5 - abs(0.8 * (x - 12) + 0.6 * (y - 6))])

    with pytest.raises(dcrm.InputError, match=r"Near \(1.*sample 1 has a gap of 1,") as refusal:
        dcrm.solve(distance=bars(1), spacing=1, conditions=ENDS)
    spacing = float(re.search(r"spacing of ([\d.]+) or", str(refusal.value))[1])
    result = dcrm.solve(distance=bars(spacing)[1], spacing=spacing, conditions=ENDS)
    assert result.resultants == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("dim", "seed"), [(2, 0), (2, 1), (2, 2), (3, 0)])
def test_tips_and_faces_that_touch_are_not_refused(dim, seed):
    p = turned(dim, seed, 32 if dim == 2 else 16)
    wedges = [abs(p[0]) * np.cos(half) - (p[1] + 5) * np.sin(half) for half in (0.09, 0.2, 0.5)]
    tangent = np.linalg.norm([abs(p[0]) - 15, *p[1:]], axis=0) - 15
    abutting = -abs(np.linalg.norm(p, axis=0) - 5)
    for level_set in (*wedges, *(-wedge for wedge in wedges), tangent, -tangent, abutting):
        assert advised_spacing(level_set) is None
