"""Set-points, unknown and measured loads, and limits that change while running."""

from dataclasses import replace

import numpy as np
import pytest

from d3lmpc.offline import solvers
from d3lmpc_core.baselines.centralized import CentralizedModel
from support.plants import group_of, learned_and_oracle, relative_error, swing
from support.rigs import as_recordings, drive, one_run, sampled_chain

COUNT = 8
TARGETS = np.linspace(0.5, 1.2, COUNT)
LOAD = np.random.default_rng(0).uniform(-0.2, 0.2, COUNT)


def learn(plant, objective, noise=0.0, states=(0, 1), **settings):
    x, u = one_run(plant, noise)
    network = plant.measuring(states, loads=False).network
    x = x.reshape(len(x), -1, 2)[:, :, states].reshape(len(x), -1)
    return solvers.from_data(group_of(network, objective, **settings), as_recordings(network, x, u))


def loaded(plant):
    return lambda x, u: plant.a @ x + plant.b @ (u - LOAD)


def targets(name, size):
    return {"setpoint": [TARGETS[int(name[1:])], 0][: size.states]}


@pytest.mark.parametrize("realtime", [False, True])
@pytest.mark.parametrize(("chain", "noise"), [(swing, 0), (sampled_chain, 0.02)])
def test_setpoint_is_met_under_an_unknown_load(chain, noise, realtime):
    plant = chain(COUNT)
    learned = learn(plant, targets, noise, offset_free=True, realtime=realtime)
    x, _ = drive(plant, learned, 200, advance=loaded(plant), delay=realtime)
    assert np.abs(x[-20:, ::2] / TARGETS - 1).max() < 1e-3


def test_unknown_load_leaves_an_error_unless_offset_free():
    plant = swing(COUNT)
    x, _ = drive(plant, learn(plant, targets), 200, advance=loaded(plant))
    assert np.abs(x[-1, ::2] / TARGETS - 1).max() > 0.1


@pytest.mark.parametrize("realtime", [False, True])
def test_setpoint_is_met_from_angles_alone(realtime):
    plant = sampled_chain(COUNT)
    learned = learn(plant, targets, 0.002, [0], offset_free=True, history=1, realtime=realtime)
    x, _ = drive(plant, learned, 300, lambda x: x[::2], loaded(plant), realtime)
    assert np.abs(x[-20:, ::2] / TARGETS - 1).max() < 0.01


def test_changed_setpoint_is_met_within_input_and_rate_limits():
    plant = swing(COUNT)
    limits = {"u_min": -0.8, "u_max": 0.8, "du_max": 0.1}
    learned = learn(plant, limits, 0.005, offset_free=True)
    first, before = drive(plant, learned, 100, advance=loaded(plant))
    learned.controller.change_objective("s3", setpoint=[0.5, 0])
    x, after = drive(replace(plant, x0=first[-1]), learned, 200, advance=loaded(plant))
    u = np.vstack([before, after])
    assert np.abs(x[-1] - 0.5 * np.eye(2 * COUNT)[6]).max() < 0.005
    assert np.abs(u).max() <= 0.8
    assert np.abs(np.diff(u, axis=0)).max() == pytest.approx(0.1, abs=1e-12)


def test_unreachable_setpoint_winds_nothing_up():
    plant = swing(COUNT)
    learned = learn(plant, {"u_min": -0.3, "u_max": 0.3}, offset_free=True)
    learned.controller.change_objective("s0", setpoint=[3, 0])
    ends = []
    for steps in (150, 600):
        x, u = drive(plant, learned, steps)
        assert u[-1, 0] == pytest.approx(0.3, abs=1e-3)
        learned.controller.change_objective("s0", setpoint=0)
        x, _ = drive(replace(plant, x0=x[-1]), learned, 150)
        ends.append(np.abs(x[-1]).max())
        learned.controller.change_objective("s0", setpoint=[3, 0])
    assert max(ends) < 0.01


@pytest.mark.parametrize("realtime", [False, True])
def test_rate_limited_inputs_match_the_oracle(realtime):
    learned, oracle = learned_and_oracle(
        swing(COUNT), {"du_max": 0.1}, tolerance=1e-8, realtime=realtime
    )
    assert np.abs(np.diff(learned.u, axis=0)).max() == pytest.approx(0.1)
    assert relative_error(learned.u, oracle.u) < 1e-5


@pytest.mark.parametrize("change", [{"u_min": -0.1}, {"x_min": [-np.inf, -0.3]}, {"du_max": 0.05}])
def test_changed_limit_gives_the_inputs_of_an_oracle_built_with_it(change):
    plant = swing(COUNT)
    learned = learn(plant, {"du_max": 5}, tolerance=1e-8)
    drive(replace(plant, x0=0 * plant.x0), learned, 3)
    for name in plant.network.names:
        learned.controller.change_objective(name, **change)
    plant = replace(plant, x0=plant.x0 * np.tile([1, 0], COUNT))
    oracle, unlimited = (
        drive(plant, CentralizedModel(group_of(plant.network, limits), plant.a, plant.b))[1]
        for limits in (change, None)
    )
    assert relative_error(unlimited, oracle) > 0.01
    assert relative_error(drive(plant, learned)[1], oracle) < 1e-4


@pytest.mark.parametrize("realtime", [False, True])
def test_measured_load_is_answered_as_by_an_oracle_that_has_it_as_a_state(realtime):
    plant, random = swing(COUNT), np.random.default_rng(1)
    loads = random.uniform(-0.3, 0.3, (600, COUNT))
    rows = iter(loads)
    x, u = one_run(plant, advance=lambda x, u: plant.a @ x + plant.b @ (u - next(rows)))
    sensing = plant.measuring(None, loads=True)
    settings = {"tolerance": 1e-8, "realtime": realtime}
    recordings = as_recordings(sensing.network, np.hstack([x, loads])[:, sensing.sensed], u)
    learned = solvers.from_data(group_of(sensing.network, **settings), recordings)

    a, b = plant.a.toarray(), plant.b.toarray()
    a = np.block([[a, -b], [0 * b.T, np.eye(COUNT)]])[np.ix_(sensing.sensed, sensing.sensed)]
    b = np.vstack([b, np.zeros((COUNT, COUNT))])[sensing.sensed]
    whole = plant.from_matrices(a, b, np.zeros(len(a)), [3] * COUNT, [1] * COUNT)
    oracle = CentralizedModel(group_of(whole.network, {"q": [1, 1, 0]}, **settings), a, b)
    ours, best = (
        drive(plant, s, 20, lambda x: np.append(x, LOAD)[sensing.sensed], loaded(plant), realtime)
        for s in (learned, oracle)
    )
    assert relative_error(ours[1], best[1]) < 1e-5
