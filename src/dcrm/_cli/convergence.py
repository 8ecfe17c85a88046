"""`dcrm solve --convergence`: the grid's error in the usual quantities of the first sample."""

import warnings
from itertools import product
from typing import Any

import numpy as np

from dcrm._api.convergence.probing import domain_of
from dcrm._api.convergence.report import Convergence
from dcrm._api.convergence.statement import Statement
from dcrm._api.convergence.study import convergence
from dcrm._cli.batch import BatchJob
from dcrm._files.stored import blamed_on
from dcrm._grid.parts.outputs import PEAK_MEASURES
from dcrm._support.errors import AccuracyWarning
from dcrm._support.result import Result


def of_first_sample(job: BatchJob) -> Convergence:
    """Return the study of a job's first sample. The job itself has given any warnings."""
    path, plan, _, arrays = next(job.dataset.batches())
    options = {"steps": job.schedule.steps, "load_path": job.schedule.factors}
    options = {k: v for k, v in options.items() if k not in job.physics.inputs}
    if job.options.tolerance is not None:
        options["tolerance"] = job.options.tolerance
    with blamed_on(path), warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        whole = Statement.of(job.physics, {"placement": plan.placement} | arrays, batched=True)
        keywords = whole.first_sample().keywords() | options
        return convergence(usual_quantities, physics=job.physics, **keywords)


def usual_quantities(result: Result) -> dict[str, Any]:
    """Return the peak stress or flux, the largest solution, the energy and the resultants.

    After several steps they are the last one's.
    """
    last = -1 if "trajectory" in result else ...
    nodes, found = domain_of(result).grid.shape, {}

    def sizes(name: str) -> np.ndarray:
        """Return a field's magnitude at each point of the surface, or at each node."""
        if name.startswith("surface_"):
            return np.linalg.norm(result[name].reshape(len(result[name]), -1), axis=1)
        values = result[name] if name == "solution" else result[name][last]
        return np.linalg.norm(values.reshape(-1, *nodes), axis=0)

    for prefix, name in product(("surface_", ""), PEAK_MEASURES):
        if prefix + name in result:
            found[f"peak {name.replace('von_mises', 'von Mises')}"] = sizes(prefix + name).max()
            break
    # The outer nodes of a cut cell are no points of the part.
    inside = result._context.inputs.get("distance", np.zeros((1, 1)))[0] <= 0
    largest = (sizes("solution") * inside).max()
    if "surface_solution" in result:
        largest = max(largest, sizes("surface_solution").max())
    found["largest displacement" if "stress" in result else "largest solution"] = largest
    found["energy"] = np.asarray(result.energy)[last]
    for index, values in enumerate(result.resultants[last] if "resultants" in result else ()):
        found[f"resultant {index}"] = values
    return found


def as_cell(report: Convergence) -> dict[str, Any]:
    """Return the report as JSON holds it, for a batch's table. An infinite error is null."""
    return {
        name: {
            "value": estimate.value.tolist(),
            "error": np.ma.masked_invalid(estimate.error).tolist(),
            "refined": estimate.refined.tolist(),
            "converges": estimate.converges,
        }
        for name, estimate in report.items()
    }
