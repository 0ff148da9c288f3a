"""Samples fields of topics as states, and sends the inputs in fields of others."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from rclpy.node import Node

from d3lmpc_core.errors import InputError
from d3lmpc_core.fields import Field
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_node import wire
from d3lmpc_node.hardware.devices import Context, Reading
from d3lmpc_node.hardware.listeners import ELSEWHERE, listeners, repeat_last_word
from d3lmpc_node.hardware.topics.messages import message_type, no_such_number, write
from d3lmpc_node.hardware.topics.states import TopicStates


def fields_of(wiring: Mapping[str, Any], key: str) -> dict[str, list[Field]]:
    return {i: list(filter(None, map(Field.named, own[key]))) for i, own in wiring.items()}


def command_type(node: Node, topic: str, fields: Iterable[Field]) -> Any:
    """The type that the topic's listeners take, or None while it has none.

    Raises:
        InputError: They take a type that lacks one of the fields, or several types.
    """
    found = listeners(node, topic)
    if len(found) > 1:
        raise InputError(f"{topic} has listeners of {' and '.join(sorted(found))}")
    kind: Any = next((message_type(name, topic) for name in found), None)
    for field in fields if kind else ():
        try:
            write(kind(), field, 0.0, -math.inf, math.inf)
        except (AttributeError, LookupError, TypeError):
            raise no_such_number(field, kind) from None
    return kind


def why_unheard(topic: str) -> str:
    return f"nothing listens on {topic}; check topics.inputs, {ELSEWHERE}"


def connect(wiring: Mapping[str, Any], context: Context) -> "Topics":
    return Topics(wiring, context)


class Topics:
    """Subsystems may share a message. Its other fields keep their defaults."""

    question = "does its driver act on the commands"
    shows_inputs = False

    def __init__(self, wiring: Mapping[str, Any], context: Context) -> None:
        self._context, self._node = context, context.node
        self._read, self._written = fields_of(wiring, "states"), fields_of(wiring, "inputs")
        fields = (field for own in self._read.values() for field in own)
        self._states = TopicStates(context.node, fields, context.period, context.now)
        # For each command topic, the subsystem and the number of the input of each of its fields.
        self._sources: dict[str, dict[Field, tuple[str, int]]] = {}
        for name, own in {} if context.shadow else self._written.items():
            for k, field in enumerate(own):
                self._sources.setdefault(field.topic, {})[field] = name, k
        self._outlets: dict[str, Any] = {}

    def exchange(self, inputs: Mapping[str, Floats]) -> dict[str, Reading]:
        self._states.connect()
        for topic in self._sources.keys() - self._outlets.keys():
            if (kind := command_type(self._node, topic, self._sources[topic])) is not None:
                self._outlets[topic] = self._node.create_publisher(kind, topic, wire.RELIABLE)
        applied = self._send(inputs)
        unheard = {topic for topic in self._sources if not self._is_heard(topic)}
        return {name: self._reading(name, applied.get(name), unheard) for name in self._read}

    def close(self, safe: Mapping[str, Floats]) -> list[str]:
        repeat_last_word(lambda: self._send(safe))
        return []

    def _is_heard(self, topic: str) -> bool:
        outlet = self._outlets.get(topic)
        return bool(outlet and outlet.get_subscription_count() and listeners(self._node, topic))

    def _send(self, inputs: Mapping[str, Floats]) -> dict[str, Floats]:
        """Returns the inputs as the fields hold them."""
        applied = {name: inputs[name].copy() for name in self._read if name in inputs}
        for topic, outlet in self._outlets.items():
            if not all(name in applied for name, _ in self._sources[topic].values()):
                continue
            message = outlet.msg_type()
            if isinstance(getattr(getattr(message, "header", None), "stamp", None), Time):
                message.header.stamp = self._context.stamp()
            for field, (name, k) in self._sources[topic].items():
                own = self._context.objectives[name]
                applied[name][k] = write(
                    message, field, inputs[name][k], own.u_min[k], own.u_max[k]
                )
            outlet.publish(message)
        return applied

    def _reading(self, name: str, applied: Floats | None, unheard: set[str]) -> Reading:
        for field in self._written[name]:
            if field.topic in unheard:
                return Reading(None, None, why_unheard(field.topic))
        fields = self._read[name]
        x = np.array([self._states.value(field) for field in fields])
        for k in np.flatnonzero(np.isnan(x)):
            return Reading(None, applied, self._states.why_missing(fields[k]))
        return Reading(x, applied, frame=self._states.frames[fields[0].topic])
