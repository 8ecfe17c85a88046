"""What each command does with its parsed arguments."""

import dataclasses
from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from dcrm._api import storage
from dcrm._api.loading import load
from dcrm._api.predict import Surrogate
from dcrm._api.reduced import FamilySurrogate
from dcrm._api.results import warn_if_unconverged
from dcrm._api.solver import ClassicalSolver, Solver, checked_request
from dcrm._api.support import Support
from dcrm._batch.table import Table
from dcrm._cli import convergence, each
from dcrm._cli.batch import BatchJob, exit_if_unconverged
from dcrm._cli.options import physics_from, physics_if_named, reading_from, schedule_from
from dcrm._files.dataset import Dataset, field_names
from dcrm._files.options import Reading
from dcrm._files.writers import SUFFIXES
from dcrm._report.saving import check_output, check_suffix
from dcrm._solvers.request import Request
from dcrm._solvers.verification import MEASURES
from dcrm._support.errors import InputError
from dcrm.physics import Physics

#: A command's arrays that are no fields; and with --convergence, its report under that name.
Numbers = dict[str, Any]


def predict(options: Namespace) -> None:
    surrogate = _surrogate(options, "cpu" if each.is_asked(options) else options.device)
    here, layers = partial(_predicted, surrogate=surrogate), surrogate._operator.modules()
    _run(options, surrogate.physics, here, _predicted, [*layers])


def _surrogate(options: Namespace, device: str) -> Surrogate:
    given = {"trust_code": options.trust_code, "physics": physics_if_named(options)}
    storage.refuse_family(options.run)
    surrogate = load(options.run, device=device, compile=options.compile, **given)
    _request(surrogate, options)
    return surrogate


def _predicted(options: Namespace, surrogate: Surrogate | None = None) -> Numbers:
    model = surrogate or _surrogate(options, options.device)
    job = BatchJob(options, model.physics, "prediction", model._support.setting)
    return _answered(model, job, options)


def solve(options: Namespace) -> None:
    _request(solver := ClassicalSolver(physics_from(options)), options)
    _run(options, solver.physics, _solved, _solved)


def _solved(options: Namespace) -> Numbers:
    solver = ClassicalSolver(physics_from(options))
    job = BatchJob(options, solver.physics, "solution")
    numbers = _answered(solver, job, options)
    if "convergence" in options:
        numbers["convergence"] = convergence.of_first_sample(job)
    return numbers


def _request(solver: Solver, options: Namespace) -> Request:
    schedule_from(options, solver.physics)
    bound = vars(options).get("bound", "estimate")
    return checked_request(options.tolerance, bound, solver._predicts)


@torch.no_grad()
def _answered(solver: Solver, job: BatchJob, options: Namespace) -> Numbers:
    request = _request(solver, options)
    numbers = job.run(partial(solver._outputs, request=request, schedule=job.schedule))
    warn_if_unconverged(numbers, request)
    return numbers


def _run(
    options: Namespace,
    physics: Physics,
    here: Callable[..., Numbers],
    anywhere: Callable[..., Numbers],
    layers: Sequence[object] = (),
) -> None:
    """`anywhere` needs nothing but the options, so that a worker can run it."""
    if each.is_asked(options):
        output = (
            options.output.with_suffix(".npz")
            if options.output.suffix.lower() in ("", ".csv")
            else options.output
        )
        check_suffix(output, SUFFIXES)
        columns = ["output", "energy", *MEASURES, "iterations"]
        columns += ["convergence"] if "convergence" in options else []
        table = partial(Table, columns=columns, optional=["convergence"])
        outputs, row = {"output": output, "picture": options.picture}, partial(_row, anywhere)
        outputs["surface"] = options.surface
        code, frames = [physics, *layers], schedule_from(options, physics).frames
        return each.run(options, row, code, field_names(physics), table, outputs, frames)
    numbers = here(options)
    for name in MEASURES:
        if name in numbers:
            values = numbers[name][np.isfinite(numbers["energy"])]  # a path may have stalled
            print(f"{name}: mean {values.mean():.3g}, worst {values.max():.3g}.")
    for element in numbers.keys() & {"enhanced", "reduced"}:
        if count := numbers[element].sum():
            samples = len(numbers[element])
            print(
                f"Plain cells lock in {count:,} of {samples:,}, which took the {element} element."
            )
    if (work := numbers.get("iterations")) is not None:
        refined = numbers.get("refined", work > 0)
        print(
            f"Refined {refined.sum():,} of {work.size:,}, in {work.sum():,} CG iterations (at "
            f"most {work.max():,} for a sample)."
        )
    if "convergence" in numbers:
        if (samples := len(numbers["energy"])) > 1:
            print(f"--convergence takes the first of the {samples:,} samples.")
        print(numbers["convergence"])
    return exit_if_unconverged(numbers)


def _row(work: Callable[..., Numbers], options: Namespace) -> dict[str, Any]:
    """Over samples and steps, the worst of each measure; and each sample's last energy."""
    numbers = work(options)
    summaries: dict[str, Any] = dict.fromkeys(MEASURES, np.max) | {
        "iterations": np.sum,
        "converged": np.all,
    }
    row = {name: summary(numbers[name]) for name, summary in summaries.items() if name in numbers}
    if "convergence" in numbers:
        row["convergence"] = convergence.as_cell(numbers["convergence"])
    energy = numbers["energy"].reshape(len(numbers["energy"]), -1)[:, -1]
    return row | {"output": str(options.output), "energy": energy.squeeze()}


def export(options: Namespace) -> None:
    from dcrm._api.export import write_family_onnx, write_onnx

    check_output(options.output, (".onnx",))
    if options.like is None and reading_from(options) != Reading():
        raise InputError(
            "Options for reading apply to the file of --like. Give one, or leave them out."
        )
    if storage.is_of_family(options.run):
        if options.like is not None:
            raise InputError("A surrogate of model=modes keeps its grid. Leave --like out.")
        model = FamilySurrogate.read(options.run, trusted=False)._model
        write_family_onnx(model, options.output, options.field, options.extrapolate)
        print(f"Wrote {options.output}. It takes each parameter by name, as (samples,) in float32.")
        return
    for name in filter(vars(options).get, ("field", "extrapolate")):
        raise InputError(f"--{name} is for a surrogate of model=modes. Leave it out.")
    operator, support = storage.load(options.run, trust_code=options.trust_code)
    if options.like is not None:
        reading = dataclasses.replace(reading_from(options), check_labels=False)
        like = Dataset([options.like], operator.physics, reading, setting=support.setting)
        problems = [p for _, p in like]
        support.check_served(operator, problems[0])
        if operator.network.general:
            support = Support.of(operator.physics, problems)
    inputs = write_onnx(operator, support, options.output)
    print(f"Wrote {options.output}, for {support.grid}. Its float32 inputs:")
    for name, shape in inputs.items():
        print(f"  {name}: (samples, {', '.join(map(str, shape))})")


def report(options: Namespace) -> None:
    from dcrm._report.page import report

    if not options.target > 0:
        raise InputError(f"--target must be above zero, as in 0.01, not {options.target:g}.")
    report(options.runs, options.output or options.runs[0], options.target)
