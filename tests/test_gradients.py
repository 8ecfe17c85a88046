"""Gradients of a surrogate's outputs, against finite differences of the reference solver."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
import torch
from helpers import distance, random_fields, seeds, untrained
from hypothesis import given, settings
from hypothesis import strategies as st

import dcrm
from dcrm.models import BlockMultigrid, UNet
from dcrm.physics import AllenCahn, Elasticity, NeoHookean, Poisson

# Finite differences need one element throughout, and these grids are coarse enough to lock.
HOOKE, RUBBER = Elasticity(element="multilinear"), NeoHookean(element="multilinear")

REAL = ("source", "coefficient", "boundary", "point_load", "poisson_ratio", "previous")
pytestmark = pytest.mark.filterwarnings("ignore::dcrm.AccuracyWarning")


@dataclass
class Stiffening(dcrm.Physics):
    def density(self, u, grad, fields):
        squared = (grad**2).sum((0, 1))
        stored = fields["coefficient"][0] * (squared + squared**2) + u[0] ** 2
        return stored - fields["source"][0] * u[0]


def check(physics, fields, surrogate=None, exact=None, within=2e-5, **options):
    """Each output, weighted at random, along a random direction of each input."""
    rng, names = np.random.default_rng(0), [name for name in REAL if name in fields]
    tensors = {name: torch.tensor(fields[name], requires_grad=True) for name in names}
    result = (surrogate or untrained(physics, fields))(**fields | tensors, **options)
    outputs = [name for name, values in result.items() if values.requires_grad]
    assert {"solution", "energy"} <= set(outputs)
    weights = {name: rng.normal(size=result[name].shape) for name in outputs}
    gradients = {
        k: torch.autograd.grad(
            (result[k] * torch.tensor(w)).sum(), list(tensors.values()), retain_graph=True
        )
        for k, w in weights.items()
    }
    exact = exact or (lambda **f: dcrm.solve(physics=physics, steps=options.get("steps", 1), **f))
    for index, name in enumerate(names):
        step = 1e-5 * np.abs(fields[name]).max() * rng.normal(size=np.shape(fields[name]))
        step *= np.not_equal(fields[name], 0) if name in ("coefficient", "point_load") else 1
        up, down = (exact(**fields | {name: fields[name] + sign * step}) for sign in (1, -1))
        for output, weight in weights.items():
            change, found = (
                weight * (up[output] - down[output]) / 2,
                gradients[output][index].numpy(),
            )
            scale = (
                np.linalg.norm(found * step)
                + np.linalg.norm(change)
                + 1e-7 * np.linalg.norm(up[output])
            )
            assert abs((found * step).sum() - change.sum()) <= within * scale, (output, name)


def loaded(seed, physics, **options):
    fields = random_fields(seed, physics, **options)
    if fields["boundary_type"].any():
        fields["point_load"] = np.zeros_like(fields["source"])
        fields["point_load"][..., 0, :] = 0.1
    if isinstance(physics, NeoHookean | Stiffening):
        fields |= {
            k: 0.005 * fields[k] for k in ("source", "boundary", "point_load") if k in fields
        }
    return fields


@pytest.mark.parametrize("physics", [Poisson(), HOOKE, RUBBER, Stiffening()], ids=repr)
@settings(max_examples=4)
@given(seed=seeds, by_cell=st.booleans())
def test_in_a_plane(physics, seed, by_cell):
    check(physics, loaded(seed, physics, by_cell=by_cell), tolerance=1e-9)


@pytest.mark.parametrize("physics", [Poisson(), HOOKE, RUBBER, Stiffening()], ids=repr)
def test_in_a_volume(physics):
    rng, components = np.random.default_rng(0), physics._count_components(3)
    types = np.zeros((4, 3, 4))
    types[0], types[-1] = 1, 2
    vectors = 0.01 * rng.normal(size=(3, 1, components, 4, 3, 4))
    fields = dict(zip(("source", "boundary", "point_load"), vectors, strict=True))
    fields |= {"coefficient": rng.uniform(1, 9, (4, 3, 4)), "boundary_type": types, "dim": 3}
    network = BlockMultigrid if isinstance(physics, Poisson) else None
    check(physics, fields, untrained(physics, fields, network), tolerance=1e-9)


def test_through_several_time_steps():
    fields = {"previous": np.random.default_rng(0).uniform(-1, 1, (2, 7, 6)), "periodic": True}
    check(AllenCahn(epsilon=0.2), fields, tolerance=1e-10, steps=3)


def test_with_no_fixed_node():
    rng = np.random.default_rng(0)
    source = rng.normal(size=(7, 6))
    fields = {"source": source - source.mean(), "coefficient": rng.uniform(1, 5, (7, 6))}
    check(Poisson(), fields | {"periodic": True}, tolerance=1e-10)


def test_fields_that_are_shared_constant_equal_zero_or_void():
    """Each invites a shortcut that would lose or mix up a gradient."""
    types, moduli = np.zeros((6, 5)), np.ones((2, 5, 4))
    types[0], types[-1], moduli[:, 2, 1] = 1, 2, 0
    fields = {"source": np.array([0.3, -1.0]), "coefficient": moduli, "cells": ["coefficient"]}
    fields |= {
        "boundary_type": types,
        "boundary": np.zeros((2, 6, 5)),
        "poisson_ratio": np.array(0.2),
    }
    fields["boundary"][:, 0] = 1
    check(HOOKE, fields, tolerance=1e-10)
    check(
        HOOKE,
        fields | {"poisson_ratio": np.linspace(0, 0.4, 30).reshape(6, 5)},
        tolerance=1e-10,
    )


@pytest.mark.parametrize("name", ["poisson", "elasticity"])
def test_with_no_tolerance_the_network_is_its_own_adjoint(name):
    surrogate, rng = dcrm.load(f"builtin:{name}"), np.random.default_rng(0)
    source = 1 + rng.uniform(size=(1, surrogate.physics.components, 17, 17))
    fields = {"source": source, "coefficient": rng.uniform(1, 2, (17, 17))}
    check(surrogate.physics, fields, surrogate, within=0.05)


@pytest.mark.parametrize("physics", [Poisson(), HOOKE], ids=repr)
def test_a_unet_is_differentiated_directly(physics):
    fields = loaded(3, physics)
    surrogate = untrained(physics, fields, UNet, widths=(4, 4))
    surrogate._operator.double()
    check(physics, fields, surrogate, partial(surrogate.predict, bound="none"), bound="none")
    check(physics, fields, surrogate, tolerance=1e-9)


def test_the_graph_kept_for_the_backward_pass_does_not_grow_with_the_cycles():
    def kept(cycles):
        a = torch.ones(9, 9, requires_grad=True)
        surrogate = untrained(Stiffening(), {"coefficient": a}, cycles=cycles)
        nodes, count = [surrogate(coefficient=a, source=1.0).solution.grad_fn], 0
        while nodes:
            count += 1
            nodes += [node for node, _ in nodes.pop().next_functions if node is not None]
        return count

    assert kept(8) == kept(1) < 10


def test_tensors_come_back_as_they_came_and_equal_the_prediction():
    surrogate, a = dcrm.load("builtin:poisson"), 1 + torch.rand(3, 9, 8)
    result, expected = (
        surrogate(coefficient=a, source=1),
        surrogate.predict(coefficient=a, source=1),
    )
    assert result.keys() == expected.keys()
    for name in result.keys() - {"refined", "converged", "iterations"}:
        values = result[name]
        assert (values.dtype, values.shape) == (torch.float32, expected[name].shape)
        assert distance(values, expected[name]) < (1e-4 if name == "error_bound" else 1e-6)
    assert surrogate(coefficient=a[0].double(), source=1).energy.shape == ()
    with pytest.raises(dcrm.InputError, match="no gradient with respect to size"):
        surrogate(coefficient=a, size=torch.ones(2, requires_grad=True))
    u = surrogate(coefficient=a.requires_grad_(), source=1).solution
    (first,) = torch.autograd.grad(u.square().sum(), a, create_graph=True)
    with pytest.raises(RuntimeError, match="differentiate twice"):
        first.sum().backward()
