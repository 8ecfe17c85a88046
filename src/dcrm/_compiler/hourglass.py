"""The energy that a plain cell wrongly stores in its hourglass modes, as expressions."""

from collections import defaultdict
from typing import Any

import numpy as np

from dcrm._compiler.expressions import Term, call, value
from dcrm._compiler.forms import Element, Form
from dcrm._compiler.incompatible import relaxation

# A change of volume counts with lambda at most this many times mu, its value at a Poisson's ratio
# of 0.3. Otherwise a pressure or a thermal expansion would hide all else in a rubber.
_MOST_LAMBDA = 1.5


def stiffening(lam: Any, mu: Any, aspect: Any) -> Any:
    """Return a plain cell's stiffness in pure bending over the true one.

    `aspect` is its length along the bent fibres over its height across them.
    """
    return (lam + 2 * mu + mu * aspect * aspect) * (lam + 2 * mu) / (4 * mu * (lam + mu))


def locking_energies(element: Element, modulus: Term, lam: Term, mu: Term, finite: Term) -> Form:
    """Return, by cell and for each unit of its volume, what tells whether a solution u has locked.

    That is its strain energy with incompatible modes; the energy that those release, times the
    cell's `stiffening`; the modulus times the squared displacement; and the energy of a strain as
    large as the rotation. `lam` and `mu` are for a unit modulus. The mean strain is Green's if
    `finite` is 1, and linear if it is 0.
    """
    dim = element.dim
    ((modulus, lam, mu),) = element.evaluated([modulus, lam, mu], "centre")
    vector: Any = element.vector("u")
    slopes: Any = np.array(element.slopes(vector), object)

    def plain(c: int, k: int, multiplied: tuple[int, ...]) -> Term:
        return slopes[c, k, *(int(axis in multiplied) for axis in range(dim))]

    def hooke(grad: np.ndarray, lam: Term) -> Term:
        strain, trace = (grad + grad.T) / 2, np.trace(grad)
        return mu * (strain * strain).sum() + lam / 2 * trace * trace

    added: dict[tuple[int, ...], np.ndarray] = defaultdict(lambda: np.zeros((dim, dim), object))
    for (c, k, multiplied), term in relaxation(plain, dim, lam / (lam + 2 * mu)).items():
        added[multiplied][c, k] = term
    released = sum(hooke(grad, lam) / 3 ** len(multiplied) for multiplied, grad in added.items())

    at_centre = (..., *[0] * dim)
    grad, most = slopes[at_centre], _MOST_LAMBDA * mu
    capped, rotation = call("where", call("less", lam, most), lam, most), (grad - grad.T) / 2
    stored = hooke(grad + grad.T @ grad * (finite / 2), capped)
    for multiplied, change in added.items():
        hourglass = slopes[..., *(int(axis in multiplied) for axis in range(dim))]
        stored = stored + hooke(hourglass + change, capped) / 3 ** len(multiplied)
    terms = [
        stored,
        released * stiffening(lam, mu, value("aspect")),
        (vector[at_centre] * vector[at_centre]).sum(),
        mu * (rotation * rotation).sum(),
    ]
    return {(k, element.corners[0]): modulus * term for k, term in enumerate(terms)}, 0.0
