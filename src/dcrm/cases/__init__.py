"""The families of problems that the `case` config group chooses from."""

from dcrm.cases._base import Case
from dcrm.cases._cantilever import Cantilever
from dcrm.cases._cooling import Cooling
from dcrm.cases._darcy import Darcy
from dcrm.cases._family import Family
from dcrm.cases._fields import Fields
from dcrm.cases._files import Files
from dcrm.cases._hyperelastic import Hyperelastic
from dcrm.cases._paper import Parametric
from dcrm.cases._parts import Beam, Board, ThermalBlock
from dcrm.cases._phases import Phases
from dcrm.cases._porous import Porous

__all__ = [
    "Beam",
    "Board",
    "Cantilever",
    "Case",
    "Cooling",
    "Darcy",
    "Family",
    "Fields",
    "Files",
    "Hyperelastic",
    "Parametric",
    "Phases",
    "Porous",
    "ThermalBlock",
]
