"""Brings examples/ into the site, so that the manual's links work there as in the checkout."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: Any) -> Files:
    for path in [*ROOT.glob("examples/**/*.py"), *ROOT.glob("examples/**/*.yaml")]:
        files.append(
            File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path))
        )
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """A link to a script on a line of its own is followed by that script."""

    def with_script(link: re.Match[str]) -> str:
        return f"{link[0]}\n\n```python\n{(ROOT / link[1]).read_text(encoding='utf-8')}```"

    markdown = re.sub(r"^\[.*\]\(\.\./(examples/.*\.py)\)$", with_script, markdown, flags=re.M)
    return re.sub(r"\]\(\.\./examples/", "](examples/", markdown).replace(r"\|", "&#124;")
