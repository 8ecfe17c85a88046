"""The energy's minimiser among the modes, for a family whose energy is affine in a few fields.

That is so when a linear law's parameters are the moduli of regions and the sizes of loads. Each
member's reduced system is then a blend of a few others', as in the reduced basis method (Rozza,
Huynh and Patera, 2008). Here the blend is found from the fields, so nobody need declare it.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import scipy
import torch
from torch import Tensor

from dcrm._grid.energy.system import System
from dcrm._modes.basis import Basis, batch_size
from dcrm._modes.forces import modal_forces, nodal_forces, with_lifts
from dcrm._modes.members import Members
from dcrm._solvers.samples import Sample

# Each anchor costs a pass of the forces for every mode. Further members show that they are enough.
_MOST_ANCHORS, _FURTHER = 20, 8
# A field is known by so many random sums of its values.
_SUMS = 64
# A blend must give the fields within the first share, and the minimiser within the second.
_SAME_FIELDS, _SAME_STEP = 1e-6, 1e-4


class AffineStep:
    """The fields of the `anchors` span those of all other members."""

    def __init__(
        self, basis: Basis, origin: Tensor, sketch: "_Sketch", anchors: Iterable[System]
    ) -> None:
        self._basis, self._origin, self._sketch = basis, origin, sketch
        sums, systems = zip(*((sketch(each), self._reduced(each)) for each in anchors), strict=True)
        self._sums, self._systems = np.array(sums), torch.stack(systems)
        self._inverse = np.linalg.pinv(self._sums)

    @classmethod
    def of(
        cls, basis: Basis, origin: Tensor, members: Members, values: np.ndarray, known: Tensor
    ) -> "AffineStep | None":
        """None unless it agrees with the true forces. `known` are any members' coefficients."""
        first, second = map(members.system, values[:2])
        if (
            not first.law.is_quadratic
            or first.problem.fields.keys() != second.problem.fields.keys()
        ):
            return None
        sketch, values = _Sketch(first, second), values[: _MOST_ANCHORS + _FURTHER]
        sums = np.array([sketch(members.system(row)) for row in values])
        triangle, order = scipy.linalg.qr(np.nan_to_num(sums).T, mode="r", pivoting=True)
        count = (abs(triangle.diagonal()) > _SAME_FIELDS * abs(triangle[0, 0])).sum()
        if count > _MOST_ANCHORS or not np.isfinite(sums).all():
            return None
        step = cls(basis, origin, sketch, map(members.system, values[order[:count]]))
        others = [members.system(row) for row in values[order[-2:]]]
        best = step(others, known[:1].expand(2, -1))
        stiffness = step._blended(others)[..., -len(basis.modes) :]
        rest, _ = torch.linalg.solve_ex(stiffness, modal_forces(basis, origin, others, best))
        return step if rest.norm() < _SAME_STEP * known[:, 1:].norm(dim=1).max() else None

    def _reduced(self, system: System) -> Tensor:
        """(modes, 1 + rows): the forces at the origin, and what each row adds to them."""
        basis, origin, functional = self._basis, self._origin, Sample(system).functional
        origin = basis.ties.to_surface(origin[None])[0]
        at_origin, size = nodal_forces(functional, origin), float(origin.norm()) or 1.0
        columns = [basis.modes @ at_origin.float()[:, None]]
        for rows in basis.rows.split(batch_size(len(origin))):
            changes = torch.empty_like(rows)
            for change, row in zip(changes, basis.ties.to_surface(rows), strict=True):
                change.copy_(nodal_forces(functional, origin.add(row, alpha=size)).sub_(at_origin))
            columns.append(basis.modes @ changes.T / size)
        return torch.cat(columns, 1).double()

    def _blended(self, systems: Sequence[System]) -> Tensor:
        sums = np.array([self._sketch(system) for system in systems])
        shares = sums @ self._inverse
        misses = np.linalg.norm(shares @ self._sums - sums, axis=1)
        shares[misses > 10 * _SAME_FIELDS * np.linalg.norm(sums, axis=1)] = math.nan
        return torch.tensordot(torch.from_numpy(shares), self._systems, 1)

    def __call__(self, systems: Sequence[System], coefficients: Tensor) -> Tensor:
        """The minimisers' coefficients. They are NaN for a member that is no blend."""
        coefficients = with_lifts(self._basis, self._origin, systems, coefficients)
        blended, first = self._blended(systems), 1 + self._basis.lifts
        loads = blended[..., 0] + (blended[..., 1 : 1 + first] * coefficients[:, None, :first]).sum(
            2
        )
        found, failed = torch.linalg.solve_ex(-blended[..., 1 + first :], loads)
        coefficients[:, first:] = found.masked_fill(failed[:, None] > 0, math.nan)
        return coefficients


class _Sketch:
    """A short vector that is affine in those fields that differ between two members."""

    def __init__(self, first: System, second: System) -> None:
        rng, self._weights = np.random.default_rng(0), dict[str, np.ndarray]()
        for name, values in first.problem.fields.items():
            if not values.equal(other := second.problem.fields[name]):
                size = float(values.double().norm() + other.double().norm())
                self._weights[name] = rng.normal(size=values.numel()) * math.sqrt(_SUMS) / size

    def __call__(self, system: System) -> np.ndarray:
        parts = [np.ones(1)]
        for name, weights in self._weights.items():
            values = system.problem.fields.get(name, torch.zeros(0)).numpy().ravel()
            if len(values) != len(weights):
                return np.full(1 + _SUMS * len(self._weights), math.nan)
            whole = len(values) // _SUMS * _SUMS
            sums = np.einsum("ij,ij->j", *(v[:whole].reshape(-1, _SUMS) for v in (values, weights)))
            sums[: len(values) - whole] += values[whole:] * weights[whole:]
            parts.append(sums)
        return np.concatenate(parts)
