"""Using a trained surrogate on a user's own fields."""

import os
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from dcrm._api import storage
from dcrm._api.differentiate import (
    check_reverse_mode,
    detached,
    needs_gradient,
)
from dcrm._api.modules import FieldModule
from dcrm._api.results import Result
from dcrm._api.solver import Call, Solver
from dcrm._api.support import Support
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.energy.system import System
from dcrm._grid.grid import by
from dcrm._grid.problem import BATCH_NODES, Problem
from dcrm._solvers.driver import Driver
from dcrm._solvers.request import Bound, Request
from dcrm._solvers.schedule import Schedule
from dcrm._solvers.stepping import outputs_of
from dcrm._solvers.verification import MEASURES, Outputs
from dcrm._support.devices import true_float32
from dcrm._support.errors import InputError
from dcrm.models._cycles import Cycles
from dcrm.models._operator import Operator
from dcrm.physics._elements import PLAIN, with_element


class Surrogate(Solver):
    """A trained model. Get one from `dcrm.load` or `dcrm.train`.

    Examples:
        >>> model = dcrm.load("builtin:poisson")
        >>> result = model.predict(source=np.ones((33, 33)), tolerance=1e-4)
        >>> print(f"{result.solution.max():.4f}", result.error_bound <= 1e-4)
        0.0736 True
    """

    _predicts = True

    def __init__(self, operator: Operator, support: Support, *, chooses: bool = False) -> None:
        """Unless it `chooses`, a solid's element stays the one that the network was trained on."""
        super().__init__(operator.physics if chooses else with_element(operator.physics, PLAIN))
        self._operator, self._support = operator.requires_grad_(False), support
        cycles = operator.network if isinstance(operator.network, Cycles) else None
        self._solver, weight = Driver(self.physics, cycles), operator.weight
        # The kernels run a multigrid network in float32 on the CPU, and torch runs any other.
        self._in_torch = not (cycles and weight.is_cpu and weight.dtype == torch.float32)
        # A GPU with memory and float64 of its own takes batches as large as the kernels do.
        self._on_gpu = not (weight.is_cpu or weight.is_mps)
        if self._in_torch and not self._on_gpu:
            self._batch_nodes = BATCH_NODES

    def predict(
        self,
        *,
        tolerance: float | None = None,
        steps: int = 1,
        load_path: Any = None,
        bound: Bound = "guaranteed",
        **fields: Any,
    ) -> Result:
        """Predict the solution, with a bound on its error.

        Args:
            tolerance: Refine each prediction by CG until its relative error in the energy norm is
                no larger. With None, a prediction is kept if its error is at most 0.1, and is
                otherwise refined to 0.01.
            steps: As for `dcrm.solve`.
            load_path: As for `dcrm.solve`. History and bounds need a `tolerance`.
            bound: "guaranteed" gives `error_bound`, "estimate" a cheaper `error_estimate`, and
                "none" neither: that gives the bare network, however wrong it is.
            **fields: Arrays, tensors or numbers, as for `dcrm.solve`. What is left out and never
                varied in training, such as the size or the boundary, takes the training's value.
                For `model=modes`, the parameters instead; and `family`, if the surrogate does not
                have it.

        Returns:
            NumPy arrays, as from `dcrm.solve`; and `error_bound` or, where none can be proved,
            `error_estimate`, one a sample. With no tolerance, `refined` marks the samples that
            were refined.
        """
        return self._arrays(self._take_in(fields, tolerance, steps, load_path, bound))

    def __call__(
        self,
        *,
        tolerance: float | None = None,
        steps: int = 1,
        load_path: Any = None,
        bound: Bound = "guaranteed",
        **fields: Any,
    ) -> Result:
        """As `predict`, but the results are tensors, differentiable in every real field.

        For a multigrid network, or with a `tolerance`, the gradient is the exact solution's, to
        about the accuracy of the prediction. Any other network is differentiated directly.

        Args:
            tolerance: As for `predict`. The adjoint is solved to it too.
            steps: As for `predict`.
            load_path: As for `predict`.
            bound: As for `predict`.
            **fields: As for `predict`; tensors may require gradients.

        Returns:
            Tensors on the inputs' device, in float32 unless an input is in float64.

        Examples:
            >>> a = torch.ones(17, 17, requires_grad=True)
            >>> dcrm.load("builtin:poisson")(coefficient=a, source=1.0).solution.max().backward()
            >>> a.grad.shape
            torch.Size([17, 17])
        """
        check_reverse_mode(fields)
        return self._tensors(self._take_in(fields, tolerance, steps, load_path, bound))

    def evaluate(self, field: bool = False, **parameters: Any) -> Result:
        """For `model=modes`: a family's quantities, with no solve and none of its code.

        Args:
            field: Whether to give the `solution` too.
            **parameters: Numbers, or arrays that broadcast. On tensors it is differentiable. Far
                outside the training's ranges the answer is NaN, unless `extrapolate=True` is given.

        Returns:
            Each quantity by its name, with the parameters' shape before its own.
        """
        raise InputError(
            "This surrogate takes fields, and has no named parameters. Call predict, or train a "
            "dcrm.Family with model=modes."
        )

    def module(self) -> nn.Module:
        """Return a trainable copy as a plain `nn.Module`, for a PyTorch loop of your own.

        The module takes the input tensors by name, and returns the solution that `predict` gives.
        It checks no values and computes no error bound. What never varied in training, such as the
        size and the boundary types, may be left out. A family's module takes the parameters by
        name, and returns the solution that `evaluate` gives. Training the module leaves this
        surrogate as it is.

        Returns:
            The module, in evaluation mode. It follows `.to(device)`.

        Examples:
            >>> network = dcrm.load("builtin:poisson").module()
            >>> u = network(source=torch.ones(4, 17, 17))
            >>> u.shape, u.requires_grad
            (torch.Size([4, 17, 17]), True)
        """
        return FieldModule(self._operator, self._support)

    def _take_in(
        self,
        fields: dict[str, Any],
        tolerance: float | None,
        steps: int,
        load_path: Any,
        bound: Bound,
    ) -> Call:
        completed = partial(self._support.setting.completed, self.physics)
        return self._call(fields, tolerance, steps, load_path, bound, completed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a `.safetensors` file that `dcrm.load` and `dcrm predict` take.

        Args:
            path: The file. It is replaced only once the new one is whole.
        """
        storage.save(Path(path), self._operator, self._support)

    def _outputs(self, problem: Problem, request: Request, schedule: Schedule) -> Outputs:
        self._support.check_served(self._operator, problem)
        return super()._outputs(problem, request, schedule)

    def _step(self, system: System, request: Request) -> Outputs:
        if (
            request.tolerance
            or self._operator.network.general
            or not needs_gradient(system.problem)
        ):
            return super()._step(system, request)
        u, plain = self._network(system), discretise(self.physics, detached(system.problem))
        return self._answer(plain, request, u.detach()) | outputs_of(system, u)

    def _network(self, system: System) -> Tensor:
        """Return the network's solutions, on the problem's device."""
        if not self._on_gpu:
            return self._operator(system)
        with true_float32():
            return self._network_on_gpu(system.problem)

    def _network_on_gpu(self, problem: Problem) -> Tensor:
        """Run the network, and the casts and boundary conditions round it, on the GPU.

        A batch that does not fit in its memory is halved until it does.
        """
        device = self._operator.weight.device
        with suppress(torch.OutOfMemoryError):  # leaving the block frees the attempt's tensors
            u = self._operator(discretise(self.physics, problem.to(device)))
            return u.to(problem.boundary.device)
        if len(problem) == 1:
            raise InputError(
                f"One sample of {by(problem.grid.shape)} nodes does not fit in the free memory of "
                f"{device}. Load the model on the CPU, or use a coarser grid."
            )
        half = len(problem) // 2
        return torch.cat([*map(self._network_on_gpu, (problem[:half], problem[half:]))])

    @torch.no_grad()
    def _answer(self, system: System, request: Request, u: Tensor | None = None) -> Outputs:
        u = self._network(system) if u is None and self._in_torch else u
        outputs = self._solver(system, request, u)
        return {k: v for k, v in outputs.items() if request.bound != "none" or k not in MEASURES}

    def _driver(self, system: System) -> Driver:
        return self._solver
