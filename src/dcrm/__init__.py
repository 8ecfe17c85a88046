"""Neural surrogates for parametric PDEs, trained without labels by minimising the energy.

The public interface is what `__all__` lists here and in `dcrm.cases`, `dcrm.methods`,
`dcrm.models`, `dcrm.optim` and `dcrm.physics`. Whatever starts with an underscore is private.
"""

from dcrm._core.errors import AccuracyWarning, InputError
from dcrm._effective.properties import effective
from dcrm._surrogate.predict import Result, Surrogate, load, solve
from dcrm.physics import Field, Physics

__all__ = [
    "AccuracyWarning",
    "Field",
    "InputError",
    "Physics",
    "Result",
    "Surrogate",
    "effective",
    "load",
    "solve",
]
