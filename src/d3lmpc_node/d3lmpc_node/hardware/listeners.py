"""Who listens to a command topic, and how a last command is made to reach them."""

import re
import time
from collections.abc import Callable

from rclpy.node import Node

ELSEWHERE = "and ros.discovery if the robot is another machine"
# DDS resends a lost message only after seconds, so the last word is said several times.
_LAST_WORDS = 5
_PAUSE_SECONDS = 0.02
# The nodes of `ros2 bag`, `ros2 topic`, rqt, Foxglove and PlotJuggler.
_ONLOOKER = re.compile("rosbag2_recorder|_ros2cli_|rqt_gui|foxglove_bridge|plotjuggler")


def listeners(node: Node, topic: str) -> dict[str, list[str]]:
    """The nodes that may act on a command, active or not, by the type that they take."""
    found: dict[str, list[str]] = {}
    for own in node.get_subscriptions_info_by_topic(topic):
        if not _ONLOOKER.match(own.node_name):
            found.setdefault(own.topic_type, []).append(own.node_name)
    return found


def repeat_last_word(send: Callable[[], object]) -> None:
    for _ in range(_LAST_WORDS):
        send()
        time.sleep(_PAUSE_SECONDS)
