"""A user's program. It prints its results as JSON, which `program.json` holds as first given."""

import json
from pathlib import Path

import numpy as np

from d3lmpc import NetworkController, Status

A = 0.7 * np.eye(3) + 0.15 * (np.eye(3, k=1) + np.eye(3, k=-1))
u, x = np.random.default_rng(0).uniform(-1, 1, (120, 3)), np.zeros((121, 3))
for k in range(120):
    x[k + 1] = A @ x[k] + u[k]

controller = NetworkController(
    x,
    u,
    [(0, 1), (1, 2)],
    [1] * 3,
    [1] * 3,
    disturbance_dims=[0] * 3,
    delay=1,
    horizon=3,
    locality=1,
    tolerance=1e-9,
    terminal="tail",
    setpoint=0.3,
    u_min=-1,
    u_max=1,
    u_start=0.05,
    x_max=0.45,
    x_soft=20,
    couplings=[{"terms": {"s1.x0": 1, "s0.x0": -1}, "weight": 0.5, "max": 0.2}],
    angles=[],
    on_mismatch="warn",
    feedback=[0.2],
    dither=0.1,
    abort_min=-5,
    abort_max=5,
    optional=[2],
    subsystems={0: {"dither": 0.2}},
)
state, applied, results = np.zeros(3), np.full(3, 0.05), {"u": [], "probing": 0}
for k in range(160):
    if k == 10:
        controller.relearn("s1")
    command = controller.step(state, reference=[[0.4, 0.5, 0.2]] if k == 150 else None)
    state, applied = A @ state + applied * [1, 0.7, 1], command
    results["u"] += [command.tolist()] * (k % 10 == 9)
    results["probing"] += Status.EXCITING in controller.status
results["status"] = [int(status) for status in controller.status]

# These data say that the input of s1 is reversed, and the first recording does not.
resumed = NetworkController.from_scenario(Path(__file__).with_name("resume.yaml"))
results["resumed"] = resumed.step([0.0, 0.0, 0.0]).tolist()
print(json.dumps(results))
