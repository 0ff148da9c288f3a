"""Learning from logs with noise, sampling, nonlinearity, offsets and odd units."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from d3lmpc.offline import solvers
from d3lmpc_core.baselines.centralized import CentralizedModel
from d3lmpc_core.errors import DataError
from d3lmpc_core.identification import hankel
from plant_sim.pendulums import Pendulums
from plant_sim.platoon import platoon_plant
from support.plants import group_of, relative_error, swing
from support.rigs import as_recordings, cost_ratio, drive, one_run, sampled_chain


def learn(network, x, u, objective=None, **settings):
    return solvers.from_data(group_of(network, objective, **settings), as_recordings(network, x, u))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("noise", "bound"), [(1e-8, 1.001), (1e-4, 1.001), (0.005, 1.01), (0.02, 1.03)]
)
def test_noisy_log_costs_little(noise, bound, seed, record_property):
    plant = swing(24, seed=seed)
    x, u = one_run(plant, noise, seed=seed)
    assert 0.2 < x.std() < 0.4
    record_property("cost_ratio", ratio := cost_ratio(plant, x, u))
    assert ratio <= bound


@pytest.mark.parametrize("seed", range(3))
def test_sampled_chain_costs_little(seed, record_property):
    plant = sampled_chain(24, seed)
    record_property("cost_ratio", ratio := cost_ratio(plant, *one_run(plant, seed=seed)))
    assert ratio <= 1.01


@pytest.mark.parametrize("seed", range(3))
def test_pendulum_chain_costs_little(seed, record_property):
    pytest.importorskip("mujoco")
    rig = Pendulums(24, 0.1, seed)

    def advance(x, u):
        rig.place(x[::2], x[1::2])
        rig.advance(u)
        return np.column_stack([rig.angles, rig.velocities]).ravel()

    # The true model is MuJoCo's own step, linearised about hanging at rest.
    model = np.array([advance(step[:48], step[48:]) for step in 1e-6 * np.eye(72)]).T / 1e-6
    x0 = np.random.default_rng(seed).uniform(-0.5, 0.5, 48)
    plant = replace(swing(24), a=model[:, :48], b=model[:, 48:], x0=x0)
    x, u = one_run(plant, 0.002, seed=seed, advance=advance, feedback=(0, 0.5), dither=4)
    assert np.abs(x[:, ::2]).max() > 0.5
    record_property("cost_ratio", ratio := cost_ratio(plant, x, u, advance))
    assert ratio <= 1.02


def test_noisy_log_costs_little_with_a_delay():
    plant = sampled_chain(12)
    assert cost_ratio(plant, *one_run(plant, 0.02), realtime=True) <= 1.03


@pytest.mark.parametrize("locality", [0, 1])
def test_small_lasting_leak_is_borne_and_not_fought(locality):
    plant = sampled_chain(8)
    assert cost_ratio(plant, *one_run(plant), locality=locality) <= 1.01


@pytest.mark.parametrize("noise", [0, 0.005])
@pytest.mark.parametrize("history", [0, 1])
def test_units_change_nothing(noise, history):
    plant = swing(8)
    x, u = one_run(plant, noise)
    unit, input_unit = np.array([1e6, 1e-3]), 1e-6
    units = np.tile(unit, 8)
    plain = learn(plant.network, x, u, {"u_max": 0.2}, tolerance=1e-8, history=history)
    objective = {"q": unit**-2, "r": input_unit**-2, "u_max": 0.2 * input_unit}
    odd = learn(
        plant.network, x * units, u * input_unit, objective, tolerance=1e-8, history=history
    )
    converted = SimpleNamespace(
        step=lambda x: SimpleNamespace(u=odd.step(x * units).u / input_unit)
    )
    assert relative_error(drive(plant, converted)[1], drive(plant, plain)[1]) < 1e-5


@pytest.mark.parametrize("realtime", [False, True])
@pytest.mark.parametrize("offset", [0.1, 20.0, 1e5])
def test_sensor_offsets_change_nothing(offset, realtime):
    plant = swing(8)
    x, u = one_run(plant)
    settings = {"tolerance": 1e-8, "realtime": realtime}
    learned = learn(plant.network, x + offset, u, {"setpoint": offset}, **settings)
    oracle = CentralizedModel(group_of(plant.network, **settings), plant.a, plant.b)
    ours = drive(plant, learned, sense=lambda x: x + offset, delay=realtime)[1]
    assert relative_error(ours, drive(plant, oracle, delay=realtime)[1]) < 1e-5


@pytest.mark.parametrize("noise", [0, 0.005])
def test_operating_point_far_from_zero_is_held(noise):
    plant = sampled_chain(8)
    x, u = one_run(plant, noise)
    objective = {"setpoint": [300, 20], "u_min": 49, "u_max": 51, "u_safe": 50}
    offset = np.tile([300, 20], 8)
    learned = learn(plant.network, x + offset, u + 50, objective, offset_free=True)
    states, _ = drive(
        plant, learned, 150, lambda x: x + offset, lambda x, u: plant.a @ x + plant.b @ (u - 50)
    )
    assert np.abs(states[-1]).max() < 0.002


@pytest.mark.parametrize(
    ("chain", "noise", "history", "realtime"),
    [
        (swing, 0, 1, False),
        (swing, 0, 1, True),
        (swing, 0, 4, True),
        (swing, 0.002, 1, False),
        (swing, 0.002, 2, False),
        (swing, 0.01, 2, True),
        (sampled_chain, 0, 1, False),
        (sampled_chain, 0, 2, False),
        (sampled_chain, 0.002, 4, False),
    ],
)
def test_history_regulates_the_chain_from_its_angles(chain, noise, history, realtime):
    plant = chain(12)
    # From rest, which is what a controller with no past yet assumes.
    plant = replace(plant, x0=plant.x0 * np.tile([1, 0], 12))
    x, u = one_run(plant, noise)
    network = plant.measuring([0], loads=False).network
    learned = learn(network, x[:, ::2], u, {"q": 10}, history=history, realtime=realtime)
    group = group_of(plant.network, {"q": [10, 0]}, realtime=realtime)
    ours = drive(plant, learned, 60, lambda x: x[::2], delay=realtime)
    best = drive(plant, CentralizedModel(group, plant.a, plant.b), 60, delay=realtime)
    costs = [10 * (x[:, ::2] ** 2).sum() + (u**2).sum() for x, u in (ours, best)]
    assert np.abs(ours[0][-1]).max() < 1e-6
    assert costs[0] <= 1.03 * costs[1]


@pytest.mark.parametrize("noise", [0, 0.002, 0.01, 0.02])
def test_hidden_states_without_history_are_refused(noise):
    plant = swing(8)
    x, u = one_run(plant, noise)
    with pytest.raises(DataError, match=r"s\d has states that are not measured.*history to [12]"):
        learn(plant.measuring([0], loads=False).network, x[:, ::2], u)


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize(("rows", "cure"), [(1, "raise"), (-1, "lower")])
def test_inputs_in_the_wrong_row_are_refused(noise, rows, cure):
    plant = swing(6)
    x, u = one_run(plant, noise)
    with pytest.raises(DataError, match=f"s0.* {cure} data.input_shift by 1"):
        learn(plant.network, x[1:-1], np.roll(u, rows, axis=0)[1:-1])


def test_strong_feedback_is_not_taken_for_a_late_input():
    """The next input repeats the next reading's noise, and so explains it better than the last."""
    random, x, rows = np.random.default_rng(0), 0.0, []
    for _ in range(3000):
        reading = x + 0.05 * random.standard_normal()
        rows.append((reading, -10 * reading + random.uniform(-0.4, 0.4)))
        x = 0.98 * x + 0.05 * rows[-1][1]
    readings, inputs = np.hsplit(np.array(rows), 2)
    learned = learn(swing(1).measuring([0], loads=False).network, readings, inputs)
    assert learned.step(np.ones(1)).u[0] < 0


@pytest.mark.parametrize(
    ("log", "message"),
    [
        ({"samples": 60}, "too few samples"),
        ({"dither": 0.002}, r"s\d.u0 is lost in the noise"),
        ({"dither": 0.0}, "do not vary independently"),
    ],
)
def test_noisy_log_that_says_too_little_is_refused(log, message):
    plant = swing(8)
    with pytest.raises(DataError, match=message):
        learn(plant.network, *one_run(plant, 0.02, **log))


def test_log_that_ends_at_rest_still_serves():
    plant = swing(8)
    x, u = one_run(plant, 0.02, 400)
    rest = 0.02 * np.random.default_rng(1).standard_normal((200, 16))
    x, u = np.vstack([x, np.nan * x[:1], rest]), np.vstack([u, np.zeros((201, 8))])
    assert cost_ratio(plant, x, u) < 1.03


def test_signals_that_follow_no_input_are_refused():
    random = np.random.default_rng(0)
    x, u = random.normal(size=(600, 12)).cumsum(axis=0), random.normal(size=(600, 6))
    with pytest.raises(DataError, match="s0 cannot be predicted"):
        learn(swing(6).network, x, u)


@pytest.mark.parametrize("noise", [0, 0.02])
def test_noise_does_not_hide_a_leak_and_a_leak_does_not_stop_control(noise):
    plant = platoon_plant([f"s{i}" for i in range(6)], 0.2, 0)
    log = one_run(plant, noise, feedback=(-0.3, 1))
    leaks = [learn(plant.network, *log, locality=hops).figures["leak"].max() for hops in (0, 1)]
    assert leaks[0] > 0.05 > leaks[1]
    for locality in (0, 1):
        assert cost_ratio(plant, *log, locality=locality) < 1.05


def linked_masses(count, seed):
    """A force on one mass moves them all, as a torque moves the joints of an arm."""
    random, chain = np.random.default_rng(seed), swing(count, seed=seed)
    apart = np.abs(np.subtract.outer(range(count), range(count)))
    strength = random.uniform(0.7, 1.4, count)
    push = (-0.5) ** apart * np.outer(strength, strength)
    a, b = np.kron(np.eye(count), [[1, 0.2], [0, 0.95]]), np.kron(push, [[0.02], [0.2]])
    return replace(chain, a=a, b=b)


@pytest.mark.parametrize("terminal", ["none", "tail"])
@pytest.mark.parametrize(("seed", "noise"), [(0, 0.002), (1, 0.01), (2, 0.002)])
def test_a_plant_that_is_only_roughly_local_is_controlled_in_few_iterations(seed, noise, terminal):
    plant = linked_masses(9, seed)
    log = one_run(plant, noise, 1500, feedback=(0.5, 0.5))
    settings = {"horizon": 8, "terminal": terminal, "realtime": True}
    learned = learn(plant.network, *log, **settings)
    assert learned.figures["leak"].max() > 0.02
    assert learned.step(plant.x0).iterations.max() <= 30
    assert cost_ratio(plant, *log, **settings) < 1.05


def test_the_first_steady_input_is_the_mean_of_the_log():
    """The inputs of the log spread as far as their mean is from zero."""
    plant = replace(swing(4), a=0.8 * np.eye(8) + np.kron(np.eye(4), [[0, 0.2], [0, 0]]))
    x, u = one_run(plant, 0.002, feedback=(0, 0))
    learned = learn(plant.network, x, u + 0.4, offset_free=True)
    assert learned.step(np.zeros(8)).u == pytest.approx(0.4, abs=0.01)


def test_very_long_log_is_thinned_and_still_serves(monkeypatch):
    monkeypatch.setattr(hankel, "_MOST_ENTRIES", 1)
    plant = swing(3)
    x, u = one_run(plant, samples=5000)
    windows = hankel.Hankel(plant.network, ["s0"], as_recordings(plant.network, x, u), 6).windows
    assert 180 <= windows < 360
    assert cost_ratio(plant, x, u) == pytest.approx(1, abs=1e-4)
