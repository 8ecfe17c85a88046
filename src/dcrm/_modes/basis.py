"""Solutions that were kept, and the few fields whose combinations come near them all."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from dcrm._grid.problem import Problem
from dcrm._grid.ties import Ties

# Directions under this share of the largest are the solves' own error.
_NOISE = 1e-5
# Fields are handled so many at a time, which keeps products quick, or fewer in so many values.
_BATCH, _BATCH_VALUES = 32, 2**24
# The values of all snapshots that are held in float64 at once.
_CHUNK = 2**22


def batch_size(values: int) -> int:
    """For fields of so many values."""
    return max(1, min(_BATCH, _BATCH_VALUES // values))


@dataclass
class Snapshots:
    """Fields are flat, in float32, and less an origin, so that an offset costs no digits."""

    values: list[np.ndarray] = field(default_factory=list)
    fields: list[Tensor] = field(default_factory=list)
    quantities: list[np.ndarray] = field(default_factory=list)
    #: Which values lie in the part, as packed bits.
    inside: list[np.ndarray] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.values)

    def add(
        self, values: np.ndarray, problem: Problem, u: np.ndarray, quantities: np.ndarray
    ) -> None:
        self.values.append(values)
        self.fields.append(torch.from_numpy(u).flatten().float())
        self.quantities.append(quantities)
        self.inside.append(np.packbits(np.broadcast_to(problem.active[0].numpy(), u.shape)))

    def first(self, count: int) -> "Snapshots":
        return Snapshots(*(column[:count] for column in vars(self).values()))

    def stored(self, part: slice) -> dict[str, Tensor]:
        return {k: torch.from_numpy(np.stack(column[part])) for k, column in vars(self).items()}

    def restore(self, stored: dict[str, Tensor]) -> None:
        for name, column in vars(self).items():
            column.extend(stored[name].clone() if name == "fields" else stored[name].numpy().copy())

    def errors(self, origin: Tensor, rows: Tensor, coefficients: Tensor) -> Tensor:
        """Relative, in L2, of these combinations of the rows."""
        errors = []
        for first in range(0, len(self), 8):
            for k, found in enumerate(coefficients[first : first + 8].float() @ rows, first):
                inside = torch.from_numpy(np.unpackbits(self.inside[k], count=len(found)))
                error, whole = (
                    (v * inside).norm() for v in (found - self.fields[k], origin + self.fields[k])
                )
                errors.append(error / whole if error else error)
        return torch.tensor(errors, dtype=torch.float64)


def extended(u: np.ndarray, problem: Problem) -> np.ndarray:
    """Smoothly into the voids, so that a hole that moves leaves no jump for the modes to follow."""
    if not (void := ~problem.active[0, 0].numpy()).any():
        return u
    nearest = ndimage.distance_transform_edt(void, return_distances=False, return_indices=True)
    u = u[:, *nearest]
    for _ in range(4):
        u = np.where(void, ndimage.uniform_filter(u, 3, axes=range(1, u.ndim), mode="nearest"), u)
    return u


class Basis:
    """Its `rows` are the mean, then `lifts` that carry the fixed values, and then the modes.

    The modes are those of a proper orthogonal decomposition of what the rest leaves, so they are
    orthonormal, and vanish on the values that are `fixed`. Rows are in nodal form, and the
    fixed values are in the surface form of the `ties` that all members share.
    """

    def __init__(
        self, fields: list[Tensor], fixed: Tensor, most: int, ties: Ties | None = None
    ) -> None:
        self.fixed, self.ties = fixed.nonzero()[:, 0], ties or Ties()
        count, traces = len(fields), torch.stack([self.fixed_values(u) for u in fields]).double()
        self._level = traces.mean(0)
        left, sizes, right = torch.linalg.svd(traces - self._level, full_matrices=False)
        gram = sum(part.double() @ part.double().T for part in _columns(fields))
        centring = torch.eye(count).double() - 1 / count
        whole = (centring @ gram @ centring).trace().sqrt()
        self.lifts = min(int((sizes > _NOISE * whole).sum()), count // 2)
        left, sizes, right = left[:, : self.lifts], sizes[: self.lifts], right[: self.lifts]
        lengths = ((left.T @ gram) * left.T).sum(1).sqrt()  # the lifts get a length of 1 too
        self._pick, rest = right.T * (lengths / sizes), centring - left @ left.T
        squares, vectors = (part.flip(-1) for part in torch.linalg.eigh(rest @ gram @ rest))
        modes = max(1, min(most, int((squares > (_NOISE * whole) ** 2).sum())))
        sizes = squares[:modes].clamp(min=(_NOISE * whole) ** 2 + 1e-300).sqrt()
        mean = torch.full((1, count), 1 / count).double()
        mixing = torch.cat([mean, left.T / lengths[:, None], (rest @ vectors[:, :modes] / sizes).T])
        self.rows = torch.empty(len(mixing), len(fixed))
        for out, part in zip(self.rows.split(_CHUNK // count, 1), _columns(fields), strict=True):
            out.copy_(mixing @ part.double())
        self.modes[:, fixed] = 0
        for mode in self.modes if self.ties else ():
            mode.copy_(self.ties.to_nodes(mode[None])[0])

    @property
    def modes(self) -> Tensor:
        return self.rows[1 + self.lifts :]

    def keep(self, modes: int) -> None:
        self.rows = self.rows[: 1 + self.lifts + modes]

    def fixed_values(self, u: Tensor) -> Tensor:
        """Return the values that the supports fix, of a flat nodal field."""
        return self.ties.to_surface(u[None])[0, self.fixed]

    def lifted(self, values: Tensor) -> Tensor:
        """Return the coefficients of the mean and the lifts that give these fixed values."""
        return torch.cat([torch.ones(1), (values - self._level) @ self._pick])

    def coefficients(self, fields: list[Tensor]) -> Tensor:
        """Of each field's nearest combination, (N, rows)."""
        lifted, parts = torch.stack([self.lifted(self.fixed_values(u)) for u in fields]), []
        for first in range(0, len(fields), 8):
            carried = lifted[first : first + 8].float() @ self.rows[: 1 + self.lifts]
            parts.append((torch.stack(fields[first : first + 8]) - carried) @ self.modes.T)
        return torch.cat([lifted, torch.cat(parts)], 1)


def _columns(fields: list[Tensor]) -> Iterator[Tensor]:
    size = _CHUNK // len(fields)
    return (torch.stack([u[k : k + size] for u in fields]) for k in range(0, len(fields[0]), size))
