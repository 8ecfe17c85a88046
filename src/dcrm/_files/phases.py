"""Reading a file of materials and orientations, by label, in YAML or JSON."""

from pathlib import Path
from typing import Any

from dcrm._files.settings import read_yaml
from dcrm._support.errors import InputError

_SECTIONS = {"materials", "orientations"}
# A stiffness matrix in Voigt's notation is the largest material.
_LONGEST_LIST = 6


def read_phases(path: Path) -> dict[str, Any]:
    """Return the keywords `materials` and `orientations` for `effective`."""
    content = read_yaml(path)
    given = content if isinstance(content, dict) else {}
    sections = {key.strip().lower(): section for key, section in given.items()}
    mappings = all(isinstance(section, dict) and section for section in sections.values())
    if not (mappings and "materials" in sections and sections.keys() <= _SECTIONS):
        raise InputError(
            f"{path} must have the key materials, and may have orientations, and no other. Under "
            "each, give a value for each label."
        )
    for label, material in sections["materials"].items():
        if not _is_material(material):
            raise InputError(
                f"In {path}, the material {label} must be a number, a list of numbers, or a matrix "
                "of up to 6 x 6."
            )
    orientations = dict(
        _orientation(path, label, value)
        for label, value in sections.get("orientations", {}).items()
    )
    return {"materials": sections["materials"], "orientations": orientations or None}


def _is_material(value: Any, levels: int = 2) -> bool:
    """Return whether the value is text, or short lists of it that are nested `levels` deep."""
    if not isinstance(value, list):
        return isinstance(value, str)
    is_small = levels > 0 and len(value) <= _LONGEST_LIST
    return is_small and all(_is_material(item, levels - 1) for item in value)


def _orientation(path: Path, label: str, value: Any) -> tuple[float, list[float]]:
    try:
        if isinstance(value, list) and len(value) == 4:
            return float(label), [float(component) for component in value]
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"In {path}, write each orientation as LABEL: [X, Y, Z, W]. That of {label} is not."
    )
