"""What Muon and SOAP share: clipping, momentum, and Adam for the weights that are no matrices."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from dcrm.optim._packing import Packing, as_real

Group = dict[str, Any]
#: A gradient is scaled down to this norm. An energy's gradient falls by orders of magnitude during
#: training, and so low a limit gives every step the same weight in an optimiser's averages.
MAX_NORM = 1e-4
#: Adam's usual 1e-8 would swamp gradients that small.
EPSILON = 1e-15


def check_fractions(**values: float) -> None:
    for name, value in values.items():
        if not 0 <= value < 1:
            raise ValueError(f"{name} must be from 0 to below 1, not {value}")


def check_max_norm(max_norm: float | None) -> None:
    if max_norm is not None and not max_norm > 0:
        raise ValueError(f"max_norm must be above zero, or None for no clipping, not {max_norm}")


class Pack:
    """The packed gradient, averages and step of weights that have one type and device.

    The optimiser's `state` holds views of these vectors, so it is saved weight by weight.
    """

    def __init__(self, packing: Packing, state: dict[Tensor, Any]) -> None:
        self.packing, self._state = packing, state
        self.gradient, self.direction = packing.zeros(), packing.zeros()
        self.mean, self.square = packing.zeros(), packing.zeros()
        #: The learning rate, and Adam's correction for the bias of its averages.
        self.rate, self.correction = self.mean.new_zeros(()), self.mean.new_zeros(())
        self._gradients = [packing.view(self.gradient, weight) for weight in packing.weights]
        self._directions = [packing.view(self.direction, weight) for weight in packing.weights]
        for weight in packing.weights:
            self.keep_in_state(weight, "mean", packing.view(self.mean, weight))
        for weight in packing.plain_weights:
            self.keep_in_state(weight, "square", packing.view(self.square, weight))

    def keep_in_state(self, weight: Tensor, name: str, view: Tensor) -> None:
        """Make `view` the weight's state of that name, starting from any that was loaded."""
        if name in self._state[weight]:
            view.copy_(self._state[weight][name])
        self._state[weight][name] = view

    def collect_gradients(self) -> None:
        """Copy the gradients into the packed vector. A missing one counts as zero."""
        pairs = zip(self.packing.weights, self._gradients, strict=True)
        gradients = [view.zero_() if w.grad is None else as_real(w.grad) for w, view in pairs]
        torch._foreach_copy_(self._gradients, gradients)

    def find_adam_directions(self, decay: float) -> None:
        """Write Adam's direction for the weights that have no block."""
        span = self.packing.plain_span
        square = self.square[span].lerp_(self.gradient[span].square(), 1 - decay)
        denominator = square.sqrt().add_(EPSILON)
        torch.div(self.mean[span], denominator, out=self.direction[span]).mul_(self.correction)

    def find_block_directions(self, group: Group) -> None:
        """Write the direction for the weights of each bucket."""
        raise NotImplementedError

    def prepare(self, group: Group) -> None:
        """Do any work before a step that has to wait for the host."""

    def descend(self) -> None:
        """Move each weight that has a gradient against its direction."""
        self.direction.mul_(self.rate)
        pairs = zip(self.packing.weights, self._directions, strict=True)
        moves = [(as_real(weight), step) for weight, step in pairs if weight.grad is not None]
        if moves:
            torch._foreach_sub_([weight for weight, _ in moves], [step for _, step in moves])


class PackedOptimizer(torch.optim.Optimizer):
    """An optimiser whose step has two halves, so that a CUDA graph can hold the second.

    `prepare` runs on the host: it counts the step, and writes the learning rate to the device.
    `update` only launches kernels.
    """

    def __init__(self, params: Any, defaults: Group) -> None:
        check_max_norm(defaults["max_norm"])
        super().__init__(params, defaults | {"step": 0})
        self._packs: list[list[Pack]] = []

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._packs = []  # the next step packs the state that was loaded

    def _new_pack(self, weights: list[Tensor]) -> Pack:
        raise NotImplementedError

    def _decays(self, group: Group) -> tuple[float, float]:
        """Return the decay rates of the gradient's average, and of its square's."""
        raise NotImplementedError

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        self.prepare()
        self.update()
        return loss

    @torch.no_grad()
    def prepare(self) -> None:
        self._packs += map(self._packs_of, self.param_groups[len(self._packs) :])
        for group in self.param_groups:
            group["step"] += 1
        for group, pack in self._each_pack():
            first, second = self._decays(group)
            pack.rate.fill_(group["lr"])
            correction = (1 - second ** group["step"]) ** 0.5 / (1 - first ** group["step"])
            pack.correction.fill_(correction)
            pack.prepare(group)

    @torch.no_grad()
    def update(self) -> None:
        for _, pack in self._each_pack():
            pack.collect_gradients()
        norms = [torch.linalg.vector_norm(pack.gradient) for _, pack in self._each_pack()]
        norm = norms[0] if len(norms) == 1 else torch.linalg.vector_norm(torch.stack(norms))
        for group, pack in self._each_pack():
            if group["max_norm"] is not None:  # by the formula of torch's clip_grad_norm_
                pack.gradient.mul_((group["max_norm"] / (norm + 1e-6)).clamp_(max=1))
            first, second = self._decays(group)
            pack.mean.lerp_(pack.gradient, 1 - first)
            pack.find_adam_directions(second)
            pack.find_block_directions(group)
            pack.descend()

    def _each_pack(self) -> Iterator[tuple[Group, Pack]]:
        for group, packs in zip(self.param_groups, self._packs, strict=True):
            for pack in packs:
                yield group, pack

    def _packs_of(self, group: Group) -> list[Pack]:
        alike = defaultdict(list)
        for weight in group["params"]:
            if weight.is_floating_point() or weight.is_complex():
                alike[weight.device, as_real(weight).dtype].append(weight)
        return [self._new_pack(weights) for weights in alike.values()]
