"""Which array of a file is which field: dcrm's own names, and other data sets' by their keys."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dcrm._errors import InputError, warn
from dcrm._files.formats import UNNAMED, Arrays, Stored, read
from dcrm._files.options import Reading, option
from dcrm._grid import EDGES, check_node_count
from dcrm._intake import GRID_KEYS, suggestion

# What dcrm writes beside the fields.
_OUTPUTS = {"error_bound", "relative_residual", "iterations", "stress", "von_mises", "trajectory"}
_OUTPUTS |= {"free_energy", "format_version"}


@dataclass(frozen=True)
class Layout:
    fields: Arrays
    cell_centred: bool = False


def identify(path: Path, arrays: Arrays, known: list[str], reading: Reading) -> Layout:
    """`known` lists the physics' fields."""
    found = ", ".join(map(repr, arrays)) or "no arrays"
    for name in {*reading.keys, *reading.constants, *filter(None, [reading.holds])} - {
        *known,
        *GRID_KEYS,
    }:
        raise InputError(
            f"{name!r} is not a field.{suggestion(name, known)} The fields are {', '.join(known)}."
        )
    if UNNAMED in arrays:
        name = reading.holds or next((k for k in known if k == path.stem.lower()), known[0])
        arrays = {name: arrays[UNNAMED]}
    for key in set(reading.keys.values()) - arrays.keys():
        raise InputError(f"There is no key {key!r}.{suggestion(key, list(arrays))} Found {found}.")
    arrays = {k: v for k, v in arrays.items() if k not in reading.ignore}
    chosen = {name: arrays[key] for name, key in reading.keys.items()}
    chosen |= {name: Stored.of(value) for name, value in reading.constants.items()}
    own = {name: arrays[name] for name in [*known, *GRID_KEYS] if name in arrays}
    own = {name: stored for name, stored in own.items() if name not in reading.keys.values()} | {
        name: own[name]
        for name in own.keys() & {"solution"}
        if reading.keys.get("boundary") == name
    }

    layout = None if own.keys() & known else _foreign(path, arrays, chosen, reading)
    if layout is not None:
        return Layout(layout.fields | own | chosen, layout.cell_centred)

    fields = own | chosen
    stray = sorted(arrays.keys() - own.keys() - set(reading.keys.values()) - _OUTPUTS)
    missing = [name for name in [*known, *GRID_KEYS] if name not in fields]
    how = f"Map a key with {option('keys', 'FIELD=KEY')}, or pass it over with --ignore KEY."
    for key in stray:
        hint = suggestion(key, missing)
        if hint or (not reading.keys and sum(n > 2 for n in arrays[key].shape) > 1):
            raise InputError(
                f"The key {key!r} is none of the fields {', '.join(known)}.{hint} "
                f"Found {found}. {how}"
            )
    if not fields.keys() & set(known) - {"solution"}:
        raise InputError(
            f"It has none of the input fields {', '.join(known[:-1])}. Found {found}. {how}"
        )
    if stray and not reading.keys:
        warn(f"Keys that are no fields were passed over: {', '.join(map(repr, stray))}.")
    return Layout(fields)


def _foreign(path: Path, arrays: Arrays, chosen: Arrays, reading: Reading) -> Layout | None:
    def renamed(**keys: str) -> Arrays:
        return {name: arrays[key] for name, key in keys.items() if key in arrays}

    unit = {"source": Stored.of(1.0)}
    if {"F", "u", "xs", "ys"} <= arrays.keys():
        return Layout(renamed(source="F", boundary="u", solution="u") | _board(arrays))
    if {"gf", "u"} <= arrays.keys():
        return Layout(renamed(source="gf", boundary="u", solution="u"))
    if "coeff" in arrays and arrays.keys() <= {"coeff", "sol", "Kcoeff", "Kcoeff_x", "Kcoeff_y"}:
        return Layout(renamed(coefficient="coeff", solution="sol") | unit)
    if {"nu", "x-coordinate", "y-coordinate"} <= arrays.keys():
        fields = renamed(coefficient="nu", solution="tensor", source="beta")
        if "source" not in fields | chosen:
            fields["source"] = Stored.of(_beta(path))
        centres = (read(key, arrays[key]).ravel() for key in ("x-coordinate", "y-coordinate"))
        size = [float(np.ptp(x)) * len(x) / max(1, len(x) - 1) for x in centres]
        return Layout(fields | {"size": Stored.of(size)}, cell_centred=True)
    if arrays.keys() == {"x", "y"} and len(arrays["x"].shape) > 2 and not reading.keys:
        return Layout(renamed(coefficient="x", solution="y") | unit)
    return None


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
    u, xs, ys = (read(key, arrays[key]).astype(float) for key in ("u", "xs", "ys"))
    if u.ndim != 2 or min(u.shape) < 3:
        raise InputError(f"In the heat-layout format u is one (nx, ny) sample, not {u.shape}.")
    types = np.zeros(u.shape, dtype=np.int8)
    typical = np.hypot(*np.gradient(u)).mean()
    for nodes, inward in zip(EDGES.values(), (u, u[::-1], u.T, u.T[::-1]), strict=True):
        slope = np.abs(3 * inward[0] - 4 * inward[1] + inward[2]) / 2
        coldest = inward[0] == u.min()
        sink = coldest & (np.convolve(coldest, [1, 0, 1], "same") > 0)
        types[nodes] |= sink | (np.median(slope) > 0.02 * typical)
    return {"boundary_type": Stored.of(types), "size": Stored.of([np.ptp(xs), np.ptp(ys)])}
