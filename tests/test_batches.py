"""--each, --jobs and --scheduler, with a real scheduler and workers; and the check on memory."""

import csv
import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest
import tifffile
from distributed import LocalCluster
from helpers import cli, command, refused

import dcrm
from dcrm._batch import cluster
from dcrm._cli import effective
from dcrm._support import memory

pytestmark = pytest.mark.usefixtures("in_a_folder_with_spaces")
VOLUMES = np.uint8(np.random.default_rng(0).uniform(size=(4, 7, 6, 5)) < 0.7)
OPTIONS = "--materials", "0=0,1=1", "--axis", "x", "-o", "all.csv"
EXACT = [dcrm.effective(coefficient=1.0 * own, axis=0).effective for own in VOLUMES]
# It ends its process the first time that it runs, as a worker that is killed would.
FRAGILE = """
import os, pathlib, dcrm
class Fragile(dcrm.Physics):
    def density(self, u, grad, fields):
        if not (mark := pathlib.Path(__file__).with_name("died")).exists():
            mark.touch()
            os._exit(1)
        return (grad**2).sum((0, 1)) / 2 - fields["source"][0] * u[0]
"""


@pytest.fixture
def scans(in_a_folder_with_spaces):
    Path("scans").mkdir()
    for index, volume in enumerate(VOLUMES):
        tifffile.imwrite(f"scans/{index}.tif", volume)
    return "scans"


def rows(name="all.csv"):
    with Path(name).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def values():
    return [float(row["effective"] or "nan") for row in rows()]


def test_a_bad_file_gets_its_error_and_only_what_changed_is_done_again(scans, monkeypatch):
    compute, done = effective._compute, []
    monkeypatch.setattr(
        effective, "_compute", lambda own: done.append(own.inputs[0].name) or compute(own)
    )
    whole = Path("scans/1.tif").read_bytes()
    Path("scans/1.tif").write_bytes(whole[:100])
    assert "1 of the 4 inputs failed" in refused("effective", scans, "--each", *OPTIONS)
    assert values() == pytest.approx([EXACT[0], np.nan, *EXACT[2:]], nan_ok=True)
    assert [("1.tif" in row["error"], row["converged"]) for row in rows()[:2]] == [
        (False, "True"),
        (True, ""),
    ]

    Path("scans/1.tif").write_bytes(whole)
    tifffile.imwrite("scans/0.tif", VOLUMES[2])
    Path("all.csv").write_bytes(Path("all.csv").read_bytes()[:-9])  # as a kill might leave it
    cli("effective", scans, "--each", *OPTIONS)
    assert done[4:] == ["0.tif", "1.tif", "3.tif"]
    assert values() == pytest.approx([EXACT[2], *EXACT[1:]])
    cli("effective", scans, "--each", *OPTIONS)
    cli("effective", "scans/2.tif", "--each", *OPTIONS, "--tolerance", 1e-5)
    assert (done[7:], len(rows())) == (["2.tif"], 4)


def test_a_change_to_a_companion_file_is_noticed():
    Path("model.data").write_text("DIMENS\n2 2 2 /\nINCLUDE\n'rock.inc' /\n")
    for k in (5, 7):
        Path("rock.inc").write_text(f"PERMX\n8*{k} /\n")
        cli("effective", "model.data", "--each", *OPTIONS[2:])
        assert values() == pytest.approx([k])


def test_an_output_that_was_written_over_or_a_linked_file_that_changed_is_noticed():
    with h5py.File("a.h5", "w") as file:
        file["source"] = h5py.ExternalLink("linked.h5", "f")
    for source, output in (1, "o.npz"), (2, "o.vti"), (2, "o.npz"), (3, "o.npz"):
        if source == 3 or output != "o.npz" or source == 1:
            with h5py.File("linked.h5", "w") as file:
                file["f"] = np.full((3, 3), source)
        cli("solve", "a.h5", "--each", "-o", output)
        assert output == "o.vti" or np.load("o/a.npz")["solution"].max() == pytest.approx(
            source / 16
        )


def test_a_change_to_what_a_law_imports_or_reads_is_noticed(monkeypatch):
    np.savez("a.npz", source=np.ones((3, 3)))
    Path("scaled.py").write_text(
        "import dcrm, factors\nK = factors.K * float(open('k.txt').read())\n"
        "class Law(dcrm.Physics):\n    def density(self, u, grad, fields):\n"
        "        return K * (grad**2).sum((0, 1)) / 2 - u[0]\n"
    )
    monkeypatch.syspath_prepend(Path.cwd())
    Path("factors.py").write_text("K = 1.0")
    for imported, read in ((1, 1), (1, 5), (10, 5)):
        Path("k.txt").write_text(str(read))
        if imported > 1:
            Path("factors.py").write_text(f"K = {imported}.0")
        cli("solve", "a.npz", "--physics", "scaled.Law", "--each", "-o", "w.npz")
        del sys.modules["scaled"], sys.modules["factors"]
        assert np.load("w/a.npz")["solution"].max() == pytest.approx(3 / (32 * imported * read))


def test_a_long_cell_is_read_back_and_what_a_kill_left_is_removed(capsys):
    np.savez("a.npz", source=np.ones((3, 3)))
    cli(*(given := ("solve", "a.npz", "--each", "-o", "m.npz")))
    Path("m.csv").write_text(Path("m.csv").read_text().replace(",,v1", f",{'x' * 200_000},v1"))
    script = "import os, pathlib, dcrm._support.atomic as a\n"
    script += "with a.replacing(pathlib.Path('m/a.npz')): os._exit(0)"
    subprocess.run([sys.executable, "-c", script], check=True)
    assert len([*Path("m").iterdir()]) == 2
    cli(*given)
    assert "1 were done already" in (said := capsys.readouterr()).out
    assert "\r" not in said.err
    assert [path.name for path in Path("m").iterdir()] == ["a.npz"]


def test_a_table_of_the_first_release_gains_the_newer_columns(scans):
    first = "input,effective,lower,upper,tortuosity,expansion,iterations,axis,cells,spacing,"
    row = f"old.tif,0.5,,,,,3,x,2 x 2,1 x 1,True,,,v1-{'0' * 16}"
    Path("all.csv").write_text(f"{first}converged,error,warnings,fingerprint\n{row}\n")
    cli("effective", scans, "--each", *OPTIONS)
    assert values() == pytest.approx([0.5, *EXACT])
    assert (
        json.loads(rows()[1]["fractions"])["1"] == float(rows()[1]["porosity"]) == VOLUMES[0].mean()
    )


class Deadly(cluster.Job):
    def run(self, room=None):
        if self.options:
            os._exit(1)
        time.sleep(0.5)
        return self.row(), 0


def test_a_job_that_kills_its_workers_is_blamed_and_no_other(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent), os.pathsep)
    jobs = [Deadly(str(k), "", None, k == 1) for k in range(4)]
    blamed = {row["input"]: "error" in row for row in cluster.run(jobs, 2, None)}
    assert blamed == {str(k): k == 1 for k in range(4)}


def test_a_cluster_with_no_workers_ends_the_batch(scans, monkeypatch):
    monkeypatch.setattr(cluster, "_SECONDS_TO_START", 0.5)
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as own:
        message = refused("effective", scans, "--scheduler", own.scheduler_address, *OPTIONS)
    assert "no workers left, and 4 inputs" in message


def test_names_stay_text_and_another_table_is_left_alone():
    names = ["=1+1.tif", "@a,b\n.tif", "-2.tif", "007"]
    for name in names[:3]:
        tifffile.imwrite(name, VOLUMES[0])
    assert "1 of the 4" in refused("effective", "--each", *OPTIONS, "--", *names)
    assert [row["input"] for row in rows()] == [*(f"'{name}" for name in names[:3]), "007"]
    Path("all.csv").write_text("my,own\n1,2\n")
    assert "left as it is" in refused("effective", names[0], "--each", *OPTIONS)
    assert Path("all.csv").read_text() == "my,own\n1,2\n"


def test_predict_writes_a_file_for_each_input_and_tells_of_any_that_fell_short():
    for folder, shape in (("a", (6, 5)), ("b", (4, 7))):
        Path(folder).mkdir()
        np.savez(f"{folder}/in.npz", source=np.ones(shape))
    given = "predict", "builtin:poisson", "a/in.npz", "b/in.npz", "--each", "-o", "out.csv"
    cli(*given, "--tolerance", 1e-6)
    assert [np.load(row["output"])["solution"].shape for row in rows("out.csv")] == [
        (1, 6, 5),
        (1, 4, 7),
    ]
    Path(rows("out.csv")[0]["output"]).unlink()
    Path("out.csv").write_text(Path("out.csv").read_text().replace("True", "False"))
    with pytest.raises(SystemExit, match="3"):
        cli(*given, "--tolerance", 1e-6)
    assert [row["converged"] for row in rows("out.csv")] == ["True", "False"]


def test_local_workers_listen_on_loopback_and_rows_survive_a_kill(scans):
    os.mkfifo("slow.npy")  # its job never ends
    with subprocess.Popen(
        command("effective", scans, "slow.npy", "--jobs", 2, *OPTIONS)
    ) as process:
        try:
            deadline = time.monotonic() + 120
            while (
                not (Path("all.csv").exists() and len(rows()) >= 2)
                and time.monotonic() < deadline
                and process.poll() is None
            ):
                time.sleep(0.1)
            family = [own := psutil.Process(process.pid), *own.children(recursive=True)]
            hosts = {
                c.laddr.ip for p in family for c in p.net_connections() if c.status == "LISTEN"
            }
        finally:
            process.kill()
    assert hosts == {"127.0.0.1"}
    finished = rows()
    for child in psutil.wait_procs(family[1:], 5)[1]:
        child.kill()
    cli("effective", scans, "--each", *OPTIONS)
    assert values() == pytest.approx(EXACT)
    assert len(finished) >= 2
    assert all(row in rows() for row in finished)


def test_a_users_cluster_does_the_work_and_a_dead_worker_costs_a_retry(scans, monkeypatch):
    Path("fragile.py").write_text(FRAGILE)
    monkeypatch.syspath_prepend(Path.cwd())
    np.savez("in.npz", source=np.ones((5, 5)))
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(n_workers=1, threads_per_worker=2, memory_limit="3GB", **loopback) as own:
        there = "--scheduler", own.scheduler_address
        cli("solve", "in.npz", "--physics", "fragile.Fragile", *there, "-o", "out.vti")
        np.lib.format.open_memmap("scans/large.npy", "w+", np.uint8, (400, 400, 400)).flush()
        assert "1 of the 5" in refused(
            "effective", *sorted(Path(scans).iterdir()), *there, *OPTIONS
        )
    sys.modules.pop("fragile")
    assert Path("died").exists()
    assert (rows("out.csv")[0]["error"], Path("out/in.vti").exists()) == ("", True)
    assert values()[:4] == pytest.approx(EXACT)
    assert re.search(r"needs about [34]\.\d GB.* of the 2\.\d GB", rows()[4]["error"])
    monkeypatch.setattr(cluster, "_SECONDS_TO_CONNECT", 0.2)
    assert "No Dask scheduler answers" in refused("solve", "in.npz", *there, "-o", "other")


class Timed(cluster.Job):
    """It needs `options` bytes, and its row tells when it ran."""

    def run(self, room=None):
        if self.options > room():
            return {"error": "too large"}, self.options
        start = time.time()
        time.sleep(0.3)
        return {"need": self.options, "span": (start, time.time())}, 0


def test_no_more_jobs_run_at_once_than_fit(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda *_: 10e9 + 2 * cluster._IDLE)
    monkeypatch.setattr(
        cluster,
        "LocalCluster",
        lambda **own: LocalCluster(**own | {"processes": False, "protocol": "tcp"}),
    )
    found = list(cluster.run([Timed("", "", None, n * 1e9) for n in (6, 4, 7, 4, 11, 6)], 2, None))
    ran = [row for row in found if "span" in row]
    peaks = [
        sum(o["need"] for o in ran if o["span"][0] <= row["span"][0] < o["span"][1]) for row in ran
    ]
    assert (len(found), len(ran)) == (6, 5)
    assert max(peaks) <= 10e9


def test_a_cgroups_limit_counts(tmp_path, monkeypatch):
    (tmp_path / "jobs" / "mine").mkdir(parents=True)
    (tmp_path / "jobs" / "mine" / "memory.max").write_text("max\n")
    (tmp_path / "jobs" / "memory.max").write_text(f"{psutil.Process().memory_info().rss + 10**9}\n")
    (tmp_path / "cgroup").write_text("0::/jobs/mine\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    with pytest.raises(
        dcrm.InputError,
        match=r"stiffness of 300 x 300 x 300 cells needs about \d+\.\d GB.* 1\.0 GB",
    ):
        dcrm.effective(coefficient=np.broadcast_to(1.0, (300,) * 3), physics="elasticity", axis=0)


def test_what_others_use_of_a_cgroup_counts_unless_it_is_overridden(tmp_path, monkeypatch):
    stated = {"max": 4 * 10**9, "current": 38 * 10**8, "stat": "anon 5\ninactive_file 300000000"}
    for name, text in stated.items():
        (tmp_path / f"memory.{name}").write_text(f"{text}\n")
    (tmp_path / "cgroup").write_text("0::/\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    assert memory.available() == 5e8
    monkeypatch.setenv("DCRM_MEMORY", "7.5")
    assert memory.available() == 7.5e9


def test_a_job_that_ulimit_would_kill_is_refused_from_its_header():
    np.lib.format.open_memmap("in.npy", "w+", np.uint8, (500, 500, 500)).flush()
    capped = ["sh", "-c", 'ulimit -v 7000000; exec "$@"', "sh"]
    run = subprocess.run(
        capped + command("effective", "in.npy", *OPTIONS[:4]), capture_output=True, text=True
    )
    assert re.fullmatch(
        r"Error: in.npy: The conductivity .* needs about 8\.\d GB .* the \d\.\d GB .*\n", run.stderr
    )
