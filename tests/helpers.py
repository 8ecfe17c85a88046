import csv
import json
import signal
import subprocess
import sys
from contextlib import contextmanager, nullcontext
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import h5py
import numpy as np
import pytest
import torch
from hydra.core.hydra_config import HydraConfig
from hypothesis import strategies as st
from safetensors.torch import load_file

import dcrm
from dcrm._api.support import Support
from dcrm._cli.main import main
from dcrm._grid.grid import Grid
from dcrm._grid.intake.arrays import build_problem
from dcrm._report.run_folder import RunFolder
from dcrm._solvers.driver import Driver
from dcrm._solvers.request import Request
from dcrm.models import MultigridUNet
from dcrm.models._operator import Operator
from dcrm.physics import Poisson
from dcrm.training import SurrogateModule, _composing
from dcrm.training._evaluation import all_errors
from dcrm.training._runs import Run
from dcrm.training._train import build_network_training

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared" / "data"
EXAMPLE = ROOT / "examples" / "p_laplacian"
seeds = st.integers(0, 2**31)


def cli(*arguments):
    with mock.patch.object(sys, "argv", ["dcrm"]):
        main([str(argument) for argument in arguments])


def refused(*arguments):
    """The one-line message with which a command exits."""
    with pytest.raises(SystemExit) as stop:
        cli(*arguments)
    assert stop.value.code.startswith("Error: ")
    assert "\n" not in stop.value.code
    return stop.value.code


def smoke(folder, *overrides):
    return ["train", "experiment=smoke", f'hydra.run.dir="{folder}"', *overrides]


@contextmanager
def without_pictures():
    """Drawing would take most of a small run's time."""
    from matplotlib.figure import Figure

    blank = Figure((0.1, 0.1))
    with mock.patch("dcrm.training._callbacks.results.sample_figure", return_value=blank):
        yield


def train(folder, *overrides, pictures=False):
    """A run of seconds."""
    with nullcontext() if pictures else without_pictures():
        cli(*smoke(folder, *overrides))
    return folder


def command(*arguments):
    return [sys.executable, "-m", "dcrm", *map(str, arguments)]


def spawn(*arguments, **options):
    return subprocess.run(
        command(*arguments), capture_output=True, text=True, timeout=280, **options
    )


def composed(*overrides):
    with _composing.composed(overrides) as config:
        return _composing.resolve(config, HydraConfig.get().runtime.choices)


def metrics(run):
    return json.loads((run / "metrics.json").read_text())


def logged(run, name):
    """The values that `logger=csv` has for a name, over all the run's starts."""
    files = sorted(run.glob("csv/*/metrics.csv"))
    rows = [row for file in files for row in csv.DictReader(file.read_text().splitlines())]
    return [float(row[name]) for row in rows if row.get(name)]


def weights(run):
    return load_file(run / "surrogate.safetensors")


def same_weights(one, other):
    return one.keys() == other.keys() and all(torch.equal(one[k], other[k]) for k in one)


def checkpoints(run):
    return sorted((run / "checkpoints").glob("*.ckpt"))


def assert_same_run(one, other):
    assert same_weights(weights(one), weights(other))
    assert metrics(one)["steps"] == metrics(other)["steps"]
    curves = [
        [(r["step"], r["val/objective"]) for r in RunFolder(run).read_history()]
        for run in (one, other)
    ]
    assert curves[0] == curves[1]
    last = [torch.load(checkpoints(run)[-1], weights_only=True) for run in (one, other)]
    assert same_weights(last[0]["state_dict"], last[1]["state_dict"])
    assert (
        last[0]["optimizer_states"][0]["param_groups"]
        == last[1]["optimizer_states"][0]["param_groups"]
    )


def stopped(folder, step, *overrides):
    """Press Ctrl-C at a step, and return what is printed."""
    original = SurrogateModule._begin_step

    def interrupt(module):
        if module.global_step == step:
            raise KeyboardInterrupt
        return original(module)

    handler = signal.getsignal(signal.SIGINT)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as stop:
        patch.setattr(SurrogateModule, "_begin_step", interrupt)
        train(folder, *overrides)
    signal.signal(signal.SIGINT, handler)
    assert stop.value.code == 130
    return folder


def job(tmp_path, *overrides):
    """The trainer, module and data of a run that has not started."""
    run = Run.new(composed("experiment=smoke", *overrides), RunFolder(tmp_path / "never"))
    trainer, module, data = build_network_training(run)
    return SimpleNamespace(trainer=trainer, module=module, data=data)


def error_before(tmp_path, *overrides):
    fresh = job(tmp_path, *overrides, "monitor.errors=false")
    problems = map(fresh.data.reference, fresh.data.test_groups)
    errors = [all_errors(fresh.module.operator, problem)["rel_l2"] for problem in problems]
    return float(torch.cat(errors).mean())


def mesh(shape, size=(), periodic=()):
    return tuple(axis.numpy() for axis in Grid(shape, size, periodic).coordinates())


def distance(u, truth):
    return float(np.linalg.norm(np.asarray(u) - np.asarray(truth)) / np.linalg.norm(truth))


def random_fields(seed, physics=None, contrast=4.0, samples=2, dim=2, by_cell=False):
    """A well-posed problem of any shape, boundary types, periodicity and mask."""
    rng, components = np.random.default_rng(seed), (physics or Poisson())._count_components(dim)
    shape = tuple(int(n) for n in rng.integers(6, 15 if dim == 2 else 9, dim))
    periodic = tuple(bool(p) for p in rng.uniform(size=dim) < 0.25)
    grid = Grid(shape, tuple(rng.uniform(0.5, 2, dim)), periodic)
    vector = (samples, components, *shape)
    edge = grid.edge().numpy()
    kind = rng.integers(4 if components == 1 else 3)
    types = edge * (rng.integers(3, size=shape) if kind else 1)
    if kind == 3:  # nothing is Dirichlet
        types = 0 * types
    elif kind or not edge.any():
        types[1, 1] = types[2, 1] = 1
    level = rng.uniform(size=(samples, *(grid.cells if by_cell else shape)))
    fields = {
        "source": rng.normal(size=vector) * 10,
        "coefficient": 3 * contrast ** (level.round() if rng.uniform() < 0.5 else level),
        "boundary": rng.normal(size=vector),
        "boundary_type": types,
        "size": grid.size,
        "periodic": periodic,
    }
    if by_cell:
        fields["cells"] = ["coefficient"]
        if components > 1:
            fields["poisson_ratio"] = rng.uniform(0, 0.45, level.shape)
    if rng.uniform() < 0.3:
        fields["mask"] = np.ones(grid.cells, dtype=bool)
        fields["mask"][(slice(2, 4),) * dim] = False
    if kind == 3:
        problem = build_problem(Poisson(), fields | {"source": 0})
        fields["source"] -= problem.mean(torch.from_numpy(fields["source"])).numpy()
    return fields


def untrained(physics, fields, network=None, **options):
    """A surrogate for these fields, with the weights that training would start from."""
    torch.manual_seed(0)
    problem = build_problem(physics, fields)
    network = (network or MultigridUNet)(physics, **options).suited_to(physics, [problem])
    return dcrm.Surrogate(Operator(physics, network).eval(), Support.of(physics, [problem]))


def certified(system, u=None, tolerance=None, *, network=None, bound="guaranteed"):
    """What a surrogate gives for this prediction, or for its network's."""
    return Driver(system.physics, network)(system, Request(tolerance, bound, predicts=True), u)


def solved(*arguments):
    cli("solve", *arguments, "-o", "out put.npz")
    return np.load("out put.npz")["solution"]


def save_h5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def save_mat73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.update({name: np.atleast_2d(values).T for name, values in arrays.items()})


def told(capsys, *arguments):
    """The solution, and all that the command printed."""
    capsys.readouterr()
    solution = solved(*arguments)
    return solution, "".join(capsys.readouterr())


def unsolved(*arguments):
    message = refused("solve", *arguments, "-o", "never.npz")
    assert not Path("never.npz").exists()
    return message


def onnx_error(run, tmp_path, fields, *options):
    import onnxruntime

    cli("export", run, "-o", tmp_path / "model.onnx", *options)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    feed = {node.name: np.asarray(fields[node.name], np.float32) for node in session.get_inputs()}
    bare = dcrm.load(run).predict(**fields, bound="none").solution
    return distance(session.run(["solution"], feed)[0], bare)
