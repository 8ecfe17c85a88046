"""Files in, one file out: the loop that `predict` and `solve` share."""

import sys
import time
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import chain

import numpy as np
from tqdm import tqdm

from dcrm._api.metrics import relative_l2
from dcrm._api.results import Outputs, Result, cell_inputs, shaped_like, to_arrays
from dcrm._api.setting import Setting
from dcrm._cli.options import reading_from, schedule_from
from dcrm._cli.summary import of_part
from dcrm._files import writers
from dcrm._files.dataset import Dataset
from dcrm._files.series import index_of, series_files
from dcrm._files.stored import blamed_on
from dcrm._grid.grid import Grid
from dcrm._grid.intake.footprint import of_solve
from dcrm._grid.parts import surfaces
from dcrm._grid.parts.part import Part
from dcrm._grid.problem import Problem
from dcrm._report.saving import PICTURES, SURFACE, check_output
from dcrm._solvers.schedule import duration_of
from dcrm._solvers.stepping import STATE
from dcrm._support.errors import InputError
from dcrm._support.ownership import derived_outputs
from dcrm._support.progress import is_watched
from dcrm.physics import Physics
from dcrm.physics._base import history_of
from dcrm.physics._elasticity import is_enhanced

#: The exit status of a command that wrote its output, but did not reach every answer.
UNCONVERGED = 3


def exit_if_unconverged(result: Mapping[str, np.ndarray]) -> None:
    """End a command that has written its output, if some answer in that is not the one asked."""
    if not np.all(result.get("converged", True)):
        sys.exit(UNCONVERGED)


class BatchJob:
    def __init__(
        self, options: Namespace, physics: Physics, noun: str, setting: Setting | None = None
    ) -> None:
        self.options, self.physics, self.noun = options, physics, noun
        self.dataset = Dataset(
            options.inputs,
            physics,
            reading_from(options),
            setting=setting,
            conditions=options.conditions,
        )
        check_output(options.output, writers.SUFFIXES)
        if options.picture is not None:
            check_output(options.picture, PICTURES)
        if options.surface is not None:
            check_output(options.surface, (SURFACE,))
        print(self.dataset.account())
        self.schedule = replace(
            schedule_from(options, physics),
            progress=0 if is_watched() else None,
            folder=next(folder for folder in options.output.absolute().parents if folder.is_dir()),
            joins=len(self.dataset) > 1,
        )
        exact, largest = noun == "solution" and not options.tolerance, self.dataset.largest
        uniform = {"coefficient", "mask"} <= self.dataset.defaulted | dict(options.constants).keys()
        part = bool(options.conditions) or "distance" not in self.dataset.defaulted
        steps, part = self.schedule.steps, part or is_enhanced(physics)
        with blamed_on(self.dataset.files[0]):
            of_solve(
                physics, largest.shape, exact=exact, steps=steps, uniform=uniform, part=part
            ).require(vars(options).get("room"))
        self._numbers: dict[str, list[np.ndarray]] = defaultdict(list)

    def run(self, compute: Callable[[Problem], Outputs]) -> dict[str, np.ndarray]:
        """Write the output, and return those of its arrays that are no fields."""
        start, count = time.perf_counter(), len(self.dataset)
        output = self.options.output
        with (
            derived_outputs(series_files(output, self.schedule.frames), output),
            tqdm(total=count, unit="sample", leave=False, disable=not is_watched()) as progress,
        ):
            batches = self._batches(compute, progress)
            first = next(batches)
            writers.write(
                self.options.output,
                chain([first], batches),
                count,
                self._grid,
                self.dataset.placement,
                duration_of(self.physics),
            )
        plural = "s" if count > 1 else ""
        seconds = time.perf_counter() - start
        print(
            f"Wrote {count:,} {self.noun}{plural} ({self._grid}) to {self.options.output} in "
            f"{seconds:.1f} s."
        )
        if self.schedule.has_axis and self.options.output.suffix.lower() in writers.VTK:
            print(
                f"That is the last step. In ParaView, open {index_of(self.options.output)} for all."
            )
        numbers = {name: np.concatenate(parts) for name, parts in self._numbers.items()}
        if (errors := numbers.get("rel_l2")) is not None:
            print(f"Relative L2 to the labels: mean {errors.mean():.3g}, worst {errors.max():.3g}.")
        if self._part is not None:
            print(of_part(self._part, self.options.conditions or ()))
            for path in filter(None, [self.options.surface, self.options.picture]):
                self._part.save(path)
        elif self.options.picture is not None:
            from dcrm._report.plots import sample_figure, save_figure

            figure = sample_figure(self.physics, *self._first, name=self.noun)
            save_figure(figure, self.options.picture)
        return numbers

    def _first_part(self, problem: Problem, outputs: Outputs) -> Result | None:
        """The first sample's whole result, if it has a surface."""
        sample = self.schedule.last_problem(self.physics, problem, outputs)[:1]
        first = {name: values[:1] for name, values in outputs.items()}
        if self.options.surface and sample.part is None:
            sample.part = Part.of(None, self.dataset.placement, sample.grid.dim)
        if not (found := surfaces.of_all(self.physics, sample, first)):
            return None
        result = Result(
            to_arrays(first, sample.grid.dim) | {k: v.numpy() for k, v in found.items()}
        )
        return shaped_like(result, {"placement": self.dataset.placement}, self.physics, sample)

    def _batches(
        self, compute: Callable[[Problem], Outputs], progress: tqdm
    ) -> Iterator[dict[str, np.ndarray]]:
        for index, (path, problem) in enumerate(self.dataset):
            labels = None if self.schedule.has_axis else problem.solution
            with blamed_on(path):
                if index and problem.grid != self._grid:
                    raise InputError(
                        f"It has {problem.grid}, and earlier inputs have {self._grid}. One output "
                        "holds one grid, so run the command once for each."
                    )
                outputs = compute(problem)
            if not index:
                self._grid: Grid = problem.grid
                self._first = problem, outputs["solution"], labels
                self._part = self._first_part(problem, outputs)
            if labels is not None:
                truth = labels * problem.active
                self._numbers["rel_l2"].append(relative_l2(outputs["solution"], truth).numpy())
            for name, values in outputs.items():
                if values.ndim <= 2 and name != "resultants":
                    self._numbers[name].append(values.numpy().copy())
            progress.update(len(problem))
            arrays = to_arrays(outputs, problem.grid.dim)
            for_vtk = self.options.output.suffix.lower() in writers.VTK
            for name in ["resultants", *(STATE + k for k in history_of(self.physics))] * for_vtk:
                arrays.pop(name, None)  # they lie neither at nodes nor in cells
            if for_vtk and (problem.by_cell or problem.part):
                inputs = {"mask": problem.mask[:, 0].numpy()} | cell_inputs(problem)
                arrays |= writers.to_threshold_by(inputs, len(problem))
            yield arrays
