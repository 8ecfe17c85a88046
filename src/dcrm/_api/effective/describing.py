"""What an effective property's result must know of its samples to be saved and drawn."""

from typing import Any

import numpy as np

from dcrm._api.effective.material import Material
from dcrm._api.effective.measuring import Measurement
from dcrm._api.storage import name_of_physics
from dcrm._grid.energy.closed_forms import is_conduction, is_hooke
from dcrm._grid.grid import AXES
from dcrm._support.placement import Placement
from dcrm._support.result import Context
from dcrm.physics._base import history_of

FIELDS = ("solution", "flux", "stress", "von_mises", "strain_energy_density")


def described(
    samples: list[list[Material]],
    measure: Measurement,
    labels: np.ndarray | None,
    placement: Placement,
) -> Context:
    """`labels` are (samples, *cells)."""
    tests, first, strains = samples[0], samples[0][0], measure.strains
    loads = [[AXES[test.axis or 0] for test in tests]] if tests[1:] else []
    if strains is not None:
        numbers = [*map(str, range(len(strains)))] if len(strains) > 1 else [""]
        loads += [numbers] if strains.ndim > 1 else []
    elif first.axis is None:
        loads.append([*first.directions.values()])
    inputs: dict[str, Any] = {} if labels is None else {"labels": list(labels)}
    # With no field to show, they would only hold on to memory.
    if measure.field or strains is not None or labels is None:
        inputs["mask"] = [each[0].solid for each in samples]
        for name in first.fields.keys() & {"coefficient"}:
            inputs[name] = [_by_cell(each[0], name) for each in samples]
    return Context(
        placement=placement,
        fields=(*FIELDS, *history_of(first.physics)),
        loads=tuple(map(tuple, loads)),
        inputs=inputs,
        strains=strains,
        record=_record(first, measure),
    )


def _by_cell(material: Material, name: str) -> np.ndarray:
    values = material.fields[name][0]
    return values if material.mask is None else np.where(material.mask, values, 0)


def _record(material: Material, measure: Measurement) -> dict[str, Any]:
    physics, tensor = material.physics, material.axis is None
    name = "poisson" if is_conduction(physics) else "elasticity" if is_hooke(physics) else None
    record = {
        "physics": name or name_of_physics(physics),
        "scheme": [*measure.schemes, "nodes"][0],
        "bracket": len(measure.schemes) > 1,
        "grips": list(material.grips) if material.is_solid and not tensor else None,
        "sides": None if tensor else "periodic" if any(material.grid.periodic) else "free",
        "apparent": material.apparent,
    }
    if measure.strains is not None:
        record["strain"] = np.atleast_2d(measure.strains).tolist()
        if material.is_solid and not tensor:
            record |= {f"failure_{key}": value for key, value in vars(measure.failure).items()}
    return record
