"""neuraloperator's FNO, trained on labels for as long as the multigrid UNet trains without any."""

import itertools
import time

import torch
from neuralop.models import FNO
from torch import Tensor

from dcrm._api.metrics import relative_l2
from dcrm._grid.problem import Problem
from dcrm.cases import Darcy
from scripts.measuring import (
    DARCY,
    cost,
    mean_error,
    network_alone,
    percent,
    print_row,
    trained,
    unseen,
)

# Modes, channels and learning rate. The best on validation problems is the one reported.
CANDIDATES = ((12, 32, 5e-3), (12, 16, 1e-2), (8, 12, 2e-2))
BATCH = 4


class Supervised(torch.nn.Module):
    def __init__(self, modes: int, channels: int, train: Problem) -> None:
        super().__init__()
        self.fno = FNO((2 * modes, 2 * modes), 1, 1, channels, domain_padding=0.12)
        self.spread, self.mean = torch.std_mean(train.fields["coefficient"])
        self.label_spread, self.label_mean = torch.std_mean(train.labels, 0, keepdim=True)

    def forward(self, problem: Problem) -> Tensor:
        """Labels are normalised node by node, as in the FNO paper; that also zeroes the edge."""
        spread, mean = (
            torch.nn.functional.interpolate(
                s, problem.grid.shape, mode="bilinear", align_corners=True
            )
            for s in (self.label_spread, self.label_mean)
        )
        return mean + spread * self.fno((problem.fields["coefficient"] - self.mean) / self.spread)


def fit(modes: int, channels: int, rate: float, train: Problem, budget: float) -> Supervised:
    torch.manual_seed(0)
    model = Supervised(modes, channels, train)
    optimizer = torch.optim.Adam(model.parameters())
    start = time.perf_counter()
    for first in itertools.cycle(range(0, len(train), BATCH)):
        if (done := (time.perf_counter() - start) / budget) >= 1:
            break
        optimizer.param_groups[0]["lr"] = rate * min(done / 0.05, (1 - done) / 0.95)
        batch = train[first : first + BATCH]
        optimizer.zero_grad()
        relative_l2(model(batch), batch.labels).mean().backward()
        optimizer.step()
    return model.requires_grad_(False)


if __name__ == "__main__":
    run = trained(DARCY)
    budget = run.read_metrics()["train_seconds"]
    labelled = unseen(Darcy(resolution=85), 1000, seed=2).to("cpu", torch.float32)
    validation = unseen(Darcy(resolution=85), 32, seed=1).to("cpu", torch.float32)
    models = [fit(*candidate, labelled, budget) for candidate in CANDIDATES]
    best = min(models, key=lambda model: mean_error(model(validation), validation))
    print(f"Each trained for {budget:.0f} s. The best FNO: {CANDIDATES[models.index(best)]}\n")
    print_row("grid", "multigrid UNet", "FNO", "FNO's time a sample", header=True)
    for nodes, count in ((85, 108), (256, 16)):
        problem = unseen(Darcy(resolution=nodes), count)
        (own, ours), (other, theirs) = cost(network_alone(run), problem), cost(best, problem)
        print_row(f"{nodes}²", percent(ours), percent(theirs), f"{other / own:.2g}x")
