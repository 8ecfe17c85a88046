"""Other people's data sets, which are recognised by their keys."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import scipy

from dcrm._files.options import Reading, option
from dcrm._files.stored import Arrays, Stored
from dcrm._grid.grid import check_node_count, sides
from dcrm._support.errors import InputError

_TRANSIENT = (
    "PDEBench's labels are a transient from a random start, with zero in the ghost cells, and not "
    "the steady state. No option mends that; to train on true labels, give --ignore tensor."
)


@dataclass
class Foreign:
    name: str
    #: The key of each field.
    keys: dict[str, str]
    #: The fields that the data set implies, and the keys that they were worked out from.
    implied: Arrays = field(default_factory=dict)
    sources: tuple[str, ...] = ()
    cell_centred: bool = False
    #: Why its labels do not solve its equation, where that is known.
    label_fault: str = ""


def recognise(path: Path, arrays: Arrays, stated: set[str], reading: Reading) -> Foreign | None:
    """`stated` names the fields that options give."""
    unit = {"source": Stored.of(1.0, origin="1, as in that data set")}
    if {"F", "u", "xs", "ys"} <= arrays.keys():
        keys = {"source": "F", "boundary": "u", "solution": "u"}
        return Foreign("a heat layout", keys, _board(arrays), ("xs", "ys"))
    if {"gf", "u"} <= arrays.keys():
        return Foreign("the paper's data", {"source": "gf", "boundary": "u", "solution": "u"})
    if "coeff" in arrays and arrays.keys() <= {"coeff", "sol", "Kcoeff", "Kcoeff_x", "Kcoeff_y"}:
        fno = Foreign("FNO's Darcy flow", {"coefficient": "coeff", "solution": "sol"}, unit)
        for name, key in () if reading.cell_centred else fno.keys.items():
            fno.implied |= {name: _onto_nodes(key, arrays[key])} if key in arrays else {}
        return fno
    if {"nu", "x-coordinate", "y-coordinate"} <= arrays.keys():
        axes = "x-coordinate", "y-coordinate"
        centres = (arrays[key].read(key).ravel() for key in axes)
        size = [float(np.ptp(x)) * len(x) / max(1, len(x) - 1) for x in centres]
        implied = {"size": Stored.of(size, origin="the coordinates")}
        if "beta" not in arrays and "source" not in stated:
            implied["source"] = Stored.of(_beta(path), origin="beta in the file's name")
        keys = {"coefficient": "nu", "solution": "tensor", "source": "beta"}
        return Foreign("PDEBench's Darcy flow", keys, implied, axes, True, _TRANSIENT)
    if arrays.keys() == {"x", "y"} and len(arrays["x"].shape) > 2 and not reading.keys:
        return Foreign("neuraloperator's Darcy flow", {"coefficient": "x", "solution": "y"}, unit)
    return None


def _onto_nodes(key: str, stored: Stored) -> Stored:
    """FNO's generator keeps values at the centres of s cells, and solves on s nodes, by splines."""

    def load(part: slice) -> np.ndarray:
        values = given = stored.read(key, part).astype(float)
        if not np.isfinite(given).all() or min(given.shape[-2:], default=0) < 3 or given.ndim < 2:
            return given  # for the intake to explain
        for axis in (-2, -1):
            count = values.shape[axis]
            centres, nodes = (np.arange(count) + 0.5) / count, np.linspace(0, 1, count)
            values = scipy.interpolate.CubicSpline(centres, values, axis)(nodes)
        # A spline overshoots at a jump, which must not take a coefficient below zero.
        return values.clip(given.min((-2, -1), keepdims=True) / 4) if key == "coeff" else values

    return stored.but("moved from cell centres onto the nodes", load=load, origin=f"key {key!r}")


def _beta(path: Path) -> float:
    """PDEBench names its files after their constant source."""
    if match := re.search(r"beta(\d+(\.\d+)?)", path.stem):
        return float(match[1])
    raise InputError(
        "This is PDEBench's layout, but neither the file nor its name gives the source beta. State "
        f"it with {option('constants', 'source=BETA')}."
    )


def _board(arrays: Arrays) -> Arrays:
    """A heat-layout file does not store its boundary types, so they are read off its solution.

    An edge is Dirichlet if heat crosses most of it. So is a run of edge nodes at the very lowest
    temperature: a heat sink.
    """
    for key in ("u", "xs", "ys"):
        check_node_count(arrays[key].shape)
    u, xs, ys = (arrays[key].read(key).astype(float) for key in ("u", "xs", "ys"))
    if u.ndim != 2 or min(u.shape) < 3:
        raise InputError(f"In the heat-layout format u is one (nx, ny) sample, not {u.shape}.")
    types = np.zeros(u.shape, dtype=np.int8)
    typical = np.hypot(*np.gradient(u)).mean()
    for nodes, inward in zip(sides(2).values(), (u, u[::-1], u.T, u.T[::-1]), strict=True):
        slope = np.abs(3 * inward[0] - 4 * inward[1] + inward[2]) / 2
        coldest = inward[0] == u.min()
        sink = coldest & (np.convolve(coldest, [1, 0, 1], "same") > 0)
        types[nodes] |= sink | (np.median(slope) > 0.02 * typical)
    return {
        "boundary_type": Stored.of(types, origin="inferred from u"),
        "size": Stored.of([np.ptp(xs), np.ptp(ys)], origin="xs and ys"),
    }
