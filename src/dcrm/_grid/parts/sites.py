"""Where a surface's stress is evaluated: each vertex, once for each material there."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dcrm._compiler.laws import Law
from dcrm._grid.parts.facets import Facets, hats_at
from dcrm._grid.parts.interfaces import interfaces_of, material_fields
from dcrm._grid.problem import Problem, compact

# A vertex this share of a cell from one of its faces lies on it.
_ON_FACE = 1e-9


class Sites:
    """One sample's surface, as pairs of a cell and a vertex on it, grouped into sites.

    A vertex is one site, whose value is the mean over its cells. Where materials meet, each pair is
    a site of its own, and the vertex reports one of them. Pairs are in the order of their cells.
    """

    def __init__(self, law: Law, sample: Problem, facets: Facets) -> None:
        self._sample, self.facets = sample, facets
        grid, (numbers, count) = sample.grid, facets.mesh
        flat = np.ravel_multi_index(tuple(facets.cells.T), grid.cells)
        by_facet = flat[:, None] * count + numbers
        keys, first = np.unique(by_facet, return_index=True)
        flat, vertices = np.divmod(keys, count)
        is_new = np.diff(flat, prepend=-1) > 0
        #: [cell, axis]: the distinct cells; and for each pair, its cell's place among them.
        self.cells, self.owners = facets.cells[first[is_new] // grid.dim], is_new.cumsum() - 1
        #: [pair, axis], from 0 to 1 across the cell.
        self.local = facets.local.flatten(0, 1).index_select(0, torch.from_numpy(first))
        self.interfaces = interfaces_of(
            material_fields(law, sample), grid, sample.mask[0, 0].numpy()
        )
        #: For each pair, its site.
        self.groups, blended = vertices, np.zeros(len(keys), bool)
        #: [facet, vertex]: its site.
        self.numbers = numbers
        if self.interfaces:
            blended = self.interfaces.blended.take(flat)
            split = np.bincount(vertices, blended | self._on_interface(), count) > 0
            apart = vertices * len(keys) + split[vertices] * np.arange(len(keys))
            self.groups = np.unique(apart, return_inverse=True)[1]
            self.numbers = self.groups[keys.searchsorted(by_facet)]
        #: For each site, the number of its pairs.
        self.sizes = np.bincount(self.groups)
        self._pairs = np.empty(len(self.sizes), int)  # one for each site
        self._pairs[self.groups] = np.arange(len(keys))
        self._vertices, self._blended = vertices[self._pairs], blended[self._pairs]

    def __len__(self) -> int:
        return len(self.sizes)

    def _on_interface(self) -> np.ndarray:
        """Return which pairs lie on a face of their cell that parts two materials."""
        assert self.interfaces is not None
        cells, local = self.cells[self.owners], self.local.detach().numpy()
        found = np.zeros(len(cells), bool)
        for axis, faces in enumerate(self.interfaces.faces):
            found |= faces[*cells.T] & (local[:, axis] > 1 - _ON_FACE)
            found |= np.roll(faces, 1, axis)[*cells.T] & (local[:, axis] < _ON_FACE)
        return found

    @cached_property
    def points(self) -> Tensor:
        """[axis, site], in the grid's coordinates."""
        cells = torch.from_numpy(self.cells[self.owners[self._pairs]])
        local = self.local[self._pairs]
        return ((cells + local) * local.new_tensor(self._sample.grid.spacing)).T

    @cached_property
    def corners(self) -> Tensor:
        """[site, corner]: the flat numbers of its cell's nodes."""
        return torch.from_numpy(self.facets.nodes_of(self.cells)[self.owners[self._pairs]])

    @cached_property
    def hats(self) -> Tensor:
        """[site, corner]: the hat functions of its cell's nodes."""
        return hats_at(self.local[self._pairs])

    def _weighted(self, values: Tensor, weights: Tensor) -> Tensor:
        return torch.stack([(each.take(self.corners) * weights).sum(1) for each in values])

    def interpolated(self, values: Tensor) -> Tensor:
        """Map a continuous nodal field, (components, *nodes), to [component, site]."""
        return self._weighted(values, self.hats)

    @cached_property
    def mixed(self) -> Tensor:
        """[site, corner]: whether that node touches more than one material."""
        if not self.interfaces:
            return torch.zeros(self.corners.shape, dtype=torch.bool)
        return torch.from_numpy(self.interfaces.mixed_nodes(self._sample.grid)).take(self.corners)

    @cached_property
    def _one_sided_hats(self) -> Tensor:
        mixed = self.mixed
        weights = (self.hats + 1e-6 * mixed.any(1, keepdim=True)) * (
            ~mixed | mixed.all(1, keepdim=True)
        )
        return weights / weights.sum(1, keepdim=True)

    def one_sided(self, values: Tensor) -> Tensor:
        """Map a nodal output to [component, site], from the corners that touch one material."""
        return self._weighted(values, self._one_sided_hats)

    def field(self, name: str) -> Tensor:
        """Return an input field as [component, site]. A cell in which a nodal field jumps has the
        mean of its corners, as its strain is one for both materials."""
        values = self._sample.fields[name][0]
        if (same := compact(values))[0].numel() == 1:
            return same.flatten(1).double().expand(len(values), len(self))
        if name not in self._sample.by_cell:
            blended = torch.from_numpy(self._blended)[:, None]
            return self._weighted(values, self.hats.masked_fill(blended, 1 / self.hats.shape[1]))
        by_pair = values[:, *self.cells[self.owners].T].double()
        sums = by_pair.new_zeros(len(values), len(self))
        return sums.index_add(1, torch.from_numpy(self.groups), by_pair) / torch.from_numpy(
            self.sizes
        )

    def reported(self, sizes: np.ndarray) -> np.ndarray | slice:
        """Return each vertex's site: of those in one material, the one with the largest size."""
        if not self.interfaces:
            return slice(None)
        order = np.lexsort((-sizes, self._blended, self._vertices))
        return order[np.diff(self._vertices[order], prepend=-1) > 0]
