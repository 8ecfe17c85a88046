"""What a row was computed from, so that an old answer is never taken for a new one."""

import ast
import os
import sys
import sysconfig
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from importlib.util import find_spec, resolve_name
from pathlib import Path

from dcrm._batch.table import FORMAT_VERSION
from dcrm._files import formats
from dcrm._support.errors import InputError
from dcrm._support.targets import LIBRARIES

_PACKAGE = Path(__file__).parents[1]
_INSTALLED = ("stdlib", "purelib", "platlib")


def fingerprint(settings: str, paths: Iterable[Path]) -> str:
    """It changes if the settings do, or if any of the files is written to, by their times."""
    digest = sha256(settings.encode(errors="backslashreplace"))
    for path in paths:
        with suppress(OSError):  # a file that is missing changes it by that
            status = path.stat()
            times = status.st_mtime_ns, status.st_ctime_ns
            digest.update(ascii((path.name, status.st_size, *times)).encode())
    return f"v{FORMAT_VERSION}-{digest.hexdigest()[:16]}"


def files_read(path: Path) -> list[Path]:
    """An input's own, and all that they link to or include."""
    found: dict[Path, None] = {}
    with suppress(OSError):  # then its job fails, and is done again anyway
        for file in sorted(path.iterdir()) if path.is_dir() else [path]:
            if file not in found and not file.is_dir():
                with suppress(OSError, InputError):
                    found |= dict.fromkeys([file, *formats.companions(file)])
    return list(found)


def of_code(objects: Iterable[object]) -> str:
    """Of dcrm itself, and of the user's code in a physics or a network. None of that is run."""
    names = {kind.__module__ for each in objects for kind in type(each).__mro__}
    files: set[Path] = set()
    for name in names:
        if name.partition(".")[0] not in (*LIBRARIES, *sys.stdlib_module_names):
            _follow(name, name.partition(".")[0], files)
    return fingerprint(_of_dcrm(), sorted(files))


@cache
def _of_dcrm() -> str:
    sources = (path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
    return sha256(b"".join(sources)).hexdigest()


def _follow(module: str, package: str, files: set[Path]) -> None:
    """Adds its file, the modules that it may import, and any file that it names.

    Of what is installed, only the user's own `package` counts.
    """
    with suppress(ImportError, ValueError, OSError, SyntaxError):
        top, installed = module.partition(".")[0], map(sysconfig.get_path, _INSTALLED)
        home = find_spec(top)
        place = (
            Path(home.origin or next(iter(home.submodule_search_locations or ()), ""))
            if home
            else None
        )
        foreign = place is None or not place.exists() or any(map(place.is_relative_to, installed))
        spec = None if top in LIBRARIES or (foreign and top != package) else find_spec(module)
        if spec is None or spec.origin is None or (file := Path(spec.origin)) in files:
            return
        files.add(file)
        _follow(module.rpartition(".")[0], package, files)
        for node in ast.walk(ast.parse(file.read_bytes())):
            for name in _imported_by(node, spec.parent):
                _follow(name, package, files)
            if isinstance(node, ast.Constant) and isinstance(text := node.value, str):
                named = (folder / text for folder in (Path.cwd(), file.parent))
                files.update(filter(os.path.isfile, named))


def _imported_by(node: ast.AST, parent: str | None) -> list[str]:
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if not isinstance(node, ast.ImportFrom):
        return []
    module = resolve_name("." * node.level + (node.module or ""), parent)
    return [module, *(f"{module}.{alias.name}" for alias in node.names)]
