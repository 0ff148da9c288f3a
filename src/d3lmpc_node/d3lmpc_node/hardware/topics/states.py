"""The latest value of each field that is a state."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from rclpy.node import Node

from d3lmpc_core.errors import InputError
from d3lmpc_core.fields import Field, stamp_of
from d3lmpc_node.hardware.latest import STATES, Latest
from d3lmpc_node.hardware.listeners import ELSEWHERE
from d3lmpc_node.hardware.topics.messages import message_type, no_such_number


class TopicStates:
    """A value counts for one period on the clock `now`, from when its stamp last advanced."""

    def __init__(
        self,
        node: Node,
        fields: Iterable[Field],
        period: float,
        now: Callable[[], float],
        on_fresh: Callable[[Field, float], None] | None = None,
    ) -> None:
        """`on_fresh` gets each field that has a fresh value, and its stamp."""
        self._node, self._period, self._now, self._on_fresh = node, period, now, on_fresh
        self._values: dict[str, dict[Field, Latest]] = {}
        for field in fields:
            self._values.setdefault(field.topic, {})[field] = Latest()
        self._heard_at = dict.fromkeys(self._values, -math.inf)
        # By topic: the type, once it has a publisher, and the frame of its last message.
        self.types: dict[str, str] = {}
        self.frames: dict[str, str] = {}
        self._refusal: InputError | None = None

    def connect(self) -> None:
        """Subscribe to the topics that have a publisher by now. Refuses a field that is none."""
        if self._refusal is not None:
            raise self._refusal
        for topic in self._values.keys() - self.types.keys():
            kinds = {own.topic_type for own in self._node.get_publishers_info_by_topic(topic)}
            if len(kinds) > 1:
                raise InputError(f"{topic} has publishers of {' and '.join(sorted(kinds))}")
            for name in kinds:
                kind, self.types[topic] = message_type(name, topic), name
                self._node.create_subscription(kind, topic, partial(self._hear, topic), STATES)

    def value(self, field: Field) -> float:
        """NaN where there is no fresh one."""
        return self._values[field.topic][field].fresh(self._now() - self._period)

    def why_missing(self, field: Field) -> str:
        topic, lately = field.topic, self._now() - self._period
        if self._heard_at[topic] < lately:
            return f"no message on {topic} for a period; check topics.states, {ELSEWHERE}"
        if self._values[topic][field].is_repeated(lately):
            return f"{topic} repeats an old state: its stamp stands still"
        return f"{topic} gives no finite {field}"

    def _hear(self, topic: str, message: Any) -> None:
        self._heard_at[topic] = now = self._now()
        self.frames[topic] = getattr(getattr(message, "header", None), "frame_id", "")
        stamp = stamp_of(message)
        for field, latest in self._values[topic].items():
            try:
                value = field.read(message)
            except (AttributeError, TypeError, ValueError):
                self._refusal = no_such_number(field, type(message))
                continue
            # Another publisher's message may lack this entry.
            if not math.isnan(value):
                latest.take(value, stamp, now)
                if self._on_fresh is not None and latest.fresh_at == now:
                    self._on_fresh(field, stamp / 10**9)
