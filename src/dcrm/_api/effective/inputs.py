"""From all the ways to give `effective` a material to its fields."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcrm._api.effective import phases
from dcrm._api.effective.checking import OTHERS, has_moduli, warn_of_loads
from dcrm._grid.intake.footprint import require_for_labels
from dcrm._grid.intake.frame import READ_KEYS, as_array, check_names
from dcrm._grid.intake.materials import Materials, refuse_labels
from dcrm._support.errors import InputError
from dcrm.physics import Physics
from dcrm.physics._base import BOUNDS

_KEYS = ("size", "spacing", "dim", "periodic", *READ_KEYS)


def gathered(
    physics: Physics,
    labels: Any,
    materials: Any,
    orientations: Any,
    given: dict[str, Any],
) -> tuple[Physics, dict[str, Any], dict[str, Any]]:
    """The physics, which anisotropic phases replace; its fields; and the keys for the grid,
    with the `labels` if there are any."""
    fields = {name: values for name, values in given.items() if values is not None}
    more = (
        dict(labels)
        if isinstance(labels, Mapping)
        else {}
        if labels is None
        else {"coefficient": labels}
    )
    for name in more.keys() & fields.keys():
        raise InputError(f"{name} is given twice, by keyword and as the first argument. Give one.")
    fields |= more
    keys = {key: fields.pop(key, None) for key in _KEYS if key not in physics.inputs}
    fields.pop("cells", None)
    for name in (
        fields.keys() & {"distance", "conditions", "load_path", *BOUNDS} - physics.inputs.keys()
    ):
        raise InputError(
            f"An effective property takes whole cells and its own loads, so no {name}."
        )
    if has_moduli(physics):
        unused = sorted(fields.keys() - {"coefficient", "mask", *OTHERS})
        check_names(physics, unused, 3)
        fields = {name: values for name, values in fields.items() if name not in unused}
    if "coefficient" not in fields and (
        materials or (has_moduli(physics) and "mask" not in fields)
    ):
        raise InputError(
            "There is no coefficient. Give it, or labels with materials=. In a file, name its key "
            "(--keys coefficient=KEY), or say that it holds one (holds='coefficient' in dcrm.read)."
        )
    warn_of_loads(unused if has_moduli(physics) else [])
    if "coefficient" in fields and (materials or has_moduli(physics)):
        by_key = Materials(dict.fromkeys(materials, 1) if isinstance(materials, Mapping) else {})
        keys["labels"] = by_key.labels(as_array("coefficient", fields["coefficient"]))
    if materials and phases.are_anisotropic(materials):
        return *phases.anisotropic(physics, fields, keys, materials, orientations), keys
    if orientations is not None:
        raise InputError("orientations turn a material that is a matrix. Give one in materials.")
    if materials:
        fields |= _mapped(fields, Materials(materials))
        if "yield_stress" in fields.keys() - physics.inputs.keys():
            raise InputError(
                "A material of four numbers has a yield stress and a hardening. Choose the physics "
                "plasticity, or leave them out."
            )
    if has_moduli(physics):
        fields["coefficient"] = _masked(
            as_array("coefficient", fields.get("coefficient", 1.0)),
            fields.pop("mask", None),
            labelled=bool(materials),
        )
    return physics, fields, keys


def _mapped(fields: dict[str, Any], materials: Materials) -> dict[str, np.ndarray]:
    labels = materials.labels(as_array("coefficient", fields["coefficient"]))
    require_for_labels(labels.shape, len(materials.varying))
    mapped = materials(labels)
    for name in fields.keys() & mapped.keys() - {"coefficient"}:
        raise InputError(f"{name} is given twice, by keyword and in materials. Give one.")
    return mapped


def _masked(coefficient: np.ndarray, mask: Any, *, labelled: bool) -> np.ndarray:
    """A mask alone is a phase of unit conductivity or modulus."""
    if not labelled:
        refuse_labels(coefficient)
    if mask is None:
        return coefficient
    mask = as_array("mask", mask)
    fits = coefficient.size == 1 or mask.shape[-2:] == coefficient.shape[-2:]
    if not (fits and np.isin(mask, (0, 1)).all()):
        raise InputError("mask must be 0 or 1 in each of the coefficient's cells. Correct it.")
    return np.where(mask, coefficient, 0)
