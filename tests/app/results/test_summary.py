"""What the summary and the picture say, and what they cost for a long run."""

import tracemalloc

import numpy as np
import pytest

from d3lmpc.cli import main
from d3lmpc.commands.check import files
from d3lmpc.commands.check.examination import examine
from d3lmpc.progress import Progress
from d3lmpc.results.picture import draw
from d3lmpc.results.reading import read_table
from d3lmpc.results.summary import fail_if_abandoned, summarize, write_summary
from d3lmpc.results.tables import RunTables, StepRecord
from d3lmpc.scenario.arguments import resolve
from d3lmpc_node.process.lifeline import hold_lifeline
from support.command import RunFolder
from support.outside_plant import write_log
from support.plants import swing, to_file


def test_a_long_trajectory_is_summed_up_without_being_loaded(tmp_path, monkeypatch):
    monkeypatch.setattr("d3lmpc.results.reading._CELLS_AT_ONCE", 3000)
    group = resolve("chain", {"n": "64"})[0].group()
    tables, x, u = RunTables(tmp_path, group), np.full(128, 2.0), np.ones(64)
    for step in range(2000):
        tables.add(StepRecord(step, x, u, np.zeros(64, dtype=int), 1, 0.0, 64))
    tables.close(x)
    tracemalloc.start()
    summary = summarize(tmp_path, group, "completed", "", {})
    write_summary(tmp_path, summary)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert summary["cost"] == 2001 * 512 + 2000 * 64
    assert peak < 2000 * 193 * 8 / 4
    times = read_table(tmp_path / "trajectory.csv", 193 * 300)[1][:, 0]
    assert times == pytest.approx(0.2 * np.arange(0, 2001, 8))


def test_simulate_claims_no_punctuality_that_it_did_not_measure(tmp_path, capsys):
    assert main(["simulate", "chain", "n:=2", "clock:=realtime", "--out", str(tmp_path)]) == 0
    assert "on time" not in capsys.readouterr().out
    assert RunFolder(tmp_path).summary["on_time"] is None


@pytest.mark.parametrize("command", ["simulate", "launch"])
def test_a_finding_is_in_the_output_the_summary_and_the_picture(d3lmpc, command):
    plant = swing(4)
    log = write_log(d3lmpc.folder / "log.csv", plant)
    plant.b[3, 1] *= -1
    scenario = d3lmpc.scenario(
        plant={"kind": "linear", "file": to_file(plant, d3lmpc.folder / "plant.json")},
        data={"file": log},
        steps=12,
        subsystems={"s1": {"controller": {"on_mismatch": "fallback"}}},
    )
    run = d3lmpc.run(command, scenario)
    (found,) = run.summary["findings"]
    step = found["step"]
    assert (found["subsystem"], found["kind"]) == ("s1", "mismatch")
    assert [row["mismatch"] for row in run.rows("steps.csv")] == ["0"] * step + ["1"] * (12 - step)
    assert not run.u[step:, 1].any()
    assert f"step {step}: s1.u0 has -1 times the effect" in run.output
    texts = [text.get_text() for text in draw(run.path, run.path / "run.png").axes[0].texts]
    assert texts == [f" s1: mismatch, step {step}"]


@pytest.mark.parametrize(
    ("status", "is_alive", "expected"),
    [("running", True, "running"), ("running", False, "failed"), ("completed", False, "completed")],
)
def test_only_a_run_whose_launcher_is_gone_is_marked_failed(tmp_path, status, is_alive, expected):
    (tmp_path / "nodes").mkdir()
    write_summary(tmp_path, {"format": 1, "status": status})
    with hold_lifeline(tmp_path / "nodes/lifeline") as held:
        if not is_alive:
            held.close()
        fail_if_abandoned(tmp_path)
    assert RunFolder(tmp_path).summary["status"] == expected


def test_no_legend_covers_data_or_leaves_its_picture(tmp_path):
    heading = "Supply water temperature of the {} loop in hall {} (degC)"
    names = [heading.format(kind, hall) for hall in "ABC" for kind in ("first", "second", "pump")]
    signals = [f"s{k}.{kind}" for k in range(3) for kind in ("x0", "x1", "u0")]
    log = write_log(tmp_path / "log.csv", swing(3))
    text = log.read_text()
    for signal, name in zip(signals, names, strict=True):
        text = text.replace(signal, name)
    log.write_text(text)
    keys = {f"data.columns.{s}": name for s, name in zip(signals, names, strict=True)}
    keys |= {"n": "3", "data.file": str(log), "cost.u_price": "0.1"}
    words = [f"{key}:={value}" for key, value in keys.items()]
    assert main(["simulate", "chain", *words, "--out", str(tmp_path / "run")]) == 0
    problem = resolve("chain", keys)[0]
    checked = files._draw(problem, examine(problem, Progress(), ()))
    for figure in (checked, draw(tmp_path / "run", tmp_path / "run.png")):
        figure.draw_without_rendering()
        boxes = [own.get_legend().get_window_extent() for own in figure.axes if own.get_legend()]
        assert len(boxes) >= 3
        for box in boxes:
            assert not any(box.overlaps(panel.bbox) for panel in figure.axes)
            assert all(figure.bbox.contains(*corner) for corner in box.corners())
