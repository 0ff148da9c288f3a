"""The joint side of the bridge, over real topics and on a clock that the test sets."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from d3lmpc_node.hardware.joints import Joints
from support.devices import Robot

SHARED = {
    "measure": ["position", "velocity"],
    "state_topic": "/joint_states",
    "command_topic": "/arm/commands",
    "command_order": ["c", "b", "a"],
}
WIRING = {"s0": SHARED | {"names": ["a", "c"]}, "s1": SHARED | {"names": ["passive", "b"]}}
INPUTS = {"s0": np.array([1.0, 3.0]), "s1": np.array([-2.0])}
NAMES = ["b", "stranger", "c", "passive", "a"]
WHOLE = {"name": NAMES, "position": [2, 9, 3, 4, 1], "velocity": [-2, -9, -3, -4, -1]}


@pytest.fixture
def rig(peer):
    rig = SimpleNamespace(robot=Robot(peer), time=0.0, looks=0)

    def now():
        rig.looks += 1
        return rig.time

    def hear(**fields):
        before = rig.looks
        rig.robot.publish(**fields)
        peer.until(lambda: rig.looks > before)

    rig.joints, rig.hear = Joints(peer, WIRING, 0.1, False, now), hear
    peer.until(rig.robot.states.get_subscription_count)
    return rig


def test_shuffled_joints_are_matched_by_name(rig):
    random = np.random.default_rng(0)
    for _ in range(5):
        rig.time += 1
        order = random.permutation(len(NAMES))
        rig.hear(**{key: [values[k] for k in order] for key, values in WHOLE.items()})
        readings = rig.joints.exchange(INPUTS)
        assert readings["s0"].x.tolist() == [1, 3, -1, -3]
        assert readings["s1"].x.tolist() == [4, 2, -4, -2]


def test_commands_go_out_in_the_order_of_the_robots_controller(rig, peer):
    rig.joints.exchange(INPUTS)
    assert peer.until(lambda: rig.robot.commands) == [[3, -2, 1]]


@pytest.mark.parametrize(
    "spoilt",
    [
        {key: values[:-1] for key, values in WHOLE.items()},
        WHOLE | {"position": [2, 9, 3, 4, math.nan]},
    ],
    ids=["missing", "nan"],
)
def test_bad_joint_costs_only_its_own_subsystem(rig, spoilt):
    rig.hear(**WHOLE)
    rig.time += 0.11
    rig.hear(**spoilt)
    readings = rig.joints.exchange(INPUTS)
    assert readings["s0"].x is None
    assert readings["s0"].fault == "/joint_states gives no position of the joint 'a'"
    assert readings["s1"].x.tolist() == [4, 2, -4, -2]


@pytest.mark.parametrize(
    "changes", [{"velocity": []}, {"velocity": [1.0, 2.0]}, {"name": []}, dict.fromkeys(WHOLE, ())]
)
def test_empty_or_short_array_is_no_measurement(rig, changes):
    rig.hear(**WHOLE | changes)
    assert [reading.x for reading in rig.joints.exchange(INPUTS).values()] == [None, None]
    rig.hear(**WHOLE)
    assert rig.joints.exchange(INPUTS)["s0"].x.tolist() == [1, 3, -1, -3]


def test_joints_may_come_in_separate_messages(rig):
    for part in (slice(3), slice(3, None)):
        rig.hear(**{key: values[part] for key, values in WHOLE.items()})
    assert rig.joints.exchange(INPUTS)["s0"].x.tolist() == [1, 3, -1, -3]


def test_silent_robot_gives_no_state(rig):
    rig.hear(**WHOLE)
    rig.time += 0.11
    reading = rig.joints.exchange(INPUTS)["s0"]
    assert reading.x is None
    assert reading.fault.startswith("no JointState on /joint_states")


def test_command_topic_without_a_listener_is_a_fault(peer):
    reading = Joints(peer, WIRING, 0.1, False, float).exchange(INPUTS)["s0"]
    assert reading.applied is None
    assert reading.fault.startswith("nothing listens on /arm/commands")
