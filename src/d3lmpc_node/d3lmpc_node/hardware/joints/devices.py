"""Samples the joints, sends their commands, and checks that these are heard and followed."""

import math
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
from d3lmpc_node.hardware.devices import Context, Disposition, Reading
from d3lmpc_node.hardware.joints.echo import Echo
from d3lmpc_node.hardware.joints.states import JointStates
from d3lmpc_node.hardware.listeners import ELSEWHERE, listeners, repeat_last_word

ARRAY = "std_msgs/msg/Float64MultiArray"


@dataclass(frozen=True)
class _Wiring:
    """One subsystem's `joints` section."""

    names: list[str]
    measure: list[str]
    state_topic: str
    command_topic: str | None
    command_order: list[str]
    applied: str
    interface: str | None = None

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
        return "effort" if self.interface in (None, "effort") else None


def why_unheard(node: Node, topic: str) -> str:
    """Empty if a node listens that can take the command array."""
    if ARRAY in (found := listeners(node, topic)):
        return ""
    for kind, nodes in found.items():
        return (
            f"{nodes[0]} takes {kind} on {topic}, and not {ARRAY}; set joints.command_topic to "
            "that of a forward_command_controller, or name the message's fields in topics.inputs"
        )
    return f"nothing listens on {topic}; check joints.command_topic, {ELSEWHERE}"


def connect(wiring: Mapping[str, Any], context: Context) -> "Joints":
    node, objectives, period, shadow, now, *_ = context
    return Joints(node, wiring, objectives, period, shadow, now)


class Joints:
    question = "is the robot's controller active"
    shows_inputs = False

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
            name: [
                Echo(own.applied != "auto", lags=own.applied == "position") for _ in own.commanded
            ]
            for name, own in self._wiring.items()
        }
        self._sent: Mapping[str, Floats] = {}

    def exchange(self, inputs: Mapping[str, Floats]) -> dict[str, Reading]:
        withheld = self._send(inputs)
        unheard = {topic: self._why_unheard(topic) for topic in self._outlets}
        readings = {}
        for name, own in self._wiring.items():
            topic = own.command_topic if own.places else None
            if fault := unheard.get(topic or ""):
                readings[name] = Reading(None, None, fault)
            elif topic in withheld:
                reading = self._read(own, None)
                waiting = f"nothing is sent on {topic} until all its joints have been read"
                readings[name] = reading._replace(fault=reading.fault or waiting * (name in inputs))
            else:
                readings[name] = self._as_reported(name, self._read(own, inputs.get(name)))
        self._sent = inputs if self._outlets else {}
        return readings

    def close(self, safe: Mapping[str, Floats]) -> list[str]:
        repeat_last_word(lambda: self._send(safe))
        return []

    def _why_unheard(self, topic: str) -> str:
        unmatched = f"nothing listens on {topic} yet, or with a quality of service that fits"
        return why_unheard(self._node, topic) or unmatched * (
            not self._outlets[topic].get_subscription_count()
        )

    def _send(self, inputs: Mapping[str, Floats]) -> set[str]:
        """Returns the topics that lack an input. An array cannot leave a joint alone."""
        withheld = set()
        for topic, outlet in self._outlets.items():
            owners = {
                i: o for i, o in self._wiring.items() if o.command_topic == topic and o.places
            }
            if not owners.keys() <= inputs.keys():
                withheld.add(topic)
                continue
            data = np.zeros(self._widths[topic])
            for name, own in owners.items():
                data[own.places] = inputs[name]
            outlet.publish(Float64MultiArray(data=wire.doubles(data)))
        return withheld

    def _read(self, own: _Wiring, u: Floats | None) -> Reading:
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
