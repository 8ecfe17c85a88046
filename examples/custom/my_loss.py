"""A new loss for dcrm: the energy, and a little of the residual to sharpen the details.

PYTHONPATH=examples/custom python train.py --config-dir examples/custom method=blend
"""

from dataclasses import dataclass

from torch import Tensor

from dcrm.methods import Batch, Method


@dataclass
class Blend(Method):
    weight: float = 1e-4

    def loss(self, batch: Batch, u: Tensor) -> Tensor:
        residual = (batch.residual(u) / batch.scales.residual).square().flatten(1).mean(1)
        return batch.energy(u) / batch.scales.energy + self.weight * residual
