"""The latest value of each joint, and whether it is fresh."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from rclpy.node import Node
from sensor_msgs.msg import JointState

from d3lmpc_core.fields import stamp_of
from d3lmpc_node.hardware.latest import STATES, Latest

_FIELDS = ("position", "velocity", "effort")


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
            (own["state_topic"], joint, field): Latest()
            for own in wirings
            for joint in own["names"]
            for field in _FIELDS
        }
        self._heard_at = {topic: -math.inf for topic, _, _ in self._values}
        for topic in self._heard_at:
            node.create_subscription(JointState, topic, partial(self._hear, topic), STATES)

    def value(self, topic: str, joint: str, field: str) -> float:
        """NaN where there is no fresh one."""
        return self._values[topic, joint, field].fresh(self._now() - self._period)

    def why_missing(self, topic: str, joint: str, field: str) -> str:
        own, lately = self._values[topic, joint, field], self._now() - self._period
        if self._heard_at[topic] < lately:
            cure = "check joints.state_topic, and ros.discovery if the robot is another machine"
            return f"no JointState on {topic} for a period; {cure}"
        if own.is_repeated(lately):
            return f"{topic} repeats an old state of the joint {joint!r}: its stamp stands still"
        return f"{topic} gives no {field} of the joint {joint!r}"

    def _hear(self, topic: str, message: JointState) -> None:
        self._heard_at[topic] = now = self._now()
        stamp = stamp_of(message)
        for field in _FIELDS:
            # An array of any other length cannot be matched to the names.
            if len(values := getattr(message, field)) == len(message.name):
                for joint, value in zip(message.name, values, strict=True):
                    if (own := self._values.get((topic, joint, field))) is not None:
                        own.take(value, stamp, now)
                        if self._on_fresh is not None and own.fresh_at == now:
                            self._on_fresh((topic, joint, field), stamp / 10**9)
