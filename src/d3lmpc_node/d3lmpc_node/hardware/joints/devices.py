"""Samples the joints, sends their commands, and checks that these are heard and followed."""

import math
import re
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from rclpy.node import Node
from std_msgs.msg import Float64MultiArray

from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.objective import Objective
from d3lmpc_node import wire
from d3lmpc_node.hardware.devices import Disposition, Reading
from d3lmpc_node.hardware.joints.echo import Echo
from d3lmpc_node.hardware.joints.states import JointStates

# DDS resends a lost message only after seconds, so the last word is said several times.
_LAST_WORDS = 5
_PAUSE_SECONDS = 0.02
# The nodes of `ros2 bag`, `ros2 topic`, rqt, Foxglove and PlotJuggler.
_ONLOOKER = re.compile("rosbag2_recorder|_ros2cli_|rqt_gui|foxglove_bridge|plotjuggler")


@dataclass(frozen=True)
class _Wiring:
    """One subsystem's `joints` section."""

    names: list[str]
    measure: list[str]
    state_topic: str
    command_topic: str | None
    command_order: list[str]
    applied: str

    @property
    def commanded(self) -> list[str]:
        return [joint for joint in self.names if joint in self.command_order]

    @property
    def places(self) -> list[int]:
        """Where its inputs go in the command array."""
        return [self.command_order.index(joint) for joint in self.commanded]

    @property
    def reported(self) -> str | None:
        """The field that shows, or may show, the input."""
        if self.applied != "auto":
            return None if self.applied == "command" else self.applied
        return None if re.search("position|velocity", self.command_topic or "") else "effort"


def listeners(node: Node, topic: str) -> list[str]:
    """The nodes that may act on a command, active or not."""
    found = node.get_subscriptions_info_by_topic(topic)
    return [own.node_name for own in found if not _ONLOOKER.match(own.node_name)]


class Joints:
    question = "is the robot's controller active"

    def __init__(
        self,
        node: Node,
        wiring: Mapping[str, Any],
        objectives: Mapping[str, Objective],
        period: float,
        shadow: bool,
        now: Callable[[], float],
    ) -> None:
        self._node, self._objectives = node, objectives
        self._warn_once = cache(node.get_logger().warning)
        self._wiring = {name: _Wiring(**own) for name, own in wiring.items()}
        self._states = JointStates(node, wiring.values(), period, now)
        owns = self._wiring.values()
        self._widths = {o.command_topic: len(o.command_order) for o in owns if o.places}
        self._outlets = {
            name: node.create_publisher(Float64MultiArray, name, wire.RELIABLE)
            for name in self._widths
            if name is not None and not shadow
        }
        self._echoes = {
            name: [Echo(own.applied != "auto") for _ in own.commanded]
            for name, own in self._wiring.items()
        }
        self._sent: Mapping[str, Floats] = {}

    def exchange(self, inputs: Mapping[str, Floats]) -> dict[str, Reading]:
        self._send(inputs)
        unheard = {
            topic
            for topic, outlet in self._outlets.items()
            if not (outlet.get_subscription_count() and listeners(self._node, topic))
        }
        readings = {}
        for name, own in self._wiring.items():
            if own.places and own.command_topic in unheard:
                cure = (
                    "check joints.command_topic, and ros.discovery if the robot is another machine"
                )
                readings[name] = Reading(
                    None, None, f"nothing listens on {own.command_topic}; {cure}"
                )
            else:
                readings[name] = self._as_reported(name, self._read(own, inputs[name]))
        self._sent = inputs if self._outlets else {}
        return readings

    def close(self, safe: Mapping[str, Floats]) -> list[str]:
        for _ in range(_LAST_WORDS):
            self._send(safe)
            time.sleep(_PAUSE_SECONDS)
        return []

    def _send(self, inputs: Mapping[str, Floats]) -> None:
        for topic, outlet in self._outlets.items():
            data = np.zeros(self._widths[topic])
            for name, own in self._wiring.items():
                if own.command_topic == topic:
                    data[own.places] = inputs[name]
            outlet.publish(Float64MultiArray(data=wire.doubles(data)))

    def _read(self, own: _Wiring, u: Floats) -> Reading:
        signals = [(own.state_topic, joint, field) for field in own.measure for joint in own.names]
        x = [self._states.value(*signal) for signal in signals]
        for signal, value in zip(signals, x, strict=True):
            if math.isnan(value):
                return Reading(None, u, self._states.why_missing(*signal))
        return Reading(np.array(x), u)

    def _as_reported(self, name: str, reading: Reading) -> Reading:
        """Corrects the reading by what the joints report of the last step's inputs."""
        own, field = self._wiring[name], self._wiring[name].reported
        if field is None or name not in self._sent or reading.applied is None or reading.x is None:
            return reading
        limits = self._objectives[name].u_max - self._objectives[name].u_min
        applied = reading.applied.copy()
        for k, (joint, echo) in enumerate(zip(own.commanded, self._echoes[name], strict=True)):
            reported = self._states.value(own.state_topic, joint, field)
            doubt = f"the {field} of the joint {joint!r} has not followed its commands"
            if math.isnan(reported):
                if own.applied != "auto":
                    self._warn_once(
                        f"{name}: {self._states.why_missing(own.state_topic, joint, field)}"
                    )
            elif echo.ignores(float(self._sent[name][k]), reported, float(limits[k])):
                applied[k] = reported
                reading = Reading(
                    reading.x, applied, f"{doubt}; {self.question}?", Disposition.IGNORED
                )
            elif echo.is_still:
                cure = "If the robot reports no effort, set joints.applied to command"
                self._warn_once(f"{name}: {doubt}; {self.question}? {cure}")
        return reading
