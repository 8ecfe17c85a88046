"""Each traced op's machine code against torch: its value and two derivatives, at every scale."""

import numpy as np
import pytest
import torch
from torch.nn import functional
from torch.utils._python_dispatch import TorchDispatchMode

import dcrm
from dcrm._compiler import forms, rules
from dcrm._compiler.cells import Cells
from dcrm._compiler.expressions import gradient, read, substitute
from dcrm._compiler.laws import Law
from dcrm._grid.grid import Grid


def square(x, y):
    return torch.stack([torch.stack([x, y], -1), torch.stack([y * 0.5, x * x + 1], -1)], -2)


def three(x, y):
    return torch.stack([x, y, x.detach() * 0 + x * y])


# By the name of the rule that each reaches. All take two operands, so that any can feed any other.
OPS = {
    **{
        name: lambda x, y, name=name: getattr(torch, name)(x)
        for name in """reciprocal sqrt exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh
        sigmoid floor abs neg rsqrt log2 log10 sign relu""".split()  # noqa: SIM905
    },
    **{
        name: getattr(torch, name)
        for name in ("add", "sub", "mul", "div", "maximum", "minimum", "clamp_min", "clamp_max")
    },
    **{
        name: lambda x, y, name=name: getattr(torch, name)(x, y) * x
        for name in ("lt", "gt", "le", "ge", "eq", "ne", "logical_and", "logical_or")
    },
    "logical_not": lambda x, y: torch.logical_not(x) * y,
    "truths": lambda x, y: ((x > 0) + (y > 0)) * x + ((x > 1) * (y < 1) | ~(x < y)) * y,
    "counts": lambda x, y: ((x > 0).double() + (y > 0).long() + (three(x, y) > 0).sum(0)) * x,
    "rsub": lambda x, y: 1 - x,
    "addcmul": lambda x, y: torch.addcmul(x, x, y, value=0.5),
    "lerp": lambda x, y: torch.lerp(x, y, 0.25),
    "pow": lambda x, y: x**2.5,
    "whole pow": lambda x, y: (x / 1e6) ** 17,
    "negative pow": lambda x, y: x**-3,
    "pow of both": lambda x, y: x ** (y + 0.125),
    "silu": lambda x, y: functional.silu(x),
    "softplus": lambda x, y: functional.softplus(x, beta=90),
    "clamp": lambda x, y: x.clamp(-1, 1),
    "where": lambda x, y: torch.where(x > y, x, y * y),
    "masked_fill": lambda x, y: x.masked_fill(y > 0, 2.0),
    "sum": lambda x, y: three(x, y).sum(0),
    "mean": lambda x, y: three(x, y).mean(0),
    "prod": lambda x, y: three(x, y).prod(0),
    "amax": lambda x, y: three(x, y).amax(0),
    "amin": lambda x, y: three(x, y).amin(0),
    "linalg_vector_norm": lambda x, y: three(x, y).norm(dim=0),
    "linalg_cross": lambda x, y: torch.linalg.cross(three(x, y), three(y, x + 1), dim=0)[0],
    "bmm": lambda x, y: (square(x, y) @ square(y, x))[..., 0, 1],
    "addmm": lambda x, y: functional.linear(square(x, y), WEIGHTS, WEIGHTS[0])[..., 0, 1],
    "mm": lambda x, y: (square(x, y) @ WEIGHTS)[..., 1, 0],
    "mv": lambda x, y: (square(x, y) @ WEIGHTS[1])[..., 0],
}
# Torch's factorisations are accurate in norm, not entry by entry, so these get values near 1.
MATRIX_OPS = {
    "_linalg_det": lambda x, y: torch.det(square(x, y)),
    "_linalg_slogdet": lambda x, y: torch.linalg.slogdet(square(x, y))[1],
    "linalg_inv_ex": lambda x, y: torch.linalg.inv(square(x, y))[..., 0, 1],
}
WEIGHTS = torch.tensor([[0.3, -2.0], [1.5, 0.7]], dtype=torch.float64)
SIDE = 24
KINKS = [0.0, 1.0, -1.0, 0.2, 2.0, 40.0, -40.0, 800.0, -800.0, 1e-12, 1e12]


def operands(seed, decades=12):
    """Every pair of kinks and tails, and then sizes from 1e-12 to 1e12."""
    rng = np.random.default_rng(seed)
    values = rng.choice([-1, 1, 1], (2, SIDE**2)) * 10 ** rng.uniform(-decades, decades, SIDE**2)
    values *= rng.uniform(0.3, 1, values.shape)
    values[:, -200:] = rng.normal(size=(2, 200))
    if decades == 12:
        values[:, : len(KINKS) ** 2] = np.reshape(np.meshgrid(KINKS, KINKS), (2, -1))
    return values


def compiled(function, values):
    class Own(dcrm.Physics):
        inputs = {"x": dcrm.Field(components=2)}  # noqa: RUF012

        def density(self, u, grad, fields):
            return function(*grad[0])

    law = Law(Own(), 2, frozenset())
    assert not law.obstacle
    leaves = [read("u", 0, 1), read("u", 0, 2)]
    first = gradient([(law.density, 1.0)], leaves)
    terms = [law.density, *first, *(h for g in first for h in gradient([(g, 1.0)], leaves))]
    terms = substitute(terms, dict(zip(leaves, law.fields["x"], strict=True)))
    fields, out = {"x": values.reshape(2, SIDE, SIDE)}, np.zeros((7, SIDE + 1, SIDE + 1))
    Cells(law, Grid(out.shape[1:]), fields, ["x"], None).run(forms.at_centres, tuple(terms), out)
    return out[:, :-1, :-1].reshape(7, -1)


def by_torch(function, values):
    def slopes(of):
        of = of.sum() + 0 * x.sum()
        return torch.autograd.grad(of, x, create_graph=True, materialize_grads=True)[0]

    value = function(*(x := torch.tensor(values, requires_grad=True)))
    first = slopes(value)
    return torch.cat([value[None], first, *map(slopes, first)]).detach().numpy()


class Rounding(TorchDispatchMode):
    """Rounds a thousand times worse, which shows how far torch's own result can be trusted."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **kwargs or {})
        if op.overloadpacket.__name__ in (
            "add",
            "sub",
            "rsub",
            "mul",
            "div",
            "sum",
            "exp",
            "pow",
        ) and (result.is_floating_point() and not result.is_meta):
            result = result * (1 + 2e-13 * torch.randn(result.shape, dtype=torch.float64))
        return result


def share_compared(function, values, *, nested):
    found, expected = compiled(function, values), by_torch(function, values)
    noise = 1e-250
    with np.errstate(all="ignore"):
        if nested:
            torch.manual_seed(0)
            with Rounding():
                noise += np.max([abs(by_torch(function, values) - expected) for _ in "1234"], 0)
        # Where the function or a lower derivative is undefined, a higher one means nothing.
        defined = np.isfinite(expected) & (abs(expected) < 1e150)
        defined[1:] &= defined[0]
        defined[3:] &= defined[1:3].all(0)
        defined &= noise <= 1e-3 * abs(expected) + 1e-250
        if not nested:  # a second derivative's terms cancel, beside the first's over the operand
            noise = noise + np.zeros_like(expected)
            noise[3:] += 1e-13 * np.nan_to_num(abs(expected[1:]).max(0))
            noise[1:] += 1e-15 * (abs(expected[0]) <= 1)
            assert (np.isnan(found[0]) == np.isnan(expected[0])).all()
        wrong = defined & ~(abs(found - expected) <= 1e-8 * abs(expected) + noise)
    term, point = np.unravel_index(wrong.argmax(), wrong.shape)
    assert not wrong.any(), (term, values[:, point], found[term, point], expected[term, point])
    return defined.mean()


def test_every_rule_is_tried():
    untried = {*rules.ELEMENTWISE, *rules.ARRAYWISE} - {*OPS, *MATRIX_OPS}
    assert untried == {"less_log", "dot"}  # log1p makes the one, and the other is mm's rule


@pytest.mark.parametrize("name", [*OPS, *MATRIX_OPS])
def test_an_op_at_its_kinks_and_in_its_tails(name):
    values = operands(0, 12 if name in OPS else 0.5)
    assert share_compared((OPS | MATRIX_OPS)[name], values, nested=False) > 0.3


@pytest.mark.parametrize("first", range(0, 48, 12))
def test_random_expressions(first):
    shares = []
    for seed in range(first, first + 12):
        rng = np.random.default_rng(seed)
        print(names := rng.choice(list(OPS), 3))
        a, b, c = (OPS[name] for name in names)
        scale = 10 ** rng.uniform(-12, 12)

        def function(x, y, a=a, b=b, c=c, scale=scale):
            return c(a(x / scale, y), b(y * scale, x) / scale)

        shares.append(share_compared(function, operands(seed), nested=True))
    assert np.mean(shares) > 0.5
