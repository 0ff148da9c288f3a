"""Drives that have stopped acting as they did in the data, and disturbances that only look so."""

import numpy as np
import pytest
from benchmarks.fault_rigs import chain_rig, false_alarms, honest_run, random_rig, with_gain

from d3lmpc import InputError, NetworkController, Status
from support.links import Mesh, run_in_real_time, split

SEEDS = [None, 1, 2, 3]


def rig_of(seed, **keys):
    """The rig, and the place of the last input of s1."""
    rig = chain_rig(**keys) if seed is None else random_rig(seed, **keys)
    return rig, rig.network.layout("inputs")["s1"].stop - 1


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("realtime", [False, True])
@pytest.mark.parametrize(("gain", "since"), [(-1, 0), (-1, 40), (0, 0), (3, 0)])
def test_a_wrong_gain_is_found_at_its_subsystem_and_kept(seed, realtime, gain, since):
    rig, k = rig_of(seed, spring=-0.3, noise=0.001)
    loop = rig.learn(realtime=realtime, max_iterations=100)
    trace = rig.run(loop, since + 40, act=with_gain(k, gain, since))
    (found,) = trace.causes
    assert (found.subsystem, found.kind) == ("s1", "mismatch")
    assert since < found.step <= since + 25
    assert f"has {gain} times the effect" in found.text
    assert (trace.status[found.step :, 1] == Status.MISMATCH).all()
    # A neighbour that is dragged away later says so too.
    assert (trace.status[: found.step + 10] == Status.MISMATCH).any(axis=0).sum() == 1


def test_a_reversed_drive_that_runs_away_smoothly_is_no_periodic_load():
    """It starts within the noise, so only the runaway itself shows the fault."""
    rig = chain_rig(1, spring=0, noise=0.001)
    loop = rig.learn(position=0.0, offset_free=False, limits={"u_min": -1e6, "u_max": 1e6, "r": 3})
    (found,) = rig.run(loop, 60, act=with_gain(0, -1)).causes
    assert "-1 times the effect" in found.text


def test_a_mismatch_ends_when_the_plant_is_seen_to_fit_again():
    rig, k = rig_of(None)
    trace = rig.run(rig.learn(), 100, act=with_gain(k, -1, until=40))
    assert (trace.status[25:45, 1] == Status.MISMATCH).all()
    assert not trace.status[80:].any()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("late", [2, 3])
def test_commands_that_act_late_are_a_mismatch_that_names_delay(seed, late):
    rig, _ = rig_of(seed, noise=0.001)
    trace = rig.run(rig.learn(realtime=True, max_iterations=100), 60, late=late)
    assert (trace.status[25:] == Status.MISMATCH).all()
    assert all("delay" in finding.text for finding in trace.causes)


@pytest.mark.parametrize("feedback", [None, [[-1, -0.5]]])
def test_a_subsystem_falls_back_and_its_neighbours_carry_on(feedback):
    rig, k = rig_of(None, count=7)
    policies = {"on_mismatch": "fallback", "feedback": feedback}
    loop = rig.learn(limits={"u_safe": 0.01}, policies=policies, locality=1)
    trace = rig.run(loop, 120, act=with_gain(k, -1))
    since, error = trace.findings[0].step, trace.x[:, 2:4] - [0.3, 0]
    wanted = 0.01 - error @ np.ravel(feedback or [0, 0])
    assert trace.u[since:, 1] == pytest.approx(wanted[since:])
    assert trace.status[-1].tolist() == [2, Status.MISMATCH, 2, 2, 0, 0, 0]
    assert np.abs(np.delete(trace.x[-1, 0::2], 1) - 0.3).max() < 0.005

    loop.controller.activate("s1")
    assert not loop.step(trace.x[-1]).status.any()


def test_separate_nodes_find_what_one_group_finds():
    rig, k = rig_of(None, count=6)
    together = rig.run(rig.learn(realtime=True), 15, act=with_gain(k, -1))
    rig.b[:, k] *= -1
    data, plant = chain_rig(6).recordings(), rig
    plant.x0 = np.zeros(12)
    mesh = Mesh(
        rig.network,
        data,
        split(rig.network.names, 6),
        group=lambda names: rig.group(members=names, realtime=True),
    )
    mesh.learn()
    _, answered = run_in_real_time(mesh, plant, 15)
    assert [
        found for _, commands in mesh.commands for found in commands.findings
    ] == together.findings
    assert [
        [step[i][1] for i in rig.network.names] for step in answered
    ] == together.status.tolist()


@pytest.mark.parametrize("seed", range(8))
def test_honest_disturbances_raise_no_alarm(seed):
    assert not false_alarms(honest_run(seed, 130, varied=bool(seed % 2)))


@pytest.mark.parametrize(("seed", "steps"), [(5006, 50), (7011, 10)])
def test_a_load_step_that_cancels_a_step_of_the_input_is_no_weak_drive(seed, steps):
    assert not false_alarms(honest_run(seed, steps))


PERIODIC_LOADS = {
    "beside steps, noise or the start": [
        2079,
        2112,
        2221,
        50004,
        50050,
        50303,
        50575,
        70068,
        80188,
    ],
    "beside a second one": [100044],
    "setting in after noise": [100113, 100894],
    "on a coarse sensor": [100754, 100800, 100925],
}


@pytest.mark.parametrize(
    "seed", [pytest.param(s, id=f"{how}, {s}") for how, own in PERIODIC_LOADS.items() for s in own]
)
def test_a_periodic_load_is_no_fault(seed):
    assert not false_alarms(honest_run(seed, 250, varied=True))


@pytest.mark.parametrize(("seed", "steps"), [(5056, 50), (7030, 170)])
def test_a_sensor_too_coarse_to_show_an_input_is_no_weak_drive(seed, steps):
    assert not false_alarms(honest_run(seed, steps))


@pytest.mark.parametrize(("seed", "steps"), [(1038, 3), (1057, 3), (1105, 123), (1114, 3)])
def test_a_speed_in_large_units_that_jumps_by_about_a_turn_is_no_wrapped_angle(seed, steps):
    assert not false_alarms(honest_run(seed, steps))


@pytest.mark.parametrize("seed", range(4))
def test_a_wandering_load_on_single_states_is_no_weak_drive(seed):
    random, a = np.random.default_rng(seed), 0.7 * np.eye(8)
    u, x = random.uniform(-1, 1, (100, 8)), np.zeros((101, 8))
    for k in range(100):
        x[k + 1] = a @ x[k] + 0.3 * u[k]
    controller = NetworkController(x, u, [], [1] * 8, [1] * 8, setpoint=0.3, on_mismatch="warn")
    state, load = np.zeros((2, 8))
    for _ in range(1500):
        load = 0.9 * load + 0.3 * random.standard_normal(8)
        state = a @ state + 0.3 * (controller.step(state) - load)
        assert Status.MISMATCH not in controller.status


@pytest.mark.parametrize("on_mismatch", [None, "warn"])
def test_a_controller_from_arrays_judges_only_if_asked(caplog, on_mismatch):
    rig, _ = rig_of(None)
    shape = [(0, 1), (1, 2), (2, 3)], [2] * 4, [1] * 4
    controller = NetworkController(*rig.log(), *shape, setpoint=[0.3, 0], on_mismatch=on_mismatch)
    statuses = set()
    for x in [np.zeros(8)] * 30 + [1e4 * np.ones(8)]:
        controller.step(x)
        statuses |= set(controller.status)
    assert (statuses == {Status.OPTIMAL}) == (not caplog.text) == (on_mismatch is None)


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"on_mismatch": "ignore"}, "relearn, warn or fallback"),
        ({"angles": [2]}, "states from 0 to 1"),
        ({"subsystems": {1: {"angles": 0.5}}}, "angles of s1"),
        ({"u_start": [1, 2]}, "u_start of s0"),
    ],
)
def test_wrong_precautions_are_named(keys, named):
    with pytest.raises(InputError, match=named):
        NetworkController(*chain_rig(2).log(), [(0, 1)], [2] * 2, [1] * 2, **keys)
