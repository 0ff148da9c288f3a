"""A robot of the tests' own, behind the two topics of ros2_control."""

import time

from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray


class Robot:
    def __init__(self, peer):
        self._peer = peer
        self.states = peer.create_publisher(JointState, "/joint_states", 10)
        self._heard = peer.collect(Float64MultiArray, "/arm/commands", 1000)

    @property
    def commands(self):
        return [list(message.data) for message in self._heard]

    def publish(self, **fields):
        self.states.publish(JointState(**fields))

    def keep_publishing(self, fields, interval=0.01):
        """Publish `fields()` for as long as the peer spins."""
        self._peer.create_timer(interval, lambda: self.publish(**fields()))

    def spin(self, seconds):
        end = time.monotonic() + seconds
        self._peer.until(lambda: time.monotonic() > end)
