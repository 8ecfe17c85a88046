"""Compare training's estimate of its memory with the measured peak, on Linux.

python -m scripts.benchmarks.training_memory [OVERRIDES ...]

Each argument is one row's overrides. Every row runs in a new process, after a tiny run that loads
the libraries and the compiled loops. The peak is the resident memory that the row then adds.
"""

import io
import multiprocessing
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from unittest import mock

import dcrm
from dcrm._support import memory
from scripts.measuring import peak_from_now, print_row

ROWS = [
    "case=case3 case.train_samples=3000",
    "case=case3 case.train_samples=1500 case.resample=true method=data trainer.max_epochs=2 "
    "batch_size=100 model.widths=[4]",
    "case=case3 batch_size=128",
    "case=case3 case.resolution=33 model.widths=[64,256,768]",
    "case=case3 model=unet_paper model.width=16",
    "case=case3 model=fno batch_size=32",
    "case=darcy case.resolution=385 case.train_samples=64",
    "case=darcy batch_size=96",
    "case=elasticity case.resolution=257",
    "case=darcy3d",
    "case=porous case.train_samples=1000",
    "case=blocks case.resolution=385 model.solves=500 method=data model.width=16 "
    "trainer.max_steps=1",
]
# A row's own overrides come after these, and so take their place.
_SHORT = (
    "trainer=cpu trainer.enable_progress_bar=false trainer.max_steps=2 monitor.samples=1 "
    "case.train_samples=8 case.validation_samples=2 case.test_samples=2"
)
_TINY = "case.resolution=17 trainer.max_steps=1"


def _train(overrides: str) -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        redirect_stdout(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        dcrm.train(*_SHORT.split(), *overrides.split(), output=folder)


def _measured(row: str) -> tuple[float, float]:
    """Return the estimate and the measured peak of a run, in bytes."""
    case = row.split()[0]
    _train(
        f"{case} {_TINY}"
        + (" method=data model.solves=4 model.width=8" if "model.solves" in row else "")
    )
    added = peak_from_now()
    with mock.patch.object(memory, "require", side_effect=memory.require) as asked:
        _train(row)
    estimates = [call.args[0] for call in asked.call_args_list if "Training" in call.args[1]]
    return max(estimates), added()


def main(rows: list[str]) -> None:
    print_row("overrides", "estimate, GB", "peak, GB", "estimate / peak", header=True)
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, context, max_tasks_per_child=1) as pool:
        for row, (estimate, peak) in zip(rows, pool.map(_measured, rows), strict=True):
            sizes = (f"{size / 1e9:.2f}" for size in (estimate, peak))
            print_row(f"`{row}`", *sizes, f"{estimate / peak:.2f}")


if __name__ == "__main__":
    main(sys.argv[1:] or ROWS)
