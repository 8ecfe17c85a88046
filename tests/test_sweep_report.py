"""The report of a sweep, on run folders with known curves, and the script behind `make paper`."""

import csv
import re
import subprocess
import time
from unittest import mock

import numpy as np
import pytest
from helpers import cli
from matplotlib.figure import Figure

from dcrm._report import variants
from dcrm._report.collect import collect
from dcrm._report.fields_figure import comparisons, fields_figure
from dcrm._report.figures import curves_figure, over_seeds
from dcrm._report.legends import line_styles
from dcrm._report.run_folder import RunFolder
from scripts import measuring, paper


def write_run(folder, method="dcrm", steps=(10, 20), scale=1.0, test="test", sample=0, **config):
    """A finished run whose training abs_error is scale * exp(-step / 10), at 0.5 s a step."""
    run = RunFolder(folder)
    run.write_config({"choices": {"case": "case3", "method": method, "model": "unet"}} | config)
    factors = {"train/abs_error": 1, f"{test}/abs_error": 2, "train/rel_l2": 3, f"{test}/rel_l2": 4}
    run.write_history(
        [
            {"step": step, "seconds": step / 2}
            | {name: factor * scale * np.exp(-step / 10) for name, factor in factors.items()}
            for step in steps
        ]
    )
    run.write_metrics({"test/rel_l2": scale, "test/abs_error": scale / 2, "steps": steps[-1]})
    truth = np.arange(20.0).reshape(4, 5) + sample
    run.sample.parent.mkdir()
    np.savez(run.sample, truth=truth, prediction=truth + scale, size=[1.0, 1.0])


def test_seeds_are_combined_by_step_and_by_time(tmp_path):
    write_run(tmp_path / "a", steps=(10, 20, 30, 40), seed=0)
    write_run(tmp_path / "b", steps=(5, 25), scale=4, test="test_subset", seed=1)
    (group,) = collect([tmp_path])
    del group.runs[0].history[1]["test/abs_error"]  # an empty cell
    steps = np.array([5, 10, 25, 30, 40])
    spread, unit = over_seeds(group, "step", "test/abs_error"), 2 * np.exp(-steps / 10)
    np.testing.assert_allclose(spread.x, steps)
    np.testing.assert_allclose(spread.mean / unit, [4, 2, 2, 1, 1])
    np.testing.assert_allclose(spread.low / unit, [4, 1, 1, 1, 1])
    np.testing.assert_allclose(spread.high / unit, [4, 4, 4, 1, 1])
    assert spread.complete.tolist() == [False, True, True, False, False]

    in_time = over_seeds(group, "seconds", "test/abs_error")
    np.testing.assert_allclose(in_time.x, steps / 2)
    np.testing.assert_allclose(in_time.mean[:3], spread.mean[:3])
    np.testing.assert_allclose(in_time.high[2:], spread.high[2])  # the quicker seed has ended
    np.testing.assert_allclose(in_time.low, spread.low)


def test_each_panel_shows_its_own_split_and_clock(tmp_path):
    write_run(tmp_path, test="test_subset")
    panels = curves_figure(collect([tmp_path]), "abs_error").axes
    expected = [([10, 20], 100), ([10, 20], 200), ([5, 10], 100), ([5, 10], 200)]
    for axes, (x, percent) in zip(panels, expected, strict=True):
        (line,) = axes.lines
        np.testing.assert_allclose(line.get_data(), [x, percent * np.exp([-1, -2])])


def test_old_and_new_folders_share_a_row_with_their_tags_as_text(tmp_path):
    write_run(tmp_path / "old", scale=0.1, seed=0, case={"resolution": 9})
    new = {"tags": ["<i>a|b", "c"], "capture": "auto", "tf32": False, "init": None}
    case = {"resolution": 9, "seed": 7, "test_path": None}
    write_run(tmp_path / "new", scale=0.3, test="test_subset", seed=1, case=case, **new)
    write_run(tmp_path / "tf32", case=case, **new | {"tf32": True, "tags": []})
    cli("report", tmp_path)

    shared, apart = csv.DictReader((tmp_path / "report.csv").read_text().splitlines())
    assert (shared["finished"], shared["tags"]) == ("2", "<i>a|b, c")
    assert (shared["variant"], apart["variant"]) == ("tf32=False", "tf32=True")
    assert float(shared["test_abs_error"]) == pytest.approx(0.1)
    assert float(shared["test_abs_error_std"]) == pytest.approx(0.1 / 2**0.5)
    assert r"\<i\>a\|b, c" in (tmp_path / "report.md").read_text()
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;i&gt;a|b, c" in page
    assert all((tmp_path / link).exists() for link in re.findall(r'<a href="(.*?)"', page))
    for kind in ("abs_error", "rel_l2", "fields"):
        png, svg, pdf = (
            (tmp_path / "figures" / f"case3-{kind}.{suffix}").read_bytes()
            for suffix in ("png", "svg", "pdf")
        )
        assert (png[1:4], svg[:5], pdf[:4]) == (b"PNG", b"<?xml", b"%PDF")
        assert b"/Type3" not in pdf


ADAM = {"optimizer._target_": "torch.optim.Adam", "optimizer.lr": "1", "optimizer.eps": "0"}
MUON = {"optimizer._target_": "dcrm.optim.Muon", "optimizer.lr": "2", "optimizer.momentum": "1"}
ZEROS = dict.fromkeys("abcd", "0")


@pytest.mark.parametrize(
    ("configs", "expected"),
    [
        ([ADAM], [""]),
        ([{}, {"init": "run"}], ["init=null", "init=run"]),
        ([ADAM, MUON], ["optimizer=Adam", "optimizer=Muon"]),
        (
            [MUON, ADAM, ADAM | {"optimizer.eps": "1"}],
            ["optimizer=Muon", "optimizer=Adam optimizer.eps=0", "optimizer=Adam optimizer.eps=1"],
        ),
        (
            [MUON, MUON | {"optimizer._target_": "torch.optim.Muon"}],
            ["optimizer=dcrm.optim.Muon", "optimizer=torch.optim.Muon"],
        ),
        ([ZEROS, ZEROS | {"a": "1", "b": "1"}], ["a=0 b=0", "a=1 b=1"]),
        ([ZEROS, dict.fromkeys("abcd", "1")], ["a=0 (+3 more)", "a=1 (+3 more)"]),
        ([ZEROS, *(ZEROS | {k: "1"} for k in "abcd")], ["baseline", "a=1", "b=1", "c=1", "d=1"]),
    ],
)
def test_variant_labels_are_short(configs, expected):
    assert variants.labels(configs) == expected


def test_variant_labels_always_differ():
    rng = np.random.default_rng(0)
    keys = ["a", "b", "c", "part._target_", "part.x", "part.y"]
    for count in rng.integers(2, 12, 300):
        rows = np.unique(rng.choice(3, (count, len(keys)), p=[0.2, 0.6, 0.2]), axis=0)
        configs = [{k: str(v) for k, v in zip(keys, row, strict=True) if v} for row in rows]
        assert len(set(variants.labels(configs))) == len(configs)


def test_many_variants_have_their_own_styles_and_a_legend_that_fits(tmp_path):
    for k in range(18):
        name = "$W" * 200 if k == 0 else str(k // 2)
        write_run(tmp_path / str(k), ("dcrm", "_own")[k % 2], init=name)
    groups = collect([tmp_path])
    for some in (groups, groups[:9], groups[6:12]):
        styles = {(s["color"], s["linestyle"], s["marker"]) for s in line_styles(some)}
        assert len(styles) == len(some)
    assert len({style["color"] for style in line_styles(groups[6:12])}) == 6

    few, many = curves_figure(groups[:1], "abs_error"), curves_figure(groups, "abs_error")
    (legend,) = many.legends
    shown = {"".join(text.get_text().split()) for text in legend.get_texts()}
    assert shown == {group.method + group.variant for group in groups}
    box = legend.get_window_extent()
    assert 0 <= box.x0 < box.x1 <= many.bbox.x1
    assert 0 <= box.y0 < box.y1 <= many.axes[-1].get_tightbbox().y0
    np.testing.assert_allclose(many.axes[0].bbox.size, few.axes[0].bbox.size)


def test_fields_are_compared_on_the_same_sample(tmp_path):
    for method, seeds in {"cpinn": (0, 1), "data": (5,), "dcrm": (1, 2)}.items():
        for seed in seeds:
            write_run(tmp_path / f"{method}{seed}", method, sample=seed, seed=seed)
    groups = collect([tmp_path])
    shared, apart = comparisons(groups)
    assert (shared.truth[0, 0], list(shared.predictions)) == (1, [0, 2])
    assert (apart.truth[0, 0], list(apart.predictions)) == (5, [1])
    assert all((field == shared.truth + 1).all() for field in shared.predictions.values())
    titles = [axes.get_title() for axes in fields_figure(groups).axes if axes.images]
    assert [*filter(None, titles)] == ["True solution", "cpinn", "dcrm", "True solution", "data"]


def test_the_paper_is_trained_in_parts_and_never_mixes_overrides(tmp_path, monkeypatch):
    commands, clock = [], mock.Mock(wraps=time, monotonic=lambda: 60.0 * len(commands))

    def run_here(command, **options):
        """Run the command in this process. It takes a minute, and a time limit ends it at once."""
        commands.append(command[3:])
        if command[3] == "train":
            cli(*(re.sub(r"max_time=\d.*", "max_time=00:00:00:00", word) for word in command[3:]))
        return subprocess.CompletedProcess(command, 0)

    monkeypatch.setattr(measuring, "subprocess", mock.Mock(run=run_here))
    monkeypatch.setattr(paper, "time", clock)
    monkeypatch.setattr(Figure, "savefig", mock.Mock())
    tiny = ["--output", str(tmp_path), "--cases", "case1", "--seeds", "3", "logger=none"]
    tiny += ["model.width=1", "case.resolution=64", "trainer.max_steps=3", "schedule.settle=1"]
    tiny += ["trainer.val_check_interval=1"]
    run = RunFolder(tmp_path / "runs" / "case1-dcrm-seed3")

    assert paper.main([*tiny, "--minutes", "0.5"]) == 0
    assert [command[0] for command in commands] == ["train", "report"]
    assert "+trainer.max_time=00:00:00:30" in commands[0]
    assert not run.metrics.exists()
    for _ in range(2):
        assert paper.main([*tiny, "--methods", "dcrm", "trainer.accelerator=cpu"]) == 0
    assert [command[0] for command in commands[2:]] == ["train", "report", "report"]
    assert {f'resume="{run.path}"', "trainer.accelerator=cpu"} <= {*commands[2]}
    assert (run.read_metrics()["steps"], run.read_config()["seed"]) == (3, 3)
    assert run.read_config()["choices"]["model"] == "unet_paper"

    for arguments, message in [
        (["--methods", "cpinn", "model.width=2"], "other overrides"),
        (["--methods", "data"], "does not compare 'data' in case1"),
        (["seed=1"], "Use --seeds"),
    ]:
        with pytest.raises(SystemExit, match=message):
            paper.main([*tiny, *arguments])
    assert len(commands) == 5
