"""Linear materials of any symmetry, whose matrix is given cell by cell as its upper triangle."""

from collections.abc import Mapping
from itertools import combinations_with_replacement
from typing import ClassVar

import torch
from torch import Tensor

from dcrm.physics._base import Field, Physics
from dcrm.physics._elasticity import strain_of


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


class AnisotropicConductor(Physics):
    inputs: ClassVar[Mapping[str, Field]] = {"matrix": Field(components=6)}
    quadrature = "corners"
    shift_invariant = True

    def density(self, u: Tensor, grad: Tensor, fields: Mapping[str, Tensor]) -> Tensor:
        return _half_form(fields["matrix"], grad[0])


class AnisotropicSheet(AnisotropicConductor):
    inputs: ClassVar[Mapping[str, Field]] = {"matrix": Field(components=3)}
