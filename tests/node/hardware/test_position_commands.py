"""How the bridge starts and stops a joint that is commanded in position."""

import json

import numpy as np
import pytest

from d3lmpc_core.messages import Status
from d3lmpc_core.problem.network import Size
from d3lmpc_core.problem.objective import Objective
from d3lmpc_node import limits
from d3lmpc_node.controller.live_changes import LiveChanges
from d3lmpc_node.hardware.joints.echo import Echo
from d3lmpc_node.hardware.watchdog import Watchdog
from support.devices import Robot

SIZE = Size(2, 1)


def objective(**keys):
    return Objective.of("s0", SIZE, u_position=[0], **keys)


def commands(watchdog, readings, wanted=()):
    """`wanted` are the commands of the first steps. Then the controller falls silent."""
    found = []
    for step, position in enumerate(readings, 1):
        watchdog.observe(np.array([position, 0.0]))
        if step <= len(wanted):
            watchdog.hear(step, np.array([wanted[step - 1]]), Status.OPTIMAL, step)
        found.append(float(watchdog.decide(step).u[0]))
    return found


def test_it_starts_where_it_stands_and_does_not_follow_its_own_sag():
    watchdog = Watchdog("s0", SIZE, objective(u_safe="hold"))
    assert not watchdog.is_started
    assert commands(watchdog, [1.5, 1.49, 1.48, 1.47]) == [1.5] * 4


@pytest.mark.parametrize(("du_max", "held"), [(None, 1.05), (0.1, 1.1)])
def test_it_stops_at_its_position_as_far_as_one_step_allows(du_max, held):
    watchdog = Watchdog("s0", SIZE, objective(u_safe="hold", du_max=du_max))
    found = commands(watchdog, [1.0, 1.0, 1.02, 1.05, 1.04, 1.03], wanted=[1.1, 1.2])
    assert found == pytest.approx([1.1, 1.2, 1.2, held, held, held])


def test_it_moves_to_a_parking_pose_at_its_rate_and_only_after_control():
    watchdog = Watchdog("s0", SIZE, objective(u_safe=0.75, du_max=0.1))
    assert commands(watchdog, [1.0] * 3) == [1.0] * 3
    assert commands(watchdog, [1.0] * 6, wanted=[1.0]) == pytest.approx(
        [1, 1, 0.9, 0.8, 0.75, 0.75]
    )


def test_hold_reaches_the_bridge():
    assert (
        limits.from_message(limits.to_message({"s0": objective(u_safe="hold")}))["s0"]["u_safe"]
        == "hold"
    )


@pytest.mark.parametrize(("share", "ignores"), [(0.2, False), (0.02, False), (0.0, True)])
def test_slow_servo_is_not_taken_for_an_inactive_one(share, ignores):
    echo, position, found = Echo(True, lags=True), 0.0, []
    for command in np.random.default_rng(0).uniform(-0.1, 0.1, 3000):
        position += share * (command - position)
        found.append(echo.ignores(command, position, 6.0))
    assert any(found) == ignores


def scenario(d3lmpc, **keys):
    return d3lmpc.scenario(
        plant={"kind": "external"},
        clock="realtime",
        period=0.1,
        robot={"joints": ["a"]},
        joints={"command_topic": "/arm/commands", "command_order": ["a"], "interface": "position"},
        data={"record": True, "dither": 0.01, "samples": 100},
        **keys,
    )


def test_joint_outside_its_limits_is_refused_before_anything_is_sent(d3lmpc, peer):
    robot = Robot(peer)
    robot.keep_publishing(lambda: {"name": ["a"], "position": [1.57], "velocity": [0.0]})
    run = d3lmpc.start("launch", scenario(d3lmpc, limits={"u_safe": "hold", "u_max": 1}))
    peer.until(lambda: run.process.poll() is not None)
    assert run.wait() == 2
    assert "s0.u0 commands a joint that stands at 1.57, outside its limits" in run.output
    assert robot.commands == []


def test_joint_is_recorded_where_it_stands_and_parked_at_its_rate(d3lmpc, peer):
    robot = Robot(peer)
    robot.keep_publishing(
        lambda: {"name": ["a"], "position": [[1.57], *robot.commands][-1], "velocity": [0.0]}
    )
    run = d3lmpc.start(
        "launch", scenario(d3lmpc, limits={"u_safe": 1.0, "du_max": 0.05}, setpoint=[0, 0])
    )
    peer.until(lambda: len(run.rows("log.csv")) > 5)
    run.process.terminate()
    peer.until(lambda: run.process.poll() is not None)
    sent = np.ravel(robot.commands)
    assert (sent[0], sent[-1]) == (1.57, 1.0), run.output
    assert np.abs(np.diff(sent)).max() <= 0.05 + 1e-12
    assert np.nanmedian(run.columns(".u0", "log.csv")) == pytest.approx(1.57, abs=0.011)


@pytest.mark.parametrize("from_file", [False, True])
def test_restarted_joint_drops_a_path_that_it_was_sent_and_keeps_that_of_a_file(
    tmp_path, from_file
):
    live = objective(u_safe="hold", schedule={"x0": [[9, 1.0]], "x0.max": [[9, 2.0]]}).as_lists()
    first = live if from_file else objective(u_safe="hold").as_lists()
    (tmp_path / "own.live").write_text(json.dumps({"objectives": {"s0": live}}))
    given = {"objectives": {"s0": first}, "settings": {}}
    restored = LiveChanges(tmp_path / "own.json").applied_to(given)["objectives"]["s0"]
    assert list(restored["schedule"]) == ["x0"] * from_file + ["x0.max"]
    assert restored["keeps_pose"] != from_file
