"""Every row has one shape, so a price and bounds for each step need nothing of the solver."""

import numpy as np
import pytest

from d3lmpc import Status
from d3lmpc.offline import solvers
from d3lmpc_core.baselines.centralized import CentralizedModel
from d3lmpc_core.numerics.qp import QuadraticProgram
from support.plants import SATURATED, closed_loop, group_of, recordings_of, relative_error, swing

HORIZON = 4


@pytest.mark.parametrize("seed", range(3))
def test_prices_and_bounds_for_each_step_give_the_solution_of_their_program(seed):
    plant, random = swing(4, seed=seed), np.random.default_rng(seed)
    learned = solvers.from_data(group_of(plant.network, horizon=HORIZON), recordings_of(plant))
    rows, a, b = learned.controller.planner.solver.rows, plant.a.toarray(), plant.b.toarray()
    powers = [np.linalg.matrix_power(a, t) for t in range(HORIZON + 1)]
    effects = sum(np.kron(np.eye(HORIZON, k=-t), powers[t] @ b) for t in range(HORIZON))
    signals = np.vstack([effects, np.eye(effects.shape[1])])
    at_rest = np.pad(np.vstack(powers[1:]) @ plant.x0, (0, effects.shape[1]))
    places = np.concatenate([rows.states, rows.inputs], axis=None)
    for _ in range(2):
        # These bounds surround some plan, so they can be met.
        centre = at_rest + signals @ random.uniform(-1, 1, effects.shape[1])
        rows.price[places] = price = 3 * random.normal(size=len(places))
        rows.low[places] = low = centre - random.uniform(0.05, 1, len(places))
        rows.high[places] = high = centre + random.uniform(0.05, 1, len(places))
        program = QuadraticProgram(signals.T @ signals, signals, low - at_rest, high - at_rest)
        best = program.solve(signals.T @ (at_rest + price / 2))
        answer = learned.step(plant.x0)
        assert (answer.status == Status.OPTIMAL).all()
        assert answer.planned_u.ravel() == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize(
    "limits", [{"du_max": 0.05}, SATURATED, {"x_min": [-9, -0.1], "x_max": [9, 0.1]}]
)
def test_a_kind_of_limit_that_is_first_set_while_running_is_kept(limits):
    plant, keys = swing(5), {"q": [100, 1]}
    learned = solvers.from_data(group_of(plant.network, keys), recordings_of(plant))
    learned.step(0 * plant.x0)
    for name in plant.network.names:
        learned.controller.change_objective(name, **limits)
    oracle = CentralizedModel(group_of(plant.network, keys | limits), plant.a, plant.b)
    ours, exact = (closed_loop(plant, stepper, 6) for stepper in (learned, oracle))
    assert relative_error(ours.u, exact.u) < 1e-3
    assert ours.iterations.max() < 100
