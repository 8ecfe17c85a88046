"""What a user writes to add an equation: an energy density."""

import math
from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import lru_cache, wraps
from typing import Any, ClassVar, Literal, TypeVar, cast

from torch import Tensor

from dcrm.physics._devices import OnDevice

#: The optional fields between which the solution must stay, each with the value that binds nothing.
BOUNDS = {"lower": -math.inf, "upper": math.inf}
# The optional fields that are given at nodes, and act outside the density.
ON_NODES = ("point_load", "film_coefficient", "distance", *BOUNDS)
#: The conductivity along each axis. Where a later one is absent, the first stands for it.
BY_AXIS = ("coefficient", "coefficient_y", "coefficient_z")
Method = TypeVar("Method", bound=Callable[..., Any])


@dataclass(frozen=True, kw_only=True)
class Field:
    """An input of a physics, given at the nodes, or by cell if `cells` names it.

    Args:
        default: The value where the field is left out. None makes it required.
        components: The number of values at each node.
        positive: Whether to refuse values that are not above zero.
        history: Whether it is a state, which is kept at the quadrature points and which a method
            marked `dcrm.update` advances after each step. `default` is where it starts.

    Examples:
        >>> inputs = {"source": dcrm.Field(default=0.0), "decay": dcrm.Field(positive=True)}
    """

    default: float | None = None
    components: int = 1
    positive: bool = False
    history: bool = False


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

    @wraps(method)
    def on_any_device(self: "Physics", u: Tensor, *others: Any, **named: Any) -> Any:
        with on_device_of(u, self):
            return method(self, u, *others, **named)

    return _marked(cast(Method, on_any_device), "output")


def update(method: Method) -> Method:
    """Marks the method of a physics that gives the next value of its `history` fields.

    It runs once after each step has converged, and is compiled as the density is.

    Args:
        method: It takes what `density` takes, with the step's solution and the old state. It
            returns a dict, with a tensor for each such field in the shape that `fields` has it.

    Examples:
        >>> class Peak(dcrm.physics.Poisson):
        ...     inputs = {**dcrm.Physics.inputs, "peak": dcrm.Field(default=0.0, history=True)}
        ...     @dcrm.update
        ...     def remember(self, u, grad, fields):
        ...         return {"peak": torch.maximum(fields["peak"], u)}
        >>> result = dcrm.solve(physics=Peak(), boundary=np.ones((5, 5)), load_path=[1, 3, 2])
        >>> result.peak[:, 2, 2].round(9), result.state["peak"].shape
        (array([1., 3., 3.]), (1, 4, 4, 4))
    """
    return _marked(method, "update")


def reduced(method: Method) -> Method:
    """Marks a further term of the density, which is taken at each cell's centre.

    With a solid's volumetric term here, its cells do not lock as it nears incompressibility. This
    is selective reduced integration, or the B-bar method (Hughes, 1980).

    Args:
        method: It takes and returns what `density` does. `density` must not call it.

    Examples:
        >>> class Gel(dcrm.physics.Elasticity):
        ...     @dcrm.reduced
        ...     def bulk(self, u, grad, fields):
        ...         return 1e4 * (grad[0, 0] + grad[1, 1]) ** 2 / 2
        >>> print(f"{dcrm.solve(physics=Gel(), source=np.ones((2, 9, 9))).energy:.4f}")
        -0.0000
    """
    return _marked(method, "reduced")


def _marked(method: Method, role: str) -> Method:
    vars(method)["_role"] = role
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
    #: The inputs that may be zero, and no less.
    _not_negative: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        """A new density does not inherit a built-in one's claim to ignore shifts."""
        super().__init_subclass__(**options)

        def is_ours(name: str) -> bool:
            owner = next(kind for kind in cls.__mro__ if name in vars(kind))
            return owner.__module__.startswith("dcrm.physics.")

        terms = "density", *_marked_names(cast(type, cls), "reduced")
        if is_ours("shift_invariant") and not all(map(is_ours, terms)):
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

    def _unused_terms(self) -> tuple[str, ...]:
        """Return the names of the marked methods that this instance's options switch off."""
        return ()

    def _count_components(self, dim: int) -> int:
        return self.components

    def _input_fields(self, dim: int) -> Mapping[str, Field]:
        return self.inputs

    def _optional_fields(self, dim: int) -> Mapping[str, Field]:
        """Fields that a problem holds only if they were given. Absent, each acts as its default."""
        like_u = {"point_load": 0.0, **BOUNDS}
        count = self._count_components(dim)
        fields = {name: Field(default=value, components=count) for name, value in like_u.items()}
        fields |= {"film_coefficient": Field(default=0.0), "distance": Field(default=-1.0)}
        return {name: field for name, field in fields.items() if name not in self.inputs}

    def _pointwise_fields(self, dim: int) -> Mapping[str, Field]:
        """All that `density` may read. These, and no others, may be given by cell."""
        optional = {k: v for k, v in self._optional_fields(dim).items() if k not in ON_NODES}
        return {**self._input_fields(dim), **optional}


def _role_of(member: object) -> str | None:
    role = getattr(member, "_role", None)
    return role if isinstance(role, str) else None


@lru_cache(maxsize=256)
def _marked_names(kind: type, role: str) -> list[str]:
    """A subclass's term or update stays one when it is overridden, lest it be dropped unseen."""
    members = [(k, v) for base in reversed(kind.__mro__) for k, v in vars(base).items()]
    candidates = dict(members).items() if role == "output" else members
    return [*dict.fromkeys(k for k, member in candidates if _role_of(member) == role)]


def marked(physics: Physics, role: Literal["output", "update", "reduced"]) -> list[str]:
    """The names of its methods that have that decorator."""
    names = _marked_names(cast(type, type(physics)), role)
    return [name for name in names if name not in physics._unused_terms()]


def history_of(physics: Physics) -> dict[str, Field]:
    return {name: field for name, field in physics.inputs.items() if field.history}


def bounds_among(physics: Physics, names: Collection[str]) -> list[str]:
    """A physics of the user's may have an input that is named as a bound is."""
    return [name for name in BOUNDS if name in names and name not in physics.inputs]


def holds_tensors(physics: Physics) -> bool:
    return any(isinstance(value, Tensor) for value in vars(physics).values())


def is_built_in(physics: Physics) -> bool:
    """Whether it is one of ours as it comes, with numbers for its parameters."""
    return type(physics).__module__.startswith("dcrm.physics.") and not holds_tensors(physics)


def on_device_of(u: Tensor, physics: Physics) -> AbstractContextManager[Any]:
    """Return the context in which to call a law's methods, so that its tensors follow u's device.

    A built-in law with numbers for its parameters has no tensors, and gets an empty context.
    """
    return nullcontext() if is_built_in(physics) else OnDevice(u.device)
