"""Files that a release wrote must open in every later one. Never edit `format1*/`."""

import json
import runpy

import numpy as np
import pytest

from d3lmpc.cli import main
from d3lmpc_node.process.lifeline import hold_lifeline
from support.command import RunFolder
from support.stored_run import FORMAT_1, StoredRun, copy_of_rig

STORED = RunFolder(FORMAT_1)


@pytest.mark.parametrize("data", [[], ["data.file:=log.csv"], ["data.saved:=nodes"]])
def test_a_stored_scenario_log_and_saved_data_give_the_stored_run(data, tmp_path):
    scenario = STORED.path / "scenario.resolved.yaml"
    assert main(["simulate", str(scenario), *data, "--out", str(tmp_path)]) == 0
    run = RunFolder(tmp_path)
    assert (run.path / "log.csv").exists() == (not data)
    assert np.abs(run.u - STORED.u).max() < 1e-3
    assert run.summary["cost"] == pytest.approx(STORED.summary["cost"], rel=1e-3)
    assert run.summary.keys() >= STORED.summary.keys()


def test_a_stored_run_can_be_drawn(tmp_path):
    assert main(["plot", str(STORED.path), "--out", str(tmp_path / "run.png")]) == 0
    assert (tmp_path / "run.png").stat().st_size > 10_000


def test_a_stored_program_gives_its_stored_results(capsys):
    runpy.run_path(STORED.path / "program.py")
    results = json.loads(capsys.readouterr().out)
    for key, stored in json.loads((STORED.path / "program.json").read_text()).items():
        assert np.allclose(results[key], stored, rtol=0, atol=1e-6), key


def test_stored_restart_commands_give_the_stored_run(d3lmpc):
    run = StoredRun(d3lmpc, FORMAT_1)
    (run.path / "trajectory.csv").unlink()
    # The controllers record again, as they did beside this plant.
    for saved in run.path.glob("nodes/*.npz"):
        saved.unlink()
    plant = run.restart("plant", "d3lmpc.launcher.monitor")
    run.restart("controllers0", "d3lmpc_node.host")
    assert plant.wait() == 0, plant.output
    assert np.abs(run.u - STORED.u).max() < 1e-3


@pytest.fixture
def rig(tmp_path):
    return copy_of_rig(tmp_path)


def assert_same_run(run, stored):
    # That release's solver planned around a fallen member differently, by a thousandth.
    assert np.abs(run.u - stored.u).max() < 2e-3
    findings = [(own.path / "findings.jsonl").read_text() for own in (run, stored)]
    assert findings[0] == findings[1]


@pytest.mark.parametrize("scenario", ["rig.yaml", "run/scenario.resolved.yaml"])
def test_a_stored_scenario_that_relearns_gives_the_stored_run(rig, scenario):
    assert main(["simulate", str(rig / scenario), "--out", str(rig / "again")]) == 0
    run, stored = RunFolder(rig / "again"), RunFolder(rig / "simulated")
    assert_same_run(run, stored)
    assert run.summary["cost"] == pytest.approx(stored.summary["cost"], rel=1e-3)
    assert run.summary.keys() >= stored.summary.keys()


def test_a_stored_run_with_findings_and_a_reference_can_be_drawn(rig):
    assert main(["plot", str(rig / "run"), "--out", str(rig / "run.png")]) == 0
    assert (rig / "run.png").stat().st_size > 10_000


def test_a_stored_program_relearns_and_resumes_with_stored_relearned_data(rig, capsys):
    runpy.run_path(rig / "program.py")
    results = json.loads(capsys.readouterr().out)
    for key, stored in json.loads((rig / "program.json").read_text()).items():
        assert np.allclose(results[key], stored, rtol=0, atol=1e-4), key


def test_stored_restart_commands_relearn_as_in_the_stored_run(rig, d3lmpc):
    run = StoredRun(d3lmpc, rig / "run")
    for result in (*run.path.glob("*.csv"), *run.path.glob("*.json*"), *run.path.rglob("*.npz")):
        result.unlink()
    with hold_lifeline(run.path / "nodes" / "lifeline"):
        plant = run.restart("plant", "d3lmpc.processes.simulator")
        run.restart("controllers0", "d3lmpc_node.controller.host")
        assert plant.wait() == 0, plant.output
    assert_same_run(run, RunFolder(rig / "run"))
