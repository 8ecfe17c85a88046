"""The reading options that would have no effect on a set of files."""

from collections.abc import Sequence
from pathlib import Path

from dcrm._files import formats
from dcrm._files.options import Reading, option
from dcrm._files.plan import Plan
from dcrm._files.readers import stl
from dcrm._support.errors import InputError


def check_options_apply(paths: Sequence[Path], plan: Plan, reading: Reading) -> None:
    """Refuse an option that states something about the problem, and that these files cannot take.

    One that only says how another format is encoded is named in the account instead, since the
    same command may read files of that format too.
    """
    suffixes = {formats.suffix_of(path) for path in paths}
    grids = {plan.grid.shape, plan.grid.cells, *(s.shape for s, _ in plan.fields.values())}
    is_text, is_raw = bool(suffixes & {*formats.TEXT}), bool(suffixes & {".raw", ".raw.gz"})
    obstacles = {
        "phases": "coefficient" not in plan.fields and "there is no coefficient",
        "negate_source": "source" not in plan.fields and "there is no source",
        "holds": reading.holds not in plan.fields and "its arrays are named by their keys",
        "shape": not (is_text or is_raw or plan.crop or reading.shape in grids)
        and "it states another shape itself",
        "cell_centred": bool(suffixes & {*stl.SUFFIXES}) and "a surface has no cells",
    }
    for name, obstacle in obstacles.items():
        if obstacle and getattr(reading, name):
            raise InputError(f"{option(name)} would have no effect, as {obstacle}. Leave it out.")
    for name in () if is_text else ("skip_rows", "decimal", "layout"):
        if getattr(reading, name) is not None:
            plan.layout.notes.append(f"--{name.replace('_', '-')}, which is for text")
    if reading.dtype != Reading().dtype and not is_raw:
        plan.layout.notes.append("--dtype, which is for raw files")
