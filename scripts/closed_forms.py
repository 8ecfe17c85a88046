"""Problems with history or bounds whose answers are known, as `dcrm.solve` takes them."""

from typing import Any

import numpy as np

from dcrm.conditions import Fixed, Load
from dcrm.physics import Heat

STEEL = {"coefficient": 2e5, "yield_stress": 250.0, "hardening": 4000.0}
#: Of a thick tube whose radii are 1 and 2, in plane strain and with no hardening (Hill, 1950).
LIMIT_PRESSURE = 2 / 3**0.5 * STEEL["yield_stress"] * np.log(2)


def bar() -> dict[str, Any]:
    """Of unit length and section, on rollers, under a unit stress along x."""
    ends = [Fixed(side, components=k) for k, side in enumerate(["left", "bottom", "back"])]
    grid = {
        "mask": np.ones((4, 2, 2)),
        "dim": 3,
        "conditions": [*ends, Load("right", total=[1, 0, 0])],
    }
    return {"physics": "plasticity"} | STEEL | grid


def bar_strains(stresses: Any) -> np.ndarray:
    """After each stress in turn."""
    strength, plastic, strains = STEEL["yield_stress"], 0.0, []
    for stress in stresses:
        plastic += np.sign(stress) * max(0, abs(stress) - strength) / STEEL["hardening"]
        strength = max(strength, abs(stress))
        strains.append(plastic + stress / STEEL["coefficient"])
    return np.array(strains)


def tube(cells: int) -> dict[str, Any]:
    """A quarter of it, under `LIMIT_PRESSURE`."""
    r = np.hypot(*np.mgrid[0 : 2.1 : (cells + 1) * 1j, 0 : 2.1 : (cells + 1) * 1j])
    bore = Load(lambda x, y: (np.hypot(x, y) < 1.5) & (x * y > 1e-9), pressure=LIMIT_PRESSURE)
    planes = [Fixed("left", components="x"), Fixed("bottom", components="y")]
    part = {"distance": abs(r - 1.5) - 0.5, "size": (2.1, 2.1), "conditions": [*planes, bore]}
    return {"physics": "plasticity"} | STEEL | part | {"hardening": 0.0}


def membrane(nodes: int) -> tuple[dict[str, Any], np.ndarray]:
    """Over the unit sphere, which it leaves at the radius `a`; and its height."""
    r, a = np.hypot(*np.mgrid[-2 : 2 : nodes * 1j, -2 : 2 : nodes * 1j]), 0.697965148223374
    skirt = 0.19**0.5 - 0.9 / 0.19**0.5 * (r - 0.9)
    floor = np.where(r < 0.9, np.sqrt((1 - r * r).clip(0)), skirt)
    exact = np.where(r < a, floor, -a * a * np.log(r.clip(a) / 2) / np.sqrt(1 - a * a))
    return {"lower": floor, "boundary": exact, "size": (4, 4)}, exact


def nafems_t3(steps: int = 640) -> dict[str, Any]:
    """At the end, node 40 along x is at 36.60 degrees."""
    ends, right = np.zeros((2, 51, 3))
    ends[[0, -1]], right[-1] = 1, 100
    steel = {"coefficient": 35, "capacity": 7200 * 440.5, "size": (0.1, 0.004), "previous": 0}
    given = {"boundary_type": ends, "boundary": lambda t: right * np.sin(np.pi * t / 40)}
    return {"physics": Heat(time_step=32 / steps), "steps": steps} | steel | given
