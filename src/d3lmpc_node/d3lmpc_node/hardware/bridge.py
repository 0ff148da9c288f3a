"""The process between the controllers and the hardware."""

import time
from typing import Any

from d3lmpc_msgs.msg import Share
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus

from d3lmpc_core.errors import RunError
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.topics import topic
from d3lmpc_node import limits, wire
from d3lmpc_node.hardware.channel import Channel, Mode
from d3lmpc_node.hardware.devices import IDLE, Devices, Reading
from d3lmpc_node.hardware.periods import Periods
from d3lmpc_node.process.loop import Process

# Devices may take so long to appear before anything is said of it.
_START_SECONDS = 5.0
# So many steps may pass before even a good device has been surveyed and armed.
_START_STEPS = 4
_DIAGNOSTICS_SECONDS = 1.0


def start(process: Process, parameters: dict[str, Any]) -> None:
    Bridge(process, **parameters)


class Bridge:
    """Each period it samples state k and applies command k, then publishes both.

    A device that gives no state within `timeout` seconds fails the run.
    """

    def __init__(
        self,
        process: Process,
        period: float,
        subsystems: dict[str, Any],
        joints: dict[str, Any],
        modbus: dict[str, Any],
        mode: dict[str, Any],
        use_sim_time: bool,
        timeout: float,
    ) -> None:
        self._process, self._period, self._timeout = process, period, timeout
        self._node = node = process.plain_node("bridge")
        self._periods = periods = Periods(process, node, period, use_sim_time, self._exchange)
        given = Mode(**mode)
        self._channels = {
            name: Channel(node, name, own, lambda: periods.step, given)
            for name, own in subsystems.items()
        }
        self._objectives = objectives = {i: own.objective for i, own in self._channels.items()}
        node.create_subscription(
            Share, topic(process.namespace, limits.TOPIC), self._hear_limits, limits.QUALITY
        )
        self._diagnostics = node.create_publisher(DiagnosticArray, "/diagnostics", wire.RELIABLE)
        self._born, self._exchanges = time.monotonic(), 0
        self._readings: dict[str, Reading] = {}
        self._doubted: set[str] = set()
        # An experiment is of no use until everyone takes part. In a take-over, a device that
        # answered later than the others would get the safe input for want of a state.
        self._gathering = given.samples > 0 or any(len(o.u_start) for o in objectives.values())

        self._devices: list[Devices] = []
        process.at_end(self._close)
        # Imported here, since a scenario needs only the libraries of its own devices.
        if joints:
            from d3lmpc_node.hardware.joints.devices import Joints

            self._add(joints, Joints(node, joints, objectives, period, given.shadow, periods.now))
        if modbus:
            from d3lmpc_node.hardware.modbus.devices import ModbusDevices

            self._add(modbus, ModbusDevices(modbus, objectives, period, given.shadow, self._warn))
        process.every(_DIAGNOSTICS_SECONDS, self._diagnose)

    def _add(self, wiring: dict[str, Any], devices: Devices) -> None:
        self._devices.append(devices)
        for name in wiring:
            self._channels[name].question = devices.question

    def _hear_limits(self, message: Share) -> None:
        for name, changes in limits.from_message(message).items():
            if (channel := self._channels.get(name)) is None:
                continue
            # A new set-point brings the same limits again, and checking them all takes time.
            if all(getattr(channel.objective, key).tolist() == changes[key] for key in changes):
                continue
            try:
                values = channel.objective.as_lists() | changes
                objective = Objective.of(name, channel.size, **values)
            except ValueError as error:
                self._node.get_logger().warning(f"limits ignored: {error}", once=True)
                continue
            self._objectives[name] = channel.objective = objective
            channel.watchdog.change_limits(objective)

    def _exchange(self, step: int, punctual: bool) -> None:
        channels = self._channels
        decisions = {name: own.watchdog.decide(step) for name, own in channels.items()}
        inputs = {name: decision.u for name, decision in decisions.items()}
        readings: dict[str, Reading] = {}
        for devices in self._devices:
            readings |= devices.exchange(inputs)
        self._readings, self._exchanges = readings, self._exchanges + 1
        if self._gathering:
            self._gather(readings)
        stamp = self._periods.stamp()
        for name, channel in channels.items():
            channel.was_reached |= readings[name].x is not None
            channel.publish_applied(decisions[name], readings[name], stamp)
            if not self._gathering:
                channel.publish_state(decisions[name], readings[name], punctual, stamp)

        exciting = any(channel.excited for channel in channels.values())
        for name, channel in channels.items():
            # The controllers check this too, but each can stop only its own machine.
            if exciting and (x := readings[name].x) is not None:
                channel.excitation.check(name, x)
            if idle := channel.check_effect(readings):
                self._process.outcome.summary[IDLE] = name
                raise RunError(f"recording stopped: {idle} Do not learn from this log.csv")
            self._note_fault(channel, readings[name].fault)
            if decisions[name].asked.name == "MISMATCH" and name not in self._doubted:
                self._doubted.add(name)
                self._warn(f"{name}: if its inputs have no effect, {channel.question}?")
        waited = (self._exchanges - _START_STEPS) * self._period
        if waited > self._timeout and (unreached := self._unreached()):
            raise RunError(f"{unreached}\nros.timeout sets the wait, now {self._timeout:g} s")

    def _gather(self, readings: dict[str, Reading]) -> None:
        """An optional device that is not there at the start takes no part in the recording."""
        lacking = [
            own
            for name, own in self._channels.items()
            if readings[name].x is None or not own.has_controller
        ]
        self._gathering = any(self._is_starting() or not own.optional for own in lacking)
        for channel in () if self._gathering else lacking:
            channel.recording = False

    def _unreached(self) -> str:
        return "\n".join(
            f"{name} never gave a state: {self._readings[name].fault}"
            for name, channel in self._channels.items()
            if name in self._readings and not (channel.was_reached or channel.optional)
        )

    def _is_starting(self) -> bool:
        return time.monotonic() < self._born + _START_SECONDS or self._exchanges < _START_STEPS

    def _note_fault(self, channel: Channel, fault: str) -> None:
        if fault != channel.fault and (channel.was_reached or not self._is_starting()):
            self._warn(f"{channel.name}: {fault or 'its device works again'}")
            channel.fault = fault

    def _warn(self, text: str) -> None:
        self._node.get_logger().warning(text)

    def _diagnose(self) -> None:
        if self._diagnostics.get_subscription_count():
            message = DiagnosticArray()
            message.header.stamp = self._periods.stamp()
            message.status = [
                DiagnosticStatus(
                    name=topic(self._process.namespace, name, "device"),
                    hardware_id=name,
                    level=DiagnosticStatus.ERROR if reading.fault else DiagnosticStatus.OK,
                    message=reading.fault,
                )
                for name, reading in self._readings.items()
            ]
            self._diagnostics.publish(message)

    def _close(self) -> None:
        safe = {name: objective.u_safe for name, objective in self._objectives.items()}
        for devices in self._devices:
            for warning in devices.close(safe):
                self._warn(warning)
        outcome = self._process.outcome
        has_begun = any(own.was_reached for own in self._channels.values())
        if not outcome.error and (has_begun or not self._is_starting()):
            outcome.error = self._unreached()
            outcome.exit_status = RunError.exit_status if outcome.error else 0
