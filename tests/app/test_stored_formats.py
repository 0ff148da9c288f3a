"""Files that a release wrote must open in every later one. Never edit `format1/`."""

from pathlib import Path

import numpy as np
import pytest

from d3lmpc.cli import main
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
