"""The latest value of each joint, and whether it is fresh."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import JointState

_FIELDS = ("position", "velocity", "effort")
# Deep enough for several drivers that share a topic, each with its own joints.
_JOINT_STATES = QoSProfile(depth=32, reliability=ReliabilityPolicy.BEST_EFFORT)
# So many old stamps in rising order mean that the driver's clock has started over.
_RISES_OF_A_NEW_CLOCK = 3


@dataclass
class _Value:
    """One field of one joint. Stamps are only compared with each other, never with our clock."""

    value: float = math.nan
    heard_at: float = -math.inf
    fresh_at: float = -math.inf
    newest: int | None = None
    last: int = 0
    rises: int = 0

    def take(self, value: float, stamp: int, now: float) -> None:
        self.heard_at = now
        if not stamp:
            self.value, self.fresh_at = value, now
            return
        # The age of the first message is unknown.
        newest = stamp if self.newest is None else self.newest
        if stamp != self.last:
            self.rises = self.rises + 1 if self.last < stamp < newest else 0
        if stamp > newest or self.rises >= _RISES_OF_A_NEW_CLOCK:
            newest, self.fresh_at, self.rises = stamp, now, 0
        if stamp == newest:
            self.value = value
        self.newest, self.last = newest, stamp


class JointStates:
    """A value counts for one period on the clock `now`, from when its stamp last advanced."""

    def __init__(
        self,
        node: Node,
        wirings: Iterable[Mapping[str, Any]],
        period: float,
        now: Callable[[], float],
        on_fresh: Callable[[tuple[str, str, str], float], None] | None = None,
    ) -> None:
        """`on_fresh` gets the topic, joint and field of each fresh value, and its stamp."""
        self._period, self._now, self._on_fresh = period, now, on_fresh
        self._values = {
            (own["state_topic"], joint, field): _Value()
            for own in wirings
            for joint in own["names"]
            for field in _FIELDS
        }
        self._heard_at = {topic: -math.inf for topic, _, _ in self._values}
        for topic in self._heard_at:
            node.create_subscription(JointState, topic, partial(self._hear, topic), _JOINT_STATES)

    def value(self, topic: str, joint: str, field: str) -> float:
        """NaN where there is no fresh one."""
        own = self._values[topic, joint, field]
        is_fresh = self._now() - own.fresh_at <= self._period
        return own.value if is_fresh and math.isfinite(own.value) else math.nan

    def why_missing(self, topic: str, joint: str, field: str) -> str:
        own, lately = self._values[topic, joint, field], self._now() - self._period
        if self._heard_at[topic] < lately:
            cure = "check joints.state_topic, and ros.discovery if the robot is another machine"
            return f"no JointState on {topic} for a period; {cure}"
        if own.fresh_at < lately <= own.heard_at:
            return f"{topic} repeats an old state of the joint {joint!r}: its stamp stands still"
        return f"{topic} gives no {field} of the joint {joint!r}"

    def _hear(self, topic: str, message: JointState) -> None:
        self._heard_at[topic] = now = self._now()
        stamp = message.header.stamp.sec * 10**9 + message.header.stamp.nanosec
        for field in _FIELDS:
            # An array of any other length cannot be matched to the names.
            if len(values := getattr(message, field)) == len(message.name):
                for joint, value in zip(message.name, values, strict=True):
                    if (own := self._values.get((topic, joint, field))) is not None:
                        own.take(value, stamp, now)
                        if self._on_fresh is not None and own.fresh_at == now:
                            self._on_fresh((topic, joint, field), stamp / 10**9)
