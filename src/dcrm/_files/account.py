"""Saying what was understood: the grid, and where each field came from."""

from collections.abc import Mapping

from dcrm._files.options import Reading
from dcrm._files.plan import Plan
from dcrm._grid.grid import AXES, by
from dcrm._grid.intake.frame import FRAME_KEYS
from dcrm._grid.intake.materials import Materials
from dcrm.physics import Physics


def origins(plan: Plan, physics: Physics, reading: Reading) -> dict[str, str]:
    """For each field that the file or an option gives, and for the size and the periodic axes."""
    found = dict(plan.origins)
    for name, (stored, _) in plan.fields.items():
        parts = [stored.origin, *(["by cell"] if name in plan.frame.cells else []), *stored.remarks]
        if len(stored.shape) > 1:
            if name in plan.centred:
                parts.append("moved from cell centres onto the nodes")
            parts += ["transposed"] if reading.transpose else []
        if reading.negate_source and name == "source":
            parts.append("negated")
        if name == "coefficient":
            parts += [
                f"mapped by --{key}" for key in ("materials", "phases") if getattr(reading, key)
            ]
        found[name] = "; ".join(parts)
    if reading.edges:
        instead = f", in place of {found.get('boundary_type')}" if "boundary_type" in found else ""
        found["boundary_type"] = f"--edges{instead}"
    return found | dict.fromkeys(Materials(reading.materials).names[1:], "--materials")


def defaults(physics: Physics) -> dict[str, str]:
    inputs = {
        name: f"{field.default:g}"
        for name, field in physics.inputs.items()
        if field.default is not None
    }
    return inputs | {"boundary": "0", "boundary_type": "Dirichlet on the whole outer boundary"}


def account(plan: Plan, given: Mapping[str, str], absent: Mapping[str, str]) -> list[str]:
    """`given` holds origins, and `absent` the defaults of the fields to list if they have none."""
    grid = plan.grid
    rows = {
        "size": f"{by(grid.size)}, from {given['size']}"
        if "size" in given
        else f"{by(grid.size)}, the default (--size or --spacing sets it)"
    }
    rows |= {"crop": str(plan.crop)} if plan.crop else {}
    if any(grid.periodic):
        axes = ", ".join(name for name, wraps in zip(AXES, grid.periodic, strict=False) if wraps)
        rows["periodic"] = f"{axes}, from {given['periodic']}"
    rows |= {name: origin for name, origin in given.items() if name not in FRAME_KEYS}
    rows |= {name: f"the default: {value}" for name, value in absent.items() if name not in given}
    if plan.layout.notes:
        rows["passed over"] = "; ".join(plan.layout.notes)
    width = max(map(len, rows)) + 2
    cells = f" ({by(grid.cells)} cells)" if plan.frame.cells else ""
    known_as = f", read as {plan.layout.name}" if plan.layout.name else ""
    return [
        f"{by(grid.shape)} nodes{cells}{known_as}",
        *(f"  {k:<{width}}{v}" for k, v in rows.items()),
    ]
