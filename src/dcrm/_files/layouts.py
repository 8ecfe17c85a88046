"""Which array of a file is which field: dcrm's own names, and other data sets' by their keys."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dcrm._core.errors import InputError, suggestion, warn
from dcrm._core.grid import check_node_count, sides
from dcrm._files.formats import read
from dcrm._files.options import Reading, option
from dcrm._files.stored import UNNAMED, Arrays, Stored
from dcrm._intake.frame import FRAME_KEYS

# What dcrm writes beside the fields.
_OUTPUTS = {"error_bound", "relative_residual", "iterations", "stress", "von_mises", "trajectory"}
_OUTPUTS |= {"energy", "free_energy", "format_version"}


@dataclass(frozen=True)
class Layout:
    fields: Arrays
    cell_centred: bool = False


def identify(path: Path, arrays: Arrays, known: list[str], reading: Reading) -> Layout:
    """`known` lists the physics' fields."""
    names = [*known, *FRAME_KEYS]
    for name in {*reading.keys, *reading.constants, reading.holds or known[0]} - set(names):
        raise InputError(
            f"{name!r} is not a field.{suggestion(name, names)} The fields are {', '.join(known)}."
        )
    if UNNAMED in arrays:
        material = (reading.materials or arrays[UNNAMED].by_cell) and "coefficient" in known
        first = ["coefficient"] * bool(material)
        arrays = {reading.holds or _held_by(path.stem.lower(), first + known): arrays[UNNAMED]}
    for key in set(reading.keys.values()) - arrays.keys():
        raise InputError(
            f"There is no key {key!r}.{suggestion(key, list(arrays))} {_found(arrays)}"
        )
    chosen = {name: arrays[key] for name, key in reading.keys.items()}
    chosen |= {name: Stored.of(value) for name, value in reading.constants.items()}
    arrays = {key: stored for key, stored in arrays.items() if key not in reading.ignore}
    # A key mapped to another field gives up its own, but labels may also give boundary values.
    moved = set(reading.keys.values()) - {"solution"}
    own = {name: arrays[name] for name in names if name in arrays and name not in moved}

    layout = None if own.keys() & known else _foreign(path, arrays, chosen, reading)
    if layout is not None:
        return Layout(layout.fields | own | chosen, layout.cell_centred)
    _check_keys(arrays, own | chosen, known, reading)
    return Layout(own | chosen)


def _found(arrays: Arrays) -> str:
    return f"Found {', '.join(map(repr, arrays)) or 'no arrays'}."


def _held_by(stem: str, known: list[str]) -> str:
    """The field in a file of one array: the one that it is named after, or else the first."""
    if stem in known:
        return stem
    for name in known[1:]:
        if suggestion(stem, [name]) or (len(stem) > 3 and name.startswith(stem)):
            raise InputError(
                f"Its name suggests {name}, but it would be read as {known[0]}. Rename it "
                f"{name}, or say which it is with {option('holds', 'FIELD')}."
            )
    return known[0]


def _check_keys(arrays: Arrays, fields: Arrays, known: list[str], reading: Reading) -> None:
    """A key that was meant as a field must not give way to that field's default."""
    stray = sorted(arrays.keys() - fields.keys() - set(reading.keys.values()) - _OUTPUTS)
    missing = [name for name in [*known, *FRAME_KEYS] if name not in fields]
    advice = (
        f"{_found(arrays)} Map a key with {option('keys', 'FIELD=KEY')}, or pass it over with "
        "--ignore KEY."
    )
    for key in stray:
        hint = suggestion(key, missing)
        if hint or (not reading.keys and sum(n > 2 for n in arrays[key].shape) > 1):
            raise InputError(f"{key!r} is none of the fields {', '.join(known)}.{hint} {advice}")
    if not fields.keys() & set(known) - {"solution"}:
        raise InputError(f"It has none of the input fields {', '.join(known[:-1])}. {advice}")
    if stray and not reading.keys:
        warn(f"Keys that are no fields were passed over: {', '.join(map(repr, stray))}.")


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
    for nodes, inward in zip(sides(2).values(), (u, u[::-1], u.T, u.T[::-1]), strict=True):
        slope = np.abs(3 * inward[0] - 4 * inward[1] + inward[2]) / 2
        coldest = inward[0] == u.min()
        sink = coldest & (np.convolve(coldest, [1, 0, 1], "same") > 0)
        types[nodes] |= sink | (np.median(slope) > 0.02 * typical)
    return {"boundary_type": Stored.of(types), "size": Stored.of([np.ptp(xs), np.ptp(ys)])}
