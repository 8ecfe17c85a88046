"""Random commands on files as people really save them, in folders that hold other files too.

A command must give the answer to the problem that the files mean, or refuse in one line. Either
way it may change no file but the output that it was told to write.
"""

import contextlib
import io
import json
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import h5py
import numpy as np
import scipy.io
import scipy.sparse
import scipy.sparse.linalg
import tifffile

from dcrm._cli.main import main
from scripts.stress.trial import Verdict


@dataclass
class Plate:
    """-k div grad u = source on a rectangle, with u = 0 on its edge."""

    source: np.ndarray
    conductivity: float
    size: tuple[float, float]

    @property
    def axes(self) -> list[np.ndarray]:
        return [
            np.linspace(0, side, n) for side, n in zip(self.size, self.source.shape, strict=True)
        ]

    def solution(self) -> np.ndarray:
        """Return the five-point scheme's solution, by SciPy alone."""
        along_x, along_y = (
            scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (len(x) - 2,) * 2) / x[1] ** 2
            for x in self.axes
        )
        matrix = self.conductivity * scipy.sparse.kronsum(along_y, along_x, "csc")
        inner = self.source[1:-1, 1:-1]
        return np.pad(scipy.sparse.linalg.spsolve(matrix, inner.ravel()).reshape(inner.shape), 1)


@dataclass
class Saved:
    """A plate in files: the input to name, and the options that a user would give with it."""

    path: str
    options: list[object] = field(default_factory=list)
    #: Whether the files are ambiguous, so that a refusal is right.
    may_refuse: bool = False
    #: Another file that the input takes values from.
    linked: str | None = None


def _stated(plate: Plate) -> list[object]:
    return ["--size", *plate.size, "--constants", f"coefficient={plate.conductivity}"]


def _arrays(plate: Plate, rng: np.random.Generator) -> Saved:
    """Save with one of the ways of giving the size, and perhaps a name of the user's own."""
    x, y = plate.axes
    sizes = [
        {"size": plate.size},
        {"x": x + 5, "y": y},
        dict(zip("XY", np.meshgrid(x, y, indexing="ij"), strict=True)),
        {"Lx": plate.size[0], "Ly": plate.size[1]},
    ]
    size = sizes[rng.integers(len(sizes))]
    name = rng.choice(["coefficient", "coefficient", "conductivity", "k", "kappa"])
    arrays = {"source": plate.source, name: plate.conductivity, "note": "run 4"} | size
    if rng.random() < 0.5:
        np.savez(path := "my plate.npz", **arrays)
    else:
        scipy.io.savemat(path := "my plate.mat", arrays)
    return Saved(path, may_refuse=name != "coefficient" or "Lx" in size)


def _linked(plate: Plate, rng: np.random.Generator) -> Saved:
    with h5py.File("data.h5", "w") as data, h5py.File("case.h5", "w") as case:
        data["f"] = plate.source
        if rng.random() < 0.5:
            case["source"] = h5py.ExternalLink("data.h5", "f")
        else:
            layout = h5py.VirtualLayout(plate.source.shape, float)
            layout[:] = h5py.VirtualSource(data["f"])
            case.create_virtual_dataset("source", layout)
    return Saved("case.h5", _stated(plate), linked="data.h5")


def _write_table(path: str, rows: list[list[object]], rng: np.random.Generator) -> None:
    """Write with the delimiter, line ends and encoding of some program or country."""
    delimiter = rng.choice([",", ";", "\t"])
    lines = [delimiter.join(map(str, row)) for row in rows]
    text = rng.choice(["\n", "\r\n"]).join(lines) + "\n"
    text = text.replace(".", ",") if delimiter == ";" else text
    Path(path).write_bytes(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))


def _grid(plate: Plate, rng: np.random.Generator) -> Saved:
    """Save a table, perhaps with pandas' header and index, or with a mark for missing data."""
    rows, kind = plate.source.tolist(), rng.choice(["plain", "index", "named index", "no data"])
    if "index" in kind:
        header = [f"c{k}" for k in range(len(rows[0]))]
        rows = [["id" if "named" in kind else "", *header], *([k, *r] for k, r in enumerate(rows))]
    if kind == "no data":
        rows[2][2] = rng.choice([-9999, -999.25, 1e20, 9.96921e36])
    _write_table("source.csv", rows, rng)
    return Saved("source.csv", _stated(plate), may_refuse=kind in ("named index", "no data"))


def _points(plate: Plate, rng: np.random.Generator) -> Saved:
    columns = *np.meshgrid(*plate.axes, indexing="ij"), plate.source
    rows = rng.permutation(np.stack(columns, -1).reshape(-1, 3)).tolist()
    _write_table("points.csv", [["x", "y", "source"], *rows], rng)
    return Saved("points.csv", ["--constants", f"coefficient={plate.conductivity}"])


_SAVERS = (_arrays, _arrays, _linked, _grid, _points)


@dataclass
class Command:
    words: list[object]
    #: The file that it is told to write, unless that is one which it reads.
    output: Path | None
    may_refuse: bool
    #: Returns why the output is wrong, or None.
    check: Callable[[], str | None]


def _solving(rng: np.random.Generator) -> Command:
    shape, size = rng.integers(6, 13, 2), rng.uniform(0.05, 20, 2).round(3).tolist()
    plate = Plate(rng.uniform(1, 9, shape).round(5), round(rng.uniform(2, 60), 2), tuple(size))
    saved = _SAVERS[rng.integers(len(_SAVERS))](plate, rng)
    program = [["solve"], ["predict", "builtin:poisson"]][rng.integers(2)]
    words = [*program, saved.path, *saved.options]
    hazard = rng.choice(["none", "old output", "input", "link", "batch", "series"])
    output, written, is_safe = Path("out.npz"), Path("out.npz"), True
    if hazard == "old output":
        output.write_text("an earlier result")
        output.chmod(0o600)
    elif hazard in ("input", "link"):
        output, is_safe = Path(saved.linked or saved.path), False
        if hazard == "link":
            (link := output.with_stem("alias")).symlink_to(output)
            output = link
    elif hazard == "batch":
        written, is_safe = Path("out", Path(saved.path).stem + ".npz"), rng.random() < 0.5
        written.parent.mkdir()
        np.savez(written.with_stem("other") if is_safe else written, mine=1)
        words.append("--each")
    elif hazard == "series":
        output, is_safe = Path("out.vti"), False
        Path(rng.choice(["out_0002.vti", "out.pvd"])).write_text("mine")
        words += ["--load-path", "0.5,1"]

    def check() -> str | None:
        if not is_safe:
            return "it should have been refused"
        found, truth = np.load(written)["solution"][0], plate.solution()
        if found.shape != truth.shape:
            return f"its grid is {found.shape}, for {truth.shape}"
        error = np.linalg.norm(found - truth) / np.linalg.norm(truth)
        return f"it is {error:.2g} off" if error > (1e-6 if "solve" in program else 0.1) else None

    named = output if is_safe else None
    return Command([*words, "-o", output], named, saved.may_refuse or not is_safe, check)


def _layers(rng: np.random.Generator) -> Command:
    """A folder of slices, each of one material, of which one may be missing."""
    labels, step = rng.permutation(np.arange(rng.integers(6, 12)) % 2), rng.integers(1, 3)
    missing = rng.integers(1, len(labels) - 1) if rng.random() < 0.5 else None
    name = rng.choice(["slice_{:03d}.tif", "s{}.tif", "scan2_{:04d}_rec.tif"])
    Path("scan").mkdir()
    for index in {*range(len(labels))} - {missing}:
        pixels = np.full((5, 6), labels[index], np.uint8)
        tifffile.imwrite(Path("scan", name.format(step * index + 1)), pixels)

    def check() -> str | None:
        found = json.loads(Path("out.json").read_text())["effective"]
        truth = 1 / np.mean(1 / np.where(labels, 7.0, 2.0))
        if missing is not None:
            return "it should have been refused"
        return f"it gives {found:g}, for {truth:g}" if abs(found / truth - 1) > 2e-3 else None

    words = ["effective", "scan", "--materials", "0=2,1=7", "--axis", "slices", "-o", "out.json"]
    return Command(words, Path("out.json"), missing is not None, check)


def _snapshot() -> dict[Path, tuple[bytes, int]]:
    files = (path for path in Path().rglob("*") if path.is_file())
    return {path: (path.read_bytes(), path.lstat().st_mode) for path in files}


def _status(words: list[object]) -> int | str:
    """Run a command in this process, and return 0, its exit status or its error message."""
    with (
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        try:
            main([str(word) for word in words])
        except SystemExit as end:
            return end.code or 0
    return 0


def trial(seed: int) -> Verdict:
    rng = np.random.default_rng([seed, 3])
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        command = _layers(rng) if rng.random() < 0.15 else _solving(rng)
        before = _snapshot()
        status = _status(command.words)
        fault = _damage(before, _snapshot(), None if status else command.output)
        if status and not (command.may_refuse and str(status).startswith("Error: ")):
            fault = fault or f"it ended with {status!r}"
        fault = fault or (None if status else command.check())
    if fault:
        return Verdict("wrong", f"dcrm {' '.join(map(str, command.words))}: {fault}")
    return Verdict("refused" if status else "right")


def _damage(
    before: dict[Path, tuple[bytes, int]], after: dict[Path, tuple[bytes, int]], output: Path | None
) -> str | None:
    """Return what the command did to a file other than write its `output`, if anything."""
    for path, (content, mode) in before.items():
        if path not in after or after[path][1] != mode:
            return f"{path} was deleted, or lost its mode"
        if path != output and after[path][0] != content:
            return f"{path} was changed"
    return next((f"{path} was left" for path in after if ".partial" in path.name), None)
