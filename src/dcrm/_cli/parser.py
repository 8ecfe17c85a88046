"""The commands' arguments. Nothing slow is imported, so that --help answers at once."""

import argparse
import re
import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from dcrm._support.ownership import protect

_NUMBER = re.compile(r"[-+]?[\d._]+([eE][-+]?\d+)?")
# The options whose values may be negative.
_SIGNED = {"--strain", "--density", "--load-path"}
_EXTRAPOLATE = "answer far outside the training's ranges too, rather than give NaN"


def _pairs(text: str) -> list[tuple[str, str]]:
    pairs = [item.partition("=") for item in text.split(",")]
    if not all(name and value for name, _, value in pairs):
        raise argparse.ArgumentTypeError(f"write {text!r} as NAME=VALUE, or several with commas")
    return [(name.strip(), value.strip()) for name, _, value in pairs]


def _names(text: str) -> list[str]:
    return text.split(",")


def _add_pairs(add: Callable[..., Any], flag: str, metavar: str, text: str) -> None:
    add(flag, type=_pairs, action="extend", default=[], metavar=metavar, help=text)


def _add_reading(parser: argparse.ArgumentParser, *, periodic: bool = True) -> None:
    add = parser.add_argument_group("reading the inputs").add_argument
    _add_pairs(add, "--keys", "FIELD=KEY", "which key holds a field, as in source=f,coefficient=k")
    _add_pairs(add, "--constants", "FIELD=NUMBER", "a field that is one number everywhere")
    _add_pairs(
        add,
        "--edges",
        "SIDE=TYPE",
        "left, right, bottom, top, back or front: dirichlet, neumann, convection or free",
    )
    add(
        "--ignore",
        action="append",
        default=[],
        metavar="KEY",
        help="what to pass over, as a refusal names it: keys, patterns such as 'meta/*', and more",
    )
    add("--holds", metavar="FIELD", help="the field in a file of one array (default: source)")
    add("--dim", type=int, choices=[2, 3], help="3 if arrays are volumes (default: 2)")
    add("--size", type=str.split, metavar="LX LY [LZ]", help="the domain's sides")
    add("--spacing", type=str.split, metavar="H [HY HZ]", help="a cell's sides, in place of --size")
    if periodic:
        add(
            "--periodic",
            choices=["x", "y", "z", "xy", "xz", "yz", "xyz", "none"],
            help="the periodic axes",
        )
    add(
        "--cells",
        type=_names,
        action="extend",
        default=[],
        metavar="FIELD",
        help="inputs that hold one value a cell",
    )
    _add_pairs(
        add,
        "--materials",
        "VALUE=PROPERTY",
        "by an image's values: 0=1,1-255=0 or #ff0000=1; or VALUE=MODULUS:RATIO[:EXPANSION], or "
        "VALUE=MODULUS:RATIO:YIELD:HARDENING",
    )
    add(
        "--power-law",
        type=float,
        nargs=2,
        metavar=("SCALE", "EXPONENT"),
        help="map grey values to SCALE * density^EXPONENT, except where --materials says",
    )
    add(
        "--density",
        type=float,
        nargs=2,
        metavar=("SLOPE", "INTERCEPT"),
        help="that density, from the grey value (default: 1 0)",
    )
    add("--crop", default="", metavar="X0:X1,Y0:Y1[,Z0:Z1]", help="take only these cells")
    add(
        "--shape",
        type=str.split,
        metavar="NX NY [NZ]",
        help="the grid of a raw file or a list of values, x fastest",
    )
    add("--dtype", default="uint8", help="the type of a raw file's values (default: uint8)")
    add("--phases", type=float, nargs=2, metavar=("A0", "A1"), help="values of a 0/1 coefficient")
    add("--samples", choices=["first", "last"], help="which axis of a stack holds its samples")
    add(
        "--layout",
        choices=["grid", "points"],
        help="whether a table's rows are lines of the grid, or points",
    )
    add("--no-data", metavar="VALUE", help="a value that marks cells to leave out, or none")
    add("--transpose", action="store_true", help="arrays are in axis order y, x or z, y, x")
    add("--negate-source", action="store_true", help="the file's equation is div(a grad u) = f")
    add("--cell-centred", action="store_true", help="values are at cell centres")
    add("--decimal", choices=["point", "comma"], help="the decimal mark of a text grid")
    add("--skip-rows", type=int, metavar="N", help="lines to skip at the top of a text grid")
    add("--no-check-labels", dest="check_labels", action="store_false", help="trust any labels")


def _add_physics(add: Callable[..., Any], default: str | None) -> None:
    add(
        "--physics",
        default=default,
        help="poisson, heat, elasticity, plasticity, neo_hookean, allen_cahn or module.Class",
    )
    _add_pairs(add, "--parameters", "NAME=VALUE", "the physics' parameters, as in plane=strain")


def _add_effective(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", type=Path, nargs="+", metavar="INPUT", help="an image, a volume or arrays")
    add(
        "-o",
        "--output",
        type=Path,
        metavar="JSON",
        help="also write the result; with --each, a CSV",
    )
    load = parser.add_mutually_exclusive_group().add_argument
    load(
        "--axis",
        choices=[*"xyz012", "slices", "all"],
        action="append",
        help="between the two faces across this axis; may be repeated",
    )
    load("--periodic", dest="tensor", action="store_true", help="the tensor of a periodic cell")
    load(
        "--apparent",
        choices=["uniform", "mixed", "mirrored"],
        help="the tensor of a sample that is not periodic, under these conditions",
    )
    add(
        "--subvolumes",
        type=int,
        nargs="?",
        const=4,
        metavar="N",
        help="also the property of parts, down to 1/N of each side (default: 4)",
    )
    add(
        "--failure-volume",
        type=float,
        default=0.02,
        metavar="SHARE",
        help="Pistoia's share of the solid (default: 0.02)",
    )
    add(
        "--failure-strain",
        type=float,
        default=0.007,
        metavar="E",
        help="and the strain that it exceeds (default: 0.007)",
    )
    add(
        "--strain",
        type=_numbers,
        nargs="+",
        action="extend",
        default=argparse.SUPPRESS,
        metavar="E",
        help="load it so, for stress and strength; for a tensor, each is a row, as in 0.1,0,0",
    )
    add(
        "--materials-file",
        type=partial(_from_file, "phases"),
        default=argparse.SUPPRESS,
        metavar="YAML",
        help="materials, which may be matrices, and any orientations, by label",
    )
    add(
        "--grips",
        nargs="+",
        default=["sliding"],
        help="sliding (default) or clamped, or one a face",
    )
    add("--sides", choices=["free", "periodic"], default="free", help="beside the axis' two faces")
    add("--scheme", choices=["volumes", "nodes"], help="default: volumes; for elasticity, nodes")
    add("--bracket", action="store_true", help="run both schemes, to enclose the continuum's value")
    add(
        "--tolerance",
        type=_tolerance,
        default=1e-3,
        metavar="T",
        help="the bounds' relative gap (default: 0.001); none for the prediction alone",
    )
    add("--model", metavar="RUN", help="the surrogate that makes the prediction")
    add("--field", type=Path, metavar="FILE", help="also write the fields, labels and moduli")
    add("--picture", type=Path, metavar="PNG", help="also draw them")
    _add_physics(add, None)
    _add_reading(parser, periodic=False)
    _add_each(parser)
    parser.set_defaults(periodic=None)


def _add_each(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("many inputs, each a job of its own")
    group.add_argument("--each", action="store_true", help="one after another, with a row for each")
    add = group.add_mutually_exclusive_group().add_argument
    add("--jobs", type=int, metavar="N", help="on N local Dask workers")
    add("--scheduler", metavar="ADDRESS", help="on the Dask cluster at this address")


def _numbers(text: str) -> list[float]:
    return [float(number) for number in text.split(",")]


def _from_file(what: str, path: str) -> Any:
    protect([Path(path)])
    try:
        return getattr(import_module(f"dcrm._files.{what}"), f"read_{what}")(Path(path))
    except ValueError as error:
        sys.exit(f"Error: {error}")


def _tolerance(text: str) -> float | None:
    return None if text.lower() == "none" else float(text)


def _add_run(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "run", type=Path, metavar="RUN", help="a run, its surrogate file, or builtin:NAME"
    )
    parser.add_argument(
        "--trust-code", action="store_true", help="import a physics, network or family of yours"
    )


def _add_files(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", type=Path, nargs="+", metavar="INPUT", help="files or folders")
    add(
        "-o", "--output", type=Path, required=True, help="one of .npz, .h5, .hdf5, .mat, .vtk, .vti"
    )
    add("--picture", type=Path, metavar="PNG", help="also draw the first sample")
    add(
        "--conditions",
        type=partial(_from_file, "conditions"),
        metavar="YAML",
        help="supports, loads and films, in place of boundary and boundary_type",
    )
    add("--surface", type=Path, metavar="VTP", help="also write the first sample's true surface")
    add("--steps", type=int, default=1, metavar="N", help="time steps to take (default: 1)")
    add(
        "--load-path",
        type=_numbers,
        nargs="+",
        action="extend",
        default=argparse.SUPPRESS,
        metavar="F",
        help="a factor on the loads and fixed values for each step, as in 0.5,1,0,-1",
    )
    _add_reading(parser)
    _add_each(parser)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *given: Any, **options: Any) -> None:
        from importlib.metadata import version

        print(f"dcrm {version('dcrm')}")
        parser.exit()


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("dcrm", description="Label-free neural surrogates for PDEs.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, allow_abbrev=False)

    command("train", "train a surrogate; takes Hydra's overrides")

    add = command("evaluate", "a family's quantities, for a table of parameters").add_argument
    add("run", type=Path, metavar="RUN", help="a run of model=modes, or its surrogate file")
    add("table", type=Path, metavar="TABLE.csv", help="a column for each parameter, with its name")
    add("-o", "--output", type=Path, metavar="CSV", help="default: print the table")
    add("--decimal", choices=["point", "comma"], help="the table's decimal mark")
    add("--extrapolate", action="store_true", help=_EXTRAPOLATE)

    _add_run(study := command("study", "a family's statistics, and a page with sliders"))
    add = study.add_argument
    add("-o", "--output", type=Path, metavar="PAGE.html", help="write the page, or JSON")
    add("--solves", type=int, metavar="N", help="correct the means (default: 64)")
    add("--seed", type=int, default=0, help="for all that is drawn")

    predict = command("predict", "apply a surrogate, with a bound on each error")
    _add_run(predict)
    _add_files(predict)
    add = predict.add_argument
    add(
        "--tolerance",
        type=float,
        metavar="T",
        help="refine until the bound or residual is at most T",
    )
    add(
        "--bound",
        choices=["guaranteed", "estimate", "none"],
        default="guaranteed",
        help="estimate and none cost less",
    )
    _add_physics(add, None)
    add("--device", default="cpu", help="where the network runs (default: cpu)")
    add("--compile", action="store_true", help="compile the network first; pays on many samples")

    solve = command("solve", "run the reference solver")
    _add_files(solve)
    solve.add_argument("--tolerance", type=float, metavar="T", help="stop at this estimated error")
    solve.add_argument(
        "--convergence",
        action="store_true",
        default=argparse.SUPPRESS,
        help="also estimate the grid's error in the first sample's peak, energy and resultants",
    )
    _add_physics(solve.add_argument, "poisson")

    _add_effective(command("effective", "a material's conductivity, tortuosity or stiffness"))

    inspect = command("inspect", "say how inputs are read, and solve nothing")
    add = inspect.add_argument
    add("inputs", type=Path, nargs="+", metavar="INPUT", help="files or folders")
    add("--picture", type=Path, metavar="PNG", help="also draw the first sample")
    _add_physics(add, "poisson")
    _add_reading(inspect)

    export = command("export", "write a surrogate as ONNX")
    _add_run(export)
    add = export.add_argument
    add("-o", "--output", type=Path, required=True, metavar="MODEL.onnx")
    add("--like", type=Path, metavar="INPUT", help="take grid, boundary types and mask from a file")
    add("--field", action="store_true", help="for model=modes, give the solution too")
    add("--extrapolate", action="store_true", help=_EXTRAPOLATE)
    _add_reading(export)

    add = command("score", "measure a run's errors on its test samples, or on others").add_argument
    add("run", type=Path, metavar="RUN", help="a run's folder, or a checkpoint in it")
    add("overrides", nargs="*", metavar="case.KEY=VALUE", help="changes to the run's case")
    add("-o", "--output", type=Path, metavar="CSV", help="also write a row for each sample")
    add("--device", default="cpu", help="where the network runs (default: cpu)")
    add("--trust-code", action="store_true", help="import the classes of yours that the run names")

    add = command("report", "compare runs in a table and figures").add_argument
    add("runs", type=Path, nargs="+", metavar="SWEEP_OR_RUN")
    add("-o", "--output", type=Path, metavar="FOLDER", help="default: the first folder given")
    add("--target", type=float, default=0.01, help="the error to reach (default: 0.01)")
    return parser


def parse(arguments: list[str]) -> argparse.Namespace:
    """argparse would take a file's name after two or three numbers, and a range or a row of
    negative values for an option, so those are joined or shielded first."""
    joined: list[str] = []
    for word in arguments:
        count = (
            len(joined[-1].split())
            if joined[-2:-1] in (["--size"], ["--shape"], ["--spacing"])
            else 0
        )
        if count in (1, 2) and _NUMBER.fullmatch(word) and not (count == 2 and Path(word).exists()):
            joined[-1] += f" {word}"
        elif joined[-1:] == ["--materials"] and re.match(r"-[\d.]", word):
            joined[-1] += f"={word}"
        elif joined[-2:-1] == ["--crop"] and re.fullmatch(r"\d*:\d*", word):
            joined[-1] += f",{word}"
        elif _SIGNED & {*joined} and re.fullmatch(r"-[\d.][-+\d.,eE]*", word):
            joined.append(f" {word}")
        else:
            joined.append(word)
    parser = make_parser()
    options, rest = parser.parse_known_args(joined)
    if options.command == "score" and not any(word.startswith("-") for word in rest):
        options.overrides += rest  # argparse takes no positional arguments after an option
    elif rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    return options
