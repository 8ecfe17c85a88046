"""Correcting a recovered gradient, so that its stress carries the tractions that are known.

A fit's derivative along the surface's normal is its least accurate, and the traction tells it.
"""

from itertools import combinations

import torch
from torch import Tensor

from dcrm._grid.parts.pointwise import Response
from dcrm._grid.parts.tractions import Tractions

_NEWTON_STEPS = 8
# Newton's method stops once no step is over this share of the largest gradient.
_SETTLED = 1e-7


def balanced(
    response: Response, grad: Tensor, tractions: Tractions
) -> tuple[Tensor, Tensor, Tensor]:
    """Change the derivatives along the normals until the known tractions hold, by Newton's method.

    Returns:
        The gradient and the nominal stress, both [component, axis, site]; and that stress's
        derivative by each normal derivative, [plane * component, component, axis, site].
    """
    law, normals = response.law, tractions.normals
    values, known = tractions.values.flatten(0, 1), tractions.known.flatten(0, 1)
    units, scale = torch.eye(len(known), dtype=grad.dtype), grad.detach().nan_to_num().abs().max()

    def on_planes(stress: Tensor) -> Tensor:
        """Map [..., component, axis, site] to [..., plane * component, site]."""
        return torch.cat([(stress * normal).sum(-2) for normal in normals], -2)

    def missing(nominal: Tensor) -> Tensor:
        return (values - on_planes(nominal)).where(known, 0.0)

    nominal, damping = response.nominal(grad), torch.ones_like(grad[0, 0])
    for _ in range(_NEWTON_STEPS):
        changes = torch.cat([response.changes(grad, nominal, normal) for normal in normals])
        tangents = on_planes(changes).transpose(0, 1)
        for pair in combinations(range(len(normals)), 2) if law.kinematics else ():
            tangents = tangents + _against_turning(normals, *pair) * tangents.diagonal().sum(1)
        tangents = tangents.where(known & known[:, None], units[..., None])
        steps = damping * _solved(tangents, missing(nominal))
        trial = grad + (steps.unflatten(0, (len(normals), -1))[:, :, None] * normals[:, None]).sum(
            0
        )
        if law.is_quadratic:
            return trial, nominal + (changes * steps[:, None, None]).sum(0), changes
        reached = response.nominal(trial)
        better = missing(reached).square().sum(0) <= missing(nominal).square().sum(0)
        grad, nominal = trial.where(better, grad), reached.where(better, nominal)
        damping = torch.where(better, 1.0, damping / 4)
        if steps.detach().abs().max() <= _SETTLED * scale:
            break
    return grad, nominal, changes


def _against_turning(normals: Tensor, first: int, second: int) -> Tensor:
    """Return a unit stiffness against the rotation between two normals, which costs no stress."""
    rows = [torch.zeros_like(normal) for normal in normals]
    rows[first], rows[second] = normals[second], -normals[first]
    turn = torch.cat(rows)
    return turn * turn[:, None]


def _solved(matrices: Tensor, right: Tensor) -> Tensor:
    """Solve [row, column, site] by elimination. An unknown with no positive pivot gets zero."""
    pivot = matrices[0, 0].where(matrices[0, 0] > 0, torch.inf)
    row, first = matrices[0, 1:] / pivot, right[:1] / pivot
    if len(right) > 1:
        column = matrices[1:, 0]
        rest = _solved(matrices[1:, 1:] - column[:, None] * row, right[1:] - column * first)
        first = torch.cat([first - (row * rest).sum(0), rest])
    return first.where(first.isfinite().all(0), 0.0)
