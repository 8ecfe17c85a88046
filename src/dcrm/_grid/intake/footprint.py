"""A job's peak memory, estimated from its grid and options before anything is allocated.

The figures are bytes a node, on top of the inputs. scripts/benchmarks/batches.py measures them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from dcrm._compiler.laws import law_of
from dcrm._grid.energy.closed_forms import is_conduction, is_hooke
from dcrm._grid.grid import by
from dcrm._support import memory
from dcrm.physics import Physics
from dcrm.physics._base import history_of

# By whether it is a solid, its axes and whether it is in float32: what a cell problem takes, and
# what a whole tensor and a written field add.
_CELL_PROBLEMS: dict[tuple[bool, int, bool], tuple[float, float, float]] = {
    (False, 2, False): (226, 60, 80),
    (False, 3, True): (56, 104, 95),
    (False, 3, False): (109, 110, 95),
    (True, 2, False): (550, 80, 200),
    (True, 3, True): (135, 205, 320),
    (True, 3, False): (245, 250, 320),
}
# By whether u is a vector, and the axes.
_SOLVES = {(False, 2): 290, (False, 3): 210, (True, 2): 900, (True, 3): 390}
# A cell problem with history in 3-D, without its state.
_PATH = 540
# Cut cells' shares and shifts, the conditions' loads and springs, and the surface.
_PART = 190
# The stress and strain of each cell, in float32.
_STRENGTH = 32
# A conductor's bound may reserve three entries of 12 bytes for each node.
_QUEUE = 36
# Past this many unknowns, an effective property is tried in float32.
_LARGE = 2**20
#: The outputs of many steps go to a file, if they would take more bytes than this.
IN_MEMORY = 2**26


@dataclass(frozen=True)
class Footprint:
    job: str
    bytes: float
    #: Address space beyond that, which is never touched.
    reserved: float = 0.0

    def require(self, room: float | None = None) -> None:
        memory.require(self.bytes, f"{self.job} needs about", room, self.reserved)


def tries_float32(physics: Physics, cells: Sequence[int], tolerance: float | None) -> bool:
    """Whether a cell problem is large and loose enough for that, which halves time and memory."""
    solid = is_hooke(physics)
    if not (solid or is_conduction(physics)):  # only their units are known
        return False
    large = math.prod(cells) * (3 if solid else 1) > _LARGE and not (solid and len(cells) == 2)
    return large and (tolerance or 1) >= 1e-5


def property_name(physics: Physics, dim: int) -> str:
    if is_conduction(physics) or physics._count_components(dim) == 1:
        return "conductivity"
    return "stiffness" if law_of(physics, dim).kinematics else "tensor"


def require_for_labels(shape: Sequence[int], fields: int) -> None:
    """For giving each label's cells that many properties."""
    Footprint(f"An image of {by(shape)} cells", (8.0 * fields + 5) * math.prod(shape)).require()


def _state_bytes(physics: Physics, dim: int) -> int:
    return 8 * 2**dim * sum(field.components for field in history_of(physics).values())


def of_effective(
    physics: Physics,
    cells: Sequence[int],
    *,
    single: bool,
    load: str,
    voids: bool,
    field: bool = False,
    tests: int = 1,
    strains: int = 0,
    inputs: float = 0,
) -> Footprint:
    """`single` is whether it runs in float32, and `inputs` what is yet to be read for a cell.

    The `load` is "axis", "periodic" or an apparent one. It has so many `tests` and `strains`.
    """
    dim, solid = len(cells), not is_conduction(physics)
    each, for_periodic, for_field = _CELL_PROBLEMS[solid, dim, single and dim == 3]
    if load != "axis":  # under uniform conditions, a solid's loads share their supports
        each += for_periodic * (0.3 if solid and load == "uniform" else 1)
    copies = tests if load == "axis" else 1.4 * dim if solid else dim
    each += field * for_field * (copies + tests * max(0, strains - 1) / 2) + 5 * (tests - 1)
    each += (_STRENGTH * (1 if single else 2) + 16 * tests) * bool(solid and strains)
    if history_of(physics) and dim == 3:  # it has no unit loads
        fields = field * for_field * tests * (1 + strains) / 2
        each = _PATH + fields + _state_bytes(physics, dim) * (1 + field * tests)
    elif solid and not is_hooke(physics):  # its fields are copied, and Newton has more vectors
        law = law_of(physics, dim)
        plain = sum(len(leaves) for name, leaves in law.fields.items() if name not in law.history)
        each = each * (1.3 if law.is_quadratic and not law.history else 3) + 24 * plain
        each += _state_bytes(physics, dim)
    if (
        is_hooke(physics) and not voids
    ):  # the lower bound: by Fourier transforms, or a further solve
        each += {2: 600, 3: 320}[dim] if load == "periodic" else {2: 8100, 3: 320}[dim]
    job = f"The {property_name(physics, dim)} of {by(cells)} cells"
    return Footprint(
        job, (each + inputs) * (count := math.prod(cells)), 0 if solid else _QUEUE * count
    )


def of_solve(
    physics: Physics,
    nodes: Sequence[int],
    *,
    exact: bool,
    steps: int,
    samples: int = 1,
    uniform: bool = False,
    part: bool = False,
) -> Footprint:
    """In 2-D, an `exact` solve takes a factorisation, unless the conductor is `uniform`."""
    dim = len(nodes)
    components, linear = physics._count_components(dim), law_of(physics, dim).is_quadratic
    each = _SOLVES[components > 1, dim] * (1 if linear else 2) + _PART * part
    if exact and dim == 2 and linear:
        each += 6700 if components > 1 else 1050 * (part or not uniform)
    count, queue = float(math.prod(nodes)), _QUEUE if is_conduction(physics) else 0
    outputs = 8.0 * components * (3 + dim) * samples
    outputs += min(outputs * (steps - 1), IN_MEMORY / count)
    outputs += _state_bytes(physics, dim) * (2 * samples - 1)
    return Footprint(f"Solving on {by(nodes)} nodes", (each + outputs) * count, queue * count)
