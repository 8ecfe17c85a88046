"""Torch's ops on scalar expressions. Each has torch's value and derivatives, at its kinks too."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcrm._compiler.expressions import MARKS, SLOPES, Term, call, power, sign

_where, _less = partial(call, "where"), partial(call, "less")


class Untraceable(Exception):
    """Its message names the op."""


def _maximum(a: Term, b: Term) -> Term:
    return _where(_less(a, b), b, _where(_less(b, a), a, (a + b) / 2))


def _minimum(a: Term, b: Term) -> Term:
    return -_maximum(-a, -b)


def _clamp(x: Term, low: Term = None, high: Term = None) -> Term:
    x = x if low is None else _where(_less(x, low), low, x)
    return x if high is None else _where(_less(high, x), high, x)


def _largest(row: list[Term]) -> Term:
    """Equal ones share the derivative."""
    top = reduce(_maximum, row)
    ties = [call("equal", x, top) for x in row]
    return sum(_where(tie, x, 0) for tie, x in zip(ties, row, strict=True)) / sum(ties)


def _softplus(x: Term, beta: Term = 1.0, limit: Term = 20.0) -> Term:
    linear = _less(limit, beta * x)  # the other branch must not overflow, or its slope is NaN
    return _where(linear, x, call("log1p", call("exp", _where(linear, 0, beta * x))) / beta)


ELEMENTWISE: dict[str, Callable[..., Term]] = {
    **{name: partial(call, name) for name in SLOPES.keys() - MARKS.keys() - {"norm"}},
    "add": lambda a, b, alpha=1.0: a + alpha * b,
    "sub": lambda a, b, alpha=1.0: a - alpha * b,
    "rsub": lambda a, b, alpha=1.0: b - alpha * a,
    "addcmul": lambda a, b, c, value=1.0: a + value * b * c,
    "lerp": lambda a, b, share: a + share * (b - a),
    "mul": operator.mul,
    "div": lambda a, b: a * call("reciprocal", b),
    "neg": operator.neg,
    "pow": power,
    "rsqrt": lambda x: call("reciprocal", call("sqrt", x)),
    "log2": lambda x: call("log", x) / math.log(2),
    "log10": lambda x: call("log", x) / math.log(10),
    "silu": lambda x: x * call("sigmoid", x),
    "softplus": _softplus,
    "sign": sign,
    "relu": lambda x: _where(call("less_equal", x, 0), 0, x),
    "maximum": _maximum,
    "minimum": _minimum,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, high: _clamp(x, None, high),
    "where": _where,
    "masked_fill": lambda x, mask, other: _where(mask, other, x),
    "lt": _less,
    "gt": lambda a, b: _less(b, a),
    "le": partial(call, "less_equal"),
    "ge": lambda a, b: call("less_equal", b, a),
    "eq": partial(call, "equal"),
    "ne": lambda a, b: 1 - call("equal", a, b),
    "logical_and": lambda a, b: _where(a, _where(b, 1, 0), 0),
    "logical_or": lambda a, b: _where(a, 1, _where(b, 1, 0)),
    "logical_not": lambda a: _where(a, 0, 1),
}


def each(function: Callable[..., Term], *arrays: Any) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def _reduced(combine: Callable[[list[Term]], Term]) -> Callable[..., np.ndarray]:
    def rule(x: np.ndarray, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Any:
        axes = tuple(range(x.ndim) if dim in (None, []) else np.atleast_1d(dim))
        lists = each(lambda term: [term], x).sum(axes, keepdims=True)
        return each(combine, lists if keepdim else lists.squeeze(axes))

    return rule


def _norm(x: np.ndarray, order: float = 2, *axes: Any, **options: Any) -> np.ndarray:
    if order != 2:
        raise Untraceable(f"a norm of order {order}")
    return _reduced(lambda row: call("norm", sum(t * t for t in row)))(x, *axes, **options)


def _cofactor(a: np.ndarray, i: int, j: int) -> np.ndarray:
    return _det(np.delete(np.delete(a, i, -2), j, -1)) * (-1.0) ** (i + j)


def _det(a: np.ndarray) -> Any:
    """By Laplace's expansion, which suits matrices of two or three rows."""
    if a.shape[-1] > 4:
        raise Untraceable("the determinant or inverse of a matrix of over four rows")
    terms = (each(operator.mul, a[..., 0, j], _cofactor(a, 0, j)) for j in range(a.shape[-1]))
    return sum(terms) if a.shape[-1] else 1.0


def _inverse(a: np.ndarray, check_errors: bool = False) -> tuple[np.ndarray, Tensor]:
    out = np.empty_like(a)
    for i, j in np.ndindex(a.shape[-2:]):
        out[..., j, i] = each(ELEMENTWISE["div"], _cofactor(a, i, j), _det(a))
    return out, torch.zeros(a.shape[:-2], dtype=torch.int32)


def _log_det(a: np.ndarray) -> tuple[np.ndarray, ...]:
    size = each(lambda d: call("log", abs(d)), _det(a))
    return each(sign, _det(a)), size, a, a


def _affine(bias: Any, a: np.ndarray, b: np.ndarray, beta: float = 1, alpha: float = 1) -> Any:
    return float(beta) * bias + float(alpha) * (a @ b)


ARRAYWISE: dict[str, Callable[..., Any]] = {
    "sum": _reduced(sum),
    "mean": _reduced(lambda row: sum(row) / len(row)),
    "prod": _reduced(math.prod),
    "amax": _reduced(_largest),
    "amin": _reduced(lambda row: -_largest([-x for x in row])),
    "linalg_vector_norm": _norm,
    "linalg_cross": lambda a, b, dim=-1: np.cross(a, b, axis=dim),
    "_linalg_det": lambda a: (_det(a), a, a),  # the others are factors, for autograd alone
    "_linalg_slogdet": _log_det,
    "linalg_inv_ex": _inverse,
    "addmm": _affine,
    **dict.fromkeys(["mm", "bmm", "mv", "dot"], np.matmul),
}
