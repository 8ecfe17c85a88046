"""From parameters to vectors: a small network, its optimiser, and a Gaussian process."""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor, nn

#: A fit's steps, and its first rate.
STEPS, RATE = 1500, 1e-2
_BATCH, _WARM_UP = 128, 100
# The optimiser's decay rates, and the steps between its eigendecompositions.
_MOMENTUM, _MEMORY, _REFRESH = 0.95, 0.99, 40
# A Gaussian process is fitted to at most the first number of samples, and tuned on the second.
_MOST_KERNELS, _MOST_TUNED = 1024, 256


class Perceptron(nn.Module):
    """An affine map, and `scale` times a network's correction. Inputs are of order 1.

    The inputs also `gate` the last hidden layer, since loads and moduli multiply a solution.
    """

    affine: Tensor
    scale: Tensor

    def __init__(self, inputs: int, outputs: int, width: int, depth: int) -> None:
        super().__init__()
        sizes = [inputs, *[width] * depth, outputs]
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(sizes))
        self.gate = nn.Linear(inputs, width)
        self.register_buffer("affine", torch.zeros(1 + inputs, outputs, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(outputs, dtype=torch.float64))

    def correction(self, x: Tensor) -> Tensor:
        (*hidden, last), features = self.layers, x
        for layer in hidden:
            features = nn.functional.silu(layer(features))
        return last(torch.addcmul(features, features, self.gate(x)))

    def linear(self, x: Tensor) -> Tensor:
        return torch.addmm(self.affine[0], x, self.affine[1:])

    def forward(self, x: Tensor) -> Tensor:
        """In float64, (N, inputs) to (N, outputs)."""
        return torch.addcmul(self.linear(x), self.correction(x.float()).double(), self.scale)

    @torch.no_grad()
    def start(self, x: Tensor, y: Tensor, *, one_scale: bool) -> None:
        """Fits the affine map. An output that it gives exactly is never corrected."""
        design = nn.functional.pad(x, (1, 0), value=1.0)
        self.affine = torch.linalg.lstsq(design, y, driver="gelsd").solution
        spread = (y - self.linear(x)).square().mean(0).sqrt()
        exact = spread <= 1e-6 * y.std(0) + 1e-14 * y.abs().amax(0)
        self.scale = (spread.max() if one_scale else spread) * ~exact
        for weights in self.layers[-1].parameters():
            weights.mul_(0.1)

    @torch.enable_grad()
    def fit(self, x: Tensor, y: Tensor, weights: Tensor, steps: int, rate: float) -> None:
        """By least squares, drawing each sample as often as its weight says."""
        used = (self.scale > 0).float()
        targets, x = ((y - self.linear(x)) / self.scale).nan_to_num(0, 0, 0).float(), x.float()
        optimisers = [_Soap(matrix) for matrix in self.parameters()]
        batches = torch.multinomial(weights, steps * _BATCH, replacement=True).view(steps, -1)
        for step, batch in enumerate(batches, 1):
            loss = ((self.correction(x[batch]) - targets[batch]).square() @ used).mean()
            slopes = torch.autograd.grad(loss, [each.weights for each in optimisers])
            length = rate * min(step / _WARM_UP, 1, 1.5 * (1 - step / steps) + 0.002)
            for optimiser, slope in zip(optimisers, slopes, strict=True):
                optimiser.step(slope, step, length)


def fitting_bytes(inputs: int, outputs: int, width: int, depth: int) -> float:
    """Return the peak memory of fitting a `Perceptron` of these sizes."""
    sizes = [inputs, *[width] * depth, outputs]
    layers = [*pairwise(sizes), (inputs, width)]
    # The weights, their gradient, two averages, and the best weights so far; in float32.
    weights = 5 * 4.0 * sum(rows * columns for rows, columns in layers)
    # Each side of a matrix has a factor and its eigenvectors.
    factors = 2 * 4.0 * sum(side**2 for layer in layers for side in layer)
    # An eigendecomposition takes its input, its output and twice that as workspace, in float64.
    return weights + factors + 4 * 8.0 * max(sizes) ** 2


class _Soap:
    """Adam in the eigenbasis of a matrix's Shampoo factors (Vyas et al., 2024)."""

    def __init__(self, weights: Tensor) -> None:
        self.weights = weights
        self._mean, self._square = torch.zeros(2, *weights.shape)
        self._factors = [torch.zeros(n, n) for n in weights.shape] if weights.ndim == 2 else []

    @torch.no_grad()
    def step(self, slope: Tensor, step: int, length: float) -> None:
        mean = self._mean.lerp_(slope, 1 - _MOMENTUM)
        if self._factors:
            for factor, side in zip(self._factors, (slope, slope.T), strict=True):
                factor.addmm_(side, side.T, beta=_MEMORY)
            if step % _REFRESH == 1 or step in (3, 6, 12, 24):
                self._left, self._right = map(_eigenvectors, self._factors)
            slope, mean = self._left.T @ torch.stack([slope, mean]) @ self._right
        self._square.lerp_(slope * slope, 1 - _MEMORY)
        change = mean / self._square.sqrt().add_(1e-12)
        change = self._left @ change @ self._right.T if self._factors else change
        unbiased = (1 - _MEMORY**step) ** 0.5 / (1 - _MOMENTUM**step)
        self.weights.sub_(change, alpha=length * unbiased)


def _eigenvectors(factor: Tensor) -> Tensor:
    shifted = factor.double() / (factor.trace() + 1e-30) + 1e-9 * torch.eye(len(factor))
    return torch.linalg.eigh(shifted)[1].float()


@torch.enable_grad()
def gaussian_process(x: Tensor, y: Tensor) -> Callable[[Tensor], Tensor]:
    """Matérn's kernel of order 5/2, with a length for each input and a nugget, by likelihood."""
    x, y = x[:_MOST_KERNELS], y[:_MOST_KERNELS]
    mean = y.mean(0)
    size = float((y - mean).norm()) or 1.0
    y, logs = (y - mean) / size, torch.full((1 + x.shape[1],), 0.0).double().requires_grad_()

    def kernel(a: Tensor, b: Tensor) -> Tensor:
        rates = logs[1:].clamp(-6, 3).exp()
        r = (5 * torch.cdist(a * rates, b * rates).square() + 1e-12).sqrt()
        return (1 + r + r * r / 3) * (-r).exp()

    def factors(a: Tensor) -> Tensor:
        nugget = 1e-8 + 1e-6 * (2 * logs[0].clamp(max=7)).exp()
        return torch.linalg.cholesky(kernel(a, a) + nugget * torch.eye(len(a)))

    def surprise() -> Tensor:
        lower, logs.grad = factors(x[:_MOST_TUNED]), None
        whitened = torch.linalg.solve_triangular(lower, y[:_MOST_TUNED], upper=False)
        value = len(lower) / 2 * (whitened.square().sum() + 1e-300).log() + lower.diag().log().sum()
        value.backward()
        return value.detach()

    torch.optim.LBFGS([logs], max_iter=20, line_search_fn="strong_wolfe").step(surprise)
    weights = torch.cholesky_solve(y, factors(x)).detach() * size
    logs.requires_grad_(False)
    return lambda points: kernel(points, x) @ weights + mean
