"""The input limits in force, which controllers tell a bridge. They may change while running."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from d3lmpc_msgs.msg import Share
from rclpy.qos import DurabilityPolicy, QoSProfile

from d3lmpc_core.problem.objective import HOLD, Objective
from d3lmpc_node import wire

TOPIC = "limits"
# A bridge that starts late gets the last word of every process.
QUALITY = QoSProfile(depth=128, durability=DurabilityPolicy.TRANSIENT_LOCAL)
LAST_WORD = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_KEYS = ("u_min", "u_max", "du_max", "u_safe")


def to_message(objectives: Mapping[str, Objective]) -> Share:
    """A safe input of NaN stands for `hold`."""
    arrays = {f"{i}.{key}": getattr(own, key) for i, own in objectives.items() for key in _KEYS}
    arrays |= {f"{i}.u_safe": np.nan * own.u_safe for i, own in objectives.items() if own.holds}
    return Share(arrays=wire.to_arrays(arrays))


def from_message(message: Share) -> dict[str, dict[str, Any]]:
    """By subsystem, the keys of its objective. The values are not checked."""
    limits: dict[str, dict[str, Any]] = {}
    for named in message.arrays:
        name, _, key = named.name.rpartition(".")
        if key in _KEYS:
            holds = key == "u_safe" and len(named.values) and np.isnan(named.values).all()
            limits.setdefault(name, {})[key] = HOLD if holds else list(named.values)
    return limits
