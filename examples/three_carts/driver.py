#!/usr/bin/env python3
"""Simulates three carts on springs. For a real rig, read sensors and set actuators in `tick`."""

import contextlib

import numpy as np
import rclpy
from d3lmpc_msgs.msg import Command, State
from rclpy.executors import ExternalShutdownException

PERIOD, CARTS = 0.1, ["a", "b", "c"]
SPRINGS = np.array([[-2, 1, 0], [1, -3, 1], [0, 1, -2]])
position, speed, force = np.zeros((3, 3))
commands, step = dict.fromkeys(CARTS, Command(u=[0.0])), 0


def tick():
    global step
    for _ in range(10):
        speed[:] += PERIOD / 10 * (SPRINGS @ position - 0.2 * speed + force)
        position[:] += PERIOD / 10 * speed
    step += 1
    for k, cart in enumerate(CARTS):
        # A command counts for its own step and one more. Then the actuator lets go.
        force[k] = commands[cart].u[0] if commands[cart].step >= step - 1 else 0.0
        states[k].publish(State(step=step, x=[position[k], speed[k]]))


rclpy.init()
node = rclpy.create_node("driver")
states = [node.create_publisher(State, f"/d3lmpc/{cart}/state", 1) for cart in CARTS]
for cart in CARTS:
    topic = f"/d3lmpc/{cart}/command"
    node.create_subscription(Command, topic, lambda m, cart=cart: commands.update({cart: m}), 10)
node.create_timer(PERIOD, tick)
with contextlib.suppress(KeyboardInterrupt, ExternalShutdownException):
    rclpy.spin(node)
