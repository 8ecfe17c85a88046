"""A file of materials and orientations, by label, in YAML or JSON."""

import re
from pathlib import Path
from typing import Any

import yaml

from dcrm._files.readers.text import read_lines
from dcrm._support.errors import InputError

_SECTIONS = ("materials", "orientations")


class _Loader(yaml.BaseLoader):
    """It leaves all as text, where YAML would take 1:20 for 80, and refuses a key given twice."""

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        keys = [str(key.value) for key, _ in node.value]
        if len(set(keys)) < len(keys):
            raise yaml.YAMLError(f"{next(k for k in keys if keys.count(k) > 1)} is given twice")
        return super().construct_mapping(node, deep)


def read_phases(path: Path) -> dict[str, Any]:
    """`effective`'s keywords of those names."""
    try:
        content = yaml.load("\n".join(line for _, line in read_lines(path)).expandtabs(), _Loader)
    except (OSError, yaml.YAMLError) as error:
        reason = re.sub(r"\s+", " ", str(error))
        raise InputError(f"{path} could not be read as YAML or JSON ({reason}).") from None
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
