"""The loop of alarms and messages that every process runs."""

import gc
import sys
import time
import tracemalloc

import pytest
from rclpy.node import Node
from std_msgs.msg import Int32

from d3lmpc_node.process.loop import Process
from support.command import wait_for


@pytest.fixture
def run(tmp_path, loopback):
    """Runs `start(process)` in a real process loop, on loopback, for at most a minute."""

    def run(start):
        process = Process(tmp_path / "process.json", [])
        process.at(time.monotonic() + 60, process.finish)
        assert process.run(lambda process, _: start(process), {}) == 0

    return run


def test_alarms_leave_no_memory_behind(run):
    rings, sizes = iter(range(6000)), []

    def start(process):
        def ring():
            count = next(rings)
            if count in (999, 5999):
                # This bounded cache keeps attribute names that rclpy makes anew for each call.
                sys._clear_type_cache()
                gc.collect()
                sizes.append(tracemalloc.get_traced_memory()[0])
            if count == 5999:
                process.finish()
            # Every second alarm has to be waited for.
            process.at(time.monotonic() + 1e-4 * (count % 2), ring)

        process.add(Node("idle"))
        process.at(0.0, ring)

    tracemalloc.start()
    try:
        run(start)
    finally:
        tracemalloc.stop()
    assert sizes[1] - sizes[0] < 10_000


def test_messages_that_came_before_an_alarm_are_heard_before_it(run):
    heard, heard_at_alarm = [], []

    def start(process):
        def ring():
            heard_at_alarm.extend(heard)
            process.finish()

        node = process.add(Node("busy"))
        for number in range(5):
            node.create_subscription(Int32, f"topic{number}", lambda m: heard.append(m.data), 1)
        publishers = [node.create_publisher(Int32, f"topic{number}", 1) for number in range(5)]
        wait_for(lambda: all(publisher.get_subscription_count() for publisher in publishers))

        def publish():
            # Within a process, Fast DDS delivers before `publish` returns.
            for number, publisher in enumerate(publishers):
                publisher.publish(Int32(data=number))
            process.at(0.0, ring)

        process.at(time.monotonic() + 0.1, publish)

    run(start)
    assert sorted(heard_at_alarm) == list(range(5))
