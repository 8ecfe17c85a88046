"""The table of docs/accuracy.md: every case at its default settings, then use beyond training."""

import argparse
import os
from pathlib import Path

import numpy as np
import torch

import dcrm
from dcrm._files.dataset import Dataset
from dcrm._files.options import Reading
from dcrm._report.run_folder import RunFolder
from dcrm.cases import Darcy, Fields, Phases
from scripts.measuring import (
    DARCY,
    OUTPUT,
    mean_error,
    network_alone,
    percent,
    print_row,
    train,
    trained,
    unseen,
)

RUNS = (
    *(f"case={case}" for case in ("case1", "case2", "case3", "neumann", "periodic")),
    *(f"case={case} case.resample=true" for case in ("case2", "case3", "neumann")),
    "case=case3 case.resample=true batch_size=4 optimizer.lr=3e-3",
    "case=case3 method=cpinn",
    "case=case3 method=data",
    "case=case3 trainer.precision=bf16-mixed",
    *(f"case=case3 model=multigrid method={method}" for method in ("dcrm", "cpinn", "data")),
    "case=case3 method=hybrid",
    "case=case3 model=fno trainer.max_steps=1500",
    DARCY,
    "case=darcy case.low=1 case.high=100",
    *(f"case={case}" for case in ("fields", "l_shape", "holes", "allen_cahn", "elasticity")),
    *(f"case={c} method={m}" for c in ("convection", "heat") for m in ("dcrm", "cpinn", "data")),
    "case=elasticity case.domain=l_shape",
    "case=elasticity case.domain=holes",
    *(f"case={case}" for case in ("darcy3d", "elasticity3d", "hyperelastic", "porous")),
    "case=porous case.dim=2 case.resolution=65 model=multigrid",
)


def on_test_sets() -> None:
    print_row("overrides", "mean", "worst", "von Mises", "training, s", header=True)
    for overrides in RUNS:
        m = trained(overrides).read_metrics()
        errors = (m.get(f"test/{name}") for name in ("rel_l2", "rel_l2_max", "von_mises_rel_l2"))
        print_row(
            f"`{overrides}`",
            *(percent(e) if e else "" for e in errors),
            f"{m['train_seconds']:.0f}",
        )


def own_energy() -> None:
    example = Path(__file__).absolute().parents[2] / "examples" / "p_laplacian"
    os.environ["PYTHONPATH"] = str(example)
    print_row("p-Laplacian", "mean", "worst", header=True)
    for p in (1.5, 3, 6):
        overrides = "case=p_laplacian", f"case.physics.p={p}", f'hydra.searchpath=["{example}"]'
        m = train(RunFolder(OUTPUT / f"p_laplacian-{p}"), overrides).read_metrics()
        print_row(f"p = {p}", percent(m["test/rel_l2"]), percent(m["test/rel_l2_max"]))


def beyond_training(boards: Path) -> None:
    print_row("model", "problems", "mean error", header=True)
    for shape, count in (((421, 421), 12), ((100, 317), 50)):
        problem = unseen(Darcy(resolution=shape), count)
        print_row(
            "darcy",
            problem.grid,
            percent(mean_error(network_alone(trained(DARCY))(problem), problem)),
        )

    rng = np.random.default_rng(1)
    source = Fields(resolution=128, aspect=1).sample(20, rng)["source"]
    model, exact = dcrm.load(trained("case=case3").path), dcrm.solve(source=source).solution
    result = model.predict(source=source, bound="none")
    errors = np.linalg.norm(result.solution - exact, axis=(1, 2)) / np.linalg.norm(
        exact, axis=(1, 2)
    )
    print_row(
        "case3, unet",
        "random sources",
        percent(errors.mean()),
    )

    fields = dcrm.load(trained("case=fields").path)
    for path, problem in Dataset([boards], fields.physics, Reading()) if boards.is_dir() else ():
        given = problem.fields | {"size": problem.grid.size}
        results = fields.predict(**given, bound="none"), dcrm.solve(**given)
        rise, exact = (torch.from_numpy(result.solution - 298)[:, None] for result in results)
        error = mean_error(rise, problem.with_solution(exact))
        print_row("fields", f"{path.name}, less 298 K", percent(error))

    stepper = dcrm.load(trained("case=allen_cahn").path)
    start = Phases(resolution=64).sample(20, rng)
    result, exact = (
        stepper.predict(steps=50, **start, bound="none"),
        dcrm.solve(physics=stepper.physics, steps=50, **start),
    )
    errors = np.linalg.norm(result.solution - exact.solution, axis=(1, 2)) / np.linalg.norm(
        exact.solution, axis=(1, 2)
    )
    rises = (np.diff(result.free_energy) > 0).sum()
    print_row(
        "allen_cahn", f"50 steps (the free energy rose in {rises} of them)", percent(errors.mean())
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder that holds heat-layout/, if you have it")
    boards = parser.parse_args().data / "heat-layout"
    on_test_sets()
    print()
    own_energy()
    print()
    beyond_training(boards)
