"""`dcrm.study`: how a family's quantities vary, and with which parameters."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from dcrm._api.predict import Surrogate
from dcrm._api.reduced import FamilySurrogate
from dcrm._modes import statistics
from dcrm._modes.members import by_name
from dcrm._modes.model import ReducedModel
from dcrm._support.atomic import write_text
from dcrm._support.errors import InputError, printable
from dcrm._support.limits import MOST_STUDY_SOLVES, check_count
from dcrm._support.progress import is_watched
from dcrm._support.result import Result
from dcrm.cases import Family

FORMAT_VERSION = 1
SUFFIXES = (".html", ".json")
_SOLVES = 64


def study(
    model: Surrogate, family: Family | None = None, solves: int | None = None, seed: int = 0
) -> "Study":
    """The statistics of each quantity, over the parameters' distributions.

    Args:
        model: A surrogate that was trained with `model=modes`.
        family: With it, true solves correct the mean, and its distributions are the ones used.
        solves: How many; 64 by default, if there is a family.
        seed: For all that is drawn.

    Returns:
        For each quantity, by its name: `mean`, `mean_interval` (95%), `std`, `quantiles` by their
        probability, and `sobol_first` and `sobol_total` by parameter. `corrected` names those that
        solves corrected, and `error` is the surrogate's on its test. `.save(path)` writes an HTML
        page, or JSON.

    Examples:
        >>> dcrm.study(model, dcrm.cases.Board()).save("board.html")  # doctest: +SKIP
    """
    if not isinstance(model, FamilySurrogate):
        raise InputError("A study needs a surrogate that was trained with model=modes.")
    if solves is None:
        solves = 0 if family is None else _SOLVES
    for name, value in (("solves", solves), ("seed", seed)):
        if not isinstance(value, int | np.integer) or value < 0:
            raise InputError(f"{name} must be a whole number from 0, not {value!r}.")
    check_count(solves, MOST_STUDY_SOLVES, "solves", "A few hundred correct a mean well.")
    if 0 < solves < 8:
        raise InputError(f"An interval needs 8 solves or more, not {solves}. 0 corrects nothing.")
    reduced, members = model._model, model.members(family) if family is not None or solves else None
    space, rng = members.space if members else reduced.space, np.random.default_rng([seed, 2**31])
    if reduced.space.beyond(ends := torch.from_numpy(space.ranges.T)).any():
        raise InputError(
            f"In this family, {reduced.space.first_beyond(ends)}. Train on this family first."
        )

    def at(values: np.ndarray) -> np.ndarray:
        return reduced.quantities(torch.from_numpy(values)).numpy()

    many = statistics.population(lambda levels: at(space.at(levels)), len(space.names), rng)
    indices = statistics.sobol_indices(lambda levels: at(space.at(levels)), len(space.names), rng)
    if members and solves:
        values = space.latin_hypercube(solves, rng)
        shown: dict[str, Any] = {"leave": False, "delay": 1, "disable": not is_watched()}
        with torch.no_grad():
            solved = tqdm(members.each_solved(values), total=solves, unit="solve", **shown)
            truths = np.array([numbers for _, _, numbers in solved])
        if list(members.shapes.items()) != list(reduced.shapes.items()):
            raise InputError(
                f"{members.name}'s quantities are not the surrogate's. Train it again."
            )
        mean, half = statistics.corrected_mean(many, at(values), truths)
        _refuse_if_unlike(reduced, truths - at(values), many)
    else:
        mean, half = statistics.uncorrected_mean(many, reduced.misses.numpy())
    many = many.reshape(-1, many.shape[-1])
    quantiles, spread = np.quantile(many, statistics.LEVELS, axis=0), many.std(0)
    found = Study(reduced, model._case["_target_"].rpartition(".")[2], solves)
    found.histograms = [statistics.histogram(column) for column in many.T]
    for name, part in by_name(reduced.shapes, np.arange(len(mean))).items():
        first, total = (dict(zip(space.names, each[:, part], strict=True)) for each in indices)
        found[name] = Statistics(
            mean=mean[part],
            mean_interval=(mean[part] - half[part], mean[part] + half[part]),
            std=spread[part],
            quantiles=dict(zip(statistics.LEVELS, quantiles[:, part], strict=True)),
            sobol_first=first,
            sobol_total=total,
            corrected=("mean", "mean_interval") if found.solves else (),
            error=reduced.record["quantity_errors"][name],
        )
    return found


def _refuse_if_unlike(model: ReducedModel, misses: np.ndarray, many: np.ndarray) -> None:
    """A family that was edited after training shows in the solves."""
    allowed = (
        10 * model.misses.abs().mean(0).numpy()
        + 1e-3 * many.std((0, 1))
        + 1e-6 * abs(many).max((0, 1))
    )
    if (abs(misses).mean(0) > allowed).any():
        raise InputError(
            "The surrogate misses these solves by far more than it missed its test, so the family "
            "may have changed since. Train it again."
        )


class Statistics(Result):
    __repr__ = dict.__repr__


class Study(Result):
    histograms: list[dict[str, list[float]]]

    def __init__(self, model: ReducedModel, title: str, solves: int) -> None:
        self._model, self.title, self.solves = model, title, solves

    @property
    def caveat(self) -> str:
        if self.solves:
            return (
                f"{self.solves} true solves correct each mean. All else is the surrogate's alone."
            )
        return (
            "All is the surrogate's alone. The intervals allow for its misses on its test solves."
        )

    def rows(self) -> list[dict[str, Any]]:
        """A vector gets one for each of its numbers."""
        return [
            {
                "name": name if k is None else f"{name}[{k}]",
                "whole": "it" if k is None else "the vector",
            }
            | _plain(self[name], k)
            for name, shape in self._model.shapes.items()
            for k in (range(*shape) if shape else [None])
        ]

    def __repr__(self) -> str:
        lines = []
        for row in self.rows():
            half, totals = row["mean_interval"][1] - row["mean"], row["sobol_total"]
            leading = sorted(totals, key=totals.get, reverse=True)[:3]
            lines += [
                f"{printable(row['name'])}: mean {row['mean']:.6g} +- {half:.2g} (95%), "
                f"spread {row['std']:.4g}; 5% lie under {row['quantiles'][0.05]:.4g}, and 5% over "
                f"{row['quantiles'][0.95]:.4g}.",
                "  Total Sobol indices: "
                + ", ".join(f"{printable(k)} {totals[k]:.2f}" for k in leading),
            ]
        return "\n".join([*lines, self.caveat])

    def save(self, path: str | os.PathLike[str]) -> None:
        from dcrm._report.study_page import page

        if (suffix := Path(path).suffix.lower()) not in SUFFIXES:
            raise InputError(f"{path} cannot be written. End its name with .html or .json.")
        stored = {"format_version": FORMAT_VERSION, "solves": self.solves, "note": self.caveat}
        if suffix == ".json":
            text = json.dumps(stored | {"quantities": _plain(dict(self))}, indent=2) + "\n"
        else:
            rows = [row | each for row, each in zip(self.rows(), self.histograms, strict=True)]
            text = page(self._model, self.title, self.caveat, rows)
        write_text(Path(path), text)


def _plain(value: Any, index: int | None = None) -> Any:
    """With lists and floats for arrays; or with that entry of each vector."""
    if isinstance(value, dict):
        return {key: _plain(inner, index) for key, inner in value.items()}
    if isinstance(value, tuple):
        return [_plain(inner, index) for inner in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if index is None else float(np.asarray(value)[index])
    return value
