"""A file of materials and orientations, by label, in YAML or JSON."""

from pathlib import Path
from typing import Any

from dcrm._files.settings import read_yaml
from dcrm._support.errors import InputError

_SECTIONS = ("materials", "orientations")


def read_phases(path: Path) -> dict[str, Any]:
    """`effective`'s keywords of those names."""
    content = read_yaml(path)
    sections = content if isinstance(content, dict) else {}
    mappings = all(isinstance(section, dict) and section for section in sections.values())
    if not (mappings and "materials" in sections and sections.keys() <= {*_SECTIONS}):
        raise InputError(
            f"{path} must have the key materials, and may have orientations, and no other. Under "
            "each, give a value for each label."
        )
    try:
        turns = {float(k): [*map(float, v)] for k, v in sections.get("orientations", {}).items()}
    except (TypeError, ValueError):
        raise InputError(f"In {path}, write each orientation as LABEL: [X, Y, Z, W].") from None
    return {"materials": sections["materials"], "orientations": turns or None}
