"""No command destroys a file: not an input, nor what it links to, nor one that it did not write."""

import os
import signal
import subprocess
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import cli, command, refused, smoke

import dcrm
from scripts.stress import commands

pytestmark = pytest.mark.usefixtures("in_a_folder_with_spaces")
STEPS = "--physics", "heat", "--steps", 3


@pytest.fixture
def plate(in_a_folder_with_spaces):
    np.savez("plate.npz", source=np.ones((7, 7)))
    np.savez("warm.npz", previous=np.ones((7, 7)))
    return "plate.npz"


def mine(path):
    (path := Path(path)).parent.mkdir(parents=True, exist_ok=True)
    path.write_text("mine")
    return path


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_an_input_is_not_replaced_under_another_name(plate, link):
    before = Path(plate).read_bytes()
    link(plate, "alias.npz")
    assert "one of the inputs" in refused("solve", plate, "-o", "alias.npz")
    assert Path(plate).read_bytes() == Path("alias.npz").read_bytes() == before


def test_a_file_two_links_away_is_not_replaced():
    with h5py.File("c.h5", "w") as c, h5py.File("b.h5", "w") as b, h5py.File("a.h5", "w") as a:
        c["f"], b["g"] = np.ones((7, 7)), h5py.ExternalLink("c.h5", "f")
        a["source"] = h5py.ExternalLink("b.h5", "g")
    assert "links to" in refused("solve", "a.h5", "-o", "c.h5")
    assert "links to" in refused("predict", "builtin:poisson", "a.h5", "-o", "b.h5")


def test_a_file_of_materials_is_an_input():
    np.save("image.npy", np.ones((6, 6), np.uint8))
    Path("m.json").write_text('{"materials": {"1": 2}}')
    options = "--materials-file", "m.json", "--axis", "x"
    assert "one of the inputs" in refused("effective", "image.npy", *options, "-o", "m.json")


def test_a_runs_own_files_are_inputs_of_its_score(unet_run):
    assert "one of the inputs" in refused("score", unet_run, "-o", unet_run / "history.csv")


def test_one_jobs_output_is_not_another_jobs_input(plate):
    Path("out").mkdir()
    with h5py.File("out/plate.h5", "w") as data, h5py.File("other.h5", "w") as other:
        data["f"], other["source"] = np.ones((7, 7)), h5py.ExternalLink("out/plate.h5", "f")
    assert "links to" in refused("solve", plate, "other.h5", "--each", "-o", "out.h5")


@pytest.mark.parametrize(
    ("theirs", "options"),
    [
        ("t_0003.vtk", ["-o", "t.vtk"]),
        ("t.vtk.series", ["-o", "t.vtk"]),
        ("t.pvd", ["-o", "t.vti"]),
        ("t/warm_0001.vti", ["-o", "t.vti", "--each"]),
        ("p/warm.png", ["-o", "t.h5", "--picture", "p.png", "--each"]),
    ],
)
def test_a_name_that_dcrm_chose_replaces_only_its_own_file(plate, theirs, options):
    path = mine(theirs)
    assert "did not write it" in refused("solve", "warm.npz", *STEPS, *options)
    assert path.read_text() == "mine"
    path.unlink()
    cli("solve", "warm.npz", *STEPS, *options)
    first = path.read_bytes()
    cli("solve", "warm.npz", *STEPS, "--parameters", "time_step=0.5", *options)
    assert path.read_bytes() != first


def test_saving_a_series_in_python_keeps_a_file_that_was_edited():
    result = dcrm.solve(physics="heat", previous=np.ones((5, 5)), steps=2)
    result.save("run.vti")
    result.save("run.vti")
    edited = mine("run_0001.vti")
    with pytest.raises(dcrm.InputError, match="changed since"):
        result.save("run.vti")
    assert edited.read_text() == "mine"


def test_a_report_replaces_its_own_files_and_no_others(unet_run):
    cli("report", unet_run, "-o", "paper")
    with Path("paper/report.md").open("a") as report:
        report.write("My remarks.")
    assert "report.md would be replaced" in refused("report", unet_run, "-o", "paper")
    assert Path("paper/report.md").read_text().endswith("My remarks.")


@pytest.mark.parametrize("name", ["failure.txt", "figures/sample.png", "checkpoints/last.ckpt"])
def test_a_run_does_not_start_among_files_of_its_names(name):
    path = mine(Path("run", name))
    assert "would be replaced" in refused(*smoke("run"))
    assert [*filter(Path.is_file, Path("run").rglob("*"))] == [path]


@pytest.mark.parametrize("suffix", [".h5", ".mat", ".vti"])
def test_a_replaced_file_keeps_its_mode_and_its_link(plate, suffix):
    target = mine(f"store/kept{suffix}")
    target.chmod(0o640)
    (link := Path(f"link{suffix}")).symlink_to(target)
    cli("solve", plate, "-o", link)
    assert link.is_symlink()
    assert (target.stat().st_mode & 0o777, target.stat().st_size > 100) == (0o640, True)


def test_a_saved_surrogate_keeps_a_private_mode():
    mine("m.safetensors").chmod(0o660)
    dcrm.load("builtin:poisson").save("m.safetensors")
    assert Path("m.safetensors").stat().st_mode & 0o777 == 0o660


def test_a_read_only_file_is_not_replaced(plate):
    mine("final.npz").chmod(0o444)
    assert "read-only" in refused("solve", plate, "-o", "final.npz")


def test_a_terminated_command_leaves_no_partial_file():
    with h5py.File("many.h5", "w") as file:
        file.create_dataset("source", (200_000, 9, 9), "f4", fillvalue=1)
    process = subprocess.Popen(
        command("solve", "many.h5", "-o", "out.h5"), stdout=subprocess.DEVNULL
    )
    while not [*Path().glob(".*partial*")]:
        assert process.poll() is None
        time.sleep(0.05)
    process.send_signal(signal.SIGTERM)
    assert process.wait(60)
    assert [path.name for path in Path().iterdir()] == ["many.h5"]


def test_random_commands_are_right_or_refused_and_change_no_other_file():
    verdicts = [commands.trial(seed) for seed in range(80)]
    assert [verdict.note for verdict in verdicts if verdict.outcome == "wrong"] == []
    assert sum(verdict.outcome == "right" for verdict in verdicts) > 20
