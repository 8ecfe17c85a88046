"""A training step that warms up eagerly, is captured, is checked once, and is then replayed."""

import time
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from dcrm._grid.problem import Problem
from dcrm._support.constants import constants_in_use
from dcrm.models._base import full_precision
from dcrm.training._capture.backends import BACKENDS
from dcrm.training._capture.optimizer import as_capturable
from dcrm.training._capture.policy import say_eager
from dcrm.training._optimizers import weights_of
from dcrm.training._step_log import LOSS, Terms

# A graph's first steps are eager, so that cuDNN chooses its algorithms and caches are filled. It is
# captured after this one, and checked at the next. All later steps are replays.
_CAPTURE_STEP = 3
_CHECK_STEP = _CAPTURE_STEP + 1
# Each kind of batch needs a graph. Past this many, further kinds run eagerly.
_MOST_GRAPHS = 32
# A replay may differ from an eager step by this share of what the step changes.
_TOLERANCE = 1e-3
# CUDA sums gradients in no fixed order, and Adam magnifies that where a gradient is only rounding.
# So the weights may also differ by this multiple of the gap between two eager steps, up to a limit.
_NOISE_FACTOR, _NOISE_LIMIT = 10, 0.1


@dataclass
class _Graph:
    """The graph for one kind of batch, and the tensors that it reads and writes."""

    batch: Problem
    steps_taken: int = 0
    replay: Callable[[], None] = lambda: None
    terms: Terms = field(default_factory=dict)
    gradients: list[Tensor | None] = field(default_factory=list)
    constants: list[Any] = field(default_factory=list)
    _sources: dict[str, Tensor] = field(default_factory=dict)

    def load(self, batch: Problem) -> None:
        """Copy a batch into the graph's own, but for tensors that it shares with the last one."""
        sources = batch.tensors()
        for name, target in self.batch.tensors().items():
            if sources[name] is not self._sources.get(name):
                target.copy_(sources[name])
        self._sources = sources


class _Outcome(NamedTuple):
    """What a step returned, and copies of the weights and floating-point buffers that it left."""

    terms: Terms
    weights: list[Tensor]
    statistics: list[Tensor]


class CapturedStep:
    """The forward pass, the backward pass and the optimiser's update, as one graph.

    Wherever a graph proves impossible or wrong, it says why and takes the same steps eagerly.

    Args:
        module: Holds all the weights and buffers that a step changes.
        optimizer: A capturable optimiser.
        forward: Returns a batch's loss and logged terms.
        clip: Applies the trainer's gradient clipping, if it has any.
        seed: Seeds the random generators for the current step.
    """

    def __init__(
        self,
        module: nn.Module,
        optimizer: Optimizer,
        forward: Callable[[Problem], Terms],
        clip: Callable[[], None],
        seed: Callable[[], None],
    ) -> None:
        self._module, self._optimizer = module, optimizer
        self._capturable = as_capturable(optimizer)
        self._forward, self._clip, self._seed = forward, clip, seed
        self._weights, self._layers = weights_of(optimizer), list(module.modules())
        self._backend = BACKENDS[self._weights[0].device.type](self._weights[0].device)
        self._graphs: dict[Hashable, _Graph] = {}
        self._settings: dict[str, object] = {}
        self._is_eager = self._told_of_limit = False
        #: The time spent on warming up, capturing and checking.
        self.setup_seconds = 0.0
        self.replayed_steps = 0

    def __call__(self, batch: Problem, branch: Hashable) -> Terms:
        """Take one step, and return its terms. `branch` names any Python state that steers it."""
        with full_precision(self._weights[0]):
            self._capturable.prepare()
        if self._is_eager:
            return self._step(batch)
        with suppress(torch.OutOfMemoryError):  # leaving the block frees the attempt's tensors
            return self._step_by_graph(batch, branch)
        self._give_up("the memory does not hold a graph beside an eager step")
        self._seed()
        return self._step(batch)

    def _step_by_graph(self, batch: Problem, branch: Hashable) -> Terms:
        graph = self._graph_for(batch, branch)
        if graph is None:
            return self._step(batch)
        graph.load(batch)
        graph.steps_taken += 1
        if graph.steps_taken > _CHECK_STEP:
            self.replayed_steps += 1
            return self._replay(graph)
        with self._backend.warming_up():
            start = time.perf_counter()
            if graph.steps_taken == _CAPTURE_STEP:
                terms = self._step_and_capture(graph)
            elif graph.steps_taken == _CHECK_STEP:
                terms = self._check(graph)
            else:
                terms = self._step(graph.batch)
        self.setup_seconds += time.perf_counter() - start
        return terms

    def _step(self, batch: Problem) -> Terms:
        """Do the work that a graph holds, and return the step's terms."""
        self._optimizer.zero_grad()
        kind = self._weights[0].device.type
        # A cast that autocast had cached would be missing from the graph.
        with torch.autocast(kind, enabled=torch.is_autocast_enabled(kind), cache_enabled=False):
            fresh = batch.map(lambda values: values)  # with nothing cached from earlier values
            terms = self._forward(fresh)
        with full_precision(self._weights[0]):
            terms[LOSS].backward()
            self._clip()
            self._capturable.update()
        return {name: value.detach() for name, value in terms.items()}

    def _set_gradients(self, gradients: list[Tensor | None]) -> None:
        """Point each weight at its gradient of the step just taken, for callbacks to read."""
        for weight, gradient in zip(self._weights, gradients, strict=True):
            if weight.grad is not gradient:
                weight.grad = gradient

    def _replay(self, graph: _Graph) -> Terms:
        graph.replay()
        self._set_gradients(graph.gradients)
        return {name: value.clone() for name, value in graph.terms.items()}

    def _graph_for(self, batch: Problem, branch: Hashable) -> _Graph | None:
        """Return the graph for this kind of batch, or None if the step must be eager."""
        before, self._settings = self._settings, self._frozen_settings()
        if changed := [name for name in before if before[name] != self._settings[name]]:
            self._give_up(f"a scheduler or callback changes {changed[0]}")
            return None
        shapes = tuple((name, values.shape) for name, values in batch.tensors().items())
        kind = (
            branch,
            batch.grid,
            batch.by_cell,
            batch.has_flux,
            batch.anchored,
            batch.uniform,
            shapes,
        )
        if kind not in self._graphs and len(self._graphs) < _MOST_GRAPHS:
            self._graphs[kind] = _Graph(batch.map(torch.clone))
        if kind not in self._graphs and not self._told_of_limit:
            self._told_of_limit = True
            print(f"Only the first {_MOST_GRAPHS} grids get a CUDA graph. Others run eagerly.")
        return self._graphs.get(kind)

    def _frozen_settings(self) -> dict[str, object]:
        """Return what a graph takes for granted, by a description of each part."""
        changing = ("params", "lr", "initial_lr", "swa_lr", "step")
        groups = self._optimizer.param_groups
        options = [(k, v) for group in groups for k, v in group.items() if k not in changing]
        return {
            "more of the optimiser than its learning rate": repr(options),
            "which weights are trained": [(w.data_ptr(), w.requires_grad) for w in self._weights],
            "which layers are in training mode": [layer.training for layer in self._layers],
        }

    def _step_and_capture(self, graph: _Graph) -> Terms:
        """Take an eager step and, unless it waited for the host, capture another like it."""
        step = partial(self._step, graph.batch)
        terms, waited = self._backend.watch(step)
        if waited:
            self._give_up("this model or loss reads values back from the device")
            return terms
        gradients = [weight.grad for weight in self._weights]
        try:
            with constants_in_use() as graph.constants:
                graph.terms, graph.replay = self._backend.capture(step)
            graph.gradients = [weight.grad for weight in self._weights]
        except RuntimeError as error:
            # Ending a failed capture raises an error of its own, after the one that tells why.
            cause = str(error.__context__ or error).partition("\n")[0]
            self._give_up(f"capturing it failed ({cause})")
        self._set_gradients(gradients)
        return terms

    def _check(self, graph: _Graph) -> Terms:
        """Take one step three times from the same state: by a replay, and twice eagerly.

        The batch and the rate have changed since the capture, so anything frozen in it shows.
        """
        buffers = list(self._module.buffers())
        state = [*self._weights, *buffers, *self._optimizer_state()]
        statistics = [buffer for buffer in buffers if buffer.is_floating_point()]
        saved = _copies(state)

        @torch.no_grad()
        def restore() -> None:
            for target, values in zip(state, saved, strict=True):
                target.copy_(values)

        def outcome(step: Callable[[], Terms]) -> _Outcome:
            restore()
            self._seed()
            terms = step()
            return _Outcome(terms, _copies(self._weights), _copies(statistics))

        start = _Outcome({}, saved[: len(self._weights)], _copies(statistics))
        try:
            replayed = outcome(lambda: self._replay(graph))
            first = outcome(lambda: self._step(graph.batch))
            second = outcome(lambda: self._step(graph.batch))
        except torch.OutOfMemoryError:
            restore()
            raise
        if not _agrees(replayed, first, second, start):
            self._give_up("a replay did not give the same result as an eager step")
        return second.terms

    def _optimizer_state(self) -> list[Tensor]:
        values = (value for state in self._optimizer.state.values() for value in state.values())
        return [value for value in values if isinstance(value, Tensor)]

    def _give_up(self, reason: str) -> None:
        self._is_eager, self._graphs = True, {}
        say_eager(reason)


def _copies(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [values.detach().clone() for values in tensors]


def _distance(one: Sequence[Tensor], other: Sequence[Tensor]) -> float:
    squares = (torch.linalg.vector_norm(a - b) ** 2 for a, b in zip(one, other, strict=True))
    return float(sum(squares)) ** 0.5


def _agrees(replayed: _Outcome, first: _Outcome, second: _Outcome, start: _Outcome) -> bool:
    """Return whether a replay from `start` did what two eager steps did, up to rounding."""
    if replayed.terms.keys() != first.terms.keys():
        return False
    for name, value in first.terms.items():
        if not torch.isclose(replayed.terms[name], value, rtol=_TOLERANCE, atol=0):
            return False
    drift = _distance(first.statistics, start.statistics)
    if not _distance(replayed.statistics, first.statistics) <= _TOLERANCE * drift:
        return False
    change = _distance(first.weights, start.weights)
    noise = min(_NOISE_FACTOR * _distance(first.weights, second.weights), _NOISE_LIMIT * change)
    return _distance(replayed.weights, first.weights) <= _TOLERANCE * change + noise
