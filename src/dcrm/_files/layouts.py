"""Which array of a file is which field."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from dcrm._files import unused
from dcrm._files.foreign import recognise
from dcrm._files.formats import stem_of
from dcrm._files.options import Reading, option
from dcrm._files.stored import UNNAMED, Arrays, Contents, Stored, quoted
from dcrm._grid.intake.frame import FRAME_KEYS
from dcrm._support.errors import InputError, suggestion

_MATERIAL = re.compile(r"conduct|perm|modul|young|diffus|transmiss|kappa|(?<![a-z])k(?![a-z])")


@dataclass
class Layout:
    #: The fields and the keys of the frame, each with its origin.
    fields: Arrays
    notes: list[str] = field(default_factory=list)
    #: The data set that it was recognised as.
    name: str = ""
    cell_centred: bool = False
    label_fault: str = ""


def identify(
    path: Path, contents: Contents, known: list[str], bounds: list[str], reading: Reading
) -> Layout:
    """`known` lists the physics' fields, of which the first is what a lone array holds.

    `bounds` have everyday names, which an effective property's file has too. So only a grid under
    such a key is taken for one unasked.
    """
    names = [*known, *bounds, *FRAME_KEYS]
    for name in {*reading.keys, *reading.constants, reading.holds or known[0]} - set(names):
        raise InputError(
            f"{name!r} is not a field.{suggestion(name, names)} The fields are {', '.join(known)}."
        )
    layout = Layout({}, list(contents.notes))
    if contents.why_sides_unknown and not (reading.size or reading.spacing):
        raise InputError(contents.why_sides_unknown[0])
    stated = {name: _key(key, contents.arrays) for name, key in reading.keys.items()}
    ignored = {*reading.ignore} - {*stated.values()}
    arrays = {key: stored for key, stored in contents.arrays.items() if key not in ignored}
    arrays.pop("format_version", None)
    # A key mapped to another field gives up its own, but labels may also give boundary values.
    moved = set(stated.values()) - {"solution"}
    keys = {name: key for name, key in contents.keys.items() if key in arrays and key not in moved}
    for key, stored in arrays.items():  # a table's headings are typed in any case
        name = key.lower() if stored.origin.startswith(("column", "section")) else key
        is_bound = _is_a_grid(stored) and "effective" not in arrays
        if name in names and key not in moved and (name not in bounds or is_bound):
            keys[name] = key

    used = {*keys.values(), *stated.values()}
    foreign = (
        None
        if keys.keys() & known
        else recognise(path, arrays, {*stated, *reading.constants}, reading)
    )
    if foreign is not None:
        keys = {name: key for name, key in foreign.keys.items() if key in arrays} | keys
        layout.name, layout.cell_centred = foreign.name, foreign.cell_centred
        layout.label_fault = foreign.label_fault
    elif not used and len(arrays) == 1 and _is_lone(*next(iter(arrays.items()))):
        ((key, stored),) = arrays.items()
        name, why = _held_by(path, key, stored, known, reading)
        keys[name] = key
        arrays[key] = stored.but(origin=f"{stored.origin or 'its one array'}, {why}")
    keys |= stated
    for name in keys.keys() - names:
        raise InputError(
            f"It gives {name} as {keys[name]}, and this physics has no such field. Choose another "
            f"physics, or pass it over with --ignore {keys[name]}."
        )

    layout.fields = {
        name: arrays[key].but(origin=arrays[key].origin or f"key {quoted([key])}")
        for name, key in keys.items()
    }
    if foreign is not None:
        layout.fields |= {
            name: v
            for name, v in foreign.implied.items()
            if name not in stated and name not in arrays
        }
    for name, value in reading.constants.items():
        if name in layout.fields:
            layout.notes.append(f"{layout.fields[name].origin}, as --constants gives {name}")
        layout.fields[name] = Stored.of(value, origin=f"--constants: {value:g}")

    stray = [key for key in contents.arrays if key not in keys.values() and key != "format_version"]
    stray = [key for key in stray if foreign is None or key not in foreign.sources]
    if foreign is None:
        stray = _check_unused(layout, contents, stray, known, reading)
    if stray:
        layout.notes.append(f"the keys {quoted(stray)}")
    return layout


def _check_unused(
    layout: Layout, contents: Contents, stray: list[str], known: list[str], reading: Reading
) -> list[str]:
    """Take the size from any coordinates, refuse other unused keys, and return the harmless ones.

    A key that was meant as a field must not give way to that field's default.
    """
    arrays = {key: contents.arrays[key] for key in stray if key not in contents.spare}
    arrays = unused.unexplained(arrays, {*contents.arrays}, reading)
    coordinates = {key: arrays.pop(key) for key in unused.coordinates_among(arrays)}
    missing = [name for name in [*known, *FRAME_KEYS] if name not in layout.fields]
    unused.refuse(arrays, missing, known)
    if not layout.fields.keys() & set(known) - {"solution"}:
        inputs = ", ".join(name for name in known if name != "solution")
        raise InputError(
            f"It has none of the input fields {inputs}. {_found(contents.arrays)} Map a key with "
            f"{option('keys', 'FIELD=KEY')}."
        )
    if not coordinates or reading.size or reading.spacing:
        return stray
    layout.fields = unused.with_coordinates(layout.fields, coordinates, reading)
    return [key for key in stray if key not in coordinates]


def _key(wanted: str, arrays: Arrays) -> str:
    """As it is stored, from how it was typed: a struct's with dots, a keyword's in any case."""
    alike = [key for key in arrays if key.lower() == wanted.replace(".", "/").lower()]
    if wanted not in arrays and len(alike) != 1:
        raise InputError(
            f"There is no key {wanted!r}.{suggestion(wanted, list(arrays))} {_found(arrays)}"
        )
    return wanted if wanted in arrays else alike[0]


def _is_a_grid(stored: Stored) -> bool:
    return sum(n > 2 for n in stored.shape) > 1


def _found(arrays: Arrays) -> str:
    return f"Found {quoted(arrays, 40) or 'no arrays'}."


def _is_lone(key: str, stored: Stored) -> bool:
    """Whether a file's only array has a name that says nothing about which field it is."""
    return key == UNNAMED or stored.origin.startswith(("column", "section", "array"))


def _held_by(
    path: Path, key: str, stored: Stored, known: list[str], reading: Reading
) -> tuple[str, str]:
    """The field in a file of one array, and the reason."""
    stem = stem_of(path)
    if reading.holds or stem in known:
        return reading.holds or stem, "as --holds says" if reading.holds else "by the file's name"
    material = (reading.materials or stored.image) and "coefficient" in known
    first = "coefficient" if material else known[0]
    for name in known:
        if name != first and (
            suggestion(stem, [name]) or (len(stem) > 3 and name.startswith(stem))
        ):
            if name in unused.NOT_GUESSED or (name == "poisson_ratio" and "ratio" not in stem):
                continue
            raise InputError(
                f"Its name suggests {name}, but it would be read as {first}. Name it after its "
                f"field, or say which it is with {option('holds', 'FIELD')}."
            )
    if (
        first != "coefficient"
        and "coefficient" in known
        and _MATERIAL.search(f"{stem} {key.lower()}")
    ):
        raise InputError(
            f"It would be read as the {first}, but its name suggests the coefficient. Name it "
            f"after its field, or say which it is with {option('holds', 'FIELD')}."
        )
    return first, "by default (--holds FIELD names another)"
