"""The stages of training or scoring a network, and what each holds in the host's memory."""

import copy
from functools import partial

import torch
from torch.optim import Optimizer

from dcrm._api.metrics import errors
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.problem import Problem
from dcrm._support.targets import build
from dcrm.cases._base import Case, Source
from dcrm.methods._base import Batch, Method, losses
from dcrm.methods._scales import Scales, estimate_scales
from dcrm.models._base import Network
from dcrm.models._image import ImageNetwork
from dcrm.training._config import Config
from dcrm.training._datasets import EVALUATION_NODES
from dcrm.training._memory import network as networks
from dcrm.training._memory.estimate import Part, Stage, network_keys, require, setting
from dcrm.training._memory.samples import SampleSizes, sizes_of
from dcrm.training._memory.trials import trial
from dcrm.training._preparation import CALIBRATION_SAMPLES

# The host holds the weights and the best ones so far, and two more copies to save and test those.
_COPIES_OF_WEIGHTS = 4


def require_for_training(config: Config, case: Source, method: Method) -> None:
    """Refuse a run whose estimated peak memory is more than is available."""
    test_path = config.sampling()["test_path"]
    with trial():
        if (sizes := sizes_of(case, test_path)) is None:
            return
        require(sizes.loading(), "Training needs at least")
        held = list(sizes.held.values())
        if test_path is not None and (tests := sizes_of(case, test_path, ["test"])):
            require([[*held, *stage] for stage in tests.loading()], "Training needs at least")
            held += tests.held.values()
        stages = _training(config, case, copy.deepcopy(method), sizes)
        require([*sizes.loading(), *([*held, *stage] for stage in stages)], "Training needs about")


def require_for_scoring(config: Config, case: Source, network: Network) -> None:
    """Refuse a score whose estimated peak memory is more than is available."""
    with trial():
        if (sizes := sizes_of(case, config.sampling()["test_path"], ["test"])) is None:
            return
        require(sizes.loading(), "Scoring needs at least")
        held = [*sizes.held.values(), *([] if sizes.example.labelled else [sizes.solving()])]
        if next(network.parameters()).is_cpu:
            held.append(_evaluation(network, sizes, []))
        require([*sizes.loading(), held], "Scoring needs about")


def _training(config: Config, case: Source, method: Method, sizes: SampleSizes) -> list[Stage]:
    """Return the stages after the samples are drawn, each without the samples themselves."""
    keys, network = network_keys(config.model), Network()
    with trial():
        network = networks.on_meta(config.model, case.physics, sizes.example)
    size = networks.weight_bytes(network) * _width_of_floats(config)
    weights = Part("the weights and their copies", _COPIES_OF_WEIGHTS * size, keys)
    loss, reads_labels = _loss(method, sizes, _samples_in_step(config, sizes))
    labels, solving = _labels(config, method, sizes, reads_labels)
    is_resampled = isinstance(case, Case) and case.resample

    stages: list[Stage] = [[_calibration(network, sizes)], [weights, labels, *solving]]
    if not _is_on_cpu(config):
        return stages
    state, update = 0.0, 0.0
    with trial():
        make = partial(build, config.optimizer, "optimizer", Optimizer)
        state, update = networks.optimizer_bytes(network, make, config.trainer["max_steps"])
    state, update = state * _width_of_floats(config), update * _width_of_floats(config)
    kept = [weights, labels, Part("the gradients and the optimiser", size + state, keys)]
    if len(sizes.shape) == 2:  # the solver keeps its factors
        kept, solving = [*kept, *solving], []
    if is_resampled:
        first = sizes.held["train"]
        kept.append(Part("the samples of case.resample", first.bytes, first.keys))
        stages.append([*kept, sizes.passing["train"]])
    return [
        *stages,
        [*kept, *solving],
        [*kept, _step(config, network, sizes, loss)],
        [*kept, Part("the optimiser's update", update, keys)],
        [*kept, _evaluation(network, sizes, keys)],
    ]


def _is_on_cpu(config: Config) -> bool:
    accelerator = config.trainer["accelerator"]
    return accelerator == "cpu" or (accelerator == "auto" and not torch.cuda.is_available())


def _width_of_floats(config: Config) -> int:
    """Return the size of the weights' type, in units of float32."""
    return 2 if str(config.trainer["precision"]).startswith("64") else 1


def _samples_in_step(config: Config, sizes: SampleSizes) -> int:
    """Return the samples in one process's share of a batch."""
    if sizes.counts["train"] == 1:
        return 1
    devices, nodes = (config.trainer[key] for key in ("devices", "num_nodes"))
    processes = devices * nodes if isinstance(devices, int) and devices > 0 else 1
    return max(1, config.batch_size // processes)


def _loss(method: Method, sizes: SampleSizes, samples: int) -> tuple[float, bool]:
    """Return the bytes of a batch's loss and its gradient, and whether the loss reads labels."""
    batches: list[bool] = []

    @torch.enable_grad()
    def loss(problem: Problem) -> None:
        problem = problem.to("cpu", torch.float32)
        u = torch.zeros(len(problem), *problem.boundary.shape[1:], requires_grad=True)
        system = discretise(sizes.physics, problem.with_solution(u.detach() + 1)).compile()
        batch = Batch(system, Scales(1.0, 1.0, 1.0))
        losses(method, batch, system.constrain(u)).sum().backward()
        batches.append(batch._labels_read)

    return networks.batch_bytes(loss, sizes, samples), any(batches)


def _labels(
    config: Config, method: Method, sizes: SampleSizes, reads_labels: bool
) -> tuple[Part, list[Part]]:
    """Return the labels that are solved for and kept, and the solver if the run needs it."""
    counts, monitor = sizes.counts, config.monitor
    labelled = dict.fromkeys(["train", "validation", "test"], 0)
    if monitor.errors:
        labelled = {split: min(count, monitor.samples) for split, count in counts.items()}
    if not sizes.is_streamed and (monitor.errors or reads_labels):
        labelled["validation"] = counts["validation"]
    if not sizes.is_streamed and reads_labels:
        # Their spread is taken of a copy of them all.
        labelled["train"] = 2 * min(counts["train"], method.labelled_samples or counts["train"])
    split = max(labelled, key=labelled.__getitem__)
    keys = [f"case.{split}_samples", *sizes.grid_keys]
    if sizes.example.labelled or not (monitor.errors or reads_labels):
        return Part("the labels", 0, keys), []
    return Part("the labels", sum(labelled.values()) * sizes.label_bytes, keys), [sizes.solving()]


def _calibration(network: Network, sizes: SampleSizes) -> Part:
    """Return the memory of finding the scales of the solution and of the network's inputs."""
    samples = min(sizes.counts["train"], CALIBRATION_SAMPLES[len(sizes.shape)])
    size = networks.batch_bytes(
        lambda problem: estimate_scales([discretise(sizes.physics, problem)]), sizes, samples
    )
    if isinstance(network, ImageNetwork):  # its image is held twice, in float32
        size = max(size, 2 * 4.0 * len(network.mean) * samples * sizes.nodes)
    return Part(f"taking the scales from {samples} samples", size, sizes.grid_keys)


def _step(config: Config, network: Network, sizes: SampleSizes, loss: float) -> Part:
    samples = _samples_in_step(config, sizes)
    forward = networks.pass_bytes(network, sizes, samples, trains=True)
    if isinstance(network, ImageNetwork) and str(config.trainer["precision"]).endswith("mixed"):
        forward /= 2
    size = (forward + loss) * _width_of_floats(config) + samples * sizes.sample_bytes
    keys = [setting("batch_size", config.batch_size), *sizes.grid_keys, *network_keys(config.model)]
    return Part("one training step", size, keys[1:] if samples == 1 else keys)


def _evaluation(network: Network, sizes: SampleSizes, keys: list[str]) -> Part:
    """Return the memory of predicting one batch and measuring its errors."""
    most = max(count for split, count in sizes.counts.items() if split != "train")
    samples = min(most, max(1, EVALUATION_NODES // sizes.nodes))

    def measure(problem: Problem) -> None:
        u = problem.boundary.new_ones(len(problem), *problem.boundary.shape[1:])
        errors(discretise(sizes.physics, problem.with_solution(u)), u)

    size = max(
        networks.pass_bytes(network, sizes, samples, trains=False),
        networks.batch_bytes(measure, sizes, samples),
    )
    return Part("evaluating the network", size, [*sizes.grid_keys, *keys])
