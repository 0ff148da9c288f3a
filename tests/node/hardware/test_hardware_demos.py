from pathlib import Path

import numpy as np
import pytest

CONFIG = Path(__file__).parents[3] / "config"


@pytest.mark.parametrize(
    ("demo", "steps"),
    [("joint_state_demo.yaml", 60), pytest.param("modbus_demo.yaml", 40, marks=pytest.mark.alone)],
)
def test_demo_records_learns_and_settles_below_a_tenth_of_its_peak(d3lmpc, demo, steps):
    run = d3lmpc.run("launch", CONFIG / demo)
    assert run.summary["status"] == "completed"
    assert len(run.summary["iterations"]) == steps
    # A step that a busy machine made the bridge miss has no state.
    largest = np.abs(run.x[np.isfinite(run.x).all(axis=1)]).max(axis=1)
    assert largest.max() > 0.05
    assert largest[-5:].max() < 0.1 * largest.max()
    assert not run.processes()

    checked = d3lmpc(
        "check", CONFIG / demo, "data.record:=false", f"data.file:={run.path / 'log.csv'}"
    )
    assert checked.returncode == 0, checked.stdout + checked.stderr
