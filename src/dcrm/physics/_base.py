"""What a user writes to add an equation: an energy density."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar, Literal, TypeVar

from torch import Tensor

# The optional fields that are given at nodes, and act outside the density.
ON_NODES = ("point_load", "film_coefficient", "distance")
#: The conductivity along each axis. Where a later one is absent, the first stands for it.
BY_AXIS = ("coefficient", "coefficient_y", "coefficient_z")
Method = TypeVar("Method", bound=Callable[..., Tensor])


@dataclass(frozen=True, kw_only=True)
class Field:
    """An input of a physics, given at the nodes, or by cell if `cells` names it.

    Args:
        default: The value where the field is left out. None makes it required.
        components: The number of values at each node.
        positive: Whether to refuse values that are not above zero.

    Examples:
        >>> inputs = {"source": dcrm.Field(default=0.0), "decay": dcrm.Field(positive=True)}
    """

    default: float | None = None
    components: int = 1
    positive: bool = False


def output(method: Method) -> Method:
    """Marks a method of a physics, whose value at the nodes joins each result under its name.

    It takes the place of a `stress`, `strain`, `von_mises` or `flux` of that name.

    Args:
        method: It takes what `density` takes, and returns a tensor shaped like `u[0]`, or with
            further first axes for components.

    Examples:
        >>> class Joule(dcrm.physics.Poisson):
        ...     @dcrm.output
        ...     def heating(self, u, grad, fields):
        ...         return fields["coefficient"][0] * (grad**2).sum((0, 1))
        >>> dcrm.solve(physics=Joule(), source=np.ones((9, 5))).heating.shape
        (9, 5)
    """
    vars(method)["_is_output"] = True
    return method


class Physics:
    """An equation, stated as the energy whose minimiser solves it.

    Subclass it as a dataclass, whose fields (numbers, strings, booleans) are saved with the
    surrogate, and write `density`. The energy is its integral over the domain, less the integral
    of flux times u over the Neumann boundary, plus that of h (u - ambient)^2 / 2 over the
    convective one. Whether it is linear or a solid, and its stress or flux, are read off the
    density. A parameter may be a tensor that requires a gradient, for `dcrm.Solver`.

    Attributes:
        components: The number of components of u; 1 by default.
        inputs: The input fields, by their names in files; by default `source` and `coefficient`.
        quadrature: Where each cell is sampled: at two "gauss" points along each axis (the
            default), or at its "corners".
        shift_invariant: Whether u enters only through the load; False by default.
        state: For a time step, the input that holds the previous state. It is also the first
            guess. None by default.

    Examples:
        >>> # The screened Poisson equation, -lap(u) + u = f.
        >>> class Screened(dcrm.Physics):
        ...     def density(self, u, grad, fields):
        ...         return ((grad**2).sum((0, 1)) + u[0] ** 2) / 2 - fields["source"][0] * u[0]
        >>> dcrm.solve(physics=Screened(), source=np.ones((9, 9))).solution.shape
        (9, 9)
    """

    components: ClassVar[int] = 1
    inputs: ClassVar[Mapping[str, Field]] = {
        "source": Field(default=0.0),
        "coefficient": Field(default=1.0, positive=True),
    }
    quadrature: ClassVar[Literal["gauss", "corners"]] = "gauss"
    shift_invariant: ClassVar[bool] = False
    state: ClassVar[str | None] = None

    def __init_subclass__(cls, **options: Any) -> None:
        """A new density does not inherit a built-in one's claim to ignore shifts."""
        super().__init_subclass__(**options)

        def is_ours(name: str) -> bool:
            owner = next(kind for kind in cls.__mro__ if name in vars(kind))
            return owner.__module__.startswith("dcrm.physics.")

        if is_ours("shift_invariant") and not is_ours("density"):
            cls.shift_invariant = False

    def density(self, u: Tensor, grad: Tensor, fields: Mapping[str, Tensor]) -> Tensor:
        """The energy per unit area or volume at each quadrature point.

        Each point's value must depend on that point alone, and be twice differentiable.

        Args:
            u: (components, *points).
            grad: (components, dim, *points). `grad[c, k]` is the derivative of `u[c]` along axis k.
            fields: Each of `inputs` by name, (its components, *points).

        Returns:
            A tensor shaped like `u[0]`.
        """
        raise NotImplementedError

    def _count_components(self, dim: int) -> int:
        return self.components

    def _input_fields(self, dim: int) -> Mapping[str, Field]:
        return self.inputs

    def _optional_fields(self, dim: int) -> Mapping[str, Field]:
        """Fields that a problem holds only if they were given. Absent, each acts as its default."""
        fields = {"point_load": Field(default=0.0, components=self._count_components(dim))}
        fields |= {"film_coefficient": Field(default=0.0), "distance": Field(default=-1.0)}
        return {name: field for name, field in fields.items() if name not in self.inputs}

    def _pointwise_fields(self, dim: int) -> Mapping[str, Field]:
        """All that `density` may read. These, and no others, may be given by cell."""
        optional = {k: v for k, v in self._optional_fields(dim).items() if k not in ON_NODES}
        return {**self._input_fields(dim), **optional}


@lru_cache(maxsize=64)
def output_names(kind: type) -> list[str]:
    """Of a physics' methods that are marked as outputs."""
    members = {k: v for base in reversed(kind.__mro__) for k, v in vars(base).items()}
    return [name for name, member in members.items() if getattr(member, "_is_output", 0) is True]


def holds_tensors(physics: Physics) -> bool:
    return any(isinstance(value, Tensor) for value in vars(physics).values())


def is_built_in(physics: Physics) -> bool:
    """Whether it is one of ours as it comes, with numbers for its parameters."""
    return type(physics).__module__.startswith("dcrm.physics.") and not holds_tensors(physics)
