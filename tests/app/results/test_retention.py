"""Records that roll over within a size, and what reads them."""

import os
import shutil
from contextlib import chdir

import numpy as np
import pytest

from d3lmpc.cli import main
from d3lmpc.results.reading import read_table
from d3lmpc.results.retention import Retention
from d3lmpc.scenario.arguments import resolve
from d3lmpc.scenario.load import load_scenario
from d3lmpc_core.errors import InputError
from d3lmpc_node.process.lifeline import hold_lifeline
from support.command import RunFolder

SIZE, STEPS = 400_000, 3000
EXTERNAL = {"n": "2", "plant.kind": "external"}


def size_of(folder, but=("run.png", "log.csv")):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.name not in but)


def run(*words):
    with pytest.MonkeyPatch.context() as patch:
        # `main` installs a handler that must not outlive the test.
        patch.setattr("signal.signal", lambda *_: None)
        assert main(list(map(str, words))) == 0


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """One run with all its steps, and the same within the size. The price is given once."""
    folder = tmp_path_factory.mktemp("runs")
    (folder / "schedule.csv").write_text("time,s0.u0.price,s1.x0\n0,0.5,0\n550,0.5,1\n")
    words = "n:=2", f"steps:={STEPS}", "plant.process_noise:=0.05", "schedule.file:=schedule.csv"
    with chdir(folder):
        run("simulate", "chain", *words, "out:=whole")
        run("simulate", "chain", *words, "out:=rolled", "records.max_size:=400kB")
    return RunFolder(folder / "whole"), RunFolder(folder / "rolled")


def test_the_newest_steps_are_kept_within_the_size_and_summed_up(runs):
    whole, rolled = runs
    assert SIZE / 2 < size_of(rolled.path) <= SIZE < size_of(whole.path)
    assert ("first_step" in whole.summary, (whole.path / "rolled").exists()) == (False, False)
    first = rolled.summary["first_step"]
    for table in ("trajectory.csv", "setpoints.resolved.csv"):
        kept, everything = (read_table(own.path / table)[1] for own in (rolled, whole))
        np.testing.assert_array_equal(kept, everything[first:])
    assert rolled.summary["iterations"] == whole.summary["iterations"][first:]
    x, u = whole.x[first:] - whole.columns(".x", "setpoints.resolved.csv")[first:], whole.u[first:]
    assert rolled.summary["bill"] == pytest.approx(0.5 * u[:, 0].sum())
    assert rolled.summary["cost"] == pytest.approx(
        (x**2).sum() + (u**2).sum() + 0.5 * u[:, 0].sum()
    )


@pytest.mark.parametrize("name", ["", "trajectory.csv"])
def test_data_file_reads_every_part_as_one_episode(runs, tmp_path, name):
    whole, rolled = runs
    copy = shutil.copytree(rolled.path, tmp_path / "run", ignore=shutil.ignore_patterns("log.csv"))
    recording = resolve("chain", EXTERNAL | {"data.file": str(copy / name)})[0].given_data()["s0"]
    assert np.array_equal(recording.measured, whole.x[rolled.summary["first_step"] :, :2])
    assert set(np.diff(recording.steps)) == {1}


@pytest.mark.parametrize("tail", [b"", b"599.8,0.1,0.2,0.3,0.4,0.5,0.", bytes(5000)])
def test_a_run_that_was_cut_off_as_it_rolled_is_drawn_and_read(runs, tmp_path, tail):
    whole, rolled = runs
    copy = shutil.copytree(rolled.path, tmp_path / "run", ignore=shutil.ignore_patterns("log.csv"))
    (copy / "summary.json").write_text('{"format": 1, "iterations": []}')
    (last := copy / "rolled" / "999999").mkdir()
    with (copy / "trajectory.csv").rename(last / "trajectory.csv").open("ab") as stream:
        stream.write(tail)
    (min((copy / "rolled").iterdir()) / "steps.csv").write_bytes(b"")
    run("plot", copy, "--out", tmp_path / "kept.png")
    assert (tmp_path / "kept.png").stat().st_size > 20_000
    recording = resolve("chain", EXTERNAL | {"data.file": str(copy)})[0].given_data()["s0"]
    assert np.array_equal(recording.measured, whole.x[rolled.summary["first_step"] :, :2])


def test_earlier_runs_go_first_but_none_that_is_read_live_or_the_users(runs, tmp_path):
    names = [f"00000{number}-20270101-000000" for number in range(1, 7)]
    read, live, noted, stepless, old, last = (tmp_path / name for name in names)
    for folder in (read, live, noted, old, last, renamed := tmp_path / "good day"):
        shutil.copytree(runs[1].path, folder)
    (stepless / "nodes").mkdir(parents=True)
    (noted / "notes.txt").write_text("mine")
    (live / "nodes").mkdir(exist_ok=True)
    keys = f"records.folder:={tmp_path}", "records.max_size:=900kB", f"data.file:={read}"
    with hold_lifeline(live / "nodes" / "lifeline"):
        run("simulate", "chain", "n:=2", *keys)
    (new,) = tmp_path.glob("000007-*")
    assert size_of(read) == size_of(renamed) <= size_of(live)
    assert (list(noted.iterdir()), stepless.exists()) == ([noted / "notes.txt"], False)
    assert size_of(last) == size_of(renamed)
    assert size_of(old, ()) + size_of(last, ()) + size_of(new) <= 900_000


def test_logs_lose_ended_processes_first_and_then_their_old_lines(tmp_path, loopback, peer):
    (logs := tmp_path / "run" / "nodes").mkdir(parents=True)
    (logs / "log").symlink_to(tmp_path)
    (ended := tmp_path / f"python_{2**22 + 1}_1.log").write_text("old\n")
    retention = Retention(tmp_path / "run", load_scenario("chain"), 16 * 20_000)
    retention.trim_logs()
    assert ended.exists()
    for number in range(600):
        # ROS flushes its file at an error.
        peer.get_logger().error(f"line {number:0100}")
        if number % 200 == 199:
            retention.trim_logs()
    (own,) = tmp_path.glob(f"*_{os.getpid()}_*.log")
    lines = own.read_text().splitlines()
    assert (ended.exists(), 5000 < own.stat().st_size <= 20_000) == (False, True)
    assert [int(line[-100:]) for line in lines] == list(range(600 - len(lines), 600))


@pytest.mark.parametrize(
    ("keys", "size"),
    [
        ({}, None),
        (EXTERNAL, 10**9),
        (EXTERNAL | {"records.max_size": "null"}, None),
        ({"records.folder": "runs"}, 10**9),
        ({"records.max_size": "1.5 GiB"}, 3 * 2**29),
    ],
)
def test_only_records_that_would_grow_for_ever_have_a_size_by_default(keys, size):
    assert load_scenario("chain", keys).record_size == size


@pytest.mark.parametrize("size", ["500", "much", "-1", "true", ".inf", "[1]"])
def test_a_size_that_cannot_be_meant_is_refused(size):
    with pytest.raises(InputError, match=r"records\.max_size: expected .* 500MB"):
        load_scenario("chain", {"records.max_size": size})
