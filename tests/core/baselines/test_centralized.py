"""The oracle against the same program, written out step by step for a general optimizer."""

import numpy as np
import pytest
from scipy.optimize import minimize

from d3lmpc_core.baselines.centralized import CentralizedModel
from d3lmpc_core.messages import Status
from d3lmpc_core.problem.coupling import Coupling, Term
from d3lmpc_core.problem.network import Network
from support.plants import group_of, swing

HORIZON, Q, R, SOFT = 4, np.array([3.0, 0.5]), 0.7, 20.0
GAP = Coupling("s1", (Term("s1", 1, 1, "x"), Term("s0", 1, -1, "x")), 0.1, 2.0, -0.2, 0.1)
SHARE = Coupling("s1", (Term("s1", 0, 1, "u"), Term("s2", 0, -0.5, "u")), -0.05, 1.5, -0.25, 0.25)


def written_out(plant, start, path, tail):
    """The best first input. `path[t]` is the set-point of x(t + 1)."""
    a, b = plant.a.toarray(), plant.b.toarray()

    def errors(x, u, setpoint):
        own = [*np.sqrt(np.tile(Q, 3)) * (x - setpoint), *np.sqrt(R) * u]
        return [*own, np.sqrt(2.0) * (x[3] - x[1] - 0.1), np.sqrt(1.5) * (u[1] - u[2] / 2 + 0.05)]

    def roll(x, inputs, setpoints):
        states, missed = [], []
        for u, setpoint in zip(inputs.reshape(-1, 3), setpoints, strict=True):
            states.append(x := a @ x + b @ u)
            missed += errors(x, u, setpoint)
        return np.array(states), np.array(missed)

    # The tail's errors are affine in its start and its inputs, so least squares finds the best.
    def later(unknowns):
        return roll(unknowns[:6], unknowns[6:], path[HORIZON : HORIZON + tail])[1]

    at_rest = later(np.zeros(6 + 3 * tail))
    slopes = np.array([later(unit) - at_rest for unit in np.eye(6 + 3 * tail)]).T
    steered = np.linalg.qr(slopes[:, 6:])[0]

    def cost(inputs):
        x, missed = roll(start, inputs, path[:HORIZON])
        excess = np.maximum(x[:, ::2] - 0.1, 0) + np.maximum(-0.1 - x[:, ::2], 0)
        left = at_rest + slopes[:, :6] @ x[-1]
        left -= steered @ (steered.T @ left)
        return missed @ missed + SOFT * (excess**2).sum() + left @ left

    def room(inputs):
        x, u = roll(start, inputs, path[:HORIZON])[0], inputs.reshape(-1, 3)
        gap, share = x[:, 3] - x[:, 1], u[:, 1] - u[:, 2] / 2
        return np.concatenate([0.1 - gap, gap + 0.2, 0.25 - share, share + 0.25])

    best = minimize(
        cost,
        np.zeros(3 * HORIZON),
        jac="3-point",
        method="SLSQP",
        bounds=[(-0.5, 0.5)] * (3 * HORIZON),
        constraints={"type": "ineq", "fun": room},
        options={"ftol": 1e-12, "maxiter": 300},
    )
    assert room(best.x).min() == pytest.approx(0, abs=1e-7), "no coupling's limit matters"
    return best.x.reshape(-1, 3)


@pytest.mark.parametrize(("seed", "delay", "tail"), [(4, 0, 0), (1, 1, 0), (2, 0, 70), (3, 1, 70)])
def test_the_oracle_solves_the_program_as_written(seed, delay, tail):
    plant, random = swing(3, seed=seed), np.random.default_rng(seed)
    path = 0.15 * random.normal(size=(12, 6)).cumsum(axis=0)

    def objective(name, _):
        own = path[:, plant.network.layout("states")[name]]
        reference = np.column_stack([np.arange(1, 13), own])
        soft = {"x_min": [-0.1, -np.inf], "x_max": [0.1, np.inf], "x_soft": SOFT}
        return {"q": Q, "r": R, "u_min": -0.5, "u_max": 0.5, "reference": reference} | soft

    network = Network(plant.network.sizes, plant.network.graph.edges, [GAP, SHARE])
    settings = {"horizon": HORIZON, "realtime": bool(delay), "terminal": "tail" if tail else "none"}
    oracle = CentralizedModel(group_of(network, objective, **settings), plant.a, plant.b)
    x = 0.3 * plant.x0
    answer = oracle.step(x)

    held = np.vstack([path, [path[-1]] * 80])[delay:]
    best = written_out(plant, plant.a @ x if delay else x, held, tail)
    assert (answer.status == Status.OPTIMAL).all()
    assert np.abs(answer.planned_u - best).max() < 1e-4
