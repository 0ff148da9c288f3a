"""The simulated plants against their equations."""

import numpy as np
import pytest
import scipy.signal

from d3lmpc.scenario.topology import Topology
from d3lmpc_core.errors import InputError
from plant_sim import sampling
from plant_sim.platoon import platoon_plant
from plant_sim.simulator import Conditions, Episodes, Simulator
from plant_sim.swing import swing_plant
from support.plants import swing

GRID = Topology(kind="grid", n=16).graph()


@pytest.mark.parametrize("period", [1e-3, 0.2, 3.0])
@pytest.mark.parametrize("build", [swing_plant, lambda g, *rest: platoon_plant(list(g), *rest)])
def test_exact_sampling_is_the_zero_order_hold(build, period):
    euler, exact = build(GRID, period, 0, "euler"), build(GRID, period, 0, "exact")
    a, b = (euler.a.toarray() - np.eye(32)) / period, euler.b.toarray() / period
    held = scipy.signal.cont2discrete((a, b, np.eye(32), 0 * b), period, "zoh")
    assert exact.a.toarray() == pytest.approx(held[0], abs=1e-12)
    assert exact.b.toarray() == pytest.approx(held[1], abs=1e-12)


def test_exactly_sampled_long_chain_stays_sparse():
    assert swing_plant(Topology(n=2000).graph(), 0.2, 0, "exact").a.nnz < 40 * 4000


def test_sampling_that_would_fill_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_ENTRIES", 500)
    with pytest.raises(InputError, match="shorten the period"):
        swing_plant(GRID, 3.0, 0, "exact")


def test_load_steps_add_up_and_act_against_the_input():
    plant = swing(2)
    conditions = Conditions(load_steps={0: np.array([0.5, 0]), 2: np.array([0.25, -1])})
    simulator, x = Simulator(plant, Episodes(), 0, False, conditions), plant.x0
    for load in ([0.5, 0], [0.5, 0], [0.75, -1], [0.75, -1]):
        simulator.advance(np.array(load))
        x = plant.a @ x
        assert simulator.x == pytest.approx(x)


def test_recording_has_sensor_noise_only_and_leaves_the_control_run_alone():
    plant, rest = swing(50), np.zeros(50)
    conditions = Conditions(0.1, 0.01, load_steps={0: np.ones(50)})
    recorded, skipped = (Simulator(plant, Episodes(5, 2), 0, r, conditions) for r in (True, False))
    before = recorded.x
    recorded.advance(rest)
    assert recorded.x == pytest.approx(plant.a @ before)
    assert (recorded.measured - recorded.x).std() == pytest.approx(0.01, rel=0.25)
    while recorded.recording:
        recorded.advance(rest)
    for _ in range(3):
        assert np.array_equal(recorded.measured, skipped.measured)
        recorded.advance(rest)
        skipped.advance(rest)


def test_hidden_states_move_but_are_not_shown():
    plant = swing(3)
    simulator = Simulator(plant.measuring([0], loads=False), Episodes(), 0, False)
    simulator.advance(np.ones(3))
    simulator.advance(np.zeros(3))
    assert simulator.x == pytest.approx(
        (plant.a @ (plant.a @ plant.x0 + plant.b @ np.ones(3)))[::2]
    )
