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
        client = self.create_client(kind, service)
        self.until(client.service_is_ready)
        future = client.call_async(kind.Request(**fields))
        self.until(future.done, 20)
        self.destroy_client(client)
        return future.result()

    def ask_until_answered(self, kind, service, **fields):
        """After a restart, the dead server passes for ready, and an early request is lost."""
        client, futures = self.create_client(kind, service), []
        timer = self.create_timer(
            0.5, lambda: futures.append(client.call_async(kind.Request(**fields)))
        )
        answer = self.until(lambda: next((own for own in futures if own.done()), None), 20)
        self.destroy_timer(timer)
        self.destroy_client(client)
        return answer.result()
