"""A surrogate as an ONNX graph, with its scaling and boundary conditions inside."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from dcrm._api.storage import name_of
from dcrm._api.support import Support
from dcrm._api.template import ProblemTemplate
from dcrm._grid.energy.closed_forms import system_type
from dcrm._grid.intake.frame import Frame, field_components
from dcrm._modes.model import ReducedModel
from dcrm._support.atomic import replacing
from dcrm._support.errors import InputError
from dcrm.models._operator import Operator


class _Graph(nn.Module):
    """Takes the fields that may vary, as they are in files, and holds the others."""

    def __init__(self, operator: Operator, support: Support) -> None:
        super().__init__()
        self.operator, self.grid = operator, support.grid
        physics, grid = operator.physics, support.grid
        self.by_cell = frozenset(support.by_cell)
        absent = {"solution", *physics._optional_fields(grid.dim).keys() - support.optional}
        components = field_components(physics, grid.dim)
        components["boundary_type"] = components["boundary"]
        self.components = {name: n for name, n in components.items() if name not in absent}
        fixed: dict[str, Any] = dict(support.layout)
        if not operator.network.general:
            fixed |= support.constants
        self.inputs = [name for name in self.components if name not in fixed]
        frame = Frame(grid.dim, grid.size, grid.periodic, self.by_cell)
        self.template = ProblemTemplate.of(physics, grid.shape, fixed | frame.as_keys(physics))
        self.template.placed(operator.weight.device, torch.float32)  # before tracing begins

    def example(self, name: str) -> Tensor:
        axis = [self.components[name]] if self.components[name] > 1 else []
        shape = self.grid.cells if name == "mask" or name in self.by_cell else self.grid.shape
        return torch.full((2, *axis, *shape), 0.25 if name == "poisson_ratio" else 1.0)

    def forward(self, *inputs: Tensor) -> Tensor:
        fields = {
            name: values if self.components[name] > 1 else values[:, None]
            for name, values in zip(self.inputs, inputs, strict=True)
        }
        u = self.operator(self.template.system(fields, self.operator.weight.device, torch.float32))
        return u if self.components["boundary"] > 1 else u[:, 0]


@contextmanager
def _tracing() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"), torch.no_grad():
            yield
    except torch.onnx.OnnxExporterError as error:
        raise InputError(
            f"This network has a step that ONNX cannot hold ({str(error).splitlines()[0]}). Run it "
            "with dcrm predict, or train model=unet to export."
        ) from error


def write_onnx(operator: Operator, support: Support, path: Path) -> dict[str, tuple[int, ...]]:
    """Write the graph, and return the shape of one sample of each of its inputs."""
    network, name = operator.network, name_of(operator.network)
    if network.general and (name == "solids" or not system_type(operator.physics).convex):
        raise InputError(
            f"For {type(operator.physics).__name__}, model={name} decides its steps as it runs, "
            "which ONNX cannot hold. Train it with model=unet to export it."
        )
    if "distance" in support.optional:
        raise InputError("ONNX cannot hold the cutting of cells by a distance. Use dcrm predict.")
    if support.setting.needs_conditions(operator.physics):
        raise InputError(
            "This model was trained with conditions, whose loads and films ONNX cannot hold. Use "
            "dcrm predict, or export it --like a file that has a boundary_type."
        )
    graph = _Graph(operator.float(), support).eval().requires_grad_(False)
    examples = tuple(graph.example(name) for name in graph.inputs)
    _write(graph, dict(zip(graph.inputs, examples, strict=True)), ["solution"], path)
    return {name: tuple(v.shape[1:]) for name, v in zip(graph.inputs, examples, strict=True)}


class _FamilyGraph(nn.Module):
    def __init__(self, model: ReducedModel, field: bool, extrapolate: bool) -> None:
        super().__init__()
        self.model, self.field, self.extrapolate = model, field, extrapolate

    def forward(self, *parameters: Tensor) -> tuple[Tensor, ...]:
        values = torch.stack(parameters, 1).double()
        outputs = self.model.answers(values, field=self.field, extrapolate=self.extrapolate)
        return tuple(each.float() for each in outputs.values())


def write_family_onnx(model: ReducedModel, path: Path, field: bool, extrapolate: bool) -> None:
    names, outputs = model.space.names, [*model.shapes, *["solution"] * field]
    for name in {*names} & {*outputs}:
        raise InputError(f"ONNX cannot have an input and an output named {name!r}. Rename one.")
    examples = dict(zip(names, torch.from_numpy(model.space.ranges).float(), strict=True))
    _write(_FamilyGraph(model, field, extrapolate).eval(), examples, outputs, path)


def _write(graph: nn.Module, examples: dict[str, Tensor], outputs: list[str], path: Path) -> None:
    if find_spec("onnx") is None:
        raise InputError(
            "Exporting needs the onnx extra. In dcrm's checkout: pip install '.[onnx]'"
        )
    with _tracing(), replacing(path) as scratch:
        # The newer exporter takes minutes over a multigrid UNet, where tracing takes seconds.
        torch.onnx.export(
            graph,
            tuple(examples.values()),
            scratch,
            input_names=list(examples),
            output_names=outputs,
            dynamic_axes={name: {0: "samples"} for name in [*examples, *outputs]},
            dynamo=False,
        )
