"""What a user writes to add a training objective, and what it is given."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from dcrm._grid.energy.system import System
from dcrm._grid.problem import DERIVED, Problem, repeated
from dcrm._support.errors import InputError
from dcrm.methods._scales import Scales

_OWN_CURVES = ("loss", "rel_l2", "abs_error", "skipped_steps")


class Batch:
    """N problems on one grid, as `Method.loss` receives them.

    Fields and solutions are (N, components, *grid). `Method` has an example.

    Attributes:
        scales: Typical sizes to divide by: `solution`, `energy`, `residual` and `labels`.
        progress: The share of the training steps that are done, as a tensor with one value. Use it
            for any weight that changes over the run. It is 1 in validation.
    """

    def __init__(self, system: System, scales: Scales, progress: Tensor | None = None) -> None:
        self._system = system
        self.scales = scales
        self.progress = system.problem.boundary.new_ones(()) if progress is None else progress
        self._labels_read = False
        self._terms: dict[str, Tensor] = {}

    def log(self, name: str, value: Tensor | float) -> None:
        """Log a term of the loss as `train/<name>`, whenever the loss itself is logged.

        Args:
            name: Any but those of dcrm's own curves.
            value: A number, or a tensor, whose mean is logged.
        """
        if not isinstance(name, str) or name.removeprefix("train/") in _OWN_CURVES:
            raise InputError(f"batch.log needs a name other than {', '.join(_OWN_CURVES)}.")
        if isinstance(value, Tensor):
            mean = value.detach().to(self.progress).mean()
        else:
            mean = torch.full_like(self.progress, value)
        self._terms[f"train/{name.removeprefix('train/')}"] = mean

    def energy(self, u: Tensor) -> Tensor:
        """The discrete energy, which the reference solution minimises.

        Args:
            u: Predictions, (N, components, *grid).

        Returns:
            (N,), in physical units.
        """
        return self._system.quick_energy(u)

    def residual(self, u: Tensor) -> Tensor:
        """The strong form's residual.

        Args:
            u: Predictions, (N, components, *grid).

        Returns:
            A tensor shaped like u, and zero at fixed and masked nodes.
        """
        return self._system.residual(u)

    @property
    def fields(self) -> Mapping[str, Tensor]:
        """The inputs, `boundary`, `boundary_type` and any `mask`, by their names in files."""
        problem = self._system.problem
        return {
            name: repeated(values, len(problem))
            for name, values in problem.fields.items()
            if name not in DERIVED
        }

    @property
    def labels(self) -> Tensor | None:
        """The solutions, and zero at masked nodes. A batch has them for all its samples or none."""
        self._labels_read, problem = True, self._system.problem
        return None if problem.solution is None else problem.solution * problem.active


class Method:
    """A training objective. Subclass it and write `loss`.

    If `loss` reads `batch.labels`, the reference solver labels every sample that came with none.
    Any `nn.Parameter` or `nn.Module` among its attributes is trained with the network.

    Checkpoints are compared by one fixed objective: the loss with the attributes that it had before
    training, and with `batch.progress` at 1.

    Attributes:
        labelled_samples: To do with fewer labels, how many training samples to solve for if none
            came with one. None, the default, labels them all.

    Examples:
        >>> class MeanAbsoluteResidual(dcrm.methods.Method):
        ...     def loss(self, batch, u):
        ...         return batch.residual(u).abs().flatten(1).mean(1) / batch.scales.residual
    """

    labelled_samples: int | None = None

    def loss(self, batch: Batch, u: Tensor) -> Tensor:
        """The loss of each sample. Lower is better.

        Args:
            batch: The problems.
            u: Predictions that meet the boundary values, (N, components, *grid).

        Returns:
            (N,).
        """
        raise NotImplementedError

    def _check(self, problems: Sequence[Problem]) -> None:
        """Refuse, before training, problems that this objective cannot take."""


def losses(method: Method, batch: Batch, u: Tensor) -> Tensor:
    name = type(method).__name__
    if type(method).loss is Method.loss:
        raise InputError(f"{name} has no loss. Write loss(self, batch, u).")
    values = method.loss(batch, u)
    if not isinstance(values, Tensor) or values.shape != u.shape[:1]:
        found = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else repr(type(values))
        raise InputError(
            f"{name}.loss returned {found}, and must return one value a sample, ({len(u)},). "
            "Average over the other axes, as in values.flatten(1).mean(1)."
        )
    if u.requires_grad and not values.requires_grad:
        raise InputError(f"{name}.loss has no gradient. Compute it from u, in torch.")
    return values
