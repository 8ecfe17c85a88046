"""Adam on clipped gradients, the optimiser of the multigrid networks, the FNO and your own."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch

from dcrm.optim._base import EPSILON, MAX_NORM, check_max_norm


class ClippedAdam(torch.optim.Adam):
    """`torch.optim.Adam`, after the gradient is scaled down to a fixed norm.

    A loss's gradient falls by orders of magnitude as a surrogate converges. Without clipping, the
    early gradients would dominate Adam's variance, and the later steps would be too short.

    Args:
        params: The weights, or groups of them.
        lr: The learning rate.
        betas: The decay rates of the gradient's average, and of its square's.
        eps: Added to the denominator of a step.
        max_norm: The whole gradient is scaled down to this norm first. None leaves it as it is.
        **options: Any other argument of `torch.optim.Adam`, such as `weight_decay` or `fused`.

    Examples:
        >>> optimizer = dcrm.optim.ClippedAdam(torch.nn.Linear(4, 4).parameters(), lr=2e-2)
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float = 1e-3,
        betas: Sequence[float] = (0.9, 0.99),
        eps: float = EPSILON,
        max_norm: float | None = MAX_NORM,
        **options: Any,
    ) -> None:
        check_max_norm(max_norm)
        first, second = betas
        super().__init__(params, lr, (float(first), float(second)), eps, **options)
        self.defaults["max_norm"] = max_norm
        # A gradient scaler must unscale the gradients before they are clipped, even if fused.
        self._step_supports_amp_scaling = False

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        if (max_norm := self.defaults["max_norm"]) is not None:
            weights = [weight for group in self.param_groups for weight in group["params"]]
            torch.nn.utils.clip_grad_norm_(weights, max_norm)
        super().step()
        return loss
