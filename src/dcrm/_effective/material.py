"""A user's cells as a checked material, in units in which its numbers are near 1."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from dcrm._core.errors import InputError
from dcrm._core.grid import AXES, Grid, by, check_node_count
from dcrm._core.pieces import find_pieces
from dcrm._effective.conduction import Nodes, Scheme, Volumes
from dcrm._effective.loading import Loading
from dcrm._effective.stiffness import Straining
from dcrm._intake.arrays import as_tensor, check_values
from dcrm._intake.frame import Frame, as_array
from dcrm.physics import Elasticity, Physics
from dcrm.physics._solid import VOIGT


@dataclass(frozen=True)
class Material:
    physics: Physics
    #: Its smallest spacing is 1, which is `length` in the user's units.
    grid: Grid
    length: float
    #: The user's own array, which is not copied, and its largest value, by which it is divided.
    coefficient: np.ndarray
    scale: float
    poisson_ratio: Tensor | None
    #: The axis between whose faces it is loaded; None in a periodic cell.
    axis: int | None

    @property
    def directions(self) -> dict[int, str]:
        """The loads, by their place in the tensor, with their names."""
        names = list(AXES[: self.grid.dim])
        if self.axis is not None:
            return {self.axis: names[self.axis]}
        if self.poisson_ratio is not None:
            names = [AXES[i] + AXES[j] for i, j in VOIGT[self.grid.dim]]
        return dict(enumerate(names))

    def loading(self, scheme: Scheme, direction: int, dtype: type) -> Loading:
        grid, cells = self.grid, self.coefficient
        pieces = find_pieces(cells > 0, grid.periodic, by_corners=scheme == "nodes")
        if isinstance(self.physics, Elasticity) and self.poisson_ratio is not None:
            modulus = as_tensor(cells / np.float64(self.scale))[None, None]
            return Straining(self.physics, grid, modulus, self.poisson_ratio, pieces, direction)
        kind = Volumes if scheme == "volumes" else Nodes
        return kind(grid, cells, np.float64(self.scale), pieces, direction, dtype)


def materials_of(
    physics: Physics, coefficient: Any, poisson_ratio: Any, axis: Any, keys: dict[str, Any]
) -> tuple[list[Material], bool]:
    """Each sample, and whether the arrays have a sample axis. `keys` are as for `solve`."""
    given = {"coefficient": as_array("coefficient", coefficient)}
    frame = Frame.of(physics, keys, 3 if given["coefficient"].ndim > 2 else 2)
    if isinstance(physics, Elasticity):
        ratio = physics.poisson_ratio if poisson_ratio is None else poisson_ratio
        given["poisson_ratio"] = as_array("poisson_ratio", ratio)
    elif poisson_ratio is not None:
        raise InputError(
            "poisson_ratio belongs to elasticity. Choose that physics, or leave it out."
        )
    frame = dataclasses.replace(frame, cells=frozenset(given))
    shapes = {name: frame.canonical_shape(name, array.shape, 1) for name, array in given.items()}
    count, nodes = frame.extent(shapes)
    cells = frame.grid(nodes).cells
    check_node_count(cells)
    size = frame.size or tuple(map(float, cells))
    length = min(side / n for side, n in zip(size, cells, strict=True))
    grid = Grid(nodes, tuple(side / length for side in size), frame.periodic)
    axis = _checked_axis(axis, grid)

    fields = {name: array.reshape(shapes[name]) for name, array in given.items()}
    for name, values in fields.items():
        if name != "coefficient" or not 0 <= values.min() <= values.max() < np.inf:
            check_values(physics, name, as_tensor(values), True, 0)
    materials = []
    for index in range(count):
        own = {name: values[index % len(values)] for name, values in fields.items()}
        ratio = as_tensor(own["poisson_ratio"])[None] if "poisson_ratio" in own else None
        values, scale = (
            np.broadcast_to(own["coefficient"][0], cells),
            float(own["coefficient"].max()) or 1.0,
        )
        materials.append(Material(physics, grid, length, values, scale, ratio, axis))
    return materials, count > 1 or given["coefficient"].ndim > grid.dim


def _checked_axis(axis: Any, grid: Grid) -> int | None:
    if any(grid.periodic) and not all(grid.periodic):
        raise InputError("A cell is periodic along every axis or along none. Give periodic=True.")
    if (axis is None) != any(grid.periodic):
        raise InputError(
            "Give either an axis (--axis x), for the value between two faces, or periodic=True "
            "(--periodic), for the tensor of a periodic cell."
        )
    if axis is None:
        return None
    names = {name: k for k in range(grid.dim) for name in (AXES[k], str(k))}
    if str(axis).lower() not in names:
        raise InputError(
            f"There is no axis {axis!r} in {by(grid.cells)} cells. Choose from {', '.join(names)}."
        )
    return names[str(axis).lower()]
