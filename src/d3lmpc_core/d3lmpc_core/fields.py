"""Numbers in ROS messages, by names such as /odom.twist.twist.linear.x."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

_FIELD = re.compile(r"(/[\w/]+)((?:\.[a-zA-Z]\w*(?:\[[^][]+\])?)+)")
_PART = re.compile(r"\.(\w+)(?:\[([^]]+)\])?")
NAME_LISTS = ("name", "joint_names", "interface_names")
_ANGLES = ("roll", "pitch", "yaw")


class Field(NamedTuple):
    """Each of the `parts` is a field's name and an index, which is empty where there is none."""

    topic: str
    parts: tuple[tuple[str, str], ...]

    @classmethod
    def named(cls, text: str) -> "Field | None":
        match = _FIELD.fullmatch(text)
        return cls(match[1], tuple(_PART.findall(match[2]))) if match else None

    def __str__(self) -> str:
        return self.topic + "".join(f".{name}" + f"[{k}]" * bool(k) for name, k in self.parts)

    def read(self, message: Any) -> float:
        """As `find`, but NaN where that gives None."""
        value = self.find(message)
        return math.nan if value is None else value

    def find(self, message: Any) -> float | None:
        """None if this message's array lacks the entry.

        An index that is a word is looked up in the nearest list of names, as in JointState.

        Raises:
            AttributeError, TypeError, ValueError: No message of its type has such a number.
        """
        holders = []
        for name, index in self.parts:
            holders.append(message)
            if name in _ANGLES and not hasattr(message, name):
                message = _euler_angle(message, name)
            else:
                message = getattr(message, name)
            if not index:
                continue
            position = int(index) if index.isdecimal() else _position(index, holders)
            if position is None or position >= len(message):
                return None
            message = message[position]
        if isinstance(message, np.ndarray):
            raise TypeError
        return float(message)


def stamp_of(message: Any) -> int:
    """In nanoseconds, or 0 for a message that has none. That of a Clock is its content."""
    stamp = getattr(getattr(message, "header", None), "stamp", getattr(message, "clock", None))
    return int(getattr(stamp, "sec", 0) * 10**9 + getattr(stamp, "nanosec", 0))


def _position(name: str, holders: list[Any]) -> int | None:
    for holder in reversed(holders):
        for key in NAME_LISTS:
            if isinstance(names := getattr(holder, key, None), list):
                return names.index(name) if name in names else None
    raise AttributeError(name)


def _euler_angle(quaternion: Any, name: str) -> float:
    """About the fixed axes x, y and z in turn, as in REP 103."""
    x, y, z, w = quaternion.x, quaternion.y, quaternion.z, quaternion.w
    if not 0 < (norm := x * x + y * y + z * z + w * w) < math.inf:
        return math.nan
    if name == "pitch":
        return math.asin(max(-1.0, min(1.0, 2 * (w * y - z * x) / norm)))
    if name == "roll":
        return math.atan2(2 * (w * x + y * z), norm - 2 * (x * x + y * y))
    return math.atan2(2 * (w * z + x * y), norm - 2 * (y * y + z * z))
