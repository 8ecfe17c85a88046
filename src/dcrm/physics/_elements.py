"""Reading and setting the finite element of a built-in solid."""

import copy
from typing import Any

from dcrm.physics._base import Physics, history_of, marked
from dcrm.physics._elasticity import Elasticity
from dcrm.physics._neo_hookean import NeoHookean
from dcrm.physics._plasticity import Plasticity

AUTO, PLAIN = "auto", "multilinear"
# The element that each law takes where plain cells lock. Plasticity has no other.
_REMEDIES: dict[Any, str | None] = {Elasticity: "enhanced", NeoHookean: "reduced", Plasticity: None}


def _built_in_base(physics: Physics) -> Any:
    return next((law for law in _REMEDIES if isinstance(physics, law)), None)


def _setting(physics: Physics) -> str | None:
    return getattr(physics, "element", None) if _built_in_base(physics) else None


def element_of(physics: Physics) -> str | None:
    """Return the element with which this law is discretised, or None if it has no such option.

    "auto" is discretised with plain cells. Only a solver's choice replaces those.
    """
    return PLAIN if _setting(physics) == AUTO else _setting(physics)


def with_element(physics: Physics, element: str | None) -> Physics:
    """Return a copy of the law with that element, if its own is "auto"; otherwise the law."""
    return _replaced(physics, element) if element and _setting(physics) == AUTO else physics


def with_choice(physics: Physics) -> Physics:
    """Return a copy of a solid's law whose element is "auto". Any other law is returned itself."""
    return _replaced(physics, AUTO) if _setting(physics) else physics


def _replaced(physics: Physics, element: str) -> Physics:
    changed = copy.copy(physics)  # which keeps tensors and a subclass's own attributes
    object.__setattr__(changed, "element", element)
    return changed


def chooses_element(physics: Physics) -> bool:
    """Return whether a solver is to choose this law's element.

    A subclass with an energy or a state of its own keeps plain cells, because the other elements
    are derived for the built-in energies.
    """
    if _setting(physics) != AUTO:
        return False
    base = _built_in_base(physics)
    built_in, terms = base(), ["density", *marked(physics, "reduced")]
    return (
        all(getattr(type(physics), name) is getattr(base, name, None) for name in terms)
        and history_of(physics) == history_of(built_in)
        and physics.quadrature == built_in.quadrature
    )


def remedy_for(physics: Physics) -> str | None:
    """Return the name of the element that this law takes where plain cells lock, if it has one."""
    return _REMEDIES.get(_built_in_base(physics))
