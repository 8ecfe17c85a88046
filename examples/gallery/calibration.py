"""Fit the exponent and the modulus of Ogden's law to a force curve, by gradients."""

import matplotlib.pyplot as plt
import numpy as np
import torch

import dcrm


class Ogden(dcrm.Physics):
    components, modulus, power = 2, 1.0, 2.0

    def density(self, u: torch.Tensor, grad: torch.Tensor, fields: dict) -> torch.Tensor:
        f = grad.movedim((0, 1), (-2, -1)) + torch.eye(2).to(grad)
        powers, volume = torch.linalg.eigvalsh(f.mT @ f) ** (self.power / 2), torch.det(f).log()
        return self.modulus * ((powers.sum(-1) - self.power * volume) / self.power**2 + volume**2)


def forces(modulus: torch.Tensor, power: torch.Tensor) -> torch.Tensor:
    law.modulus, law.power = modulus, power
    return solver(boundary_type=held, boundary=moves, tolerance=1e-5).reaction[:, 0, -1].sum(1)


solver, stretches = dcrm.Solver(law := Ogden()), np.linspace(0.1, 0.8, 8)
held, moves = np.zeros((25, 25)), np.zeros((8, 2, 25, 25))
held[[0, -1]], moves[:, 0, -1] = 1, stretches[:, None]  # a square between clamps
noise = 1 + 0.01 * torch.randn(8, generator=torch.manual_seed(0))
measured, guess = (
    forces(*torch.tensor([1.5, 5.0]).double()) * noise,
    torch.tensor([1.0, 2.0]).double(),
)
plt.plot(stretches, measured, "o", stretches, forces(*guess), "--")
for _ in range(6):  # Gauss-Newton steps, on the logarithms of the forces
    slopes = torch.autograd.functional.jacobian(lambda p: forces(*p).log(), guess)
    guess = guess + torch.linalg.pinv(slopes) @ (measured / forces(*guess)).log()
plt.plot(stretches, forces(*guess))
plt.legend(["measured", "first guess", "fitted: modulus {:.2f}, exponent {:.2f}".format(*guess)])
plt.gca().set(xlabel="strain", ylabel="force")
plt.savefig("calibration.png")
