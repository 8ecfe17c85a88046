"""Compiled and eager networks are interchangeable."""

import functools

import numpy as np
import pytest
import torch
from helpers import distance, train, weights

import dcrm
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.intake.arrays import build_problem
from dcrm.models import _multigrid

SOURCE = np.random.default_rng(0).normal(size=(2, 17, 17))
pytestmark = pytest.mark.filterwarnings("ignore::dcrm.AccuracyWarning")


@pytest.fixture
def graphs(monkeypatch):
    """Traces for real, but leaves out the C++ step, which takes a minute."""
    traced = []

    def backend(graph, _):
        traced.append(graph)
        return graph.forward

    monkeypatch.setattr(
        torch, "compile", functools.partial(torch.compile, backend=backend, fullgraph=True)
    )
    return traced


def test_save_compiled_load_eager_and_the_reverse(graphs, tmp_path):
    overrides = ["model.widths=[4]", "trainer.max_steps=2"]
    eager, compiled = (
        train(tmp_path / flag, *overrides, f"compile={flag}") for flag in ("false", "true")
    )
    assert graphs
    assert weights(eager).keys() == weights(compiled).keys()
    one = dcrm.load(compiled).predict(source=SOURCE)
    other = dcrm.load(eager, compile=True).predict(source=SOURCE)
    assert distance(one.solution, other.solution) < 1e-4


def test_the_multigrid_stages_trace_whole(graphs, multigrid_run, monkeypatch):
    """On a CPU the kernels take their place, so this is the route of a GPU."""
    monkeypatch.setattr(_multigrid, "_COMPILE_FROM", 200)
    fields = {"source": SOURCE, "coefficient": np.exp(SOURCE / 3)}
    model = dcrm.load(multigrid_run, compile=True)
    with torch.no_grad():
        u = model._operator(discretise(model.physics, build_problem(model.physics, fields)))
    assert len(graphs) >= 4
    assert distance(u[:, 0], model.predict(**fields).solution) < 1e-5


def test_a_broken_compiler_falls_back_to_eager(unet_run, monkeypatch):
    def broken(*_):
        raise OSError("no C++ compiler")

    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=broken))
    with pytest.warns(UserWarning, match="runs eagerly"):
        result = dcrm.load(unet_run, compile=True).predict(source=SOURCE)
    np.testing.assert_array_equal(
        result.solution, dcrm.load(unet_run).predict(source=SOURCE).solution
    )
