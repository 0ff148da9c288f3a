"""The joint side of the bridge, over real topics and on a clock that the test sets."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from builtin_interfaces.msg import Time
from rclpy.node import Node
from std_msgs.msg import Float64MultiArray, Header

from d3lmpc_core.problem.network import Size
from d3lmpc_core.problem.objective import Objective
from d3lmpc_node.hardware.devices import Disposition
from d3lmpc_node.hardware.joints.devices import Joints
from support.devices import Robot

SHARED = {
    "measure": ["position", "velocity"],
    "state_topic": "/joint_states",
    "command_topic": "/arm/commands",
    "command_order": ["c", "b", "a"],
    "applied": "auto",
}
WIRING = {"s0": SHARED | {"names": ["a", "c"]}, "s1": SHARED | {"names": ["passive", "b"]}}
INPUTS = {"s0": np.array([1.0, 3.0]), "s1": np.array([-2.0])}
OBJECTIVES = {
    name: Objective.of(name, Size(4, len(u)), u_min=-5, u_max=5) for name, u in INPUTS.items()
}
NAMES = ["b", "stranger", "c", "passive", "a"]
WHOLE = {"name": NAMES, "position": [2, 9, 3, 4, 1], "velocity": [-2, -9, -3, -4, -1]}


@pytest.fixture
def rig(peer, request):
    changes = getattr(request, "param", {})
    rig = SimpleNamespace(robot=Robot(peer), time=0.0, looks=0, sent=0.0)

    def now():
        rig.looks += 1
        return rig.time

    def hear(**fields):
        before = rig.looks
        rig.robot.publish(**fields)
        peer.until(lambda: rig.looks > before)

    wiring = {name: own | changes for name, own in WIRING.items()}
    rig.joints, rig.hear = Joints(peer, wiring, OBJECTIVES, 0.1, False, now), hear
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


def test_command_topic_that_only_a_recorder_hears_is_a_fault(peer):
    recorder = Node("rosbag2_recorder", context=peer.context)
    recorder.create_subscription(Float64MultiArray, "/arm/commands", list, 1)
    joints = Joints(peer, WIRING, OBJECTIVES, 0.1, False, float)
    peer.until(lambda: peer.count_subscribers("/arm/commands"))
    reading = joints.exchange(INPUTS)["s0"]
    assert reading.applied is None
    assert reading.fault.startswith("nothing listens on /arm/commands")
    Robot(peer)
    peer.until(lambda: joints.exchange(INPUTS)["s0"].applied is not None)
    recorder.destroy_node()


@pytest.mark.parametrize(
    ("stamps", "fresh"),
    [
        ([5, 6, 6, 6, 7], "-+--+"),
        ([2_000_000_000, 2_000_000_001, 2_000_000_002], "-++"),
        ([5, 6, 5, 6, 5, 6], "-+----"),
        ([90, 91, 1, 2, 3, 4, 5], "-+---++"),
        ([5, 2**31 - 1, 6, 7, 8, 9, 10], "-+---++"),
        ([0, 0, 0], "+++"),
    ],
    ids=["repeated", "another clock", "two old ones", "restarted", "one stray", "no stamp"],
)
def test_state_is_fresh_while_its_stamp_advances(rig, stamps, fresh):
    for second, mark in zip(stamps, fresh, strict=True):
        rig.time += 0.11
        rig.hear(header=Header(stamp=Time(sec=second)), **WHOLE)
        reading = rig.joints.exchange(INPUTS)["s0"]
        assert (reading.x is not None, "repeats an old state" in reading.fault) == (
            mark == "+",
            mark == "-",
        )


def drive(rig, report, steps, field="effort", size=1.0):
    """The readings of s1, whose joint b reports `report(last command)`."""
    random = np.random.default_rng(1)
    for _ in range(steps):
        rig.time += 0.1
        rig.hear(**WHOLE | {field: [report(rig.sent), 0, 0, 0, 0]})
        rig.sent = size * random.uniform(-1, 1)
        yield rig.joints.exchange(INPUTS | {"s1": np.array([rig.sent])})["s1"]


def test_effort_that_stops_following_is_reported_in_place_of_the_command(rig):
    assert {reading.fault for reading in drive(rig, lambda u: u, 8)} == {""}
    *_, reading = drive(rig, lambda _: 0.125, 5)
    assert (reading.applied, reading.disposition) == ([0.125], Disposition.IGNORED)
    assert reading.fault.endswith("is the robot's controller active?")
    assert [reading.fault for reading in drive(rig, lambda u: u, 5)][-1] == ""


def test_effort_that_begins_to_follow_shows_that_the_earlier_inputs_were_ignored(rig, capfd):
    assert {reading.disposition for reading in drive(rig, lambda _: 0.0, 12)} == {None}
    assert capfd.readouterr().err.count("s1: the effort of the joint 'b' has not followed") == 1
    assert [reading.disposition for reading in drive(rig, lambda u: u, 12)].count(
        Disposition.IGNORED
    ) == 1


@pytest.mark.parametrize("rig", [{"applied": "velocity"}], indirect=True)
def test_field_that_the_scenario_names_is_believed_from_the_start(rig):
    *_, reading = drive(rig, lambda _: 0.0, 6, "velocity")
    assert (reading.applied, reading.disposition) == ([0], Disposition.IGNORED)


@pytest.mark.parametrize("rig", [{"applied": "effort"}], indirect=True)
@pytest.mark.parametrize("kind", ["noisy", "biased", "weak", "coarse"])
def test_honest_effort_is_never_taken_for_an_inactive_controller(rig, kind):
    noise = np.random.default_rng(0)
    report = {
        "noisy": lambda u: u + noise.normal(0, 0.2),
        "biased": lambda u: u + 3,
        "weak": lambda u: 0.5 * u,
        "coarse": lambda u: round(4 * u) / 4,
    }[kind]
    for size in (1.0, 0.1, 1e-4, 0.0):
        assert {reading.fault for reading in drive(rig, report, 40, size=size)} == {""}
