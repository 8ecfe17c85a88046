"""Each compiled loop against its definition in torch."""

import copy
import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import certified, distance, random_fields, seeds
from hypothesis import given, settings
from hypothesis import strategies as st

import dcrm
from dcrm._api.effective import tensor
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.intake import footprint
from dcrm._grid.intake.arrays import build_problem
from dcrm._grid.links import Links, block_copies, block_sums
from dcrm._multigrid.kernels import blocks, program
from dcrm._support import threads
from dcrm.models import BlockMultigrid, MultigridUNet
from dcrm.models._operator import Operator
from dcrm.physics import Elasticity, Poisson


def random_links(seed, dim, samples=2):
    rng = np.random.default_rng(seed)
    shape, periodic = rng.integers(1, 8, dim), tuple(rng.uniform(size=dim) < 0.4)
    ground, *conductances = torch.from_numpy(
        rng.uniform(-0.3, 1, (dim + 1, samples, 1, *shape)).clip(0)
    )
    for axis, g in enumerate(conductances):
        g.select(2 + axis, -1).mul_(periodic[axis])
    return Links(tuple(conductances), ground, periodic), rng


@given(seeds, st.sampled_from([2, 3]), st.sampled_from([1, 2]))
@settings(max_examples=20)
def test_the_stencil(seed, dim, samples):
    links, rng = random_links(seed, dim, samples)
    start, u = torch.from_numpy(rng.normal(size=(2, 2, 1, *links.shape)))
    expected = links.defect_in_torch(start, u)
    torch.testing.assert_close(links.subtract_from(start, u), expected)
    torch.testing.assert_close(links.stencil().subtract_from(start, u), expected)


@given(seeds, st.sampled_from([2, 3]))
@settings(max_examples=20)
def test_coarse_links_are_galerkin_products(seed, dim):
    links, rng = random_links(seed, dim)
    axes = [axis for axis in range(dim) if links.shape[axis] > 1 and rng.uniform() < 0.8]
    coarse, dims = links.coarsened(axes), [axis - dim for axis in axes]
    v = torch.from_numpy(rng.normal(size=coarse.ground.shape))
    u = block_copies(v, dims, links.shape)
    torch.testing.assert_close(
        block_sums(links.subtract_from(0 * u, u), dims), coarse.subtract_from(0 * v, v)
    )


def shaken(network, seed):
    torch.manual_seed(seed)
    with torch.no_grad():
        for weight in network.parameters():
            weight.add_(torch.randn_like(weight), alpha=0.15)
    return network


@pytest.mark.parametrize(
    ("physics", "model"),
    [(Poisson(), MultigridUNet), (Elasticity(), MultigridUNet), (Poisson(), BlockMultigrid)],
    ids=["conduction", "elasticity", "blocks"],
)
@given(seeds, st.sampled_from([2, 2, 3]), st.booleans(), st.sampled_from([1, 100]))
@settings(max_examples=20)
def test_each_network(physics, model, seed, dim, by_cell, contrast):
    problem = build_problem(
        physics, random_fields(seed, physics, contrast, dim=dim, by_cell=by_cell)
    )
    network, system = shaken(model(physics, cycles=2), seed), discretise(physics, problem)
    result = certified(system, network=network, bound="none")
    with torch.no_grad():
        expected = Operator(physics, copy.deepcopy(network).double())(system)
    u = system.constrain(result["solution"])
    assert distance(u, expected) < 1e-4
    torch.testing.assert_close(result["energy"], system.energy(u))
    for name, values in system.measures(u).items():
        torch.testing.assert_close(result[name], values)


@pytest.fixture
def eager_threads(monkeypatch):
    """Three threads and several tiles, however small the work."""
    for module in (threads, program):
        monkeypatch.setattr(module, "WORTHWHILE", 1)
    monkeypatch.setattr(blocks, "_TILE", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)


@pytest.mark.parametrize(
    ("name", "dim", "samples"),
    [
        ("poisson", 2, 1),
        ("poisson", 2, 4),
        ("elasticity", 2, 1),
        ("poisson3d", 3, 1),
        ("elasticity3d", 3, 1),
    ],
)
def test_threads_change_nothing_but_rounding(name, dim, samples, request):
    def predicted():
        plain = Elasticity(element="multilinear") if "elasticity" in name else None
        model = dcrm.load(f"builtin:{name}", physics=plain)
        return model.predict(**random_fields(4, model.physics, samples=samples, dim=dim))

    alone = predicted()
    request.getfixturevalue("eager_threads")
    shared = predicted()
    assert distance(shared.solution, alone.solution) < 1e-6
    np.testing.assert_allclose(shared.error_bound, alone.error_bound, rtol=0.05)


@pytest.mark.parametrize("size", [(1, 1, 1), (1, 1, 0.01)])
def test_the_block_cycle_stays_stable_on_a_body_held_at_one_node(size):
    """Every level holds that body's level exactly, so factors on the corrections would compound."""
    types = np.zeros((20, 20, 20))
    types[0, 0, 0] = 1
    problem = build_problem(Poisson(), {"source": 1, "boundary_type": types, "size": size})
    network = BlockMultigrid(Poisson(), cycles=1)
    torch.nn.init.constant_(network.factors, 20)
    system = discretise(Poisson(), problem)
    assert certified(system, network=network, bound="none")["energy"] < 0


@pytest.mark.parametrize("periodic", [False, True])
def test_tiles_of_a_volume_leave_no_seams(periodic, request):
    k = np.random.default_rng(0).uniform(1, 9, (14, 19, 6))
    load = {"periodic": True} if periodic else {"axis": 2}
    whole = dcrm.effective(coefficient=k, tolerance=None, field=True, **load)
    request.getfixturevalue("eager_threads")
    tiled = dcrm.effective(coefficient=k, tolerance=None, field=True, **load)
    np.testing.assert_allclose(tiled.flux, whole.flux, atol=1e-6)


@pytest.mark.parametrize("scheme", ["volumes", "nodes"])
@pytest.mark.parametrize("contrast", [10, 1e9])
def test_a_large_volumes_float32_keeps_the_bounds(scheme, contrast, eager_threads, monkeypatch):
    k = np.random.default_rng(0).choice([0, 1, 1, 1, 1, contrast], (20, 9, 11))
    exact = dcrm.effective(coefficient=k, axis=0, scheme=scheme, tolerance=1e-7)
    monkeypatch.setattr(footprint, "_LARGE", 0)
    minima, minimise = [], tensor.minimise
    monkeypatch.setattr(tensor, "minimise", lambda *a: minima.append(minimise(*a)) or minima[-1])
    result = dcrm.effective(coefficient=k, axis=0, scheme=scheme, tolerance=1e-4)
    assert minima[0].u.dtype == np.float32
    assert len(minima) == 1 or contrast > 10  # float64 took over only where it had to
    assert result.lower <= exact.upper
    assert exact.lower <= result.upper <= result.lower * (1 + 1e-4)


def test_processes_fill_one_cache_at_once_and_do_without_a_bad_one(tmp_path):
    script = """if True:
        import sys, numpy as np
        from dcrm._support.vectors import dot
        for kind in sys.argv[1]:
            assert dot(np.arange(4, dtype=kind), np.ones(4, kind)) == 6
    """

    def run(*orders, **variables):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)} | variables
        started = [
            subprocess.Popen(
                [sys.executable, "-c", script, order],
                env=environment,
                stderr=subprocess.PIPE,
                text=True,
            )
            for order in orders
        ]
        said = [process.communicate()[1] for process in started]
        assert [process.returncode for process in started] == [0] * len(orders), said
        return "".join(said)

    assert "Compiling" in run("fd", "df")
    assert run("df") == ""
    for index in tmp_path.rglob("*.nbi"):
        index.write_bytes(index.read_bytes()[:40])
    assert "Compiling" in run("d")
    # Permissions do not bind root, but nobody can make a folder inside a file.
    nowhere = {
        "NUMBA_CACHE_DIR": str(index / "cache"),
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
    }
    assert "Compiling" in run("d", **nowhere)
