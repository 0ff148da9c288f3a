"""A real ROS node with which tests listen to the stack and play its plant."""

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from support.command import wait_for


class Peer(Node):
    """Take it from the `peer` fixture, which keeps it on loopback."""

    def __init__(self):
        context = rclpy.Context()
        rclpy.init(args=[], context=context, signal_handler_options=SignalHandlerOptions.NO)
        super().__init__("test_peer", context=context)
        self._spinner = SingleThreadedExecutor(context=context)
        self._spinner.add_node(self)
        self._callers = {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._spinner.shutdown()
        self.destroy_node()
        self.context.shutdown()

    def until(self, condition, seconds=60):
        """Spins until the condition holds, and fails if it never does."""
        return wait_for(condition, seconds, lambda: self._spinner.spin_once(0.01))

    def collect(self, kind, topic, qos=100):
        """A list that grows by each message on the topic while this node spins."""
        messages = []
        self.create_subscription(kind, topic, messages.append, qos)
        return messages

    def call(self, kind, service, **fields):
        if service not in self._callers:
            self._callers[service] = self.create_client(kind, service)
        client = self._callers[service]
        self.until(client.service_is_ready)
        future = client.call_async(kind.Request(**fields))
        self.until(future.done, 20)
        return future.result()
