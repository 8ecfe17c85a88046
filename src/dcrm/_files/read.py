"""`dcrm.read`."""

import os
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from dcrm._api.storage import as_physics
from dcrm._files.dataset import Dataset
from dcrm._files.options import Reading
from dcrm._support.errors import InputError, describe
from dcrm.physics import Physics


def read(
    path: str | os.PathLike[str], *, physics: str | Physics | None = None, **options: Any
) -> dict[str, Any]:
    """Any file or folder that the commands read, as fields for `solve`, `predict` or `effective`.

    Args:
        path: A file, or a folder of slices or of samples.
        physics: The one whose fields it holds. By default, the first built-in one that has them.
        **options: The commands' options for reading, with underscores: `materials`, `keys`,
            `spacing`, `crop` and so on. With no `materials`, an image's labels stay as they are.

    Returns:
        Arrays by name, with axes in the order x, y, z; `dim`; and where they are known, `size`,
        `periodic`, `cells`, `slices`, the axis along which a stack's slices lie, and a scan's
        `placement`, by which a result is laid over it.

    Examples:
        >>> scan = dcrm.read("bone.nii.gz", materials={"..299": 0, "300..": 1})  # doctest: +SKIP
        >>> dcrm.effective(**scan, axis="slices")  # doctest: +SKIP
    """
    try:
        reading = Reading(**options)
    except ValidationError as error:
        raise InputError(describe(error, "")) from error
    candidates = ["poisson", "heat", "elasticity"] if physics is None else [physics]
    volumes, errors = bool(reading.materials) or reading.holds == "coefficient", []
    for candidate in map(as_physics, candidates):
        try:
            dataset = Dataset([Path(path)], candidate, reading, materials=volumes)
            len(dataset)
        except InputError as error:
            errors.append(error)
            continue
        fields = dataset.whole("optional")
        fields["cells"] = sorted(fields.get("cells", ()))
        # Left out, they can still be given by keyword beside the rest.
        return {k: v for k, v in fields.items() if k not in ("periodic", "cells") or any(v)}
    raise errors[0]
