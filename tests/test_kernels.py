"""Each compiled loop against its definition in torch."""

import numpy as np
import torch
from helpers import seeds
from hypothesis import given, settings
from hypothesis import strategies as st

from dcrm._core.links import Links, block_copies, block_sums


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
@settings(max_examples=40)
def test_the_stencil(seed, dim, samples):
    links, rng = random_links(seed, dim, samples)
    start, u = torch.from_numpy(rng.normal(size=(2, 2, 1, *links.shape)))
    expected = links.defect_in_torch(start, u)
    torch.testing.assert_close(links.subtract_from(start, u), expected)
    torch.testing.assert_close(links.stencil().subtract_from(start, u), expected)


@given(seeds, st.sampled_from([2, 3]))
@settings(max_examples=40)
def test_coarse_links_are_galerkin_products(seed, dim):
    links, rng = random_links(seed, dim)
    axes = [axis for axis in range(dim) if links.shape[axis] > 1 and rng.uniform() < 0.8]
    coarse, dims = links.coarsened(axes), [axis - dim for axis in axes]
    v = torch.from_numpy(rng.normal(size=coarse.ground.shape))
    u = block_copies(v, dims, links.shape)
    torch.testing.assert_close(
        block_sums(links.subtract_from(0 * u, u), dims), coarse.subtract_from(0 * v, v)
    )
