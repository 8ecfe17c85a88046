"""The exact inverse of the uniform five- or seven-point operator, by fast transforms."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import scipy
import torch
from torch import Tensor

from dcrm._grid.grid import at
from dcrm._grid.problem import Problem, first_value

Transform = Callable[..., np.ndarray]


@dataclass(frozen=True)
class _Axis:
    nodes: slice
    angles: np.ndarray
    analyse: Transform
    synthesise: Transform


def _axis(count: int, periodic: bool, low: bool, high: bool) -> _Axis:
    """The second difference's eigenvectors along an axis; `low` and `high` mark Dirichlet ends."""
    if periodic:
        return _Axis(
            slice(None), 2 * np.pi * np.arange(count) / count, scipy.fft.fft, scipy.fft.ifft
        )
    modes = np.arange(count - low - high) + (low + high) / 2
    analyse, synthesise = (
        (scipy.fft.idst, scipy.fft.dst) if low else (scipy.fft.idct, scipy.fft.dct)
    )
    kind = 1 if low == high else 2
    return _Axis(
        slice(int(low), count - high),
        np.pi * modes / (count - 1),
        partial(analyse, type=kind),
        partial(synthesise, type=kind),
    )


def transform_inverse(problem: Problem) -> Callable[[Tensor], Tensor] | None:
    """None unless the coefficient is uniform and the Dirichlet nodes are whole sides."""
    grid, unknown = problem.grid, problem.unknown[0, 0]
    if not (problem.uniform and unknown.any()):
        return None
    lines = [unknown.any(grid.others(axis)) for axis in range(grid.dim)]
    axes = [
        _axis(len(line), wraps, not line[0], not line[-1])
        for line, wraps in zip(lines, grid.periodic, strict=True)
    ]
    block = at(*(axis.nodes for axis in axes))
    if not unknown[block].all():
        return None
    each = [(2 * np.sin(a.angles / 2) / h) ** 2 for a, h in zip(axes, grid.spacing, strict=True)]
    spectrum = reduce(np.add.outer, each) * float(first_value(problem.fields["coefficient"])[0])
    spectrum[spectrum == 0] = np.inf  # the constant mode, where nothing is Dirichlet
    areas = problem.areas[block].numpy()
    gains = (1 / spectrum).astype(areas.dtype)

    def inverse(load: Tensor) -> Tensor:
        values, workers = load[block].numpy() / areas, torch.get_num_threads()
        for dim, axis in enumerate(axes, -grid.dim):
            values = axis.analyse(values, axis=dim, workers=workers, overwrite_x=True)
        values *= gains
        for dim, axis in enumerate(axes, -grid.dim):
            values = axis.synthesise(values, axis=dim, workers=workers, overwrite_x=True)
        u = torch.zeros_like(load)
        u[block] = torch.from_numpy(values.real)
        return u

    return inverse
