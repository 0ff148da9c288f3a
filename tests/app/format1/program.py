"""A user's program. It prints its results as JSON, which `program.json` holds as first given."""

import json

import numpy as np

import d3lmpc
from d3lmpc.cli import main

A = 0.7 * np.eye(4) + 0.17 * (np.eye(4, k=1) + np.eye(4, k=-1))
u, x = np.random.default_rng(0).uniform(-1, 1, (120, 4)), np.zeros((121, 4))
for k in range(120):
    x[k + 1] = A @ x[k] + u[k]
data = x, u, [(0, 1), (1, 2), (2, 3)], [1] * 4, [1] * 4

controller = d3lmpc.NetworkController(
    *data,
    directed=False,
    subsystems={2: {"u_max": 0.1, "setpoint": 0.2}},
    horizon=4,
    locality=1,
    solver="fast",
    tolerance=1e-8,
    max_iterations=900,
    terminal="none",
    history=0,
    offset_free=False,
    setpoint=None,
    q=[2],
    r=np.eye(1),
    q_terminal=3,
    u_min=-0.5,
    u_max=None,
    du_max=0.4,
    u_safe=0,
    x_min=-50,
    x_max=50,
    x_polytope=[[1, 40]],
    u_polytope=[[1, 2]],
)
state, results = np.ones(4), {"u": []}
for _ in range(5):
    results["u"].append(controller.step(state).tolist())
    state = A @ state + results["u"][-1]
assert controller.status == [d3lmpc.Status.OPTIMAL] * 4
results["planned"] = [controller.planned_x.tolist(), controller.planned_u.tolist()]

response = d3lmpc.synthesize(*data, horizon=3, locality=1, terminal="zero", q=2, r=1, q_terminal=2)
assert isinstance(response, d3lmpc.SystemResponse)
results["phi_u"] = response.phi_u.tolist()
results["first"] = response.controller().step(np.ones(4)).tolist()

results["refused"] = []
for keys in ({"horizn": 3}, {"horizon": 0}, {"u_min": 1, "u_max": 0}):
    try:
        d3lmpc.NetworkController(*data, **keys)
    except d3lmpc.InputError as error:
        results["refused"].append(error.exit_status)
assert issubclass(d3lmpc.NotLocalizableError, d3lmpc.DataError)
assert issubclass(d3lmpc.RunError, d3lmpc.D3lmpcError)
results["exit"] = main(["simulate", "chain", "n:=0"])
print(json.dumps(results))
