"""Neural surrogates for parametric PDEs, trained without labels by minimising the energy.

The public interface is what `__all__` lists here and in `dcrm.cases`, `dcrm.conditions`,
`dcrm.methods`, `dcrm.models`, `dcrm.optim`, `dcrm.physics` and `dcrm.training`. Whatever starts
with an underscore is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dcrm._support import collector as _collector

if TYPE_CHECKING:
    from dcrm._api.convergence.study import convergence
    from dcrm._api.effective.properties import effective
    from dcrm._api.energy_loss import EnergyLoss
    from dcrm._api.loading import load
    from dcrm._api.predict import Surrogate
    from dcrm._api.results import Result
    from dcrm._api.solver import Solver, solve
    from dcrm._files.read import read
    from dcrm._report.study import study
    from dcrm._support.errors import AccuracyWarning, InputError
    from dcrm.cases._family import Family
    from dcrm.physics._base import Field, Physics, output, reduced, update
    from dcrm.training._api import train
    from dcrm.training._score import score

_HOMES = {
    "_api.convergence.study": ["convergence"],
    "_api.effective.properties": ["effective"],
    "_api.energy_loss": ["EnergyLoss"],
    "_api.loading": ["load"],
    "_api.predict": ["Surrogate"],
    "_api.results": ["Result"],
    "_api.solver": ["Solver", "solve"],
    "_files.read": ["read"],
    "_report.study": ["study"],
    "_support.errors": ["AccuracyWarning", "InputError"],
    "cases._family": ["Family"],
    "physics._base": ["Field", "Physics", "output", "reduced", "update"],
    "training._api": ["train"],
    "training._score": ["score"],
}
_MODULES = ("cases", "conditions", "methods", "models", "optim", "physics", "training")
__all__ = [
    "AccuracyWarning",
    "EnergyLoss",
    "Family",
    "Field",
    "InputError",
    "Physics",
    "Result",
    "Solver",
    "Surrogate",
    "convergence",
    "effective",
    "load",
    "output",
    "read",
    "reduced",
    "score",
    "solve",
    "study",
    "train",
    "update",
]


@_collector.paused()
def __getattr__(name: str) -> Any:
    """Torch, Numba and Lightning take seconds to import, so each name waits for its first use."""
    if name in _MODULES:
        return import_module(f"dcrm.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(import_module(f"dcrm.{home}"), name))
    raise AttributeError(f"module 'dcrm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, *_MODULES})
