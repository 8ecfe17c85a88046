"""The paper's claims on its own network and optimiser, narrowed to fit an hour of one core.

    python scripts/study_paper.py [--output outputs/study_paper] [OVERRIDE...]

Finished runs are kept and stopped ones resumed. Nothing is tuned: the rate is the paper's.
"""

import argparse
import copy
import os
import statistics
from pathlib import Path

import torch
from lightning import Callback, Trainer
from matplotlib.figure import Figure
from measuring import percent, print_row, train

from dcrm._report.collect import collect
from dcrm._report.figures import draw_curves
from dcrm._report.run_folder import Row, RunFolder
from dcrm._surrogate.metrics import relative_l2
from dcrm.physics._system import discretise
from dcrm.training import SurrogateModule

SETTINGS = ["experiment=paper", "model.width=4", "trainer.val_check_interval=100"]
SETTINGS += ["monitor.samples=8", "+callbacks.own._target_=study_paper.AsTrained"]
PLAN = {"case1": (11000, ("dcrm", "cpinn")), "case3": (4500, ("dcrm", "data", "cpinn"))}
LEVELS = (0.8, 0.5, 0.1, 0.03)
AS_TRAINED = "test/as_trained"


class AsTrained(Callback):
    """Adds to the history the test error with dropout on, and each batch's own statistics."""

    def on_validation_end(self, trainer: Trainer, module: SurrogateModule) -> None:
        operator, (problem,) = copy.deepcopy(module.operator).train(), module._monitored["test"]
        pairs = [problem[k : k + 2] for k in range(0, len(problem), 2)]
        errors = [relative_l2(operator(discretise(operator.physics, p)), p.labels) for p in pairs]
        module._latest[AS_TRAINED] = float(torch.cat(errors).mean())


def first_at(history: list[Row], level: float) -> str:
    return next((f"{row['step']:,.0f}" for row in history if row[AS_TRAINED] <= level), "never")


def late(history: list[Row], name: str) -> str:
    return percent(statistics.median(row[name] for row in history[-len(history) // 10 :]))


def study(output: Path, overrides: list[str]) -> None:
    os.environ["PYTHONPATH"] = os.pathsep.join(
        filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")])
    )
    reached = (f"steps to {level:.0%}" for level in LEVELS)
    print_row("case", "method", "as trained", *reached, "as saved", "seconds", header=True)
    figure = Figure(figsize=(7.4, 3.2), layout="constrained")
    for axes, (case, (steps, methods)) in zip(figure.subplots(1, 2), PLAN.items(), strict=True):
        runs = [RunFolder(output / f"{case}-{method}") for method in methods]
        for run, method in zip(runs, methods, strict=True):
            own = [f"case={case}", f"method={method}", f"trainer.max_steps={steps}"]
            train(run, [*SETTINGS, *own, *overrides], threads=1)
            metrics, history = run.read_metrics(), run.read_history()
            print_row(
                case,
                method,
                late(history, AS_TRAINED),
                *(first_at(history, level) for level in LEVELS),
                late(history, "test/rel_l2"),
                f"{metrics['train_seconds']:.0f}",
            )
        draw_curves(axes, collect([run.path for run in runs]), "step", AS_TRAINED)
        axes.set(title=case.replace("case", "Case "), xlabel="steps")
    figure.axes[0].set_ylabel("test error as trained, relative L2, %")
    figure.axes[-1].legend()
    figure.savefig(output / "study-paper.png", dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=Path("outputs/study_paper"))
    parser.add_argument("overrides", nargs="*")
    options = parser.parse_args()
    study(options.output.absolute(), options.overrides)
