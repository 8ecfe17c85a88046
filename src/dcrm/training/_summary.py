"""What a finished run prints."""

import shlex
from typing import Any

from dcrm._report.run_folder import RunFolder
from dcrm._support.errors import printable
from dcrm.training._config import Config


def summary(run: RunFolder, config: Config) -> str:
    m = run.read_metrics()
    steps, seconds = m["steps"], f"{m['train_seconds']:.0f} s"
    lines = [f"Trained {steps:,} steps in {seconds}; kept step {m['best_step']:,}."]
    if skipped := m.get("skipped_steps"):
        lines.append(f"{skipped:,} of the steps were skipped, as 16-mixed overflowed in them.")
    if config.has_modes:
        lines = [
            f"Trained {m['modes']} modes in {steps} rounds and {seconds}, of which {m['solves']:,} "
            f"solves and those held out took {m['label_seconds']:.0f} s."
        ]
    if m["test/rel_l2"] is None and m.get("test/abs_error") is not None:
        lines.append(
            "A test sample's solution is zero, so it has no relative error. The normalised "
            f"absolute error is {100 * m['test/abs_error']:.3g}%."
        )
    elif m["test/rel_l2"] is None:
        lines.append("The test error was not measured. dcrm predict bounds each prediction's.")
    else:
        mean, worst = 100 * m["test/rel_l2"], 100 * m["test/rel_l2_max"]
        count = f"{m['test_samples']:,} test sample{'s' if m['test_samples'] > 1 else ''}"
        lines.append(f"Relative L2 error on {count}: mean {mean:.3g}%, worst {worst:.3g}%.")
        if (m.get("test/rel_l2_centred") or 0) > 5 * m["test/rel_l2"]:
            lines.append(
                f"With the solution's mean taken out: {100 * m['test/rel_l2_centred']:.3g}%."
            )
    lines += _of_family(m) if config.has_modes else []
    lines += [f"Surrogate: {run.surrogate}", f"Picture:   {run.picture}"]
    if config.logger.get("tensorboard"):
        lines.append(f"Curves:    tensorboard --logdir {shlex.quote(str(run.path))}")
    return "\n".join(lines)


def _of_family(m: dict[str, Any]) -> list[str]:
    errors = {
        k.removeprefix("test/quantity/"): v for k, v in m.items() if k.startswith("test/quantity/")
    }
    listing = ", ".join(f"{printable(name)} {100 * error:.3g}%" for name, error in errors.items())
    solve, query = m["solve_seconds"], m["query_seconds"]
    return [
        f"Mean errors of the quantities: {listing}.",
        f"In a batch a query takes {1e6 * query:.2g} us, and a solve {1e3 * solve:,.1f} ms, so it "
        f"has paid for itself after {m['train_seconds'] / (solve - query):,.0f} queries.",
    ]
