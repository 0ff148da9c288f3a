"""Trajectories for a simulated arm, with no bridge."""

from importlib.util import find_spec

import numpy as np
import pytest
from sensor_msgs.msg import JointState

from support.arms import CONFIG, HOME, JOINTS, MOVE, Operator, smooth_move

# The moment of the links of servo_arm.xml about its shoulder, at home, in N·m.
WEIGHT = -44.5


@pytest.fixture
def arm(d3lmpc, peer):
    scenario = d3lmpc.scenario(
        plant={"kind": "mujoco", "file": CONFIG / "servo_arm.xml"},
        robot={"description": CONFIG / "arm.urdf", "armature": 0.1},
        clock="realtime",
        period=0.04,
        steps=3000,
        controller={"locality": 0, "terminal": "tail", "history": 1},
        cost={"q": [1e4, 1], "r": 0.5},
        data={"samples": 400, "dither": 15},
    )
    operator = Operator(peer)
    operator.states = peer.collect(JointState, "/joint_states")
    operator.run = d3lmpc.start("launch", scenario)
    operator.wait_for_control()
    return operator


def test_simulated_arm_follows_under_torque_and_shows_its_joints(arm):
    arm.send(smooth_move(HOME + 0.5 * MOVE, 1.0), 3.0)
    assert arm.states[-1].name == JOINTS
    assert arm.states[-1].position == pytest.approx(HOME + 0.5 * MOVE, abs=0.02)
    assert arm.run.interrupt() == 130, arm.run.output
    # Both tables hold torques, which carry the arm's weight.
    assert np.nanmean(arm.run.columns(".u0", "log.csv")[:, 1]) == pytest.approx(WEIGHT, abs=3)
    assert np.mean(arm.run.u[-10:, 1]) < -35


@pytest.mark.skipif(not find_spec("control_msgs"), reason="needs control_msgs, which has no wheel")
def test_action_gives_feedback_and_ends_by_its_tolerances_or_when_cancelled(arm, peer):
    from control_msgs.action import FollowJointTrajectory as action
    from control_msgs.msg import JointTolerance
    from rclpy.action import ActionClient

    client, feedback = ActionClient(peer, action, "/d3lmpc/follow_joint_trajectory"), []
    peer.until(client.server_is_ready)

    def done(future):
        peer.until(future.done)
        return future.result()

    def send(goal, seconds, **keys):
        request = action.Goal(trajectory=smooth_move(goal, seconds), **keys)
        return done(client.send_goal_async(request, lambda own: feedback.append(own.feedback)))

    def outcome(handle):
        answer = done(handle.get_result_async())
        return answer.status, answer.result.error_code, answer.result.error_string

    wide = [JointTolerance(name=name, position=0.1) for name in JOINTS]
    assert outcome(send(HOME + 0.3 * MOVE, 1, path_tolerance=wide, goal_tolerance=wide)) == (
        4,
        0,
        "",
    )
    last = feedback[-1]
    assert len(feedback) > 20
    assert last.joint_names == JOINTS
    assert last.desired.positions == pytest.approx(HOME + 0.3 * MOVE, abs=0.01)
    assert last.error.positions == pytest.approx(
        np.subtract(last.desired.positions, last.actual.positions)
    )

    assert not send(HOME + 9, 1).accepted
    tight = [JointTolerance(name="elbow", position=1e-9)]
    status, code, text = outcome(send(HOME, 1, path_tolerance=tight))
    assert (status, code, "'elbow' is off by" in text) == (6, -4, True)
    late = {
        "goal_tolerance": tight,
        "goal_time_tolerance": type(last.desired.time_from_start)(nanosec=10**8),
    }
    assert outcome(send(HOME, 1, **late))[:2] == (6, -5)

    replaced, cancelled = send(HOME - MOVE, 9), send(HOME + MOVE, 3)
    assert outcome(replaced) == (6, -1, "a new trajectory has replaced it")
    arm.wait(1.5)
    assert done(cancelled.cancel_goal_async()).goals_canceling
    assert outcome(cancelled)[0] == 5
    arm.wait(2.0)
    assert arm.states[-1].position == pytest.approx(HOME + 0.55 * MOVE, abs=0.2)

    ending = send(HOME, 9).get_result_async()
    arm.wait(0.3)
    arm.run.process.terminate()
    assert done(ending).result.error_string == "the run has ended"
    assert arm.run.wait() == 130
    assert "Traceback" not in arm.run.output
