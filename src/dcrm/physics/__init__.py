"""The equations that come with dcrm, and the base class for your own."""

from dcrm.physics._allen_cahn import AllenCahn
from dcrm.physics._base import Field, Physics
from dcrm.physics._elasticity import Elasticity
from dcrm.physics._heat import Heat
from dcrm.physics._neo_hookean import NeoHookean
from dcrm.physics._plasticity import Plasticity
from dcrm.physics._poisson import Poisson

__all__ = [
    "AllenCahn",
    "Elasticity",
    "Field",
    "Heat",
    "NeoHookean",
    "Physics",
    "Plasticity",
    "Poisson",
]

# The names under which they are chosen on the command line and stored in a surrogate.
_BUILT_IN: dict[str, type[Physics]] = {
    "poisson": Poisson,
    "heat": Heat,
    "elasticity": Elasticity,
    "plasticity": Plasticity,
    "neo_hookean": NeoHookean,
    "allen_cahn": AllenCahn,
}
