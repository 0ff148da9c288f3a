"""Trajectories for the arm of config/, and a listener to what it is commanded."""

import time
from pathlib import Path

import numpy as np
from d3lmpc_msgs.msg import Command
from rclpy.duration import Duration
from std_msgs.msg import Float64MultiArray
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

CONFIG = Path(__file__).parents[2] / "config"
JOINTS = ["waist", "shoulder", "elbow", "pitch", "yaw", "roll"]
HOME = np.array([0.2, -0.9, 1.2, -1.1, -0.9, 0.4])
MOVE = np.array([1, 1, -1, 1, 1, -1])


def smooth_move(goal, seconds, names=JOINTS):
    """From rest to rest, with the joints in reverse order."""
    point = JointTrajectoryPoint(
        positions=list(map(float, goal))[::-1],
        velocities=[0.0] * len(names),
        accelerations=[0.0] * len(names),
        time_from_start=Duration(nanoseconds=round(1e9 * seconds)).to_msg(),
    )
    return JointTrajectory(joint_names=names[::-1], points=[point])


class Operator:
    def __init__(self, peer, interface=None):
        self._peer = peer
        self.outlet = peer.create_publisher(JointTrajectory, "/d3lmpc/joint_trajectory", 1)
        self._statuses = peer.collect(Command, "/d3lmpc/s0/command")
        topic = f"/forward_{interface}_controller/commands"
        self._heard = peer.collect(Float64MultiArray, topic, 2000) if interface else []

    @property
    def commands(self):
        return np.array([message.data for message in self._heard]).reshape(-1, len(JOINTS))

    def wait(self, seconds):
        end = time.monotonic() + seconds
        self._peer.until(lambda: time.monotonic() > end)

    def wait_for_control(self):
        self._statuses.clear()
        self._peer.until(lambda: sum(own.status == Command.OPTIMAL for own in self._statuses) > 30)
        self._peer.until(self.outlet.get_subscription_count)
        self.wait(0.3)

    def send(self, message, seconds):
        self.outlet.publish(message)
        self.wait(seconds)
