"""The small files, in YAML or JSON, that users write by hand."""

import re
from pathlib import Path
from typing import Any

import yaml

from dcrm._files.readers.text import read_lines
from dcrm._support.errors import InputError


class _Loader(yaml.BaseLoader):
    """It leaves all as text, where YAML would take 1:20 for 80, and refuses a key given twice."""

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        keys = [str(key.value) for key, _ in node.value]
        if len(set(keys)) < len(keys):
            raise yaml.YAMLError(f"{next(k for k in keys if keys.count(k) > 1)} is given twice")
        return super().construct_mapping(node, deep)


def read_yaml(path: Path) -> Any:
    try:
        return yaml.load("\n".join(line for _, line in read_lines(path)).expandtabs(), _Loader)
    except (OSError, yaml.YAMLError, RecursionError) as error:
        reason = re.sub(r"\s+", " ", str(error))
        raise InputError(f"{path} could not be read as YAML or JSON ({reason}).") from None
