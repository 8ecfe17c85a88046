"""The surface as pieces that each belong to one face."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.parts.faces import Faces
from dcrm._grid.parts.facets import Facets
from dcrm._grid.parts.patches import SLOTS, cell_area, dot


@dataclass
class Pieces:
    """A facet is one piece, but a chamfer's facet is one for each face that shares it.

    Each array has a row for each piece.
    """

    surface: Facets
    faces: Faces
    #: Its facet, the patch that holds it, and its slot among the faces of that patch.
    facets: np.ndarray
    patches: np.ndarray
    slots: np.ndarray
    #: The number of its face, and the patch that gives the face's tangent plane there.
    numbers: np.ndarray
    sources: np.ndarray

    @classmethod
    def of(cls, surface: Facets, faces: Faces, kept: np.ndarray | None = None) -> "Pieces":
        """Return the pieces of all facets, or of those for which `kept` is true."""
        of_facet = faces.patches.of_facet
        some = np.arange(len(surface)) if kept is None else np.flatnonzero(kept)
        is_used = (faces.numbers >= 0).take(of_facet[some], 0)
        rows, slots = np.divmod(np.flatnonzero(is_used), SLOTS)
        facets = some[rows]
        keys = of_facet[facets] * SLOTS + slots
        numbers, sources = faces.numbers.take(keys), faces.sources.take(keys)
        return cls(surface, faces, facets, of_facet[facets], slots, numbers, sources)

    @cached_property
    def is_shared(self) -> np.ndarray:
        """Whether it is a share of a chamfer."""
        return self.faces.is_chamfer[self.patches]

    @property
    def is_main(self) -> np.ndarray:
        """Whether it is the largest share of its facet."""
        return self.slots == 0

    @cached_property
    def normals(self) -> np.ndarray:
        """The normal of its face."""
        return self.faces.normals.take(self.sources, 0)

    @cached_property
    def areas(self) -> np.ndarray:
        """Its area, in cells."""
        weights = self.faces.weights.take(self.patches * SLOTS + self.slots)
        return self.surface.areas.detach().numpy()[self.facets] * weights / cell_area(self.surface)

    def laid_back(self, points: np.ndarray, some: np.ndarray) -> np.ndarray:
        """Return the points of `some` pieces, with a chamfer's projected onto the piece's face.

        Args:
            points: [facet, point, axis], for all facets.
            some: The pieces' numbers.
        """
        points, normals = points[self.facets[some]], self.normals[some, None]
        anchors = self.faces.patches.centres[self.sources[some]] * self.surface.grid.spacing
        heights = dot(points - anchors[:, None], normals) * self.is_shared[some, None]
        return points - heights[..., None] * normals

    def weights(self, some: np.ndarray) -> Tensor:
        """Return the area of `some` pieces over their facets', differentiable in the level set."""
        weights = torch.from_numpy(self.faces.weights[self.patches[some], self.slots[some]])
        shared = np.flatnonzero(self.is_shared[some])
        if not (self.surface.areas.requires_grad and len(shared)):
            return weights
        patches, of_piece = np.unique(self.patches[some[shared]], return_inverse=True)
        of_facet = self.faces.patches.of_facet
        facets = np.flatnonzero(np.isin(of_facet, patches))
        vectors = self.surface.areas[facets, None] * self.surface.normals[facets]
        places = torch.from_numpy(np.searchsorted(patches, of_facet[facets]))
        sums = vectors.new_zeros(len(patches), vectors.shape[1]).index_add(0, places, vectors)
        normals = sums / sums.norm(dim=1, keepdim=True)
        is_used = self.faces.numbers[patches, :, None] >= 0
        duals = np.linalg.pinv(self.faces.normals[self.faces.sources[patches]] * is_used)
        own = torch.from_numpy(duals[of_piece, :, self.slots[some[shared]]])
        return weights.index_put((torch.from_numpy(shared),), (own * normals[of_piece]).sum(1))
