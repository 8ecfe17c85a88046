"""What a call returns."""

import math
from typing import Any, Self

import numpy as np


class Result(dict[str, Any]):
    """Outputs by name, as keys or attributes: `result["solution"]` is `result.solution`.

    They are NumPy arrays, or tensors if the surrogate itself was called.

    Attributes:
        grid: The number of cells along each axis, as the input was understood.
        spacing: A cell's sides.
        axis: For an effective property between two faces, "x", "y" or "z".

    Examples:
        >>> result = dcrm.solve(source=np.ones((5, 3)), size=(2, 1))
        >>> result.grid, result.spacing, result["solution"] is result.solution
        ((4, 2), (0.5, 0.5), True)
    """

    grid: tuple[int, ...] = ()
    spacing: tuple[float, ...] = ()
    axis: str | None = None

    def _on(
        self, grid: tuple[int, ...], spacing: tuple[float, ...], axis: str | None = None
    ) -> Self:
        self.grid, self.spacing, self.axis = grid, spacing, axis
        return self

    def __repr__(self) -> str:
        along = f", along {self.axis}" if self.axis else ""
        cells, spacing = " x ".join(map(str, self.grid)), " x ".join(f"{h:g}" for h in self.spacing)
        lines = [f"Result on {cells} cells, of spacing {spacing}{along}:"]
        for name, values in self.items():
            shape = tuple(np.shape(values))
            text = str(values) if math.prod(shape) <= 36 else f"an array of shape {shape}"
            lines.append(f"  {name}: {text}".replace("\n", "\n" + " " * (len(name) + 4)))
        return "\n".join(lines)

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"This result has no {name!r}; it has {', '.join(self)}.")
        return self[name]
