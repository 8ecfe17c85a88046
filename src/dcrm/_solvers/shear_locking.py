"""Refusing a solid that bends where none of its elements would give the right stiffness.

That is a nonlinear solid whose cells shear as they bend, and any solid with a thin wall that bends
at an angle to the grid.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcrm._compiler.laws import law_of
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.parts.locking import SLENDER, Screen
from dcrm._grid.parts.oblique import oblique_bending
from dcrm._grid.parts.selecting import place
from dcrm._grid.problem import SHARES, Problem
from dcrm._solvers.comparing import gaps, screened
from dcrm._solvers.driver import Driver
from dcrm._solvers.request import Request
from dcrm._solvers.verification import Outputs
from dcrm._support.errors import InputError
from dcrm.physics import Elasticity, Physics, Plasticity
from dcrm.physics._elements import PLAIN, remedy_for
from dcrm.physics._linearised import ReducedHooke

# A problem is refused if its best element is too stiff by more than this share.
_REFUSED = 0.05
# That of the linear solves that test a nonlinear solid.
_TOLERANCE = 1e-3


class ShearLocking(InputError):
    """A solid bends, and none of its elements would give the right stiffness."""


@torch.no_grad()
def check_nonlinear(physics: Any, sample: Problem) -> None:
    """Refuse one sample of a nonlinear solid, if its softest cells lock under Hooke's law."""
    ratio, sample = float(physics.poisson_ratio), sample.map(Tensor.detach)
    share = 2 / 3 if isinstance(physics, Plasticity) else 0.0
    own = ReducedHooke(poisson_ratio=ratio, shear_share=share)
    enhanced = Elasticity(poisson_ratio=ratio, plane="strain", element="enhanced")

    def solved(law: Physics) -> Outputs:
        return Driver(law)(discretise(law, sample), Request(_TOLERANCE))

    stiff, soft = solved(own), solved(enhanced)
    energy = screened(enhanced, sample, soft)[0][0].energy
    # The displacement tells the share for a load, and the energy for a fixed deflection.
    if (excess := max(gaps(sample, stiff, soft, energy))) > _REFUSED:
        raise ShearLocking(
            "A wall of this part bends, and the cells lock in shear: they make it about "
            f"{excess:.0%} too stiff. {type(physics).__name__} has no element that is free of "
            f"that. {_remedies(physics, sample, excess)}"
        )
    check_oblique(physics, enhanced, sample, soft["solution"][0])


@torch.no_grad()
def check_oblique(physics: Physics, hooke: Physics, sample: Problem, u: Tensor) -> None:
    """Refuse one sample of a slender part, if it bends at an angle to cells that are too large.

    u is the sample's solution under `hooke`, which is the law itself if that is linear.
    """
    if SHARES not in sample.fields:
        return
    sample, values = sample.map(Tensor.detach), u.detach().numpy()
    law = law_of(hooke, sample.grid.dim, frozenset(sample.fields))
    energy = Screen(law, sample, 0)(values).energy
    surplus, worst, turning = oblique_bending(law, sample, values)
    if turning <= SLENDER * energy:  # a compact part is only coarse, which is no locking
        return
    if (excess := surplus / max(energy - surplus, _REFUSED * surplus)) > _REFUSED:
        where = place(worst + (sample.part.origin if sample.part else np.zeros(len(worst))))
        raise ShearLocking(
            f"A thin wall near {where} bends at an angle to the grid, where every element locks in "
            f"shear: the cells make the part about {excess:.0%} too stiff. "
            f"{_remedies(physics, sample, excess)}"
        )


def _remedies(physics: Physics, sample: Problem, excess: float) -> str:
    """Return a sentence with the fixes. The spacing in it would leave half the allowed excess."""
    spacing = max(sample.grid.spacing) * math.sqrt(_REFUSED / 2 / excess)
    return (
        f"Use a spacing of at most {spacing:.2g}, or accept the error by naming the element, as in "
        f"{type(physics).__name__}(element={remedy_for(physics) or PLAIN!r})."
    )
