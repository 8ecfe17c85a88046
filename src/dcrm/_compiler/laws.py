"""A physics as scalar expressions, and all that is read off them."""

import copy
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcrm._compiler import definition, forms
from dcrm._compiler.definition import POINT_COUNT, Points
from dcrm._compiler.expressions import (
    MARKS,
    Expression,
    Term,
    call,
    degree,
    evaluate,
    gradient,
    ordered,
    read,
    substitute,
    value,
)
from dcrm._compiler.fingerprint import seen_by
from dcrm._compiler.forms import fields_in, slots
from dcrm._compiler.measures import Kinematics, stress_and_strain
from dcrm._compiler.rules import Untraceable
from dcrm._compiler.tracing import trace
from dcrm._support.errors import InputError
from dcrm.physics import Physics
from dcrm.physics._base import ON_NODES, history_of, is_built_in, marked, on_device_of
from dcrm.physics._elasticity import is_enhanced
from dcrm.physics._solid import lame

# Torch may do a constant's arithmetic in float32, so it and the trace agree only to this share.
_AGREEMENT = 1e-6
# The trace is also run with each result changed by about this share, to see what cancels in it.
_JITTER = 1 + 1e-12 * np.random.default_rng(0).normal(size=(97, 4, 1)) * np.c_[[0, 1, 1, 1]]
# The sizes of u and of the fields at which a law is probed, in turn until it is finite.
PROBES = ((0.1, 0.15), (1e-3, 1.5), (1e-3, 300.0))
# A density as long as a small network's takes half a minute to compile, which few cells repay.
_MANY_OPERATIONS, _CELLS_TO_REPAY = 1500, 20_000
_KEPT_LAWS = 32
_RATIO = value("Poisson's ratio")
_NOT_POINTWISE = ("boundary", "boundary_type", "mask", *ON_NODES)


class Law:
    """The physics' density, in the leaves `slots` and `read("field", name, c)`.

    `optional` names the optional fields that are given. If the density cannot be traced, `obstacle`
    says why. Such a law runs in torch, and of all that follows it has only its `kinematics`.
    """

    def __init__(self, physics: Physics, dim: int, optional: frozenset[str]) -> None:
        self.physics, self.dim, self._optional = physics, dim, optional
        self.components, self.quadrature = physics._count_components(dim), physics.quadrature
        self.fields = {
            name: np.array([read("field", name, c) for c in range(field.components)])
            for name, field in physics._pointwise_fields(dim).items()
            if name in physics.inputs or name in optional
        }
        self._u = np.array(slots(self.components, dim)).reshape(-1, 1 + dim)
        self.parameters: dict[Expression, float] = {}
        self.history, self._reduced = history_of(physics), marked(physics, "reduced")
        self.density: Term = 0.0
        self.obstacle, self._said = "", set[str]()
        self._tangents: dict[Callable[..., Tensor], Term] = {}
        try:
            self.density = self._with_reduced("density")
        except Untraceable as reason:
            self.obstacle = str(reason)
        if not is_built_in(physics):  # those that do are held to torch by the tests
            self._check()

    @staticmethod
    def _split(u: Any) -> tuple[Any, Any]:
        return u[:, 0], u[:, 1:]

    def traced(
        self, function: Callable[..., Tensor], name: str, *further: np.ndarray, count: int = 1
    ) -> list[Term]:
        """A function of the physics, u, its gradient, any further arrays and the fields."""
        point = (..., *[None] * (2 + self.dim))
        fields = {key: leaves[point] for key, leaves in self.fields.items()}
        physics = _with_float_parameters(self.physics)

        def bound(u: Tensor, *others: Any) -> Tensor:
            with on_device_of(u, physics):
                return function(physics, u, *others)

        arrays = (array[point] for array in (*self._split(self._u), *further))
        terms, parameters = trace(bound, name, *arrays, fields)
        if len(terms) != count:
            raise Untraceable("a result of another shape than u[0]")
        self.parameters |= parameters
        return terms

    def _with_reduced(self, name: str, *across: np.ndarray) -> Term:
        """The density and its further terms. With a strain `across` a plane, in three axes."""

        def term(method: str) -> Term:
            def function(physics: Physics, *given: Any) -> Tensor:
                return getattr(physics, method)(*definition.in_space(*given) if across else given)

            return self.traced(function, f"{name} {method}", *across)[0]

        further = sum(map(term, self._reduced), 0.0)
        leaves = {leaf: call("centred", leaf) for leaf in ordered([further]) if leaf.op == "read"}
        return term("density") + call("reduced", *substitute([further], leaves))

    @property
    def is_averaged(self) -> bool:
        """Whether a cell's stress is the mean over its points, as its centre alone cannot tell."""
        return bool(self.history or self._reduced)

    def probe(self, size: float, field_size: float, seed: int = 0) -> Points:
        rng = np.random.default_rng(seed)
        u = size * rng.uniform(-1, 1, (*self._u.shape, POINT_COUNT))
        u[:, 0] = size * rng.uniform(1, 2, u[:, 0].shape)
        shapes = {name: (len(leaves), POINT_COUNT) for name, leaves in self.fields.items()}
        return u, {name: field_size * rng.uniform(0.7, 1.3, n) for name, n in shapes.items()}

    def _check(self) -> None:
        name, points = type(self.physics).__name__, self.probe(*PROBES[0])
        if self.is_averaged and self.is_enhanced:
            raise InputError(
                f"{name} has history or a reduced term, which cells with incompatible modes do not "
                "take. Leave element='enhanced' out."
            )
        try:
            for sizes in PROBES:
                others = self.probe(2 * sizes[0], 2 * sizes[1], 1)
                definition.check_pointwise(self.physics, self.probe(*sizes), others)
            if self.history or marked(self.physics, "update"):
                definition.check_pointwise(self.physics, points, others, definition.next_state)
            slopes = definition.by_torch(self.physics, points)[1:].reshape(points[0].shape)
        except InputError:
            raise
        except Exception:  # a fault of the user's shows, with its traceback, on the real fields
            return
        if self.dim == 3 and slopes[:, 1:3].any() and not slopes[:, 3].any():
            raise InputError(
                f"{name}.density reads no derivative along z, so it is written for two dimensions. "
                "Sum over all directions, as in (grad**2).sum((0, 1))."
            )
        if not self.agrees_with_torch(points):
            self.obstacle = "a step outside torch's ops, such as detach or a backward of its own"

    def values(self, terms: Sequence[Term], points: Points, jitter: Any = (1.0,)) -> np.ndarray:
        """[term, ..., point]"""
        leaves: dict[Expression, Any] = dict(self.parameters)
        given = [(self._u, points[0]), *((self.fields[k], v) for k, v in points[1].items())]
        for symbols, values in given:
            leaves |= dict(zip(symbols.flat, values.reshape(symbols.size, -1), strict=True))
        blank = np.zeros(max(values.shape[-1] for _, values in given)) * jitter[0]
        return np.array([term + blank for term in evaluate(terms, leaves, jitter)])

    @property
    def is_doubted(self) -> bool:
        """Whether its trace has to be held to torch on each problem."""
        return not (self.obstacle or is_built_in(self.physics))

    def agrees_with_torch(self, points: Points) -> bool:
        """In the density and each of its derivatives, at each point where torch's is finite."""
        if not self.is_doubted:
            return True
        expected = definition.by_torch(self.physics, points)
        found = self.values([self.density, *self.slopes.flat], points, _JITTER)
        with np.errstate(all="ignore"):
            noise = np.nan_to_num(np.abs(found - found[:, :1]).max(1), nan=np.inf)
            # Where the terms of one derivative cancel exactly in the trace, torch's need not.
            noise[1:] += 1e-13 * np.nan_to_num(np.abs(expected[1:]), posinf=0).max(0)
            close = np.abs(found[:, 0] - expected) <= _AGREEMENT * np.abs(expected) + noise
        defined = np.isfinite(expected)
        return bool((close | ~defined).all() and (np.isfinite(found[0, 0]) == defined[0]).all())

    def revise(self, points: Points) -> None:
        """After it disagreed with torch there: trace it afresh, and else leave it to torch."""
        definition.check_pointwise(self.physics, points, self.probe(*PROBES[0]))
        self.__dict__ = vars(Law(self.physics, self.dim, self._optional))
        if not self.agrees_with_torch(points):
            self.obstacle = "a step whose compiled form differs from torch's on these fields"

    @cached_property
    def size(self) -> int:
        """The number of its operations."""
        return len(ordered(substitute([self.density], {}, MARKS)))

    def compiles_for(self, cells: int) -> bool:
        """Whether to run so many cells by compiled loops. It says once what will take long."""
        name, message = type(self.physics).__name__, None
        long = not self.obstacle and self.size > _MANY_OPERATIONS
        if self.obstacle:
            message = f"cannot be compiled, as it uses {self.obstacle}. It runs in torch, "
            message += "about 100 times slower"
        elif long and cells < _CELLS_TO_REPAY:
            message = f"has {self.size:,} operations, too many to compile for so few cells. It "
            message += "runs in torch"
        elif long:
            message = f"has {self.size:,} operations. Compiling it may take minutes, once"
        if message and message not in self._said:
            self._said.add(message)
            warnings.warn(f"{name}.density {message}.", stacklevel=2)
        return not self.obstacle and not (long and cells < _CELLS_TO_REPAY)

    @cached_property
    def update(self) -> tuple[Term, ...] | None:
        """As `definition.next_state` gives it; None if that cannot be traced."""
        count = sum(field.components for field in self.history.values())
        try:
            return tuple(self.traced(definition.next_state, "update", count=count))
        except Untraceable as reason:
            name = type(self.physics).__name__
            message = f"{name}'s update cannot be compiled, as it uses {reason}. It runs in torch."
            warnings.warn(message, stacklevel=2)
            return None

    def updates_as_torch_does(self, points: Points) -> bool:
        u, fields = definition.as_tensors(points)
        expected = definition.next_state(self.physics, *self._split(u), fields).flatten(1).numpy()
        found = self.values(self.update or (), points, _JITTER)
        noise = np.abs(found - found[:, :1]).max(1)
        return bool((np.abs(found[:, 0] - expected) <= _AGREEMENT * np.abs(expected) + noise).all())

    @cached_property
    def has_eigenvalues(self) -> bool:
        return any(term.op == "eigenvalue" for term in ordered([self.density]))

    @cached_property
    def slopes(self) -> np.ndarray:
        """[component, value or derivative]: the density's derivative by each of u's."""
        return np.reshape(gradient([(self.density, 1.0)], self._u.ravel().tolist()), self._u.shape)

    @cached_property
    def hessian(self) -> np.ndarray:
        return forms.hessian(self.density, self.components, self.dim, "u").reshape(
            self._u.shape * 2
        )

    @property
    def is_enhanced(self) -> bool:
        return is_enhanced(self.physics)

    @cached_property
    def lame(self) -> tuple[Term, Term]:
        """A built-in solid's Lamé constants, for a unit modulus."""
        ratio = self.fields["poisson_ratio"][0] if "poisson_ratio" in self.fields else _RATIO
        if ratio is _RATIO:  # an argument of the loops, so that another ratio compiles nothing
            given = self.physics.poisson_ratio  # type: ignore[attr-defined]
            self.parameters[_RATIO] = float(torch.as_tensor(given, dtype=torch.float64).detach())
        return lame(self.physics, ratio, self.dim)  # type: ignore[arg-type]

    @cached_property
    def contraction(self) -> Term | None:
        """lambda / (lambda + 2 mu) if its cells have incompatible modes, which depend on that."""
        if not self.is_enhanced:
            return None
        lam, mu = self.lame
        return lam / (lam + 2 * mu)

    @cached_property
    def is_quadratic(self) -> bool:
        return not self.obstacle and degree(self.density, self._u.flat) <= 2

    def is_convex_at(self, points: Points) -> bool:
        matrices = self.values(self.hessian.ravel().tolist(), points).T
        matrices = matrices.reshape(-1, self._u.size, self._u.size)
        scales = np.abs(np.einsum("pii->pi", matrices)) ** 0.5  # so that units do not matter
        scales[scales == 0] = 1e-150
        with np.errstate(all="ignore"):
            matrices = matrices / scales[:, None] / scales[..., None]
        return bool(np.isfinite(matrices).all() and np.linalg.eigvalsh(matrices).min() > -1e-9)

    @cached_property
    def stiffness_fields(self) -> set[str]:
        """The fields on which the Hessian depends."""
        return fields_in(tuple(self.hessian.ravel()))

    @cached_property
    def ignores_shifts(self) -> bool:
        """Whether u's own values enter only through a load."""
        return not self.obstacle and {*self._u[:, 0]}.isdisjoint(ordered(self.slopes.flat))

    def _nominal_stress(self, points: Points) -> np.ndarray:
        """[point, component, axis]"""
        if self.obstacle:
            slopes = definition.by_torch(self.physics, points)[1:]
        else:
            slopes = self.values(self.slopes.ravel().tolist(), points)
        return np.moveaxis(slopes.reshape(points[0].shape)[:, 1:], -1, 0)

    @cached_property
    def kinematics(self) -> Kinematics | None:
        """None unless it is a solid: one whose stress is symmetric, since turning costs nothing."""

        def is_symmetric(stress: np.ndarray, share: float) -> bool:
            return bool(np.abs(stress - stress.mT).max() < share * np.abs(stress).max())

        for sizes in PROBES if self.components == self.dim else ():
            u, fields = self.probe(*sizes)
            with suppress(Exception):  # as in `_check`
                nominal = self._nominal_stress((u, fields))
                if not (finite := np.isfinite(nominal).all((1, 2))).any():
                    continue
                stretch = np.moveaxis(u[:, 1:], -1, 0) + np.eye(self.dim)
                if is_symmetric((nominal @ stretch.mT)[finite], 1e-6 * sizes[0]):
                    return "finite strain"
                u[:, 1:] *= 1e-6 / sizes[0]  # a law of moderate rotations is symmetric only here
                slight = self._nominal_stress((u, fields))
                if is_symmetric(nominal[finite], 1e-9) or is_symmetric(slight[finite], 1e-4):
                    return "small strain"
            break
        return None

    @cached_property
    def is_plane_strain(self) -> bool:
        """Whether the same density serves three axes, and so tells the stress across the plane."""
        physics = self.physics
        if self.dim == 2 and (
            physics._count_components(3) == 3 or getattr(physics, "plane", "") == "strain"
        ):
            with suppress(Exception), torch.no_grad():
                u, fields = definition.as_tensors(self.probe(*PROBES[0]))
                given = definition.in_space(*self._split(u), 0 * u[0, 0], fields)
                whole = definition.density_of(physics, *given)
                plane = definition.density_of(physics, *self._split(u), fields)
                return torch.allclose(whole, plane, 1e-9, 0, equal_nan=True)
        return False

    @cached_property
    def outputs(self) -> tuple[Term, ...]:
        """A solid's stress and then its strain, as by `stress_and_strain`; any other's flux."""
        nominal, across = self.slopes[:, 1:], 0.0
        if self.kinematics is None:
            return tuple(-nominal.ravel())
        if self.is_plane_strain:
            leaf = read("across")
            whole = self._with_reduced("space", np.array(leaf))
            (across,) = substitute(gradient([(whole, 1.0)], [leaf]), {leaf: 0.0})
        stress, strain = stress_and_strain(nominal, self._u[:, 1:], self.kinematics, across)
        return *stress, *strain

    @cached_property
    def response(self) -> tuple[Term, ...]:
        """The density's derivative by each of the gradient's values, less that with no gradient."""
        grad, nominal = self._u[:, 1:].ravel(), self.slopes[:, 1:].ravel()
        return tuple(nominal - substitute(nominal.tolist(), dict.fromkeys(grad, 0.0)))

    @cached_property
    def work(self) -> Term:
        """The gradient times the stress that it causes."""
        return self._u[:, 1:].ravel() @ np.array(self.response)

    @property
    def first_state(self) -> dict[str, float]:
        """The history fields' defaults, where they have any."""
        return {k: float(f.default) for k, f in self.history.items() if f.default is not None}

    @cached_property
    def elastic_work(self) -> Term:
        """About the work that its stress would do on the material in its first state. Unlike
        `work`, it does not grow with a strain that the material has forgotten."""
        first = {leaf: start for k, start in self.first_state.items() for leaf in self.fields[k]}
        nominal, (stiffness,) = self.slopes[:, 1:].ravel(), substitute([self.invariants[1]], first)
        squares = nominal @ nominal * nominal.size
        return call("where", call("less", 0, stiffness), squares / stiffness, abs(self.work))

    @cached_property
    def invariants(self) -> tuple[Term, Term, Term]:
        """Of the tangent C: C_ijij where it is; and at rest, C_ijij and a solid's C_iijj."""
        tangent = self.hessian[:, 1:, :, 1:]
        whole = tangent.trace(0, 0, 2).trace()
        bulk = tangent.trace().trace() if self.kinematics else 0.0
        return whole, *substitute([whole, bulk], dict.fromkeys(self._u.flat, 0.0))

    @cached_property
    def mass(self) -> Term:
        """The mean second derivative by u's own values."""
        return self.hessian[:, 0, :, 0].trace() / self.components

    def tangent(self, convex: Callable[..., Tensor] | None) -> Term:
        """What multigrid's stencil is the Hessian of: the density, or a convex quadratic in v."""
        if convex is not None and convex not in self._tangents:
            v = np.array(slots(self.components, self.dim, "v")).reshape(self._u.shape)
            (self._tangents[convex],) = self.traced(
                lambda physics, _, *given: convex(physics, *given), "tangent", v[:, 1:]
            )
        return self.density if convex is None else self._tangents[convex]


def _with_float_parameters(physics: Physics) -> Physics:
    """So that p=4, where p is declared a float, is no whole exponent to be built into the code."""
    physics = copy.copy(physics)
    for field in getattr(physics, "__dataclass_fields__", {}).values():
        if field.type in (float, "float") and type(given := getattr(physics, field.name)) is int:
            object.__setattr__(physics, field.name, float(given))
    return physics


_laws: dict[Any, Law] = {}


def law_of(physics: Physics, dim: int, optional: frozenset[str] = frozenset()) -> Law:
    """It is kept for as long as the physics stays as it is."""
    optional = frozenset(
        k for k in optional.difference(physics.inputs, _NOT_POINTWISE) if k[0] != "_"
    )
    key = type(physics) if is_built_in(physics) else id(physics), seen_by(physics), dim, optional
    law = _laws.pop(key, None) or Law(physics, dim, optional)
    _laws[key] = law  # now the last to be dropped
    for old in list(_laws)[:-_KEPT_LAWS]:
        _laws.pop(old, None)
    return law


def forget(physics: Physics) -> None:
    """So that it is traced afresh."""
    for key in [key for key, law in list(_laws.items()) if law.physics is physics]:
        if not is_built_in(physics):
            _laws.pop(key, None)
