"""`dcrm.study`, and its page."""

import json
import os
import re
import shutil
import subprocess
from html import unescape

import numpy as np
import pytest
from families import Rod, trained
from helpers import cli, refused
from scipy import stats

import dcrm
from dcrm._modes import statistics
from dcrm.cases import Beam

pytestmark = pytest.mark.filterwarnings("ignore:The target of")
# It moves each slider, as a key would, and leaves what the page then shows in its title.
PROBE = """<script>
document.querySelectorAll("input").forEach((input, k) => {
  input.stepUp(17 * k - 60);
  input.dispatchEvent(new Event("input"));
});
const values = (selector) => [...document.querySelectorAll(selector)].map((e) => +e.dataset.value);
document.title = JSON.stringify({
  parameters: values("#sliders output"),
  quantities: values("#answers output"),
  ends: values("#key span"),
  names: [...document.querySelectorAll("h3")].map((e) => e.textContent),
  fits: document.documentElement.scrollWidth <= innerWidth,
});
</script>"""


def rods(count):
    rng = np.random.default_rng(0)
    return rng.uniform(1, 3, count), 4 ** rng.random(count), rng.uniform(0.5, 1, count)


def test_the_statistics_are_the_closed_forms(rod_run):
    found, truth = dcrm.study(dcrm.load(rod_run), Rod()), Rod.middle(*rods(4_000_000))
    middle = found["middle"]
    assert middle.mean == pytest.approx(truth.mean(), abs=3e-4)
    from_solves_alone = 4 * truth.std() / 64**0.5
    assert 0 < middle.mean_interval[1] - middle.mean_interval[0] < from_solves_alone / 20
    assert middle.std == pytest.approx(truth.std(), rel=0.01)
    assert middle.quantiles[0.95] == pytest.approx(np.quantile(truth, 0.95), rel=0.01)
    share = np.var(rods(10**6)[2]) * (truth.mean() / 0.75) ** 2 / truth.var()
    assert middle.sobol_first["end"] == pytest.approx(share, abs=0.01)
    assert middle.corrected == ("mean", "mean_interval")
    assert found.flows.mean[0] == pytest.approx(-found.flows.mean[1], rel=1e-3)

    alone = dcrm.study(dcrm.load(rod_run))
    assert (alone.middle.corrected, "surrogate's alone" in str(alone)) == ((), True)
    assert alone.middle.mean == pytest.approx(truth.mean(), rel=0.005)


def test_sobol_indices_are_ishigamis():
    def ishigami(levels):
        x, y, z = (np.pi * (2 * levels - 1)).T
        return (np.sin(x) + 7 * np.sin(y) ** 2 + 0.1 * z**4 * np.sin(x))[:, None]

    found = statistics.sobol_indices(ishigami, 3, np.random.default_rng(0))[..., 0]
    np.testing.assert_allclose(found, [[0.3139, 0.4424, 0], [0.5576, 0.4424, 0.2437]], atol=0.01)


@pytest.mark.parametrize("poor", [lambda x: x + 3, lambda x: np.sin(40 * x), lambda x: 0 * x])
def test_the_interval_holds_however_poor_the_surrogate(poor):
    def surrogate(levels):
        return poor(levels[:, :1])

    rng, held = np.random.default_rng(0), 0
    many = statistics.population(surrogate, 2, rng)
    for _ in range(400):
        levels = rng.random((64, 2))
        mean, half = statistics.corrected_mean(
            many, surrogate(levels), np.exp(levels.sum(1))[:, None]
        )
        held += abs(mean - (np.e - 1) ** 2)[0] <= half[0]
    assert 0.91 < held / 400 < 0.98


def test_a_family_that_has_changed_is_refused(rod_run):
    class Hotter(Rod):
        def fields(self, left, right, end):
            return super().fields(left, right, end + 1)

    class Wider(Rod):
        parameters = Rod.parameters | {"left": (1, 30)}

    with pytest.raises(dcrm.InputError, match="may have changed"):
        dcrm.study(dcrm.load(rod_run), Hotter())
    with pytest.raises(dcrm.InputError, match="left is 30, far outside"):
        dcrm.study(dcrm.load(rod_run), Wider())


def test_a_solve_that_fails_is_named(rod_run):
    class Brittle(Rod):
        def fields(self, left, right, end):
            return super().fields(left if left < 2.9 else -1, right, end)

    with pytest.raises(dcrm.InputError, match=r"Brittle, with left=2\.9\d*, right="):
        dcrm.study(dcrm.load(rod_run), Brittle())


def test_the_command_imports_a_family_only_if_it_is_trusted(rod_run, tmp_path, capsys):
    for flags, solves in [((), 0), (("--trust-code",), 64)]:
        cli("study", rod_run, "-o", tmp_path / "s.json", *flags)
        assert json.loads((tmp_path / "s.json").read_text())["solves"] == solves
        assert ("--trust-code" in capsys.readouterr().out) == (not solves)
    assert "--trust-code" in refused("study", rod_run, "--solves", 16)
    assert ".html, .json" in refused("study", rod_run, "-o", tmp_path / "s.pdf")
    assert "model=modes" in refused("study", "builtin:poisson")


def in_chromium(path):
    program = (
        os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    )
    if program is None:
        pytest.skip("Chromium is not installed")
    path.write_text(path.read_text("utf-8").replace("</body>", PROBE + "</body>"), "utf-8")
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync", "dump-dom"]
    flags += ["disable-background-networking", "disable-component-update", "window-size=390,800"]
    flags += [f"user-data-dir={path.parent / 'profile'}"]
    flags += ["no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [program, *(f"--{flag}" for flag in flags), path.as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    return json.loads(unescape(re.search(r"<title>(.*?)</title>", page)[1]))


def test_the_page_shows_pythons_numbers_and_keeps_names_as_text(tmp_path):
    name = "</script><script>alert(1)</script> & {{ 7 * 7 }} <!--"

    class Named(Beam):
        @property
        def parameters(self):
            return super().parameters | {"pull": stats.norm(0, 0.3)}

        def quantities(self, result):
            return dict(zip([name, "tip"], super().quantities(result).values(), strict=True))

    family = Named(resolution=5, test_samples=4)
    model = dcrm.load(
        trained(tmp_path / "run", "trainer.max_steps=1", "model.solves=16", case=family)
    )
    dcrm.study(model).save(page := tmp_path / "page.html")
    assert not re.search(r"https?:|<script>alert", page.read_text("utf-8"))
    shown = in_chromium(page)
    answers = model.evaluate(
        field=True, **dict(zip(family.parameters, shown["parameters"], strict=True))
    )
    assert shown["names"] == [name, "tip[0]", "tip[1]", "tip[2]"]
    np.testing.assert_allclose(
        shown["quantities"], [answers[name], *answers.tip], rtol=1e-4, atol=1e-3
    )
    size = np.linalg.norm(answers.solution, axis=0)
    largest = max(plane.max() for plane in (size[6], size[:, 2], size[..., 2]))
    assert shown["ends"] == pytest.approx([0, largest], rel=1e-3, abs=1e-4)
    assert shown["fits"]
