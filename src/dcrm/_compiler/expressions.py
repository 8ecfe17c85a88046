"""Scalar expressions: built by arithmetic, simplified as they are built, and differentiated."""

import math
import operator
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from hashlib import blake2b
from typing import Any

import numpy as np

#: An `Expression` or a float.
Term = Any
#: The operations that NumPy has under another name, or not at all.
_NUMERIC: dict[str, Any] = {
    "mul": np.multiply,
    "less_log": lambda x: x - np.log1p(x),
    "sigmoid": lambda x: 1 / (1 + np.exp(-x)),
    "norm": np.sqrt,
}
#: Marks that mean something to differentiation alone, and what each is worth after it: `hold` has
#: no derivative, `change` has no value, and an `eigenvalue` can be differentiated by. A
#: `reduced` term of the density is taken at the cell's centre, where its leaves are `centred`.
MARKS: dict[str, Callable[[Term], Term]] = {
    "hold": lambda x: x,
    "change": lambda x: 0.0,
    "eigenvalue": lambda x: x,
    "reduced": lambda x: x,
    "centred": lambda x: x,
}
_LOGIC = ("less", "less_equal", "equal", "where")
# Uniform factors are moved out of a product of at most so many varying ones. Out of a longer one,
# the two parts could overflow and underflow, where the whole does neither.
_LONGEST_PRODUCT = 6
#: The derivative of each function of one variable, from its argument and its value.
SLOPES: dict[str, Callable[[Term, Term], Term]] = {
    "reciprocal": lambda x, y: -y * y,
    "sqrt": lambda x, y: 0.5 / y,
    "exp": lambda x, y: y,
    "expm1": lambda x, y: y + 1,
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "less_log": lambda x, y: x / (1 + x),
    "sin": lambda x, y: call("cos", x),
    "cos": lambda x, y: -call("sin", x),
    "tan": lambda x, y: 1 + y * y,
    "asin": lambda x, y: 1 / call("sqrt", 1 - x * x),
    "acos": lambda x, y: -1 / call("sqrt", 1 - x * x),
    "atan": lambda x, y: 1 / (1 + x * x),
    "sinh": lambda x, y: call("cosh", x),
    "cosh": lambda x, y: call("sinh", x),
    "tanh": lambda x, y: 1 - y * y,
    "sigmoid": lambda x, y: y * (1 - y),
    "floor": lambda x, y: 0.0,
    "abs": lambda x, y: sign(x),
    # The root of a sum of squares. At zero torch gives it a slope of zero.
    "norm": lambda x, y: call("where", y, 0.5 / call("where", y, y, 1), 0),
    "hold": lambda x, y: 0.0,
    "change": lambda x, y: 1.0,
    "eigenvalue": lambda x, y: 1.0,
    "reduced": lambda x, y: 1.0,
    "centred": lambda x, y: 1.0,
}


class Expression:
    """An operation on terms, or a leaf. Two with the same structure are equal.

    A `read` leaf varies from cell to cell. A `value` leaf does not, and nor does anything made
    of such leaves alone: that is `uniform`, and costs nothing inside a loop.
    """

    __slots__ = ("args", "factors", "key", "op", "uniform")

    def __init__(self, op: str, *args: Any) -> None:
        self.op, self.args = op, args
        keys = [arg.key if isinstance(arg, Expression) else arg for arg in args]
        self.key: str = blake2b(repr((op, keys)).encode(), digest_size=12).hexdigest()
        self.uniform: bool = op != "read" and all(map(is_uniform, args))
        counts = [arg.factors for arg in args if isinstance(arg, Expression)]
        count = sum(counts) if op == "mul" else max(counts) if op == "add" else 1
        #: The most varying factors in any of its products.
        self.factors: int = 0 if self.uniform else count if count <= _LONGEST_PRODUCT else 1

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self.key == other.key

    def __add__(self, other: Term) -> Term:
        (a, x), (b, y) = _factored(self), _factored(other)
        if other == 0:
            return self
        if b == -1 and y == call("log1p", self):  # one function, so that nothing cancels
            return call("less_log", self)
        if x == y and x != 1:
            return (a + b) * x
        if a != 1 and b in (a, -a) and 1 not in (x, y):
            return a * (x + y if a == b else x - y)
        return call("add", self, other)

    def __mul__(self, other: Term) -> Term:
        """Uniform factors are moved to the front, where they merge."""
        (a, x), (b, y) = _factored(self), _factored(other)
        if other in (0, 1):
            return self if other == 1 else 0.0
        if self.factors + getattr(other, "factors", 0) > _LONGEST_PRODUCT:
            return call("mul", self, other)
        if self.uniform and is_uniform(other):
            if isinstance(self.args[0], float) and self.op == "mul" and type(other) is float:
                return self.args[1] * (self.args[0] * other)
            return call("mul", other, self)
        if x == y != 1 and x.op in ("abs", "norm"):  # the square has no kink
            return a * b * x.args[0] * (x.args[0] if x.op == "abs" else 1.0)
        factor, rest = a * b, y if x == 1 else x if y == 1 else call("mul", x, y)
        return rest if factor == 1 else call("mul", factor, rest)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Term:
        return self * -1.0

    def __abs__(self) -> Term:
        return call("abs", self)

    def __sub__(self, other: Term) -> Term:
        return self + -other

    def __rsub__(self, other: Term) -> Term:
        return -self + other

    def __truediv__(self, other: Term) -> Term:
        return self * call("reciprocal", other)

    def __rtruediv__(self, other: Term) -> Term:
        return call("reciprocal", self) * other


def read(*name: Hashable) -> Expression:
    return Expression("read", *name)


def value(*name: Hashable) -> Expression:
    return Expression("value", *name)


def is_uniform(term: Term) -> bool:
    return not isinstance(term, Expression) or term.uniform


def _factored(term: Term) -> tuple[Term, Term]:
    """A uniform factor, and the rest."""
    if is_uniform(term):
        return term, 1.0
    return term.args if term.op == "mul" and is_uniform(term.args[0]) else (1.0, term)


def call(op: str, *args: Term) -> Term:
    """The operation, worked out at once if its arguments are numbers. A truth is 0 or 1."""
    args = tuple(arg if isinstance(arg, Expression) else float(arg) for arg in args)
    if op == "where" and (isinstance(args[0], float) or args[1] == args[2]):
        return args[1] if args[0] else args[2]
    if any(isinstance(arg, Expression) for arg in args):
        return Expression(op, *args)
    with np.errstate(all="ignore"):
        return float(_numeric(op)(*args))


def _numeric(op: str) -> Callable[..., Any]:
    return _NUMERIC.get(op) or MARKS.get(op) or getattr(np, op)


def sign(x: Term) -> Term:
    return call("less", 0, x) - call("less", x, 0)


def power(base: Term, exponent: Term) -> Term:
    """A whole exponent of type int is multiplied out, by repeated squaring."""
    if not isinstance(exponent, int):
        return call("pow", base, exponent)
    if exponent < 1:
        return power(call("reciprocal", base), -exponent) if exponent else 1.0
    if exponent == 1:
        return base
    return power(base * base, exponent // 2) * (base if exponent % 2 else 1.0)


def ordered(roots: Iterable[Term]) -> list[Expression]:
    """All that the roots depend on, each once and after its arguments."""
    done: dict[Expression, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        term, ready = stack.pop()
        if ready:
            done[term] = None
        elif isinstance(term, Expression) and term not in done:
            stack += [(term, True), *((arg, False) for arg in reversed(term.args))]
    return list(done)


def substitute(
    roots: Sequence[Term],
    leaves: Mapping[Expression, Term],
    rules: Mapping[str, Callable[..., Term]] | None = None,
) -> list[Term]:
    """The roots with other terms for those leaves, and with `rules` in place of some operations."""
    rules, new = {"add": operator.add, "mul": operator.mul, **(rules or {})}, {}
    for term in ordered(roots):
        if term.op in ("read", "value"):
            new[term] = leaves.get(term, term)
        else:
            args = [new.get(arg, arg) for arg in term.args]
            new[term] = rules[term.op](*args) if term.op in rules else call(term.op, *args)
    return [new.get(root, root) for root in roots]


def degree(root: Term, variables: Iterable[Expression]) -> float:
    """As a polynomial in the variables; infinite if it is none."""
    degrees: dict[Term, float] = dict.fromkeys(variables, 1)
    for term in ordered([root]):
        of_args = [degrees.get(arg, 0) for arg in term.args]
        if term.op == "mul":
            degrees[term] = sum(of_args)
        elif term.op in ("add", "reduced", "centred") or (term.op == "where" and not of_args[0]):
            degrees[term] = max(of_args)
        elif any(of_args):
            degrees[term] = math.inf
    return degrees.get(root, 0)


def evaluate(
    roots: Sequence[Term], leaves: Mapping[Expression, Any], jitter: Any = (1.0,)
) -> list[Any]:
    """The roots' values, by NumPy. Each result is multiplied by the next row of `jitter`."""
    values: dict[Term, Any] = dict(leaves)
    with np.errstate(all="ignore"):
        for index, term in enumerate(ordered(roots)):
            if term not in values:
                result = 1.0 * _numeric(term.op)(*(values.get(arg, arg) for arg in term.args))
                rounds = not (term.op in _LOGIC or term.op == "floor" or term.uniform)
                values[term] = result * jitter[index % len(jitter)] if rounds else result
    return [values.get(root, root) for root in roots]


def gradient(weighted: Iterable[tuple[Term, Term]], leaves: Sequence[Expression]) -> list[Term]:
    """The sum of weight times d(term)/d(leaf) for each leaf, by reverse-mode differentiation."""
    adjoint: dict[Term, Term] = {}
    for term, weight in weighted:
        adjoint[term] = adjoint.get(term, 0.0) + weight
    terms, reached = ordered(adjoint), set(leaves)
    for term in terms:
        if not reached.isdisjoint(term.args):
            reached.add(term)
    for term in reversed(terms):
        for index, arg in enumerate(term.args):
            if arg in reached and (weight := adjoint.get(term, 0.0)) != 0:
                adjoint[arg] = adjoint.get(arg, 0.0) + _pulled_back(term, index, weight)
    return [adjoint.get(leaf, 0.0) for leaf in leaves]


def _pulled_back(term: Expression, index: int, weight: Term) -> Term:
    op, args = term.op, term.args
    if op in ("add", "mul"):
        return weight if op == "add" else weight * args[1 - index]
    if op == "where" and index:
        return call(op, args[0], *((weight, 0) if index == 1 else (0, weight)))
    if op == "pow":
        base, exponent = args
        lower = call("pow", base, call("where", exponent, exponent - 1, 0))
        logarithm = call("log", call("where", base, base, 1))  # zero to any power stays zero
        return weight * (term * logarithm if index else exponent * lower)
    return 0.0 if op in _LOGIC else weight * SLOPES[op](args[0], term)
