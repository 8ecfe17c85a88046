"""What a call asks of the driver."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dcrm._solvers import tolerances
from dcrm._solvers.course import Course

Bound = Literal["guaranteed", "estimate", "none"]


@dataclass(frozen=True)
class Request:
    tolerance: float | None = None
    bound: Bound = "estimate"
    #: The type to which the solution is rounded before it is judged.
    dtype: type = np.float64
    #: Whether it is for a surrogate's prediction, rather than for a solve.
    predicts: bool = False
    #: With no tolerance, the largest error at which a prediction is kept.
    acceptable: float = tolerances.POOR_PREDICTION
    #: On a load path.
    course: Course | None = None

    @property
    def exact(self) -> bool:
        """Whether to solve to rounding."""
        return not (self.tolerance or self.predicts)

    @property
    def screens(self) -> bool:
        """Whether it is for a prediction that is kept as it is only if its error is small."""
        return self.predicts and not self.tolerance and self.bound != "none"
