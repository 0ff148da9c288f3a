"""The input limits in force, which controllers tell a bridge. They may change while running."""

from collections.abc import Mapping

from d3lmpc_msgs.msg import Share
from rclpy.qos import DurabilityPolicy, QoSProfile

from d3lmpc_core.problem.objective import Objective
from d3lmpc_node import wire

TOPIC = "limits"
# A bridge that starts late gets the last word of every process.
QUALITY = QoSProfile(depth=128, durability=DurabilityPolicy.TRANSIENT_LOCAL)
LAST_WORD = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_KEYS = ("u_min", "u_max", "du_max", "u_safe")


def to_message(objectives: Mapping[str, Objective]) -> Share:
    arrays = {f"{i}.{key}": getattr(own, key) for i, own in objectives.items() for key in _KEYS}
    return Share(arrays=wire.to_arrays(arrays))


def from_message(message: Share) -> dict[str, dict[str, list[float]]]:
    """By subsystem, the keys of its objective. The values are not checked."""
    limits: dict[str, dict[str, list[float]]] = {}
    for named in message.arrays:
        name, _, key = named.name.rpartition(".")
        if key in _KEYS:
            limits.setdefault(name, {})[key] = list(named.values)
    return limits
