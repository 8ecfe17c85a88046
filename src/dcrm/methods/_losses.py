"""The training objectives that come with dcrm."""

from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import Field
from pydantic.dataclasses import dataclass
from torch import Tensor

from dcrm._grid.energy.system import System
from dcrm._grid.problem import Problem
from dcrm._support.errors import InputError, warn
from dcrm._support.options import STRICT, Positive
from dcrm.methods import _schemes
from dcrm.methods._base import Batch, Method


@dataclass(frozen=True, config=STRICT)
class Supervised(Method):
    """The mean squared error on labels normalised by their standard deviation.

    It has no options. The reference solver labels the samples that came with none.

    Examples:
        >>> method = dcrm.methods.Supervised()
    """

    def loss(self, batch: Batch, u: Tensor) -> Tensor:
        labels = batch.labels
        assert labels is not None
        return ((u - labels) / batch.scales.labels).square().flatten(1).mean(1)


@dataclass(frozen=True, config=STRICT)
class Residual(Method):
    """CPINN, the convolutional physics-informed network: the strong form's mean squared residual.

    It has no options.

    Examples:
        >>> method = dcrm.methods.Residual()
    """

    def loss(self, batch: Batch, u: Tensor) -> Tensor:
        return (batch.residual(u) / batch.scales.residual).square().flatten(1).mean(1)


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Hybrid(Method):
    """The energy, plus the supervised loss on those samples that have labels.

    Args:
        weight: The factor on the supervised loss.
        labelled_samples: Where the case brings no labels, how many the reference solver makes.

    Examples:
        >>> method = dcrm.methods.Hybrid(weight=10, labelled_samples=4)
    """

    weight: Positive = 1.0
    labelled_samples: Annotated[int, Field(ge=0, strict=True)] = 16

    def loss(self, batch: Batch, u: Tensor) -> Tensor:
        energy = batch.energy(u) / batch.scales.energy
        return (
            energy if batch.labels is None else energy + self.weight * Supervised().loss(batch, u)
        )


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Energy(Method):
    """The Deep Convolutional Ritz Method of Fuhg et al.: the loss is the energy itself.

    Args:
        scheme: "edge" is the physics' own discretisation, whose minimiser is the reference
            solution. "simpson" is of fourth order. "paper" is central differences, as printed.
        quadrature: For "paper" only: "simpson" or "trapezoid".

    Examples:
        >>> method = dcrm.methods.Energy(scheme="simpson")
    """

    scheme: Literal["edge", "simpson", "paper"] = "edge"
    quadrature: Literal["simpson", "trapezoid"] = "simpson"

    def loss(self, batch: Batch, u: Tensor) -> Tensor:
        return self._energy(batch._system, u) / batch.scales.energy

    def _energy(self, system: System, u: Tensor) -> Tensor:
        if self.scheme == "edge":
            return system.quick_energy(u)
        return _schemes.energy(system, u, self._rules(system.problem))

    def _rules(self, problem: Problem) -> list[_schemes.Rule]:
        axes = zip(problem.grid.shape, problem.grid.periodic, strict=True)
        if self.scheme == "simpson":
            return [_schemes.panels(count, periodic) for count, periodic in axes]
        return [_schemes.central(count, periodic, self.quadrature) for count, periodic in axes]

    def _check(self, problems: Sequence[Problem]) -> None:
        if self.scheme != "paper" and self.quadrature != "simpson":
            raise InputError("method.quadrature applies only with method.scheme=paper. Set both.")
        if self.scheme == "edge":
            return
        for problem in problems:
            if "mask" in problem.fields:
                raise InputError(
                    f"method.scheme={self.scheme} needs a full rectangle. Use method.scheme=edge "
                    "with a mask."
                )
            if problem.by_cell:
                raise InputError(
                    f"method.scheme={self.scheme} takes its inputs at the nodes. Use "
                    "method.scheme=edge with inputs by cell."
                )
            self._rules(problem)
        if self.scheme == "paper" and self.quadrature == "simpson":
            warn(
                "The printed energy (central differences, Simpson's weights) has its minimum about "
                "45% from the solution on case 1, and no training can beat that floor. Use "
                "method.scheme=edge for an accurate surrogate."
            )
