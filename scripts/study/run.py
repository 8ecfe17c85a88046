"""Test the paper's claims: choose each method's learning rate, then sweep seeds.

    python -m scripts.study.run [--network compact|paper] [--output DIR] [--jobs 2] [OVERRIDE...]

Finished runs are kept and stopped ones resumed, so it can be started again at any point. Each run
has one thread. Learning rates are chosen by the validation error of seed 0, never the test error.
"""

import argparse
import os
import statistics
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path

from matplotlib.figure import Figure

from dcrm import InputError
from dcrm._report.collect import Group, collect
from dcrm._report.figures import draw_curves
from dcrm._report.page import report
from dcrm._report.run_folder import RunFolder
from scripts.measuring import train
from scripts.paper import METHODS

CASES = tuple(METHODS)
# Case 1 is one problem, so it gets a search of its own; case 2 takes the rates of case 3.
TUNED_ON = {"case1": "case1", "case2": "case3", "case3": "case3"}
FIRST_RATE, RATIO = 2e-3, 2.0


@dataclass(frozen=True)
class Plan:
    overrides: tuple[str, ...]
    #: By case: the steps of a run, and the number of seeds.
    steps: dict[str, int]
    seeds: dict[str, int]
    most_rates: int = 7
    #: By case: what the reported runs change, once short ones have chosen the rate.
    longer: dict[str, tuple[str, ...]] = field(default_factory=dict)
    #: The error that the curves show.
    curve: str = "rel_l2"


PLANS = {
    "compact": Plan((), dict.fromkeys(CASES, 2000), dict.fromkeys(CASES, 3)),
    # The paper's network, narrowed to fit two hours of one core.
    "paper": Plan(
        (
            *("experiment=paper", "model.width=4", "case.resolution=64", "schedule.decay=1"),
            *("monitor.samples=8", "+optimizer.fused=true"),
            "+callbacks.own._target_=scripts.study.as_trained.AsTrained",
        ),
        steps={"case1": 1500, "case3": 3000},
        seeds={"case1": 3, "case3": 2},
        most_rates=4,
        longer={"case3": ("trainer.max_steps=6000", "schedule.settle=0.9")},
        curve="as_trained",
    ),
}


@dataclass(frozen=True)
class Trial:
    case: str
    method: str
    notch: int = 0  # the learning rate is FIRST_RATE * RATIO**notch
    seed: int = 0
    scheme: str | None = None
    longer: tuple[str, ...] = ()

    @property
    def rate(self) -> float:
        return FIRST_RATE * RATIO**self.notch

    @property
    def name(self) -> str:
        method = "_".join(filter(None, [self.method, self.scheme, self.longer and "longer"]))
        return f"{method}-{self.case}-lr{self.rate:g}-seed{self.seed}"


@dataclass(frozen=True)
class Study:
    plan: Plan
    output: Path
    jobs: int
    overrides: list[str]

    def folder(self, trial: Trial) -> RunFolder:
        return RunFolder(self.output / "runs" / trial.name)

    def train(self, trial: Trial) -> float:
        """The validation error, or infinity if the run failed."""
        overrides = [f"case={trial.case}", f"method={trial.method}", f"seed={trial.seed}"]
        overrides += [f"optimizer.lr={trial.rate}", "trainer.val_check_interval=100"]
        overrides += [f"trainer.max_steps={self.plan.steps[trial.case]}"]
        overrides += [*self.plan.overrides, *trial.longer, *self.overrides]
        overrides += [f"method.scheme={trial.scheme}"] if trial.scheme else []
        run = train(self.folder(trial), overrides, threads=1)
        error = run.read_metrics()["val/rel_l2"] if run.metrics.exists() else float("inf")
        print(f"{trial.name}: validation error {error:.3%}", flush=True)
        return error

    def search(self, case: str, method: str) -> dict[int, float]:
        """Try rates a factor of two apart until the best has a worse one on either side."""
        errors = {0: self.train(Trial(case, method))}
        while len(errors) < self.plan.most_rates:
            best = min(errors, key=errors.__getitem__)
            untried = [notch for notch in (best - 1, best + 1) if notch not in errors]
            if not untried:
                break
            errors[untried[0]] = self.train(Trial(case, method, untried[0]))
        return errors

    def run(self) -> None:
        pairs = [(case, method) for case in ("case3", "case1") for method in METHODS[case]]
        with ThreadPoolExecutor(self.jobs) as pool:
            searches = dict(zip(pairs, pool.map(lambda p: self.search(*p), pairs), strict=True))
            chosen = {pair: min(found, key=found.__getitem__) for pair, found in searches.items()}
            longer = self.plan.longer
            trials = [
                Trial(
                    case, method, chosen[TUNED_ON[case], method], seed, None, longer.get(case, ())
                )
                for case, seeds in self.plan.seeds.items()
                for method in METHODS[case]
                for seed in range(seeds)
            ]
            printed = replace(trials[0], scheme="paper", notch=0)  # it diverges at a high rate
            others = [printed] if self.plan is PLANS["compact"] else []
            list(pool.map(self.train, [*trials, *others][::-1]))  # the longest first

        report([self.folder(trial).path for trial in [*trials, *others]], self.output)
        groups = collect([self.folder(trial).path for trial in trials])
        curve = self.plan.curve
        headline(groups, f"test/{curve}").savefig(self.output / "study.png", dpi=110)
        print("\nValidation error by learning rate:")
        for (case, method), errors in searches.items():
            tried = (f"{FIRST_RATE * RATIO**k:g}: {e:.3%}" for k, e in sorted(errors.items()))
            print(f"  {case} {method}: {', '.join(tried)}")
        print("Median steps to a validation error of 80%, 10%, 3%, 1% and 0.3%:")
        for group in groups:
            print(
                f"  {group.case} {group.method}:",
                *(steps_to(group, f"val/{curve}", e) for e in (0.8, 0.1, 0.03, 0.01, 0.003)),
            )


def steps_to(group: Group, curve: str, error: float) -> float:
    """Return the median over seeds of the first step at which `curve` is at most `error`."""
    curves = (run.curve("step", curve) for run in group.runs)
    return statistics.median(
        next((step for step, value in values.items() if value <= error), float("inf"))
        for values in curves
    )


def headline(groups: list[Group], curve: str) -> Figure:
    cases = sorted({group.case for group in groups})
    figure = Figure(figsize=(1 + 3 * len(cases), 3.2), layout="constrained")
    panels = figure.subplots(1, len(cases), sharey=True)
    for axes, case in zip(panels, cases, strict=True):
        draw_curves(axes, [group for group in groups if group.case == case], "step", curve)
        axes.set(title=case.replace("case", "Case "), xlabel="steps")
    panels[0].set_ylabel("test error, relative L2, %")
    panels[-1].legend()
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--network", choices=list(PLANS), default="compact")
    parser.add_argument("--output", type=Path, help="by default, outputs/study-NETWORK")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("overrides", nargs="*")
    options = parser.parse_args()
    folders = [str(Path(__file__).absolute().parents[2]), os.environ.get("PYTHONPATH")]
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, folders))  # for the callback
    output = options.output or Path(f"outputs/study-{options.network}")
    try:
        Study(PLANS[options.network], output.absolute(), options.jobs, options.overrides).run()
    except InputError as error:
        sys.exit(f"Error: {error}")
