import numpy as np
import pytest
from benchmarks import workloads
from benchmarks.runs import oracle_signals

from d3lmpc.offline import solvers
from d3lmpc.offline.simulation import Simulation
from d3lmpc.scenario.arguments import resolve
from d3lmpc_core.baselines.centralized import CentralizedModel
from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.recording import split_by_subsystem
from d3lmpc_core.messages import Status
from support.outside_data import outside
from support.plants import (
    SATURATED,
    closed_loop,
    excite,
    from_file,
    group_of,
    learned_and_oracle,
    random_directed,
    recordings_of,
    relative_error,
    swing,
)


@pytest.fixture(scope="module")
def chain64():
    return from_file(outside("authors/chain64.json"))


def test_oracle_and_learned_control_equal_the_riccati_recursion():
    plant = swing(8)
    a, b = plant.a.toarray(), plant.b.toarray()
    cost_to_go = np.eye(16)
    for _ in range(5):
        gain = np.linalg.solve(np.eye(8) + b.T @ cost_to_go @ b, b.T @ cost_to_go @ a)
        cost_to_go = np.eye(16) + a.T @ cost_to_go @ (a - b @ gain)
    for loop in learned_and_oracle(plant, tolerance=1e-10):
        assert relative_error(loop.u, -loop.x[:-1] @ gain.T) < 1e-8


@pytest.mark.parametrize("limits", [{}, SATURATED])
def test_tight_tolerance_gives_the_oracles_inputs(chain64, limits):
    learned, oracle = learned_and_oracle(chain64, limits, 30, tolerance=1e-9)
    assert relative_error(learned.u, oracle.u) < 1e-6
    assert (learned.status == Status.OPTIMAL).all()


@pytest.mark.parametrize("signal", [0, 41, 127])
def test_a_tiny_state_at_one_node_is_answered_as_exactly_as_a_large_one(chain64, signal):
    start = np.eye(128)[signal]
    group = group_of(chain64.network, tolerance=1e-9)
    learned = closed_loop(
        chain64, solvers.from_data(group, recordings_of(chain64)), 30, start * 1e-6
    )
    oracle = closed_loop(chain64, CentralizedModel(group, chain64.a, chain64.b), 30, start)
    assert relative_error(learned.u, oracle.u * 1e-6) < 1e-6
    assert (learned.status == Status.OPTIMAL).all()


def test_the_papers_chain_takes_few_iterations(chain64):
    assert np.median(learned_and_oracle(chain64, steps=30)[0].iterations) <= 5
    assert learned_and_oracle(chain64, SATURATED, 30)[0].iterations.max() <= 50


def test_a_state_of_zero_gives_inputs_of_zero():
    learned, _ = learned_and_oracle(swing(6), SATURATED, 3, np.zeros(12))
    assert not learned.u.any()
    assert (learned.status == Status.OPTIMAL).all()


@pytest.mark.parametrize("kind", ["ring", "grid", "tree", "random"])
def test_every_topology_matches_the_oracle(kind):
    plant = swing(16, kind)
    data = recordings_of(plant, samples=600, episode=20)
    learned, oracle = learned_and_oracle(plant, {"u_min": -0.8, "u_max": 0.8}, data=data)
    assert relative_error(learned.u, oracle.u) < 1e-3


@pytest.mark.parametrize("horizon", [1, 2, 12])
@pytest.mark.parametrize("locality", [0, 1, 3])
def test_any_horizon_and_locality_match_the_oracle(horizon, locality):
    learned, oracle = learned_and_oracle(swing(10), SATURATED, horizon=horizon, locality=locality)
    assert relative_error(learned.u, oracle.u) < 1e-3


def test_state_limits_are_held_as_the_oracle_holds_them():
    limits = {"x_min": [-np.inf, -0.15], "x_max": [np.inf, 0.15]}
    learned, oracle = learned_and_oracle(swing(10), limits, tolerance=1e-7)
    assert relative_error(learned.u, oracle.u) < 1e-5
    assert np.abs(learned.x[1:, 1::2]).max() == pytest.approx(0.15, abs=1e-6)


def test_a_plateau_in_the_iteration_is_not_taken_for_an_unreachable_limit():
    limits = {"u_min": -0.5, "u_max": 0.5, "x_min": -1.314, "x_max": 1.314}
    learned, oracle = learned_and_oracle(random_directed(19, 5), limits, 1)
    assert (learned.status == Status.OPTIMAL).all()
    assert relative_error(learned.u, oracle.u) < 5e-3


def test_inputs_keep_their_limits_when_the_iterations_run_out():
    learned, _ = learned_and_oracle(swing(10), SATURATED, max_iterations=1)
    assert (learned.status == Status.TRUNCATED).all()
    assert 0.3 - 1e-12 < np.abs(learned.u).max() <= 0.3


def test_two_iterations_a_step_cost_the_noisy_chain_less_than_a_hundredth():
    arguments = workloads.arguments("noisy", 16) | {"steps": "100"}
    steps = list(Simulation(resolve("chain", arguments | {"controller.max_iterations": "2"})[0]))
    assert any(Status.TRUNCATED in step.status for step in steps)
    x, u = oracle_signals(arguments, "chain")
    cost = sum(step.x @ step.x + step.u @ step.u for step in steps)
    assert cost < 1.01 * ((x[:-1] ** 2).sum() + (u**2).sum())


def test_the_delay_of_real_time_is_compensated_exactly():
    learned, oracle = learned_and_oracle(swing(10), SATURATED, realtime=True, tolerance=1e-9)
    assert relative_error(learned.u, oracle.u) < 1e-6


def test_too_few_samples_are_refused():
    plant = swing(10)
    with pytest.raises(DataError, match=r"s\d has too few samples"):
        solvers.from_data(group_of(plant.network), recordings_of(plant, samples=30))


def test_an_input_that_never_moves_is_named():
    plant = swing(10)
    steps, x, u = excite(plant)
    u[:, 7] = 0.25
    with pytest.raises(DataError, match=r"s7\.u0 never changes"):
        solvers.from_data(group_of(plant.network), split_by_subsystem(plant.network, steps, x, u))
