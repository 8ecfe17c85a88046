"""The wheel, away from the checkout."""

import ast
import subprocess
import sys
import sysconfig
import venv

from helpers import ROOT, metrics


def test_the_installed_command_trains_case_1_from_another_folder(tmp_path):
    def run(*arguments):
        return subprocess.run(
            arguments, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True
        ).stdout

    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    venv.create(tmp_path / "env", symlinks=True)
    python = tmp_path / "env" / "bin" / "python"
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        python,
        "install",
        "--no-deps",
        *tmp_path.glob("*.whl"),
    )
    # Borrow the dependencies. A folder added so has its own .pth files ignored, so the checkout
    # stays out of reach.
    (packages,) = (tmp_path / "env").glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    assert (packages / "dcrm" / "_report" / "page.html").exists()
    assert len(list((packages / "dcrm" / "_api" / "shipped").iterdir())) == 4

    overrides = ["experiment=smoke", "case=case1", "trainer.max_steps=2"]
    run(python.with_name("dcrm"), "train", *overrides, "hydra.run.dir=run")
    assert metrics(tmp_path / "run")["test_samples"] == 1


def test_the_scripts_import_only_what_exists():
    """Most take too long to run here, or need solvers that only the benchmarks install."""
    trees = (ast.parse(path.read_text()) for path in (ROOT / "scripts").rglob("*.py"))
    imports = [node for tree in trees for node in tree.body if isinstance(node, ast.ImportFrom)]
    ours = [node for node in imports if node.module.startswith("dcrm")]
    assert len(ours) > 20
    for node in ours:
        module = __import__(node.module, fromlist=(names := [alias.name for alias in node.names]))
        assert all(hasattr(module, name) for name in names), ast.unparse(node)
