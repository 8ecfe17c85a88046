"""The folders are the architecture."""

import ast
import subprocess
import sys
from typing import get_args

from helpers import ROOT

from dcrm._cli.parser import make_parser
from dcrm._files.options import Axes
from dcrm._files.writers import SUFFIXES
from dcrm._solvers.request import Bound

ORDER = """_support physics conditions _compiler _grid _multigrid models methods optim _solvers
_modes _api _files cases _batch _report training _cli __main__ __init__""".split()  # noqa: SIM905


def test_each_layer_imports_only_those_before_it():
    source, count = ROOT / "src" / "dcrm", 0
    for path in source.rglob("*.py"):
        layer = path.relative_to(source).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("dcrm"):
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert ORDER.index(name) <= ORDER.index(layer), (path, name)
                    count += 1
    assert count > 500


def test_help_imports_nothing_slow():
    script = (
        "import sys, dcrm._cli.main as m; m.parse(['solve', 'a', '-o', 'b']); print(*sys.modules)"
    )
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "argparse" in modules
    assert not {"torch", "numpy", "pydantic"} & {*modules.split()}


def test_the_parser_offers_what_the_library_takes():
    predict = make_parser()._subparsers._group_actions[0].choices["predict"]
    actions = {action.dest: action for action in predict._actions}
    assert (actions["periodic"].choices, actions["bound"].choices) == (
        [*get_args(Axes)],
        [*get_args(Bound)],
    )
    assert {*actions["output"].help.removeprefix("one of ").split(", ")} == {*SUFFIXES}
