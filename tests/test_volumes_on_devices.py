"""`model=blocks` and `model=solids` on an accelerator: their values, their cost, and capture."""

import copy

import numpy as np
import pytest
import torch
from helpers import onnx_error, train
from simulated import device
from simulated.device import DEVICE
from simulated.graph import Graph

from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.energy.elasticity import cell_stiffness
from dcrm._grid.grid import Grid
from dcrm._grid.intake.arrays import build_problem
from dcrm._multigrid.coarsening import coarsening, mapped
from dcrm._multigrid.level import Level
from dcrm.cases import Porous
from dcrm.models import BlockMultigrid, SolidMultigrid
from dcrm.models._operator import Operator
from dcrm.physics import Elasticity, Poisson
from dcrm.physics._solid import lame

PHYSICS = {BlockMultigrid: Poisson(), SolidMultigrid: Elasticity()}


def operator_of(kind, cycles):
    """Return a network whose weights differ between its cycles and levels."""
    torch.manual_seed(0)
    network = kind(PHYSICS[kind], cycles=cycles)
    for weight in network.parameters():
        weight.data += 0.2 * torch.randn_like(weight)
    return Operator(PHYSICS[kind], network)


def media(kind, shape, samples, seed=0, *, ratios=False, voids=0.0, **options):
    rng, physics = np.random.default_rng(seed), PHYSICS[kind]
    case = Porous(physics=physics, resolution=list(shape), contrast=100, voids=voids)
    fields = {**case.sample(samples, rng), "dim": len(shape)}
    if ratios:
        fields["poisson_ratio"] = rng.uniform(0.1, 0.45, fields["coefficient"].shape)
        fields["cells"] = ["coefficient", "poisson_ratio"]
    return build_problem(physics, fields | options).to("cpu", torch.float32)


def step(operator, problem):
    """Return the solution, and the gradient of its energy with respect to each weight."""
    system = discretise(operator.physics, problem.with_fields())
    u = operator(system)
    return [u.detach(), *torch.autograd.grad(system.energy(u).mean(), [*operator.parameters()])]


def assert_equal_to_rounding(found, expected, tolerance):
    for one, other in zip(found, expected, strict=True):
        assert (one.cpu() - other.cpu()).abs().max() <= tolerance * other.cpu().abs().max()


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize(
    ("kind", "shape", "samples", "options"),
    [
        (BlockMultigrid, (14, 11, 9), 2, {"voids": 1.0}),
        (BlockMultigrid, (40, 17), 3, {"size": [1, 3]}),
        (BlockMultigrid, (4, 3, 5), 1, {}),  # the finest level is a dense matrix
        (SolidMultigrid, (18, 15, 16), 1, {"voids": 1.0}),
        (SolidMultigrid, (9, 6, 7), 2, {"ratios": True, "size": [1, 2, 1]}),
        (SolidMultigrid, (3, 3, 3), 2, {}),
    ],
)
def test_a_device_gives_the_cpus_solutions_and_gradients(kind, shape, samples, options):
    operator = operator_of(kind, cycles=2).double()
    problem = media(kind, shape, samples, **options).to("cpu", torch.float64)
    found = step(copy.deepcopy(operator).to(DEVICE), problem.to(DEVICE))
    assert_equal_to_rounding(found, step(operator, problem), 1e-9)


@pytest.mark.parametrize(
    ("kind", "samples", "kernels"), [(BlockMultigrid, 4, 5_500), (SolidMultigrid, 1, 7_500)]
)
def test_a_step_of_the_default_size_is_few_kernels_and_no_copies(kind, samples, kernels):
    operator = operator_of(kind, cycles=6).to(DEVICE)
    problem = media(kind, (33, 33, 33), samples).to(DEVICE)
    step(operator_of(kind, cycles=1).to(DEVICE), problem)  # this uploads the constants
    with device.counting() as counts:
        step(operator, problem)
    assert counts.kernels < kernels
    assert not counts.copies


@pytest.mark.parametrize(
    ("kind", "ratios"), [(BlockMultigrid, False), (SolidMultigrid, False), (SolidMultigrid, True)]
)
def test_a_captured_step_replays_on_other_media_and_weights(kind, ratios):
    operator, graph = operator_of(kind, cycles=2).to(DEVICE), Graph()
    batch, other = (media(kind, (9, 8, 7), 2, seed, ratios=ratios).to(DEVICE) for seed in (0, 1))
    step(operator, batch)
    with device.counting() as counts, graph.capturing():
        found = step(operator, batch)
    assert not counts.copies
    for name, values in batch.fields.items():
        values.copy_(other.fields[name])
    for weight in operator.parameters():
        weight.data += 0.1
    graph.replay()
    assert_equal_to_rounding(found, step(operator, other), 0)


@pytest.mark.parametrize("place", ["cpu", device.NAME])
@pytest.mark.parametrize("periodic", [(False, False, False), (True, False, True)])
def test_a_solids_level_is_the_assembled_stiffness_and_has_its_gradients(place, periodic):
    torch.manual_seed(0)
    grid = Grid((4, 3, 2), (1.0, 2.0, 0.7), periodic)
    modulus, ratio = torch.rand(2, 2, 1, *grid.cells, dtype=torch.float64).mul(0.45).to(place)
    u, v = torch.randn(2, 2, 3, *grid.shape, dtype=torch.float64).to(place)
    inputs = [each.clone().requires_grad_() for each in (u, modulus, ratio)]
    u, modulus, ratio = inputs

    cell = torch.from_numpy(cell_stiffness(grid.spacing).sum(1)).to(place)
    constants = torch.cat(lame(Elasticity(), ratio, 3), 1) * modulus
    corners = torch.stack(grid.corners(u))
    forces = torch.einsum("kabcd,nkxyz,bndxyz->ancxyz", cell, constants, corners)
    assembled = v - grid.gather(forces.unbind())
    applied = Level(grid, modulus, ratio, u > 0).subtract_from(v, u)
    found, expected = (
        [each, *torch.autograd.grad((each * v).sum(), inputs)] for each in (applied, assembled)
    )
    assert_equal_to_rounding(found, expected, 1e-12)


@pytest.mark.parametrize(("place", "tolerance"), [("cpu", 2e-7), (device.NAME, 2e-6)])
@pytest.mark.parametrize("size", [(1, 1, 1), (1, 1.001, 1), (1e-6, 3e-6, 5e-5)])
def test_a_levels_bound_is_its_worst_cells_largest_eigenvalue(place, tolerance, size):
    grid = Grid((3, 2, 2), (2 * size[0], *size[1:]))
    ratios = torch.tensor([[-0.9, -0.9], [0, 0], [1e-4, -0.2], [0.3, 0.1], [0.25, 0.4999]])
    unit = cell_stiffness(grid.spacing).sum(1).swapaxes(2, 3).reshape(2, 24, 24)
    cells = np.tensordot(lame(Elasticity(), ratios.double().numpy(), 3), unit, (0, 0))
    expected = np.linalg.eigvals(cells / np.einsum("...ii->...i", cells)[..., None]).real
    field = ratios.reshape(-1, 1, *grid.cells).to(place)
    top = Level(grid, torch.ones_like(field), field, field > 1).top
    np.testing.assert_allclose(top.cpu(), expected.max((1, 2)), tolerance)


def test_transfers_on_a_device_serve_long_and_periodic_axes():
    grid = Grid((600, 7, 4), (600.0, 7.0, 4.0), (False, True, True))
    transfers = coarsening(grid)
    for grid_map, shape in [
        (transfers.restrict, grid.shape),
        (transfers.prolong, transfers.coarse.shape),
        (transfers.average, grid.cells),
    ]:
        values = torch.rand(2, *shape)
        found = mapped(values.to(DEVICE), grid_map).cpu()
        torch.testing.assert_close(found, mapped(values, grid_map))


def test_onnx_reproduces_blocks_for_another_number_of_samples(tmp_path):
    overrides = "case=porous", "case.resolution=5", "model.cycles=2", "trainer.max_steps=1"
    source, boundary = np.random.default_rng(0).normal(size=(2, 3, 5, 5, 5))
    coefficient = np.random.default_rng(1).uniform(0.5, 2, (3, 4, 4, 4))
    fields = {"source": source, "boundary": boundary, "coefficient": coefficient}
    fields |= {"mask": np.ones_like(coefficient), "dim": 3, "cells": ["coefficient"]}
    fields["boundary_type"] = np.zeros((5, 5, 5), int)
    fields["boundary_type"][[0, -1]] = 1  # the graph holds the case's two fixed faces
    assert onnx_error(train(tmp_path / "run", *overrides), tmp_path, fields) < 1e-5
