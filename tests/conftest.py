import gc
import os
import sys
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"  # tests run side by side, and rounding then repeats exactly
os.environ.setdefault("DCRM_CACHE", str(Path(__file__).with_name("__pycache__") / "loops"))
# The loggers are tested with no network.
os.environ |= {"MLFLOW_DISABLE_TELEMETRY": "true", "WANDB_ERROR_REPORTING": "false"}

import pytest
import torch
from helpers import EXAMPLE, SHARED, train
from hypothesis import HealthCheck, Phase, settings

if not torch.cuda.is_available():
    import simulated.device  # noqa: F401 (autograd must know it before the first backward pass)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.explicit, Phase.generate],  # a seed shrinks to nothing simpler
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # the libraries' million objects need not be searched again and again


@pytest.fixture(scope="session")
def unet_run(tmp_path_factory):
    return train(tmp_path_factory.mktemp("unet") / "run")


@pytest.fixture(scope="session")
def multigrid_run(tmp_path_factory):
    return train(tmp_path_factory.mktemp("multigrid") / "run", "case=fields", "model.cycles=5")


@pytest.fixture(scope="session")
def porous_run(tmp_path_factory):
    overrides = "case=porous", "case.resolution=9", "model.cycles=4", "trainer.max_steps=10"
    return train(tmp_path_factory.mktemp("porous") / "run", *overrides)


@pytest.fixture(scope="session")
def rod_run(tmp_path_factory):
    from families import Rod, trained

    overrides = "model.solves=32", "trainer.max_steps=2", "model.target=0.002"
    return trained(tmp_path_factory.mktemp("rod") / "run", *overrides, case=Rod())


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("the outside data sets are not in ../shared/data")
    return SHARED


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLE)
    yield EXAMPLE
    sys.modules.pop("p_laplacian", None)


@pytest.fixture
def in_a_folder_with_spaces(tmp_path, monkeypatch):
    (tmp_path / "my data").mkdir()
    monkeypatch.chdir(tmp_path / "my data")
