"""What the site needs beyond docs/: the code that it links to, and the public names."""

import json
import re
from importlib import import_module
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import dcrm

ROOT = Path(__file__).parents[1]
#: The public methods and properties. Of any other class, only the constructor is public.
MEMBERS = {
    "Surrogate": ["predict", "__call__", "evaluate", "module", "save", "physics"],
    "Result": ["save", "plot"],
    "Solver": ["predict", "__call__", "physics"],
    "Physics": ["density"],
    "SurrogateModule": ["surrogate", "forward", "loss"],
    "EnergyLoss": ["forward", "constrain", "residual"],
    "Method": ["loss"],
    "Batch": ["energy", "residual", "fields", "labels", "log"],
    "Family": ["fields", "quantities"],
    "Case": ["sample", "shape"],
}


def on_files(files: Files, config: Any) -> Files:
    examples = [*ROOT.glob("examples/**/*.py"), *ROOT.glob("examples/**/*.yaml")]
    for path in [*examples, ROOT / "src/dcrm/physics/_plasticity.py"]:
        files.append(
            File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path))
        )
    return files


def _public_names(line: re.Match[str]) -> str:
    """A heading for the module, and an entry for each name in its `__all__`."""
    entries = [f"## `{line[1]}`"]
    for name in (module := import_module(line[1])).__all__:
        if module is not dcrm and name in dcrm.__all__:
            continue
        options = {"members": MEMBERS.get(name, []), "merge_init_into_class": name != "Surrogate"}
        entries.append(f"::: {line[1]}.{name}\n    options: {json.dumps(options)}")
        # mkdocstrings finds no signature for pydantic's dataclasses.
        if defaults := [
            f"`{key}={field.default!r}`"
            for key, field in getattr(getattr(module, name), "__pydantic_fields__", {}).items()
            if isinstance(field.default, int | float | str | tuple)
        ]:
            entries.append(f"Defaults: {', '.join(defaults)}.")
    return "\n\n".join(entries)


def on_page_markdown(markdown: str, **_: Any) -> str:
    """A link to a script on a line of its own is followed by that script."""

    def with_script(link: re.Match[str]) -> str:
        return f"{link[0]}\n\n```python\n{(ROOT / link[1]).read_text(encoding='utf-8')}```"

    markdown = re.sub(r"^\[.*\]\(\.\./(examples/.*\.py)\)$", with_script, markdown, flags=re.M)
    markdown = re.sub(r"^::: (.*)$", _public_names, markdown, flags=re.M)
    return re.sub(r"\]\(\.\./(examples|src)/", r"](\1/", markdown).replace(r"\|", "&#124;")
