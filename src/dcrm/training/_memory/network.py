"""The memory of a network's weights, its optimiser and its passes, none of them at full size."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_parameter_registration_hook
from torch.nn.parameter import is_lazy
from torch.optim import LBFGS, Optimizer
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.problem import Problem
from dcrm._support.memory import TooLarge
from dcrm._support.targets import build, imported, names_code
from dcrm.models._base import Network
from dcrm.models._cycles import Cycles
from dcrm.models._image import ImageNetwork, channels_last
from dcrm.models._operator import Operator
from dcrm.physics import Physics
from dcrm.training._memory.estimate import network_keys
from dcrm.training._memory.samples import SampleSizes, corner
from dcrm.training._memory.trials import Meter, peak_of, trial

#: A network may have this many weight tensors. A ResNet of 152 layers has under 500.
MOST_TENSORS = 10_000
#: A trial on a CPU takes a corner of the grid with at most this many nodes.
TRIAL_NODES = 5_000
# A trial runs at most this many multigrid cycles, and on the meta device this many samples.
_TRIAL_CYCLES, _META_SAMPLES = 6, 1024
# A loop that waits for a number to change would never end on the meta device.
_MOST_READS = 100
# The optimiser is tried on so many of the largest weights, cut to these lengths along their axes.
_TRIAL_WEIGHTS, _TRIAL_SHAPE = 16, (16, 16, 4, 4, 4)


def on_meta(model: dict[str, Any], physics: Physics, example: Problem) -> Network:
    """Return the network of a config's `model` node, with weights that have shapes but no data."""
    for node in filter(names_code, [model, *model.values()]):
        imported(str(node["_target_"]), "model")  # or its module's own tensors would have no data
    try:
        with _few_tensors(), torch.device("meta"):
            network = build(model, "model", Network, physics=physics)
        with _few_tensors(), torch.device("meta"):  # this may rebuild it, so the count starts anew
            return network.suited_to(physics, [example])
    except Exception as error:
        if isinstance(error, _TooDeep):
            fault = f"over {MOST_TENSORS:,} weight tensors"
        elif "overflow" in str(error).lower():
            fault = "a weight tensor of over 2^63 bytes"
        else:
            raise
    keys = " or ".join(network_keys(model))
    raise TooLarge(f"The network has {fault}, which is past the limit. Lower {keys}.")


class _TooDeep(Exception):
    """It is no ValueError, which `build` would report as a wrong argument."""


@contextmanager
def _few_tensors() -> Iterator[None]:
    """Stop the building of a network whose layers would take long even to count."""
    made = iter(range(MOST_TENSORS))

    def count(*_: object) -> None:
        if next(made, None) is None:
            raise _TooDeep

    with register_module_parameter_registration_hook(count):
        yield


def weight_bytes(network: nn.Module) -> int:
    tensors = *network.parameters(), *network.buffers()
    return sum(values.nbytes for values in tensors if not is_lazy(values))


def optimizer_bytes(
    network: nn.Module, make: Callable[[list[nn.Parameter]], Optimizer], steps: int
) -> tuple[float, float]:
    """Return the bytes of the optimiser's state, and those that its update adds for a moment."""
    weights = [w for w in network.parameters() if w.requires_grad and not is_lazy(w)]
    total, small = sum(weight.nbytes for weight in weights), []
    for weight in sorted(weights, key=lambda weight: -weight.nbytes)[:_TRIAL_WEIGHTS]:
        shape = [*map(min, weight.shape, _TRIAL_SHAPE)]
        small.append(nn.Parameter(torch.ones(shape, dtype=weight.dtype)))
        small[-1].grad = torch.ones_like(small[-1])
    optimizer = make(small)
    if isinstance(optimizer, LBFGS):  # each iteration keeps two vectors, up to `history_size`
        options = optimizer.defaults
        return 2 * total * min(options["history_size"], options["max_iter"] * steps), total
    with Meter() as meter:
        optimizer.step()
    factor = total / sum(weight.nbytes for weight in small)
    return factor * meter.held, factor * (meter.peak - meter.held)


def pass_bytes(network: Network, sizes: SampleSizes, samples: int, *, trains: bool) -> float:
    """Return the most bytes of a forward pass in float32, or 0 if the network cannot be tried.

    A pass that `trains` keeps the tensors that the backward pass needs.
    """
    with trial(), torch.set_grad_enabled(trains):
        if isinstance(network, Cycles):
            return _of_cycles(network, sizes, samples)
        if isinstance(network, ImageNetwork):
            return _of_layers(network, sizes, samples)
    return 0.0


def _of_layers(network: ImageNetwork, sizes: SampleSizes, samples: int) -> float:
    """Run the layers on the meta device, at the run's own grid."""
    count, periodic = min(samples, _META_SAMPLES), sizes.example.grid.periodic
    components = sizes.physics._count_components(len(sizes.shape))
    if not network.mean.is_meta:
        shells = {id(w): nn.Parameter(w.to("meta"), w.requires_grad) for w in network.parameters()}
        network = copy.deepcopy(network, shells).to("meta")
    network.train(torch.is_grad_enabled())

    with Meter() as meter, _WithoutValues():
        guess, image = (
            torch.empty(count, channels, *sizes.shape, device="meta")
            for channels in (components, len(network.mean))
        )
        with trial():  # if a layer cannot run there, those before it still count
            network.output(network.trunk(channels_last(image), periodic), guess, periodic)
    return meter.peak * samples / count


class _WithoutValues(TorchDispatchMode):
    """Lets a user's layers run on the meta device if they read a number, or make a CPU tensor."""

    def __init__(self) -> None:
        super().__init__()
        self._reads = 0

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        devices = {each.device.type for each in tree_leaves(args) if isinstance(each, Tensor)}
        is_read = func is torch.ops.aten._local_scalar_dense.default and "meta" in devices
        if is_read and args[0].is_floating_point() and self._reads < _MOST_READS:
            self._reads += 1
            return 1.0
        if devices == {"meta", "cpu"}:
            args = tree_map_only(Tensor, lambda values: values.to("meta"), args)
        return func(*args, **kwargs or {})


def _of_cycles(network: Cycles, sizes: SampleSizes, samples: int) -> float:
    """Run a few cycles on a corner of the grid. They read values, so they need a real device."""
    problem = corner(sizes.example, TRIAL_NODES)[:samples].to("cpu", torch.float32)
    system, cycles = discretise(sizes.physics, problem).compile(), network.arguments["cycles"]

    def peak(count: int) -> int:
        kind: Any = type(network)
        few = kind(sizes.physics, **network.arguments | {"cycles": count})
        return peak_of(partial(Operator(sizes.physics, few), system))

    size: float = peak(tried := min(cycles, _TRIAL_CYCLES) if torch.is_grad_enabled() else 1)
    if torch.is_grad_enabled() and cycles > tried:
        size += (cycles - tried) * (size - peak(tried // 2)) / (tried - tried // 2)
    return size * samples / len(problem) * sizes.nodes / math.prod(problem.grid.shape)


def batch_bytes(work: Callable[[Problem], object], sizes: SampleSizes, samples: int) -> float:
    """Return the most bytes that `work` takes for a batch, or 0 if it cannot be tried."""
    with trial():
        problem = corner(sizes.example, TRIAL_NODES)
        size = peak_of(partial(work, problem[:1]))
        if samples > 1:  # the samples of a batch may share their operator
            further = peak_of(partial(work, problem[[0, len(problem) - 1]])) - size
            size += (samples - 1) * max(0, further)
        return size * sizes.nodes / math.prod(problem.grid.shape)
    return 0.0
