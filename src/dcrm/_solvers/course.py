"""What the solves along one load path hand on to each other."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from dcrm._multigrid.cycles import Multigrid


@dataclass
class Course:
    #: Where the next solve starts; and a motion that its unknowns are likely to add.
    start: Tensor | None = None
    trend: Tensor | None = None
    #: As `Bounds.sides_of` gives them, at the last solve.
    sides: Tensor | None = None
    #: The last cycle whose levels still served, and the unknowns that they are for.
    cycle: Multigrid | None = None
    free: np.ndarray | None = None
    #: With history, the largest squared norm so far and the largest sum of the reactions' sizes.
    norm: float = 0.0
    reactions: float = 0.0
    #: Whether a step has passed a saddle point. Later ones then stay on the branch that it took.
    has_buckled: bool = False
    #: What the first solve found out about the material, which no later one need look into.
    is_convex: bool | None = None
    contrast: float | None = None
    takes_float32: bool | None = None
