"""Readings that are wild, stuck, missing or wrapped, and taking over a running plant."""

import contextlib

import numpy as np
import pytest
from benchmarks.fault_rigs import chain_rig, frozen, random_rig

from d3lmpc import DataError, Status

# None is the chain of equal masses, and a number the seed of a random network in random units.
on_every_rig = pytest.mark.parametrize(
    ("seed", "realtime"), [(None, False), (None, True), (1, False), (2, True), (3, False)]
)


def rig_of(seed, **keys):
    """The rig, and the place of the first position of s1 among the states."""
    rig = (
        chain_rig(**{k: v for k, v in keys.items() if k != "in_any_units"})
        if seed is None
        else random_rig(seed, **keys)
    )
    return rig, rig.network.layout("states")["s1"].start


def reading(signal, value, steps):
    def sense(step, y):
        y[signal] = value if step in steps else y[signal]
        return y

    return sense


def wrapped(step, y):
    y[0::2] = (y[0::2] + np.pi) % (2 * np.pi) - np.pi
    return y


@on_every_rig
@pytest.mark.parametrize("value", [3276.7, 65.5])
def test_a_wild_reading_counts_as_missing(seed, realtime, value):
    rig, k = rig_of(seed)
    trace = rig.run(rig.learn(realtime=realtime), 80, reading(k, value, [70]))
    assert [finding[:3] for finding in trace.findings] == [("s1", 70, "wild reading")]
    assert trace.status[70, 1] == Status.DEGRADED
    assert not trace.status[71:].any()
    assert np.abs(trace.x[70:, 0::2] - 0.3).max() < 0.005


def test_a_wild_reading_that_persists_is_believed_and_forgotten_when_it_ends():
    rig, k = rig_of(None)
    trace = rig.run(rig.learn(), 100, reading(k, 3276.7, range(60, 64)))
    assert trace.status[60:63, 1].tolist() == [Status.DEGRADED, Status.DEGRADED, Status.OPTIMAL]
    assert trace.u[62, 1] == pytest.approx(-2)
    assert (trace.u[64:68, 1] > 0).all()
    assert np.abs(trace.x[-1, 0::2] - 0.3).max() < 0.01


@on_every_rig
@pytest.mark.parametrize(
    ("on_mismatch", "value"), [("warn", 0.8), ("warn", 4), (None, 3276.7), (None, 1e30)]
)
def test_a_glitch_costs_one_wrong_command(seed, realtime, on_mismatch, value):
    """From the next step on, the commands are those of a controller that read the truth."""
    rig, k = rig_of(seed)
    glitched, clear = (
        rig.learn(realtime=realtime, policies={"on_mismatch": on_mismatch}) for _ in range(2)
    )
    trace = rig.run(glitched, 20, reading(k, value, [10]))
    assert not trace.findings
    for step, x in enumerate(trace.x):
        u = clear.step(x * rig.unit).u
        assert (np.abs(u - trace.u[step]).max() < 5e-3) == (step != 10), step
        u[:] = trace.u[step]


def test_one_glitch_does_not_hide_the_next():
    rig, k = rig_of(None)

    def sense(step, y):
        return reading(k, 0.8, [40])(step, reading(k, 4, [30])(step, y))

    glitched, clear = rig.learn(), rig.learn()
    trace = rig.run(glitched, 50, sense)
    for step, x in enumerate(trace.x):
        u = clear.step(x * rig.unit).u
        assert (np.abs(u - trace.u[step]).max() < 5e-3) == (step not in (30, 40)), step
        u[:] = trace.u[step]


def test_a_glitch_at_the_first_step_does_not_outlast_it():
    rig, k = rig_of(None)
    trace = rig.run(rig.learn(policies={"on_mismatch": None}), 30, reading(k, 3276.7, [0]))
    assert np.abs(trace.u[1:]).max() < 1.9
    assert np.abs(trace.x[:, 0::2]).max() < 0.6


@on_every_rig
@pytest.mark.parametrize("signals", [[0, 1], [0], [1]])
def test_a_stuck_sensor_is_named_and_no_longer_believed(seed, realtime, signals):
    rig, k = rig_of(seed, noise=0.001)
    trace = rig.run(rig.learn(realtime=realtime), 60, frozen([k + s for s in signals], 3))
    assert {(found.subsystem, found.kind) for found in trace.findings} == {("s1", "stuck sensor")}
    first = trace.findings[0]
    assert first.step <= 3 + 25
    assert first.text.startswith(tuple(f"s1.x{s} " for s in signals))
    assert (trace.status[first.step + 2 :, 1] == Status.SAFE).all()
    assert abs(trace.x[-1, k]) < 0.4


@pytest.mark.parametrize("seed", range(3))
def test_a_quantised_sensor_that_sticks_under_a_slow_load_is_still_named(seed):
    rig, k = rig_of(seed, noise=0.003, quantum=0.01)
    loop = rig.learn()

    def act(step, u):
        if step == 105:
            loop.controller.change_objective("s1", setpoint=rig.setpoint("s1", 0.8))
        return u - 0.2 * np.sin(step / 10)

    first = rig.run(loop, 130, frozen([k, k + 1], 100), act).causes[0]
    assert (first.subsystem, first.kind) == ("s1", "stuck sensor")
    assert first.step > 100


def test_a_sensor_that_comes_unstuck_is_believed_again():
    rig, k = rig_of(None)
    stuck = frozen([k, k + 1], 3)
    trace = rig.run(rig.learn(), 90, lambda step, y: stuck(step, y) if step < 30 else y)
    assert len(trace.findings) == 1
    assert not trace.status[30:].any()
    assert np.abs(trace.x[-1, 0::2] - 0.3).max() < 0.005


@on_every_rig
@pytest.mark.parametrize("quantum", [0.01, 0.07])
def test_a_quantised_sensor_at_rest_is_no_fault(seed, realtime, quantum):
    rig, k = rig_of(seed, quantum=quantum)
    trace = rig.run(rig.learn(realtime=realtime), 150)
    assert (np.diff(np.round(trace.x[75:, k + 1] / quantum)) == 0).mean() > 0.25
    assert not trace.findings


@on_every_rig
@pytest.mark.parametrize(("start", "end"), [(0.0, 3.13), (-3.0, 3.13 - 2 * np.pi)])
def test_an_angle_settles_the_short_way_round(seed, realtime, start, end):
    rig, _ = rig_of(seed, spring=0, in_any_units=False)
    log = rig.log(wrapped, around=3.0)
    assert np.abs(np.diff(log[0][:, 0])).max() > 6
    loop = rig.learn(log, position=3.13, realtime=realtime, angles=True)
    trace = rig.run(loop, 100, wrapped, position=start)
    assert np.abs(trace.x[-1, 0::2] - end).max() < 0.005
    assert not trace.findings


@on_every_rig
def test_an_angle_that_is_not_declared_names_the_key(seed, realtime):
    rig, _ = rig_of(seed, spring=0, in_any_units=False)
    trace = rig.run(rig.learn(position=3.13, realtime=realtime), 30, wrapped)
    first = trace.findings[0]
    assert "plant.angles" in first.text
    assert first.step == np.argmax(trace.x[:, 0::2].max(axis=1) > np.pi)
    assert (trace.status[first.step :, int(first.subsystem[1:])] == Status.MISMATCH).all()


def test_a_log_that_wraps_names_the_key_and_one_that_does_not_is_quiet(caplog):
    rig, _ = rig_of(None, spring=0)
    rig.learn(rig.log(around=3.0))
    assert not caplog.text
    with contextlib.suppress(DataError):
        rig.learn(rig.log(wrapped, around=3.0))
    assert "s1.x0 jumps by 2π in the data; if it wraps, list it in plant.angles" in caplog.text


@on_every_rig
def test_a_plant_is_taken_over_without_a_sag(seed, realtime):
    rig, _ = rig_of(seed)
    count = rig.b.shape[1]
    x = np.tile([3.0, 0.0], count)
    # A load that the data never had makes up the difference to what would hold these masses.
    load = 1.5 - np.linalg.lstsq(rig.b, x - rig.a @ x, rcond=None)[0]
    sags = []
    for limits in ({"u_start": 1.5}, {}):
        loop = rig.learn(
            position=3, limits=limits | {"du_max": 0.1}, realtime=realtime, max_iterations=200
        )
        trace = rig.run(loop, 25, act=lambda _, u: u - load, position=3)
        sags.append(np.abs(trace.x[:, 0::2] - 3).max())
    assert sags[0] < 0.02
    assert sags[1] > 1


def test_the_steady_input_is_first_that_of_the_log_however_small_beside_its_spread():
    rig, _ = rig_of(None)
    x, u = rig.log()
    trace = rig.run(rig.learn((x, u + 0.4), position=0), 20, act=lambda _, u: u - 0.4)
    assert trace.u[0] == pytest.approx(0.4, abs=0.05)
    assert np.abs(trace.x).max() < 0.02


@on_every_rig
def test_a_position_that_is_missing_every_second_step_still_reaches_its_set_point(seed, realtime):
    rig, k = rig_of(seed)
    trace = rig.run(
        rig.learn(position=1, realtime=realtime), 120, reading(k, np.nan, range(1, 120, 2))
    )
    assert np.abs(trace.x[-30:, k] - 1).mean() < 0.01
    assert not trace.findings


@pytest.mark.parametrize("history", [0, 2])
def test_a_start_far_from_the_log_is_no_wild_reading(history):
    rig, _ = rig_of(None, noise=0.001)
    loop = rig.learn(history=history, limits={"u_min": -1e4, "u_max": 1e4})
    assert not rig.run(loop, 30, position=500.0).causes


@pytest.mark.parametrize(("start", "wild"), [(0.3, True), (500.0, False)])
def test_a_speed_that_the_model_misses_is_wild_only_near_the_log(start, wild):
    """Far from it, a force that the log never showed may act."""
    rig = chain_rig(1, spring=0, noise=0.001)
    loop = rig.learn(position=start)
    trace = rig.run(loop, 12, act=lambda step, u: u + 100 * (step == 10), position=start)
    assert [found.kind for found in trace.causes] == ["wild reading"] * wild


@pytest.mark.parametrize("speed", [0.05, 0.5])
def test_a_speed_that_repeats_while_it_cruises_is_no_stuck_sensor(speed):
    """Its encoder is coarse, and its load grows along the way, as gravity's does on a joint."""
    rig = chain_rig(1, spring=0)
    loop = rig.learn(position=0.0, limits={"u_min": -9, "u_max": 9})
    path = np.column_stack([0.2 * speed * np.arange(600), np.full(600, speed)])
    loop.controller.group.follow("s0", 0, path, 0)

    def sense(step, y):
        return np.array([y[0], np.round(y[1] / 0.05) * 0.05])

    trace = rig.run(loop, 400, sense, act=lambda step, u: u - 0.01 * step)
    assert trace.x[-100:, 1] == pytest.approx(speed, abs=0.05)
    assert not trace.causes
