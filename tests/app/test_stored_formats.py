"""Files that a release wrote must open in every later one. Never edit `format1/`."""

import json
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from d3lmpc.cli import main
from d3lmpc.launcher.dds import loopback_environment
from support.command import RunFolder

STORED = RunFolder(Path(__file__).with_name("format1"))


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
    run = RunFolder(shutil.copytree(STORED.path, d3lmpc.folder / "stored"))
    (run.path / "trajectory.csv").unlink()
    started = []
    for name, module in (
        ("plant", "d3lmpc.launcher.monitor"),
        ("controllers0", "d3lmpc_node.host"),
    ):
        # Only what ties the file to its machine changes: its folder and its DDS set-up.
        file = run.path / "nodes" / f"{name}.json"
        content = json.loads(file.read_text().replace("/srv/rig/run", str(run.path)))
        content["environment"] |= loopback_environment(d3lmpc.folder, d3lmpc.domain, 2)
        content["environment"]["ROS_DOMAIN_ID"] = str(d3lmpc.domain)
        file.write_text(json.dumps(content))
        started.append([sys.executable, "-m", "d3lmpc_node", module, str(file)])
    # The controllers record again, as they did beside this plant.
    for saved in run.path.glob("nodes/*.npz"):
        saved.unlink()
    plant, _ = map(d3lmpc.spawn, started)
    assert plant.wait() == 0, plant.output
    assert np.abs(run.u - STORED.u).max() < 1e-3
