"""Linear materials of any symmetry, whose matrix is given cell by cell as its upper triangle."""

from collections.abc import Mapping
from itertools import combinations_with_replacement
from typing import ClassVar

import torch
from torch import Tensor

from dcrm.physics._base import Field, Physics
from dcrm.physics._elasticity import strain_of

# The places of xx, yy and xy in Voigt's order for three axes.
_IN_PLANE = (0, 1, 5)
_TRIANGLE = [*combinations_with_replacement(range(6), 2)]


def _entry(triangle: Tensor, row: int, column: int) -> Tensor:
    return triangle[_TRIANGLE.index((min(row, column), max(row, column)))]


def _half_form(triangle: Tensor, vector: Tensor) -> Tensor:
    """vector . matrix vector / 2"""
    pairs = combinations_with_replacement(range(len(vector)), 2)
    products = torch.stack([vector[i] * vector[j] / (2 if i == j else 1) for i, j in pairs])
    return (triangle * products).sum(0)


class AnisotropicSolid(Physics):
    """The stiffness is in Voigt's order, with engineering shear."""

    components = 3
    inputs: ClassVar[Mapping[str, Field]] = {"matrix": Field(components=21)}
    shift_invariant = True

    def density(self, u: Tensor, grad: Tensor, fields: Mapping[str, Tensor]) -> Tensor:
        return _half_form(fields["matrix"], strain_of(grad))


class AnisotropicPlate(AnisotropicSolid):
    components = 2
    inputs: ClassVar[Mapping[str, Field]] = {"matrix": Field(components=6)}


class AnisotropicSlice(AnisotropicSolid):
    """A solid in plane strain. It keeps the whole stiffness, which tells the stress along z."""

    components = 2
    plane = "strain"

    def density(self, u: Tensor, grad: Tensor, fields: Mapping[str, Tensor]) -> Tensor:
        triangle = fields["matrix"]
        if len(grad) == 2:
            pairs = combinations_with_replacement(_IN_PLANE, 2)
            triangle = torch.stack([_entry(triangle, *pair) for pair in pairs])
        return _half_form(triangle, strain_of(grad))

    def shears_across(self, u: Tensor, grad: Tensor, fields: Mapping[str, Tensor]) -> Tensor:
        """Return the stresses yz and xz, which hold a tilted crystal in plane strain."""
        strains = [*zip(_IN_PLANE, strain_of(grad), strict=True)]
        rows = [
            [_entry(fields["matrix"], row, k) * strain for k, strain in strains] for row in (3, 4)
        ]
        return torch.stack([first + second + third for first, second, third in rows])


class AnisotropicConductor(Physics):
    inputs: ClassVar[Mapping[str, Field]] = {"matrix": Field(components=6)}
    quadrature = "corners"
    shift_invariant = True

    def density(self, u: Tensor, grad: Tensor, fields: Mapping[str, Tensor]) -> Tensor:
        return _half_form(fields["matrix"], grad[0])


class AnisotropicSheet(AnisotropicConductor):
    inputs: ClassVar[Mapping[str, Field]] = {"matrix": Field(components=3)}
