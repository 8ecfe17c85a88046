"""Error against time on Darcy flow: the multigrid UNet and classical solvers, on one thread."""

import argparse
import os
import time

for _pool in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[_pool] = "1"  # SuperLU and PyAMG use one thread, so all do

import peers
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from measuring import OUTPUT, cost, network_alone, percent, print_row, trained, unseen
from peers import Curve

from dcrm._core.problem import Problem
from dcrm._report.run_folder import RunFolder
from dcrm.cases import Darcy
from dcrm.models._operator import Operator
from dcrm.physics import Poisson
from dcrm.physics._system import discretise

PHASES = {4: (3, 12), 100: (1, 100)}
SAMPLES = {85: 36, 256: 8, 1024: 2}
# Methods take turns, so that a slow spell of the machine favours none of them.
ROUNDS = {85: 3, 256: 3, 1024: 1}
CYCLES = {4: (2, 3, 5), 100: (3, 5, 7)}
CLASSICAL_CYCLES = {4: (3, 4, 5, 6), 100: (4, 6, 8, 10)}
CG_STEPS = {4: (3, 4, 5, 6, 8), 100: (12, 16, 20, 24, 32)}
TARGET = 1e-3
OURS = "multigrid UNet, compiled"


def run_for(contrast: int, cycles: int) -> RunFolder:
    low, high = PHASES[contrast]
    return trained(f"case=darcy case.low={low} case.high={high} model.cycles={cycles}")


def measure(contrast: int, problem: Problem, controls: list[Operator]) -> dict[str, Curve]:
    runs = [run_for(contrast, cycles) for cycles in CYCLES[contrast]]
    nodes, start = problem.grid.shape[0], time.perf_counter()
    cost(network_alone(runs[0], compile=True), problem)
    print(f"First compiled call at {nodes}²: {time.perf_counter() - start:.0f} s")
    rounds = [one_round(contrast, problem, runs, controls) for _ in range(ROUNDS[nodes])]
    return {
        name: list(map(min, zip(*(r[name] for r in rounds), strict=False))) for name in rounds[0]
    }


def one_round(
    contrast: int, problem: Problem, runs: list[RunFolder], controls: list[Operator]
) -> dict[str, Curve]:
    return {
        OURS: [cost(network_alone(run, compile=True), problem) for run in runs],
        "multigrid UNet, eager": [cost(network_alone(run), problem) for run in runs],
        "classical V-cycle, compiled": [
            cost(lambda p, control=control: control(discretise(Poisson(), p)), problem)
            for control in controls
        ],
        "sine-transform CG, compiled": peers.sine_cg_curve(problem, CG_STEPS[contrast]),
        "PyAMG": min(peers.pyamg_curves(problem), key=lambda curve: to_target(curve)[0]),
        "splu": [(peers.splu_seconds(Poisson(), problem), 0.0)],
    }


def to_target(curve: Curve) -> tuple[float, float]:
    return min((point for point in curve if point[1] <= TARGET), default=(float("inf"), 1.0))


def draw(results: dict[tuple[int, int], dict[str, Curve]], columns: int) -> Figure:
    figure = Figure(figsize=(3.5 * columns, 6.6), layout="constrained")
    panels = figure.subplots(len(PHASES), columns, sharey=True, squeeze=False)
    for axes, ((contrast, nodes), curves) in zip(panels.flat, results.items(), strict=True):
        for name, curve in curves.items():
            if name == "splu":
                axes.axvline(1000 * curve[0][0], color="black", label="splu (exact)")
            else:
                axes.loglog(
                    *zip(*((1000 * t, 100 * e) for t, e in curve), strict=True),
                    "o-",
                    ms=4,
                    label=name,
                )
        axes.tick_params(which="minor", labelbottom=False)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.axhline(100 * TARGET, color="grey", linestyle=":")
        axes.set(title=f"{nodes}², contrast {contrast}", xlabel="ms a sample", ylim=(3e-4, 10))
    figure.supylabel("relative L2 error, %", size="medium")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", choices=SAMPLES, default=list(SAMPLES))
    sizes = parser.parse_args().sizes
    results = {}
    for contrast, (low, high) in PHASES.items():
        validation = unseen(Darcy(resolution=85, low=low, high=high), 12, seed=1)
        controls = [peers.classical_cycle(n, validation) for n in CLASSICAL_CYCLES[contrast]]
        for control in controls:
            control.network.accelerate()
        for nodes in sizes:
            problem = unseen(Darcy(resolution=nodes, low=low, high=high), SAMPLES[nodes])
            results[contrast, nodes] = measure(contrast, problem, controls)

    print(f"\nTime to {percent(TARGET)}, as a multiple of the first row's, and the error then:\n")
    print_row("", *(f"{nodes}², contrast {contrast}" for contrast, nodes in results), header=True)
    for name in next(iter(results.values())):
        cells = []
        for curves in results.values():
            (own, _), (taken, error) = to_target(curves[OURS]), to_target(curves[name])
            shown = f"{1000 * own:.3g} ms" if name == OURS else f"{taken / own:.2g}x"
            cells.append(f"{shown} ({percent(error)})" if error < 1 else "not reached")
        print_row(name, *cells)
    draw(results, len(sizes)).savefig(OUTPUT / "solvers.png", dpi=100)


if __name__ == "__main__":
    main()
