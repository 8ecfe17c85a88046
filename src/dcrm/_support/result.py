"""What a call returns."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from types import MethodType
from typing import Any, Protocol, Self

import numpy as np

from dcrm._support.errors import InputError
from dcrm._support.placement import Placement


class Interpolator(Protocol):
    """The shape of a result's samples, which evaluates its fields at points."""

    def at(self, result: Mapping[str, Any], points: Any, sample_axes: int) -> dict[str, Any]: ...


@dataclass(frozen=True)
class Context:
    """What a result must know beside its arrays, to be saved and drawn."""

    #: How many of each array's first axes are for samples.
    sample_axes: int = 0
    periodic: tuple[bool, ...] = ()
    placement: Placement = field(default_factory=Placement)
    #: Whether lengths were given, or are in cells.
    sized: bool = True
    #: The outputs that lie on the grid, unless their shapes tell.
    fields: tuple[str, ...] | None = None
    #: Those have further axes after the samples', whose entries have these names.
    loads: tuple[tuple[str, ...], ...] = ()
    #: By name, each sample's labels, moduli and mask.
    inputs: Mapping[str, Any] = field(default_factory=dict)
    strains: np.ndarray | None = None
    #: How long a step lasts.
    duration: float = 1.0
    #: How it was computed, for JSON.
    record: Mapping[str, Any] = field(default_factory=dict)
    #: What `Result.at` needs, where the result comes from a solve or a prediction.
    domain: Interpolator | None = None


class _UnlessOutput:
    """A method of a result that gives way to a law's own output of the same name."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self._method, self.__doc__ = method, method.__doc__

    def __get__(self, result: "Result | None", owner: type | None = None) -> Any:
        if result is None:
            return self._method
        return result.get(self._method.__name__, MethodType(self._method, result))


class Result(dict[str, Any]):
    """Outputs by name, as keys or attributes: `result["solution"]` is `result.solution`.

    They are NumPy arrays, or tensors if the surrogate itself was called.

    Attributes:
        grid: The number of cells along each axis, as the input was understood.
        spacing: A cell's sides.
        axis: For an effective property between two faces, "x", "y" or "z"; or several, as in "xyz".
        element: For a built-in solid, the finite element that was used: a name, or an array of
            names if the samples differ.

    Examples:
        >>> result = dcrm.solve(source=np.ones((5, 3)), size=(2, 1))
        >>> result.grid, result.spacing, result["solution"] is result.solution
        ((4, 2), (0.5, 0.5), True)
    """

    grid: tuple[int, ...] = ()
    spacing: tuple[float, ...] = ()
    axis: str | None = None
    _context = Context()

    def _on(
        self,
        grid: tuple[int, ...],
        spacing: tuple[float, ...],
        axis: str | None = None,
        context: Context = _context,
    ) -> Self:
        self.grid, self.spacing, self.axis, self._context = grid, spacing, axis, context
        return self

    def get(self, name: str, default: Any = None) -> Any:
        # dict.get would pass over the outputs that a subclass computes when they are read.
        return self[name] if name in self else default  # noqa: SIM401

    @_UnlessOutput
    def at(self, points: Any) -> "Result":
        """Evaluate the fields, such as `solution`, `stress` or `flux`, at any points.

        A point on a part's true surface gets the surface's own stress or flux, in the last step.
        A point outside the part gets NaN. On tensors, the values are differentiable in the points
        too.

        Args:
            points: (..., dim), in the part's coordinates: one point, or a row for each.

        Returns:
            Each field, shaped ([samples,] [steps,] *points, [components]).

        Examples:
            >>> result = dcrm.solve(boundary=np.mgrid[0:2:9j, 0:1:5j][0], size=(2, 1))
            >>> result.at([(0.3, 0.4), (2.5, 0.4)]).solution.round(6)
            array([0.3, nan])
        """
        if (domain := self._context.domain) is None:
            raise InputError(
                "This result does not keep one shape that it was computed on, so it cannot be read "
                "at points. Use the result of solve or predict, for a shape that stays the same."
            )
        found = Result(domain.at(self, points, self._context.sample_axes))
        return found._on(self.grid, self.spacing)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it, whole or not at all.

        Args:
            path: Its suffix chooses: .vti or .vtk for ParaView; .npz, .h5 or .mat; .json for all
                but the fields; .vtp for the first sample's true surface; .png, .pdf or .svg for
                what `plot` draws.

        Examples:
            >>> dcrm.solve(source=np.ones((9, 9))).save("plate.vti")  # doctest: +SKIP
        """
        import_module("dcrm._report.saving").save(self, Path(path))

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw the first sample's material, fields and curves, with a scale bar.

        Args:
            path: Also write the picture there.

        Returns:
            Matplotlib's `Figure`.

        Examples:
            >>> len(dcrm.solve(source=np.ones((9, 9))).plot().axes)
            4
        """
        return import_module("dcrm._report.saving").plot(self, None if path is None else Path(path))

    def __repr__(self) -> str:
        along = f", along {self.axis}" if self.axis else ""
        cells, spacing = " x ".join(map(str, self.grid)), " x ".join(f"{h:g}" for h in self.spacing)
        lines = [f"Result on {cells} cells, of spacing {spacing}{along}:"]
        for name, values in self.items():
            values = _plain(values) if isinstance(values, dict) else values
            values = f"a list of {len(values)} arrays" if isinstance(values, list) else values
            shape = tuple(np.shape(values))
            text = str(values) if math.prod(shape) <= 36 else f"an array of shape {shape}"
            lines.append(f"  {name}: {text}".replace("\n", "\n" + " " * (len(name) + 4)))
        return "\n".join(lines)

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"This result has no {name!r}; it has {', '.join(self)}.")
        return self[name]


def _plain(values: dict[Any, Any]) -> str:
    def told(array: np.ndarray) -> str:
        if array.ndim > 3 and array.size > 36:  # a state
            return f"an array of shape {array.shape}"
        return np.array2string(array, precision=6, threshold=36)

    return ", ".join(f"{name}: {told(np.asarray(each))}" for name, each in values.items())
