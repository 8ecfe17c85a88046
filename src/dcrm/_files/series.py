"""A rollout as a time series for ParaView: a file for each step, and an index of them."""

import json
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from dcrm._grid.grid import Grid
from dcrm._support import mapping
from dcrm._support.atomic import replacing
from dcrm._support.ownership import derived_outputs

Arrays = Mapping[str, np.ndarray]


def index_of(path: Path) -> Path:
    return path.with_suffix(".pvd") if path.suffix.lower() == ".vti" else Path(f"{path}.series")


def series_files(path: Path, steps: int) -> list[Path]:
    """Return the index and the steps' files that go with an output, if it is one for ParaView."""
    if path.suffix.lower() not in (".vti", ".vtk") or not steps:
        return []
    files = [path.with_name(f"{path.stem}_{k + 1:04d}{path.suffix}") for k in range(steps)]
    return [index_of(path), *files]


def at_step(
    arrays: Arrays, grid: Grid, step: int, *, fields_only: bool = False
) -> dict[str, np.ndarray]:
    """What has no axis for the steps stays: a number for each sample, or a material by cell."""
    stepped = {name: values for name, values in arrays.items() if name != "solution"}
    stepped["solution"] = stepped.pop("trajectory")
    return {
        name: values[:, step]
        if values.ndim > 1 + grid.dim or (values.ndim == 2 and not fields_only)
        else values
        for name, values in stepped.items()
    }


def write_series(
    path: Path,
    arrays: Arrays,
    grid: Grid,
    duration: float,
    write: Callable[[Path, Arrays, Grid], None],
    stack: ExitStack,
) -> None:
    """Beside `path`. The files take their names when `stack` closes without an error."""
    files = series_files(path, arrays["trajectory"].shape[1])
    stack.enter_context(derived_outputs(files, path))
    index = stack.enter_context(replacing(files[0]))
    names = [file.name for file in files[1:]]
    for step, name in enumerate(names):
        write(
            stack.enter_context(replacing(path.with_name(name))), at_step(arrays, grid, step), grid
        )
        mapping.release()
    times = {name: k * duration for k, name in enumerate(names, 1)}
    if index.suffix == ".pvd":
        rows = (
            f'<DataSet timestep="{t:.12g}" file={quoteattr(name)}/>\n' for name, t in times.items()
        )
        text = (
            f'<VTKFile type="Collection">\n<Collection>\n{"".join(rows)}</Collection>\n</VTKFile>\n'
        )
    else:
        entries = [{"name": name, "time": time} for name, time in times.items()]
        text = json.dumps({"file-series-version": "1.0", "files": entries}, indent=2) + "\n"
    index.write_text(text, encoding="utf-8")

    def remove_old_index(failure: type[BaseException] | None, *_: object) -> None:
        """If the command is stopped among the renamings, no index then mixes two runs."""
        if failure is None:
            files[0].unlink(missing_ok=True)

    stack.push(remove_old_index)
