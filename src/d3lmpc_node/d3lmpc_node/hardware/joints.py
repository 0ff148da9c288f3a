"""Robots under ros2_control: `JointState` in, and `Float64MultiArray` out."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray

from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_node import wire
from d3lmpc_node.hardware.devices import Reading

# Deep enough for several drivers that share a topic, each with its own joints.
_JOINT_STATES = QoSProfile(depth=32, reliability=ReliabilityPolicy.BEST_EFFORT)
# DDS resends a lost message only after seconds, so the last word is said several times.
_LAST_WORDS = 5
_PAUSE_SECONDS = 0.02


@dataclass(frozen=True)
class _Wiring:
    """One subsystem's `joints` section."""

    names: list[str]
    measure: list[str]
    state_topic: str
    command_topic: str | None
    command_order: list[str]

    @property
    def places(self) -> list[int]:
        """Where its inputs go in the command array."""
        return [self.command_order.index(j) for j in self.names if j in self.command_order]


class Joints:
    """Keeps the latest value of each joint, which counts for one period on the clock `now`."""

    def __init__(
        self,
        node: Node,
        wiring: Mapping[str, Any],
        period: float,
        shadow: bool,
        now: Callable[[], float],
    ) -> None:
        self._wiring = {name: _Wiring(**own) for name, own in wiring.items()}
        self._period, self._now = period, now
        owns = self._wiring.values()
        self._fields = {field for own in owns for field in own.measure}
        # By topic, joint and field: the value, and when it came.
        self._latest: dict[tuple[str, str, str], tuple[float, float]] = {}
        self._heard_at = {own.state_topic: -math.inf for own in owns}
        for name in self._heard_at:
            node.create_subscription(JointState, name, partial(self._hear, name), _JOINT_STATES)
        self._widths = {o.command_topic: len(o.command_order) for o in owns if o.places}
        self._outlets = {
            name: node.create_publisher(Float64MultiArray, name, wire.RELIABLE)
            for name in self._widths
            if name is not None and not shadow
        }

    def exchange(self, inputs: Mapping[str, Floats]) -> dict[str, Reading]:
        now = self._now()
        self._send(inputs)
        return {name: self._read(own, inputs[name], now) for name, own in self._wiring.items()}

    def close(self, safe: Mapping[str, Floats]) -> list[str]:
        for _ in range(_LAST_WORDS):
            self._send(safe)
            time.sleep(_PAUSE_SECONDS)
        return []

    def _hear(self, topic: str, message: JointState) -> None:
        self._heard_at[topic] = now = self._now()
        for field in self._fields:
            # An array of any other length cannot be matched to the names.
            if len(values := getattr(message, field)) == len(message.name):
                for joint, value in zip(message.name, values, strict=True):
                    self._latest[topic, joint, field] = value, now

    def _send(self, inputs: Mapping[str, Floats]) -> None:
        for topic, outlet in self._outlets.items():
            data = np.zeros(self._widths[topic])
            for name, own in self._wiring.items():
                if own.command_topic == topic:
                    data[own.places] = inputs[name]
            outlet.publish(Float64MultiArray(data=wire.doubles(data)))

    def _read(self, own: _Wiring, u: Floats, now: float) -> Reading:
        topic, outlet = own.state_topic, self._outlets.get(own.command_topic or "")
        if len(u) and outlet is not None and not outlet.get_subscription_count():
            cure = "check joints.command_topic, and ros.discovery if the robot is another machine"
            return Reading(None, None, f"nothing listens on {own.command_topic}; {cure}")
        if abs(now - self._heard_at[topic]) > self._period:
            cure = "check joints.state_topic, and ros.discovery if the robot is another machine"
            return Reading(None, u, f"no JointState on {topic} for a period; {cure}")
        x = []
        for field in own.measure:
            for joint in own.names:
                value, heard_at = self._latest.get((topic, joint, field), (math.nan, now))
                if not math.isfinite(value) or abs(now - heard_at) > self._period:
                    return Reading(None, u, f"{topic} gives no {field} of the joint {joint!r}")
                x.append(value)
        return Reading(np.array(x), u)
