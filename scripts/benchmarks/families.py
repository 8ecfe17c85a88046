"""On one thread: families' surrogates, beside labels alone, a Gaussian process and pyMOR."""

import argparse
import contextlib
import io
import json
import os
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

for _pool in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[_pool] = "1"

import numpy as np
import torch

import dcrm
from dcrm._api.reduced import members_of
from dcrm._modes import statistics
from dcrm._modes.basis import Basis, Snapshots
from dcrm._modes.learner import Learner, Options
from dcrm._modes.model import inputs
from dcrm._modes.regression import gaussian_process
from examples.families.parts import Bracket, Rubber
from scripts.measuring import print_row, seconds
from scripts.peers.reduced_basis import greedy

FAMILIES: dict[str, tuple[Any, list[str]]] = {
    "beam": (dcrm.cases.Beam(), ["method.labelled_samples=64"]),
    "blocks": (dcrm.cases.ThermalBlock(), []),
    "board": (dcrm.cases.Board(), []),
    "rubber": (Rubber(), []),
    "bracket": (Bracket(), []),
}
# More solves than these would cost the controls more in their basis or kernel than they gain.
MOST_LABELS, MOST_KERNELS = 2048, 1024


def trained(family: Any, *overrides: str) -> tuple[Any, dict[str, float]]:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        quiet = "logger=none", "trainer.enable_progress_bar=false"
        start, model = (
            time.perf_counter(),
            dcrm.train(*quiet, *overrides, case=family, output=folder),
        )
        wall = time.perf_counter() - start
        return model, json.loads(Path(folder, "metrics.json").read_text()) | {"wall": wall}


def drawn(family: Any, count: int) -> dict[str, np.ndarray]:
    space = members_of(family).space
    return dict(
        zip(space.names, space.latin_hypercube(count, np.random.default_rng(1)).T, strict=True)
    )


@torch.no_grad()
def process_error(family: Any, solves: int) -> float:
    """On the test solves of the surrogates."""
    learner = Learner(members_of(family), Options("data", solves, None, 128, 0, 0, 0, 0))
    learner.solve(known := learner.solves, learner.draw(solves, 2, 0))
    learner.solve(tests := Snapshots(), learner.draw(family.test_samples, 5))
    basis, scaling = (
        Basis(known.fields, learner.state["fixed"], 128),
        learner.members.space.scaling(),
    )
    x, points = (
        inputs(torch.tensor(np.array(s.values)), torch.tensor(scaling)) for s in (known, tests)
    )
    found = gaussian_process(x, basis.coefficients(known.fields))(points)
    return float(tests.errors(learner.state["origin"], basis.rows, found).mean())


def compare(name: str) -> Any:
    family, overrides = FAMILIES[name]
    model, ours = trained(family, *overrides)
    allowed, solve = ours["train_seconds"], ours["solve_seconds"]
    labels = min(MOST_LABELS, int(0.6 * allowed / solve))
    _, data = trained(family, "method=data", f"model.solves={labels}", f"model.seconds={allowed}")
    kernels = min(MOST_KERNELS, int(0.9 * allowed / solve))
    many, some = drawn(family, 100_000), drawn(family, 64)
    query = seconds(lambda: model.evaluate(**many)) / 100_000
    field = seconds(lambda: model.evaluate(field=True, **some)) / 64
    one = {key: float(values[0]) for key, values in some.items()}
    alone = seconds(lambda: model.evaluate(**one))
    print_row(
        name,
        f"{ours['test/rel_l2']:.3%} from {ours['solves']}",
        f"{allowed:.0f} s, {allowed / solve:,.0f} solves; {ours['wall']:.0f} s with its test",
        f"{data['test/rel_l2']:.3%} from {labels}, in {data['train_seconds']:.0f} s",
        f"{process_error(family, kernels):.3%} from {kernels}",
        ", ".join(f"{k[14:]} {v:.2%}" for k, v in ours.items() if k.startswith("test/quantity/")),
        f"{1e6 * query:.2f} us, {solve / query:,.0f}x; alone {1e6 * alone:.0f} us",
        f"{solve / field:.0f}x",
    )
    return model


def blocks(model: Any) -> None:
    error, training, query = greedy()
    print(f"pyMOR: {error:.3%} in {training:.0f} s, and {1e6 * query:.0f} us a query")
    _, ours = trained(FAMILIES["blocks"][0], f"model.seconds={training}", "model.target=1e-9")
    print(f"Given that time: {ours['test/rel_l2']:.3%} in {ours['train_seconds']:.0f} s")


@torch.no_grad()
def board(model: Any) -> None:
    """The truth is the corrected mean of all the seeds' solves together."""
    family, rng = FAMILIES["board"][0], np.random.default_rng(0)
    poor, _ = trained(
        family, "model.solves=4", "trainer.max_steps=1", "method=data", "model.width=4"
    )
    members, space = members_of(family), model._model.space
    values = np.concatenate([space.latin_hypercube(64, rng) for _ in range(200)])
    truths = np.array([numbers for _, _, numbers in members.each_solved(values)])
    truth = None
    for name, surrogate in (("trained", model._model), ("poor", poor._model)):
        at, answers = surrogate.quantities, surrogate.quantities(torch.tensor(values)).numpy()
        many = statistics.population(
            lambda p, at=at: at(torch.tensor(space.at(p))).numpy(), 10, rng
        )
        truth = statistics.corrected_mean(many, answers, truths)[0] if truth is None else truth
        pairs = zip(np.split(answers, 200), np.split(truths, 200), strict=True)
        means, halves = np.array(
            [statistics.corrected_mean(many, *pair) for pair in pairs]
        ).swapaxes(0, 1)
        held, plain = (abs(means - truth) <= halves).mean(0), 2 * truths.std(0) / 8
        print(f"{name}: {held} of the intervals hold; {plain / halves.mean(0)} times narrower")

    errors, solver = [], dcrm.Solver()
    with torch.enable_grad():
        for row in torch.tensor(values[:32]):
            given = dict(zip(space.names, row.requires_grad_(), strict=True))
            (ours,) = torch.autograd.grad(model.evaluate(**given)["mean"], row)
            fields = family.fields(**space.named(row.detach().numpy()))
            varied = {
                k: torch.tensor(fields[k], requires_grad=True) for k in ("source", "coefficient")
            }
            solver(**fields | varied).solution.mean().backward()
            exact = []
            for step in 1e-6 * np.eye(len(row)):  # the family's own function has no gradient
                moved = family.fields(**space.named(row.detach().numpy() + step))
                exact.append(
                    sum((v.grad.numpy() * (moved[k] - fields[k])).sum() for k, v in varied.items())
                    / 1e-6
                )
            spans = np.ptp(space.ranges, axis=1)
            errors.append(
                np.linalg.norm((ours.numpy() - exact) * spans) / np.linalg.norm(exact * spans)
            )
    print(
        f"The mean's gradient, in units of the ranges, is {np.mean(errors):.1%} from the adjoint's"
    )


def rubber(model: Any) -> None:
    family = FAMILIES["rubber"][0]
    given, solver = drawn(family, 32), dcrm.Solver(family.physics)
    rows = [dict(zip(given, row, strict=True)) for row in zip(*given.values(), strict=True)]
    warm = min(seconds(lambda: model.predict(tolerance=1e-4, **given)) for _ in range(2))
    cold = min(
        seconds(lambda: [solver.predict(tolerance=1e-4, **family.fields(**row)) for row in rows])
        for _ in range(2)
    )
    print(f"From the surrogate's field, a solve to 1e-4 is {cold / warm:.2f} times as fast")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    warnings.filterwarnings("ignore", "The target of")
    print_row(
        "family", "error", "time", "labels", "process", "quantities", "query", "field", header=True
    )
    for each in parser.parse_args().families:
        surrogate = compare(each)
        if further := {"blocks": blocks, "board": board, "rubber": rubber}.get(each):
            further(surrogate)
