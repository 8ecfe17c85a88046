"""Scoring a trained run, on its own test samples and on others."""

import csv

import numpy as np
import pytest
from families import Rod
from helpers import checkpoints, cli, distance, metrics, refused, smoke, train

import dcrm
from dcrm._report.run_folder import RunFolder

pytestmark = pytest.mark.filterwarnings("ignore::dcrm.AccuracyWarning")


def test_with_no_overrides_the_means_are_the_runs_own(unet_run):
    scores, expected = dcrm.score(unet_run), metrics(unet_run)
    assert {"rel_l2", "abs_error", "rel_energy", "flux_rel_l2"} <= scores.keys()
    for name, values in scores.items():
        assert values.shape == (8,)
        assert values.mean() == pytest.approx(expected[f"test/{name}"], rel=1e-6)
    first_row = RunFolder(unet_run).read_history()[0]
    assert dcrm.score(checkpoints(unet_run)[0]).rel_l2.mean() == pytest.approx(
        first_row["test/rel_l2"]
    )


def test_the_command_scores_a_file_as_predict_and_solve_would(unet_run, tmp_path, capsys):
    fields = dcrm.cases.Parametric(resolution=17).sample(11, np.random.default_rng(5))
    np.savez(tmp_path / "new.npz", source=fields["source"], boundary=fields["boundary"])
    cli("score", unet_run, f"case.test_path={tmp_path / 'new.npz'}", "-o", tmp_path / "errors.csv")
    found, truth = (
        dcrm.load(unet_run).predict(**fields, bound="none").solution,
        dcrm.solve(**fields).solution,
    )
    rows = list(csv.DictReader((tmp_path / "errors.csv").read_text().splitlines()))
    errors = list(map(distance, found, truth))
    assert [float(row["rel_l2"]) for row in rows] == pytest.approx(errors, rel=1e-5)
    paper = abs(found - truth).sum() / abs(truth).sum()
    assert np.mean([float(row["abs_error"]) for row in rows]) == pytest.approx(paper, rel=1e-5)
    assert f"{100 * max(errors):.3g}" in capsys.readouterr().out


def test_other_seeds_ranges_and_cases_give_other_samples(unet_run):
    own = dcrm.score(unet_run).rel_l2
    assert not np.isin(dcrm.score(unet_run, "case.seed=1").rel_l2, own).any()
    assert len(dcrm.score(unet_run, "case.alpha=[10,20]", "case.test_samples=3").rel_l2) == 3
    by_name = dcrm.score(unet_run, "case=case2", "case.resolution=17", "case.test_samples=8")
    case = dcrm.cases.Parametric(resolution=17, values="fixed", test_samples=8)
    np.testing.assert_array_equal(by_name.rel_l2, dcrm.score(unet_run, case=case).rel_l2)


def test_a_model_that_serves_other_grids_is_scored_on_them(multigrid_run, tmp_path):
    assert (
        dcrm.score(multigrid_run, "case.resolution=30", "case.test_samples=2").rel_l2.max() < 0.05
    )
    fno = "model=fno", "model.modes=4", "model.width=8", "model.layers=1", "optimizer.lr=0.03"
    run = train(tmp_path, *fno, "case=case1", "trainer.max_steps=100", "method=data")
    own, finer = (dcrm.score(run, f"case.resolution={n}").rel_l2.item() for n in (17, 25))
    assert own != finer < 0.3
    with pytest.raises(dcrm.InputError, match="one boundary_type"):
        dcrm.score(run, "case.resolution=25", "case.edges.left=neumann")


def test_a_test_file_leaves_all_others_to_training_and_they_are_not_split_anew(tmp_path):
    sources = np.random.default_rng(0).normal(size=(25, 7, 7))
    np.save(tmp_path / "old.npy", sources[:20])
    np.save(tmp_path / "new.npy", sources[20:])
    files = "case=files", f"case.path={tmp_path / 'old.npy'}", "model.widths=[4]"
    apart = train(
        tmp_path / "apart", *files, f"case.test_path={tmp_path / 'new.npy'}", "trainer.max_epochs=1"
    )
    assert (metrics(apart)["steps"], metrics(apart)["test_samples"]) == (9, 5)
    assert dcrm.score(apart).rel_l2.mean() == pytest.approx(metrics(apart)["test/rel_l2"])
    split = train(tmp_path / "split", *files, "trainer.max_steps=1")
    assert "trained on" in refused("score", split, "case.seed=1")
    assert "trained on" in refused("score", split, f"case.test_path={tmp_path / 'old.npy'}")
    assert len(dcrm.score(split, f"case.path={tmp_path / 'new.npy'}").rel_l2) == 5


def test_a_generated_case_is_tested_on_its_file_until_an_override_asks_for_drawn_samples(tmp_path):
    np.savez(tmp_path / "good.npz", source=np.ones((3, 7, 7)))
    np.savez(tmp_path / "bad.npz", source=np.ones((3, 7, 7)), coefficient=2.0)
    small = "case.resolution=7", "model.widths=[4]", "trainer.max_steps=1"
    good, bad = (f"case.test_path={tmp_path / name}.npz" for name in ("good", "bad"))
    assert "coefficient = 1 everywhere" in refused(*smoke(tmp_path / "run", *small, bad))
    run = train(tmp_path / "run", *small, good)
    assert [len(dcrm.score(run, *more).rel_l2) for more in ([], ["case.seed=1"])] == [3, 8]
    assert "leave case.seed out" in refused("score", run, good, "case.seed=1")


def test_a_family_is_scored_by_its_field_and_its_quantities(rod_run):
    scores = dcrm.score(rod_run, case=Rod())
    assert len(scores) > 1
    for name, values in scores.items():
        assert values.mean() == pytest.approx(metrics(rod_run)[f"test/{name}"], rel=1e-5)
    assert "--trust-code" in refused("score", rod_run)


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ("case.resolution=33", "built for a grid of 17 x 17"),
        ("case.alhpa=[1,2]", "Did you mean 'alpha'"),
        ("case.seed=1,2", "one at a time"),
        ("case=elasticity", "its own physics"),
        ("case=nowhere", "nowhere"),
        ("model=fno", "not model"),
        ("case.seed", "case.seed"),
    ],
)
def test_what_cannot_be_scored_is_refused(override, expected, unet_run):
    assert expected in refused("score", unet_run, override)
