"""Steps that lower an energy, and stay where it is finite."""

import math
from collections.abc import Callable

# A step must gain this share of what its slope promises.
_SUFFICIENT = 0.1
# At the lowest point of a parabola it gains a half.
_AMPLE = 0.35
# A change of less than this share of the energy may be rounding.
_NOISE = 1e-12
_TRIALS = 60


def step_length(energy_at: Callable[[float], float], energy: float, fall: float) -> float:
    """The multiple of a step to take: 1 if that gains enough, and 0 if nothing does.

    `fall` is the rate at which the energy falls along the step. One that leads uphill is turned
    round. One that is too long is cut to where a parabola has its lowest point. If the energy is
    nothing like one, it is halved: until it gains enough, and if that is little, while it helps.
    """
    length, blind = math.copysign(1.0, fall), False
    for _ in range(_TRIALS):
        if not _NOISE * abs(energy) < length * fall < math.inf:
            break
        if gains_enough(reached := energy_at(length), energy, length * fall):
            poor = blind and energy - reached < _AMPLE * length * fall
            while poor and -math.inf < (shorter := energy_at(length / 2)) < reached:
                length, reached = length / 2, shorter
            return length
        share = length * fall / (2 * (reached - energy + length * fall))
        blind = not share > 0.2
        length *= 0.5 if blind else share
    return 0.0


def gains_enough(reached: float, energy: float, fall: float) -> bool:
    return fall > _NOISE * abs(energy) and -math.inf < reached <= energy - _SUFFICIENT * fall
