"""The change of variables with which supports and bounds act on a surface that cuts through cells.

A tied value belongs to a node just outside the part. A field has two forms, which differ only
there. In *nodal* form it holds the value at the node, as the cells and all results need it. In
*surface* form it holds the value on the true surface nearby, which is a weighted mean of that node
and of its masters, the inner nodes of the same cells. With x in surface form and u in nodal form,

    u_s = x_s + sum over the masters m of ratio_sm (x_s - x_m),  or  u = T x.

No master is itself tied, so T is simple to invert. In surface form a support is an ordinary fixed
value and a bound is an ordinary bound, so the solvers on a CPU iterate on x with the energy E(T x).
`System` takes and returns the nodal form. `dcrm._grid.parts.mortar` finds the ratios.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor


@dataclass(frozen=True)
class Ties:
    """The pairs of a tied value and one of its masters, for a batch of samples.

    The methods take and return fields of shape (N, components, *grid), and are differentiable.
    With no pairs, which is the default, each returns its argument.
    """

    #: (N, 2, pairs): the flat index of the tied value and of the master, within one sample.
    pairs: Tensor | None = None
    #: (N, pairs), zero or more. Samples with fewer pairs are padded with zeros.
    ratios: Tensor | None = None

    def __bool__(self) -> bool:
        return self.pairs is not None

    def among(self, chosen: Tensor) -> Self:
        """Return the ties of the values at which the boolean field `chosen` is true."""
        if not self:
            return self
        flat, tied, masters, ratios = self._laid_out(chosen)
        pairs = torch.stack([tied, masters], 1)
        return replace(self, pairs=pairs, ratios=ratios * flat.gather(1, tied))

    def plus(self, other: Self) -> Self:
        """Return these ties and the `other` ones, which must be of other values."""
        if self.pairs is None or self.ratios is None:
            return other
        if other.pairs is None or other.ratios is None:
            return self
        pairs = torch.cat([self.pairs, other.pairs], 2)
        return replace(self, pairs=pairs, ratios=torch.cat([self.ratios, other.ratios], 1))

    def to_nodes(self, x: Tensor) -> Tensor:
        """Return T x: the nodal form of a field that is given in surface form."""
        if not self:
            return x
        flat, tied, masters, ratios = self._laid_out(x)
        rises = flat.gather(1, tied) - flat.gather(1, masters)
        return flat.scatter_add(1, tied, ratios * rises).unflatten(1, x.shape[1:])

    def to_surface(self, u: Tensor) -> Tensor:
        """Return the surface form of a nodal field.

        Infinite values, as a bound has them, stay as they are and are left out of the means.
        """
        if not self:
            return u
        flat, tied, masters, ratios = self._laid_out(u)
        own, inner = flat.gather(1, tied), flat.gather(1, masters)
        finite = own.isfinite() & inner.isfinite()
        falls = inner.where(finite, 0.0) - own.where(finite, 0.0)
        weights = ratios / (1 + _sums(flat, tied, ratios))
        return flat.scatter_add(1, tied, weights * falls).unflatten(1, u.shape[1:])

    def forces_to_surface(self, forces: Tensor) -> Tensor:
        """Return T' f: the forces that work on the surface form as these do on the nodal form."""
        if not self:
            return forces
        flat, tied, masters, ratios = self._laid_out(forces)
        moved = ratios * flat.gather(1, tied)
        flat = flat.scatter_add(1, tied, moved).scatter_add(1, masters, -moved)
        return flat.unflatten(1, forces.shape[1:])

    def forces_to_nodes(self, forces: Tensor) -> Tensor:
        """Return the inverse of `forces_to_surface`. It shares each force among its nodes."""
        if not self:
            return forces
        flat, tied, masters, ratios = self._laid_out(forces)
        moved = ratios / (1 + _sums(flat, tied, ratios)) * flat.gather(1, tied)
        flat = flat.scatter_add(1, tied, -moved).scatter_add(1, masters, moved)
        return flat.unflatten(1, forces.shape[1:])

    def levelled(self, x: Tensor) -> Tensor:
        """Return x, in surface form, with each master at the mean of the values tied to it.

        A guess needs this. A master just under the surface would otherwise turn a modest jump from
        the support's value into a huge strain.
        """
        if not self:
            return x
        flat, tied, masters, ratios = self._laid_out(x)
        total = _sums(flat, masters, ratios)
        rises = flat.gather(1, tied) - flat.gather(1, masters)
        moves = rises * ratios / total.where(total > 0, 1.0)
        return flat.scatter_add(1, masters, moves).unflatten(1, x.shape[1:])

    def springs(self, diagonal: Tensor) -> Tensor:
        """Return the springs on the masters with which multigrid imitates the ties.

        `diagonal` is that of the nodal Hessian. If a master moves by 1 and its tied value by -R,
        the link between them stores (1 + R)^2 times what it would with that value held at zero.
        Coupled components make the link stiffer along the normal than the diagonal shows, and a
        spring that is too soft makes a cycle overshoot. So the root of their number multiplies it.
        """
        flat, tied, masters, ratios = self._laid_out(diagonal)
        added = flat.gather(1, tied).abs() * ratios * (2 + _sums(flat, tied, ratios))
        springs = torch.zeros_like(flat).scatter_add(1, masters, added.detach())
        springs = springs * diagonal.shape[1] ** 0.5
        return springs.unflatten(1, diagonal.shape[1:])

    def _laid_out(self, field: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the flat field, the tied values, the masters and the ratios, with equal N."""
        assert self.pairs is not None and self.ratios is not None
        count = max(len(field), len(self.pairs), len(self.ratios))
        tied, masters = self.pairs.expand(count, -1, -1).unbind(1)
        ratios = self.ratios.to(field.dtype) if field.is_floating_point() else self.ratios
        return field.flatten(1).expand(count, -1), tied, masters, ratios.expand(count, -1)


def _sums(like: Tensor, places: Tensor, values: Tensor) -> Tensor:
    """Return, for each pair, the sum of `values` over all pairs that have the same place."""
    return values.new_zeros(like.shape).scatter_add(1, places, values).gather(1, places)


class SampleTies:
    """One sample's `Ties` on NumPy arrays of (components, *grid), as each step of CG needs them."""

    def __init__(self, ties: Ties) -> None:
        assert ties.pairs is not None and ties.ratios is not None
        self._in_torch, ratios = ties, ties.ratios[0].detach().double().numpy()
        used = np.flatnonzero(ratios)
        (tied, masters), ratios = ties.pairs[0].numpy()[:, used], ratios[used]
        self._tied, rows = np.unique(tied, return_inverse=True)
        self._masters, columns = np.unique(masters, return_inverse=True)
        shape = len(self._tied), len(self._masters)
        self._ratios = sparse.csr_array((ratios, (rows, columns)), shape=shape)
        self._transposed = self._ratios.T.tocsr()
        self._scales = 1 + self._ratios.sum(1)

    def to_nodes(self, x: np.ndarray) -> np.ndarray:
        """Return T x, as a new array."""
        u = np.array(x, order="C")
        inner = self._ratios @ u.take(self._masters)
        u.put(self._tied, self._scales * u.take(self._tied) - inner)
        return u

    def forces_to_surface(self, forces: np.ndarray) -> None:
        """Multiply the forces by T', in place."""
        outer = forces.take(self._tied)
        forces.put(self._masters, forces.take(self._masters) - self._transposed @ outer)
        forces.put(self._tied, self._scales * outer)

    def forces_to_nodes(self, forces: np.ndarray) -> None:
        """Undo `forces_to_surface`, in place."""
        outer = forces.take(self._tied) / self._scales
        forces.put(self._masters, forces.take(self._masters) + self._transposed @ outer)
        forces.put(self._tied, outer)

    def springs(self, diagonal: np.ndarray) -> np.ndarray:
        """Return `Ties.springs`."""
        return self._in_torch.springs(torch.from_numpy(diagonal)[None])[0].numpy()

    def prolongation(self, free: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """Return the nodal values that the `free` ones move, as a mask, and that part of T."""
        moved = free.copy()
        moved.put(self._tied, True)
        pairs, own = self._ratios.tocoo(), np.flatnonzero(free)
        rows = np.concatenate([own, self._tied[pairs.row]])
        columns = np.concatenate([own, self._masters[pairs.col]])
        values = np.concatenate([np.ones(len(own)), -pairs.data])
        whole = sparse.csr_array((values, (rows, columns)), shape=(free.size, free.size))
        return moved, whole[np.flatnonzero(moved)][:, own]
