"""Ways to set the stiffness of a solid's coarse cells, the shipped one among them, on one thread.

The constant is chosen, and the convolution trained, on generated media alone.
"""

import argparse
import os
from functools import partial
from pathlib import Path

for _pool in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[_pool] = "1"

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

import dcrm
from dcrm._grid.energy.closed_forms import discretise
from dcrm._multigrid.level import Level
from dcrm.cases import Porous
from dcrm.models import SolidMultigrid
from dcrm.models._operator import Operator
from scripts import media
from scripts.benchmarks.solids import bone, electrode, stiffness
from scripts.measuring import OUTPUT, interleaved, print_row, untrained

SHIPPED = dcrm.load("builtin:elasticity3d")
_STEPS = 400


class Constant(SolidMultigrid):
    factor = 1.0

    def softened(self, fine: Level, mean: Tensor, depth: int) -> Tensor:
        return self.factor * mean


class Convolved(SolidMultigrid):
    """Eight filters read the 4 x 4 x 4 fine cells round a coarse one, relative to their mean."""

    def __init__(self, *arguments: dcrm.Physics, **options: int) -> None:
        super().__init__(*arguments, **options)
        self.filters, self.head = nn.Conv3d(1, 8, 4, 2, bias=False), nn.Conv3d(9, 1, 1)
        for weight in self.head.parameters():
            nn.init.zeros_(weight)

    def softened(self, fine: Level, mean: Tensor, depth: int) -> Tensor:
        cells = functional.interpolate(fine.modulus, [2 * n for n in mean.shape[2:]])
        cells = functional.pad(cells, (1,) * 6, "replicate")
        level = functional.avg_pool3d(cells, 4, 2).clamp(min=1e-20)
        features = torch.cat([self.filters(cells).abs(), mean], 1) / level
        return super().softened(fine, mean, depth) * self.head(features).tanh().exp()


def variant(kind: type[SolidMultigrid], **attributes: float) -> dcrm.Surrogate:
    """With the shipped network's other weights."""
    own = SHIPPED._operator.network
    network = kind(SHIPPED.physics, **own.arguments)
    network.load_state_dict(own.state_dict(), strict=False)
    vars(network).update(attributes)
    return dcrm.Surrogate(Operator(SHIPPED.physics, network), SHIPPED._support)


def convolution() -> dcrm.Surrogate:
    """Trained on the logarithm of the energy, so that each medium counts alike, and then kept."""
    torch.manual_seed(0)
    surrogate, path = variant(Convolved), OUTPUT / "coarse-cells.pt"
    operator, rng = surrogate._operator, np.random.default_rng(0)
    if not path.exists():
        case = Porous(physics=SHIPPED.physics, resolution=33, contrast=100, voids=0.7)
        optimiser = torch.optim.Adam(operator.requires_grad_().parameters(), 2e-2, (0.9, 0.99))
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, _STEPS)
        for _ in range(_STEPS):
            system = discretise(case.physics, case._draw(1, rng)[0].to("cpu", torch.float32))
            optimiser.zero_grad()
            system.energy(operator(system)).log().sum().backward()
            nn.utils.clip_grad_norm_(operator.parameters(), 0.1)
            optimiser.step()
            schedule.step()
        OUTPUT.mkdir(parents=True, exist_ok=True)
        torch.save(operator.state_dict(), path)
    operator.requires_grad_(False).load_state_dict(torch.load(path, weights_only=True))
    return surrogate


def best_constant() -> dcrm.Surrogate:
    images = [media.blobs(64, 0), media.foam(64, 0), media.grains(64, 0), media.blobs(64, 0, 0.01)]

    def cost(model: dcrm.Surrogate) -> float:
        return np.prod([stiffness(coefficient=e, axis=0, model=model).iterations for e in images])

    best = min((variant(Constant, factor=f) for f in (0.9, 0.8, 0.7, 0.6, 0.5, 0.4)), key=cost)
    print(f"The best constant is {best._operator.network.factor}.\n")
    return best


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="a folder that holds ciclope/ and taufactor/")
    data = parser.parse_args().data
    if not (data / "ciclope").is_dir():
        parser.exit(message=f"There is no {data / 'ciclope'}. Set DATA to its folder.\n")
    models = {"shipped": SHIPPED, "untrained": untrained(SHIPPED), "convolution": convolution()}
    models["best constant"] = best_constant()
    images = {"bone": bone(data), "electrode": electrode(data), "foam": media.foam(100, 1)}
    print_row("seconds (steps)", *models, header=True)
    for name, young in images.items():
        works = {
            k: partial(stiffness, coefficient=young, axis=0, model=m) for k, m in models.items()
        }
        times = interleaved(works, 2)
        print_row(name, *(f"{times[k]:.2f} ({work().iterations})" for k, work in works.items()))
