"""What is past a stated limit is refused before the work starts, and nothing is written."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from helpers import refused

import dcrm

pytestmark = pytest.mark.usefixtures("in_a_folder_with_spaces")


def unwritten(path, shape):
    with h5py.File(path, "w") as file:
        file.create_dataset("source", shape, "f4", chunks=(1, *shape[1:]), fillvalue=1)
    return path


@pytest.mark.parametrize("words", [["inspect"], ["predict", "builtin:poisson", "-o", "o.npz"]])
def test_the_samples_of_all_files_count_together(words):
    files = [unwritten(name, (6_000_000, 5, 5)) for name in ("a.h5", "b.h5")]
    assert "12,000,000 samples are past the limit of 10,000,000" in refused(*words, *files)


@pytest.mark.parametrize("output", ["o.h5", "o.vti"])
def test_results_that_would_fill_the_disk_are_refused(monkeypatch, output):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1e9))
    message = refused("solve", unwritten("a.h5", (20_000, 200, 200)), "-o", output)
    assert "past the limit of the 1.0 GB that is free" in message
    assert [path.name for path in Path().iterdir()] == ["a.h5"]


def test_steps_have_a_limit():
    np.savez("a.npz", previous=np.ones((5, 5)))
    options = "--physics", "heat", "--steps", 10**12, "-o", "o.vti"
    assert "past the limit of 1,000,000" in refused("solve", "a.npz", *options)
    assert "past the limit of 1,000,000" in refused("solve", "a.npz", *options, "--each")
    with pytest.raises(dcrm.InputError, match="past the limit of 1,000,000"):
        dcrm.solve(source=np.ones((5, 5)), load_path=np.broadcast_to(1.0, 10**10))


def test_a_studys_solves_and_a_querys_fields_have_limits(rod_run, monkeypatch):
    assert "past the limit of 100,000" in refused(
        "study", rod_run, "--solves", 10**6, "--trust-code"
    )
    model = dcrm.load(rod_run)
    middle = {
        k: np.full(10**6, v)
        for k, v in model._model.space.named(model._model.space.ranges.mean(1)).items()
    }
    monkeypatch.setenv("DCRM_MEMORY", "0.05")
    with pytest.raises(dcrm.InputError, match="1,000,000 fields need about"):
        model.evaluate(field=True, **middle)
