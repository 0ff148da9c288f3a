"""The process between the controllers and the hardware. Its clock numbers the steps."""

import math
import time
from functools import partial
from typing import Any

import numpy as np
from d3lmpc_msgs.msg import Command, State
from rclpy.node import Node
from rclpy.parameter import Parameter

from d3lmpc_core.data.excitation import Excitation
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.network import Size
from d3lmpc_core.topics import topic
from d3lmpc_node import wire
from d3lmpc_node.hardware.devices import Devices, Reading
from d3lmpc_node.hardware.watchdog import Watchdog
from d3lmpc_node.process.loop import Process

# A sample taken later than this share of the period is not fit to learn from.
_PUNCTUAL = 0.2
# Devices may take so long to appear before anything is said of it.
_START_SECONDS = 5.0
_SIM_TIME_POLL_SECONDS = 0.002


def start(process: Process, parameters: dict[str, Any]) -> None:
    Bridge(process, **parameters)


class _Channel:
    """One subsystem's topics. `recording` lasts until its controller's first plan."""

    def __init__(self, node: Node, name: str, given: dict[str, Any], recording: bool) -> None:
        self.size = Size(*given["size"])
        self.excitation = Excitation.of(name, self.size, **given["excitation"])
        self.watchdog = Watchdog(np.array(given["safe"], dtype=np.float64))
        self.states = node.create_publisher(
            State, topic(node.get_namespace(), name, "state"), wire.RELIABLE
        )
        self.applied = node.create_publisher(
            Command, topic(node.get_namespace(), name, "applied"), wire.RELIABLE
        )
        self.recording, self.excited = recording, False
        self.status = Command.SAFE
        self.measured_step: int | None = None
        self.fault = ""


class Bridge:
    """Each period it samples state k and applies command k, then publishes both.

    With `record`, the controllers begin by recording. Without `control`, no plan of theirs is
    applied. In `shadow` mode nothing at all is.
    """

    def __init__(
        self,
        process: Process,
        period: float,
        subsystems: dict[str, Any],
        joints: dict[str, Any],
        modbus: dict[str, Any],
        record: bool,
        control: bool,
        shadow: bool,
        use_sim_time: bool,
    ) -> None:
        self._process, self._period, self._use_sim_time = process, period, use_sim_time
        self._control, self._shadow = control, shadow
        self._node = node = process.plain_node(
            "bridge", parameter_overrides=[Parameter("use_sim_time", value=use_sim_time)]
        )
        self._channels = {i: _Channel(node, i, own, record) for i, own in subsystems.items()}
        self._commands = [
            node.create_subscription(
                Command,
                topic(node.get_namespace(), name, "command"),
                partial(self._hear, name),
                wire.RELIABLE,
            )
            for name in subsystems
        ]
        self._devices: list[Devices] = []
        process.at_end(self._close)
        # Imported here, since a scenario needs only the libraries of its own devices.
        if joints:
            from d3lmpc_node.hardware.joints import Joints

            self._devices.append(Joints(node, joints, period, shadow, self._now))
        if modbus:
            from d3lmpc_node.hardware.modbus import ModbusDevices

            self._devices.append(ModbusDevices(modbus, period, shadow))
        self._born, self._step = time.monotonic(), 0
        # An experiment is of no use until everyone takes part.
        self._gathering = record
        process.at(self._born, self._ring)

    def _now(self) -> float:
        if self._use_sim_time:
            return self._node.get_clock().now().nanoseconds * 1e-9
        return time.monotonic() - self._born

    def _ring(self) -> None:
        periods = self._now() / self._period + 1e-6
        if (step := math.floor(periods)) != self._step:
            self._step = step
            self._exchange(punctual=periods - step < _PUNCTUAL)
        if self._use_sim_time:
            self._process.at(time.monotonic() + _SIM_TIME_POLL_SECONDS, self._ring)
        else:
            self._process.at(self._born + (step + 1) * self._period, self._ring)

    def _hear(self, name: str, command: Command) -> None:
        channel = self._channels[name]
        planned = command.status not in (Command.SAFE, Command.EXCITING)
        channel.recording &= not planned
        channel.excited = channel.recording and (
            channel.excited or command.status == Command.EXCITING
        )
        if self._control or not planned:
            channel.watchdog.hear(command.step, np.array(command.u), self._step)
            channel.status = command.status

    def _exchange(self, punctual: bool) -> None:
        step, channels = self._step, self._channels
        inputs = {name: own.watchdog.input_for(step) for name, own in channels.items()}
        readings: dict[str, Reading] = {}
        for devices in self._devices:
            readings |= devices.exchange(inputs)
        if self._gathering:
            self._gathering = not (
                all(reading.x is not None for reading in readings.values())
                and all(commands.get_publisher_count() for commands in self._commands)
            )
        stamp = self._node.get_clock().now().to_msg()
        for name, reading in readings.items():
            channel = channels[name]
            if not self._shadow:
                self._publish_applied(channel, reading.applied, stamp)
            fit = punctual and not reading.fault and self._as_recorded(channel, inputs[name])
            if not self._gathering and (fit or not channel.recording):
                self._publish_state(channel, reading.x, stamp)
        exciting = any(channel.excited for channel in channels.values())
        for name, reading in readings.items():
            self._note_fault(name, reading.fault)
            # The controllers check this too, but each can stop only its own machine.
            if exciting and reading.x is not None:
                channels[name].excitation.check(name, reading.x)

    def _as_recorded(self, channel: _Channel, u: Floats) -> bool:
        """Whether a recording controller is right about this step's input.

        If not, its state is held back, and that leaves the step out of the data. It answers a
        missing state with the safe input.
        """
        if channel.watchdog.obeys(self._step):
            return True
        return channel.measured_step != self._step - 1 and np.array_equal(u, channel.watchdog.safe)

    def _publish_state(self, channel: _Channel, x: Floats | None, stamp: Any) -> None:
        if x is not None:
            channel.measured_step = self._step
        elif channel.measured_step is None:
            return
        else:
            x = np.full(channel.size.measured, np.nan)
        message = State(step=self._step, x=wire.doubles(x))
        message.header.stamp = stamp
        channel.states.publish(message)

    def _publish_applied(self, channel: _Channel, u: Floats | None, stamp: Any) -> None:
        if u is not None:
            is_safe = channel.watchdog.input_for(self._step) is channel.watchdog.safe
            status = Command.SAFE if is_safe else channel.status
            message = Command(step=self._step, u=wire.doubles(u), status=status)
            message.header.stamp = stamp
            channel.applied.publish(message)

    def _note_fault(self, name: str, fault: str) -> None:
        channel = self._channels[name]
        starting = channel.measured_step is None and time.monotonic() < self._born + _START_SECONDS
        if fault != channel.fault and not starting:
            self._node.get_logger().warning(f"{name}: {fault or 'its device works again'}")
            channel.fault = fault

    def _close(self) -> None:
        safe = {name: channel.watchdog.safe for name, channel in self._channels.items()}
        for devices in self._devices:
            for warning in devices.close(safe):
                self._node.get_logger().warning(warning)
