"""Fields of any message type as states and inputs."""

import re
import sys
import time

import numpy as np
import pytest
from geometry_msgs.msg import Twist, TwistStamped
from nav_msgs.msg import Odometry, Path
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import Imu, JointState
from std_msgs.msg import Float32, Float64MultiArray, Int16, String
from trajectory_msgs.msg import JointTrajectory

from d3lmpc_core.errors import InputError
from d3lmpc_core.fields import Field
from d3lmpc_core.problem.network import Size
from d3lmpc_core.problem.objective import Objective
from d3lmpc_node.hardware.devices import Context
from d3lmpc_node.hardware.topics.devices import Topics
from d3lmpc_node.hardware.topics.messages import write
from support.devices import Robot


class Base:
    """Omnidirectional, with a heading that stays. Its speeds follow their commands with a lag."""

    def __init__(self, peer, name, place, lag):
        self.place, self.speed, self.command = np.array(place), np.zeros(2), np.zeros(2)
        self._lag, self._time, self._peer, self.heard = lag, time.monotonic(), peer, []
        self._outlet = peer.create_publisher(Odometry, f"/{name}/odom", 1)
        peer.create_subscription(Twist, f"/{name}/cmd_vel", self._hear, 10)
        peer.create_timer(0.01, self._publish)

    def _advance(self):
        seconds, self._time = time.monotonic() - self._time, time.monotonic()
        change = (self.command - self.speed) * -np.expm1(-seconds / self._lag)
        self.place = self.place + seconds * self.command - self._lag * change
        self.speed = self.speed + change

    def _hear(self, twist):
        self._advance()
        self.command = np.array([twist.linear.x, twist.linear.y])
        self.heard.append(self.command)

    def _publish(self):
        self._advance()
        message = Odometry()
        message.header.stamp, message.header.frame_id = (
            self._peer.get_clock().now().to_msg(),
            "odom",
        )
        position, linear = message.pose.pose.position, message.twist.twist.linear
        position.x, position.y, linear.x, linear.y = map(float, (*self.place, *self.speed))
        self._outlet.publish(message)


def fields(name):
    kinds = "pose.pose.position", "twist.twist.linear"
    return {
        "states": [f"/{name}/odom.{kind}.{axis}" for kind in kinds for axis in "xy"],
        "inputs": [f"/{name}/cmd_vel.linear.{axis}" for axis in "xy"],
    }


@pytest.mark.alone
def test_three_bases_drive_in_formation(d3lmpc, peer):
    starts = {"lead": (0.0, 0.0), "left": (-1.0, 0.2), "right": (-0.1, -1.0)}
    bases = [
        Base(peer, *own, lag) for own, lag in zip(starts.items(), (0.15, 0.25, 0.2), strict=True)
    ]
    offsets = {"left": (-0.5, 0.5), "right": (-0.5, -0.5)}
    scenario = d3lmpc.scenario(
        topology={"kind": "tree", "names": list(starts)},
        plant={"kind": "external", "states": 4, "inputs": 2},
        clock="realtime",
        period=0.1,
        steps=70,
        controller={"horizon": 5, "locality": 1, "terminal": "none"},
        cost={"q": [0, 0, 0.1, 0.1], "r": 0.3},
        limits={"u_min": -0.5, "u_max": 0.5},
        data={"record": True, "samples": 130, "dither": 0.4},
        couplings=[
            {"terms": {f"{name}.x{k}": 1, f"lead.x{k}": -1}, "target": own[k], "weight": 10}
            for name, own in offsets.items()
            for k in (0, 1)
        ],
        subsystems={name: {"topics": fields(name)} for name in offsets}
        | {
            "lead": {
                "topics": fields("lead"),
                "setpoint": [1, 0.5, 0, 0],
                "cost": {"q": [10, 10, 0.1, 0.1]},
            }
        },
    )
    plans = peer.collect(Path, "/d3lmpc/left/plan_path")
    references = peer.collect(Path, "/d3lmpc/lead/reference_path")
    run = d3lmpc.start("launch", scenario)
    peer.until(lambda: run.process.poll() is not None, 90)
    assert run.wait() == 0, run.output
    expected = np.add([1, 0.5], [(0, 0), *offsets.values()])
    assert np.array([base.place for base in bases]) == pytest.approx(expected, abs=0.02), run.output
    for base in bases:
        assert np.abs(base.heard).max() <= 0.5
        assert base.command.tolist() == [0, 0]
    drawn = [own for own in plans if own.poses][-1], references[-1]
    for path, place in zip(drawn, expected[[1, 0]], strict=True):
        end = path.poses[-1].pose.position
        assert (path.header.frame_id, len(path.poses)) == ("odom", 5)
        assert (end.x, end.y) == pytest.approx(place, abs=0.03)


@pytest.mark.parametrize(
    ("kind", "text", "held"),
    [
        (TwistStamped, ".twist.angular.z", 2.6),
        (Float64MultiArray, ".data[2]", 2.6),
        (JointState, ".position[elbow]", 2.6),
        (JointTrajectory, ".points[1].positions[0]", 2.6),
        (Imu, ".orientation_covariance[4]", 2.6),
        (Int16, ".data", 2),
        (Float32, ".data", pytest.approx(2.6, abs=3e-7)),
    ],
)
def test_input_is_written_as_its_field_can_hold_it_within_the_limits(kind, text, held):
    field, message = Field.named("/a" + text), kind()
    assert write(message, field, 2.6, -1.0, 2.6) == field.read(message) == held
    assert field.read(message) <= 2.6


def test_quaternion_gives_its_angles():
    angles, message = [0.3, -0.5, 2.5], Imu()
    own = message.orientation
    own.x, own.y, own.z, own.w = map(float, Rotation.from_euler("xyz", angles).as_quat())
    found = [
        Field.named(f"/imu.orientation.{key}").read(message) for key in ("roll", "pitch", "yaw")
    ]
    assert found == pytest.approx(angles)


def connected(peer, state, command, shadow=False):
    """The devices, their clock, and an exchange with an input of 0.5."""
    objectives, clock = {"s0": Objective.of("s0", Size(1, 1))}, [0.0]
    stamp = peer.get_clock().now().to_msg
    context = Context(peer, objectives, 0.1, shadow, lambda: clock[0], print, stamp)
    topics = Topics({"s0": {"states": [state], "inputs": [command]}}, context)
    outlet, message = peer.create_publisher(Imu, "/imu", 1), Imu()
    message.angular_velocity.z = 0.25

    def exchange(publish=True):
        if publish:
            outlet.publish(message)
        return topics.exchange({"s0": np.array([0.5])})["s0"]

    return clock, exchange


def test_no_state_without_a_listener_or_a_fresh_message(peer):
    clock, exchange = connected(peer, "/imu.angular_velocity.z", "/cmd.twist.angular.z")
    assert exchange().fault.startswith("nothing listens on /cmd")
    heard = peer.collect(TwistStamped, "/cmd")
    peer.until(lambda: exchange().x is not None and heard)
    assert (exchange().x, exchange().applied) == ([0.25], [0.5])
    assert heard[-1].twist.angular.z == 0.5
    assert heard[-1].header.stamp.sec > 0
    clock[0] += 0.11
    assert exchange(publish=False).fault.startswith("no message on /imu for a period")


def test_shadow_mode_publishes_nothing(peer):
    peer.collect(Twist, "/cmd")
    _, exchange = connected(peer, "/imu.angular_velocity.z", "/cmd.angular.z", shadow=True)
    peer.until(lambda: exchange().x is not None)
    assert peer.count_publishers("/cmd") == 0


@pytest.mark.parametrize(
    ("state", "kind", "command", "cause"),
    [
        (
            ".angular_velocity.w",
            Twist,
            ".angular.z",
            "not a number of Imu; its Vector3 has x, y, z",
        ),
        (".angular_velocity", Twist, ".angular.z", "not a number of Imu"),
        (".angular_velocity.z", TwistStamped, ".angular.z", "its TwistStamped has header, twist"),
        (".angular_velocity.z", String, ".data", "not a number of String"),
        (".angular_velocity.z", Float64MultiArray, ".data", "not a number of Float64MultiArray"),
    ],
)
def test_field_that_is_no_number_of_its_type_is_refused(peer, state, kind, command, cause):
    heard = peer.collect(kind, "/cmd")
    _, exchange = connected(peer, "/imu" + state, "/cmd" + command)
    with pytest.raises(InputError, match=cause):
        peer.until(lambda: exchange().x is not None, 10)
    assert kind is Twist or not heard


def test_probe_shows_fields_and_positions_and_refuses_listeners_of_the_wrong_type(d3lmpc, peer):
    Base(peer, "base", (1.25, 0.0), 0.2)
    Robot(peer).keep_publishing(lambda: {"name": ["a"], "position": [0.75], "velocity": [0.0]})
    peer.collect(JointTrajectory, "/position_controller/joint_trajectory")
    peer.collect(TwistStamped, "/stamped")
    joint = {
        "names": ["a"],
        "command_order": ["a"],
        "command_topic": "/position_controller/joint_trajectory",
    }
    states = fields("base")["states"][:2]
    scenario = d3lmpc.scenario(
        topology={"n": 3},
        plant={"kind": "external"},
        clock="realtime",
        period=1.0,
        subsystems={
            "s0": {"joints": joint, "limits": {"u_safe": "hold"}},
            "s1": {"topics": {"states": states, "inputs": ["/base/cmd_vel.linear.x"]}},
            "s2": {"topics": {"states": states, "inputs": ["/stamped.linear.x"]}},
        },
    )
    run = d3lmpc.spawn([sys.executable, "-m", "d3lmpc", "probe", scenario])
    peer.until(lambda: run.process.poll() is not None)
    faults = run.output[run.output.index("error:") :]
    assert run.wait() == 1
    assert "s0: test_peer takes trajectory_msgs/msg/JointTrajectory" in faults
    assert "s2: /stamped.linear.x is not a number of TwistStamped" in faults
    assert "s1" not in faults
    assert re.search(r"s0.u0 +position of a +0.75", run.output)
    assert re.search(r"s1.x0 +/base/odom.pose.pose.position.x +1.25", run.output)
    assert "effort" not in run.output
    assert peer.count_publishers("/base/cmd_vel") == 0
