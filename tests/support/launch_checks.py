"""What every launch must leave behind, whether `ros2 launch` or `d3lmpc launch` started it."""

import numpy as np

from d3lmpc.offline.simulation import Simulation
from d3lmpc.scenario.arguments import resolve
from support.outside_data import ROOT
from support.plants import relative_error

# The name of each launch file, and the scenario that it gets.
LAUNCHES = {kind: kind for kind in ("chain", "ring", "grid", "tree", "random")}
LAUNCHES["scenario"] = str(ROOT / "config" / "saturated_chain.yaml")
ARGUMENTS = {"n": "9", "steps": "12", "seed": "3", "horizon": "4"}


def check_finished_run(run, scenario):
    summary = run.summary
    assert (summary["format"], summary["status"], summary["subsystems"]) == (1, "completed", 9)
    assert len(summary["iterations"]) == len(summary["step_seconds"]) == 12
    assert summary["commands"]["OPTIMAL"] == 9 * 12
    assert run.x.shape == (13, 18)
    assert np.isclose(summary["cost"], (run.x**2).sum() + (run.u**2).sum(), rtol=1e-12)
    assert (run.path / "run.png").read_bytes().startswith(b"\x89PNG")
    oracle = Simulation(resolve(scenario, ARGUMENTS | {"solver": "centralized_model"})[0])
    assert relative_error(run.u, np.array([step.u for step in oracle])) < 1e-3
    assert not run.processes()
