"""Logarithms, exponentials and powers as arithmetic, since the C library's do not vectorise.

The argument is reduced by a power of two (Cody and Waite, Software Manual for the Elementary
Functions, 1980), and a Taylor series does the rest. `exponent` and `two_to` read and write a
float's exponent bits.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import zip_longest

from dcrm._compiler.expressions import Expression, Term, call

# ln 2, as a part with few bits, whose multiples are exact, and the rest.
_LN2 = 0.693359375, -2.121944400546905827679e-4


def rules(*, single: bool) -> dict[str, Callable[..., Term]]:
    """For `substitute`, with as many terms as float32 or float64 can hold."""
    terms = 5 if single else 11
    log, exp = partial(_log, terms), partial(_exp, 8 if single else 14)
    others = {"log1p": partial(_log1p, terms), "less_log": partial(_less_log, terms)}
    others |= {"expm1": partial(_expm1, exp), "sigmoid": partial(_sigmoid, exp)}
    others |= {"abs": partial(Expression, "fabs"), "norm": partial(call, "sqrt")}
    return {"log": log, "exp": exp, "pow": partial(_pow, log, exp), **others}


def _if_less(a: Term, b: Term, yes: Term, no: Term) -> Term:
    return call("where", call("less", a, b), yes, no)


def _polynomial(x: Term, coefficients: Sequence[Term]) -> Term:
    """By Estrin's scheme, whose chains of operations are short."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = zip_longest(coefficients[::2], coefficients[1::2], fillvalue=0.0)
    return _polynomial(x * x, [low + x * high for low, high in pairs])


def _exp(terms: int, x: Term) -> Term:
    limit = 150 if terms < 10 else 1200  # past overflow, and within the range of two factors
    x = _if_less(limit, x, limit, _if_less(x, -limit, -limit, x))
    n = call("floor", x / math.log(2) + 0.5)
    half, rest = call("floor", n / 2), x - n * _LN2[0] - n * _LN2[1]
    series = _polynomial(rest, [1 / math.factorial(k) for k in range(terms)])
    return series * Expression("two_to", half) * Expression("two_to", n - half)


def _reduced(terms: int, whole: Term, less_one: Term = None) -> tuple[Term, Term, Term]:
    """n, f and f - ln(1 + f), where whole = 2^n (1 + f). Near 1, f is `less_one` if given."""
    n = Expression("exponent", whole * math.sqrt(2))
    f = whole * Expression("two_to", -n) - 1
    f = f if less_one is None else call("where", n, f, less_one)
    z = f / (2 + f)
    return n, f, z * (f - z * z * _polynomial(z * z, [2 / (2 * k + 1) for k in range(1, terms)]))


def _in_domain(x: Term, logarithm: Term, sign: float = 1.0) -> Term:
    finite = _if_less(x, math.inf, logarithm, x)
    return _if_less(0, x, finite, call("where", x, math.nan, -sign * math.inf))


def _log(terms: int, x: Term) -> Term:
    n, f, rest = _reduced(terms, x * _if_less(x, 1, 2.0**60, 2.0**-2))
    n = n + _if_less(x, 1, -60, 2)
    return _in_domain(x, n * _LN2[0] + (n * _LN2[1] + (f - rest)))


def _log1p(terms: int, x: Term) -> Term:
    n, f, rest = _reduced(terms, 1 + x, x)
    return _in_domain(1 + x, n * math.log(2) + (f - rest))


def _less_log(terms: int, x: Term) -> Term:
    """x - ln(1 + x)."""
    n, f, rest = _reduced(terms, 1 + x, x)
    return _in_domain(1 + x, (x - f) - n * math.log(2) + rest, -1.0)


def _expm1(exp: Callable[[Term], Term], x: Term) -> Term:
    series = x * _polynomial(x, [1 / math.factorial(k) for k in range(1, 14)])
    return _if_less(x * x, 0.1, series, exp(x) - 1)


def _sigmoid(exp: Callable[[Term], Term], x: Term) -> Term:
    return 1 / (1 + exp(-x))


def _pow(log: Callable[[Term], Term], exp: Callable[[Term], Term], x: Term, p: Term) -> Term:
    if getattr(p, "op", None) == "where" and p.args[1:] == ((above := p.args[0]) - 1, 0):
        lower = call("where", above, _pow(log, exp, x, above) / x, 1)  # a derivative's, by division
        return call("where", x, lower, _if_less(0, p, 0, call("where", p, math.inf, 1)))
    even, odd = (call("equal", p, 2 * call("floor", p / 2) + k) for k in (0, 1))
    sign = call("where", even, 1, call("where", odd, -1, math.nan))
    size = exp(call("where", p, p * log(_if_less(x, 0, -x, x)), 0))
    return _if_less(x, 0, sign * size, size)
