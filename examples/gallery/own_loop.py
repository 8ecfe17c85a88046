"""Train neuraloperator's FNO on Darcy flow in a plain PyTorch loop, with no labels."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from neuralop.models import FNO

import dcrm


def permeabilities(count: int, nodes: int, rng: np.random.Generator) -> torch.Tensor:
    """Return random two-phase media, (count, 1, nodes, nodes), with the values 3 and 12."""
    fields = dcrm.cases.Darcy(resolution=nodes).sample(count, rng)
    return torch.tensor(fields["coefficient"][:, None], dtype=torch.float32)


def learn(steps: int = 4000, nodes: int = 32) -> tuple:
    """Return test permeabilities, the trained network's pressures, and the solver's."""
    torch.manual_seed(0)
    rng, device = np.random.default_rng(0), "cuda" if torch.cuda.is_available() else "cpu"
    fno = FNO((12, 12), in_channels=1, out_channels=1, hidden_channels=16, domain_padding=0.125)
    fno.to(device)

    def network(a: torch.Tensor) -> torch.Tensor:
        return fno((a / 6).log()) / 100  # the FNO's input and output are then of order 1

    energy = dcrm.EnergyLoss("poisson", (nodes, nodes), source=1.0).to(device)
    optimiser = torch.optim.Adam(fno.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, total_steps=steps)
    for _ in range(steps):
        a = permeabilities(8, nodes, rng).to(device)
        loss = 100 * energy(network(a), coefficient=a).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()

    a = permeabilities(32, nodes, rng)
    with torch.no_grad():
        pressure = energy.constrain(network(a.to(device)))[:, 0].cpu().numpy()
    return a[:, 0].numpy(), pressure, dcrm.solve(coefficient=a, source=1.0).solution


if __name__ == "__main__":
    a, pressure, exact = learn()
    errors = np.linalg.norm(pressure - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))
    print(f"Mean error against dcrm.solve on {len(errors)} new media: {errors.mean():.2%}")
    median = errors.argsort()[len(errors) // 2]
    pictures = {
        "permeability": (a, "cividis"),
        "the FNO's pressure": (pressure, "viridis"),
        f"its error, {errors[median]:.1%} in norm": (abs(pressure - exact), "magma"),
    }
    figure, panels = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
    for axes, (title, (values, colours)) in zip(panels, pictures.items(), strict=True):
        figure.colorbar(axes.imshow(values[median].T, colours, origin="lower"))
        axes.set(title=title, xticks=[], yticks=[])
    plt.savefig("own_loop.png")
