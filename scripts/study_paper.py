"""The paper's claims on its own network and optimiser, narrowed to fit an hour of one core.

    python scripts/study_paper.py [--output outputs/study_paper] [OVERRIDE...]

Finished runs are kept and stopped ones resumed. Nothing is tuned: the rate is the paper's.
"""

import argparse
import statistics
from pathlib import Path

from matplotlib.figure import Figure
from measuring import percent, print_row, train

from dcrm._report.collect import collect
from dcrm._report.figures import draw_curves
from dcrm._report.run_folder import Row, RunFolder

SETTINGS = ["experiment=paper", "model.width=4", "trainer.val_check_interval=100"]
PLAN = {"case1": (12000, ("dcrm", "cpinn")), "case3": (5000, ("dcrm", "data", "cpinn"))}
LEVELS = (0.5, 0.3, 0.1, 0.03)


def first_at(history: list[Row], level: float) -> str:
    return next((f"{row['step']:,.0f}" for row in history if row["val/rel_l2"] <= level), "never")


def study(output: Path, overrides: list[str]) -> None:
    reached = (f"steps to {level:.0%}" for level in LEVELS)
    print_row("case", "method", "kept weights", "last tenth", *reached, "seconds", header=True)
    figure = Figure(figsize=(7.4, 3.2), layout="constrained")
    for axes, (case, (steps, methods)) in zip(figure.subplots(1, 2), PLAN.items(), strict=True):
        runs = [RunFolder(output / f"{case}-{method}") for method in methods]
        for run, method in zip(runs, methods, strict=True):
            own = [f"case={case}", f"method={method}", f"trainer.max_steps={steps}"]
            train(run, [*SETTINGS, *own, *overrides], threads=1)
            metrics, history = run.read_metrics(), run.read_history()
            late = statistics.median(row["test/rel_l2"] for row in history[-len(history) // 10 :])
            print_row(
                case,
                method,
                percent(metrics["test/rel_l2"]),
                percent(late),
                *(first_at(history, level) for level in LEVELS),
                f"{metrics['train_seconds']:.0f}",
            )
        draw_curves(axes, collect([run.path for run in runs]), "step", "test/rel_l2")
        axes.set(title=case.replace("case", "Case "), xlabel="steps")
    figure.axes[0].set_ylabel("test error, relative L2, %")
    figure.axes[-1].legend()
    figure.savefig(output / "study-paper.png", dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=Path("outputs/study_paper"))
    parser.add_argument("overrides", nargs="*")
    options = parser.parse_args()
    study(options.output.absolute(), options.overrides)
