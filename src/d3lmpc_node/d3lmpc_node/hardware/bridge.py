"""The process between the controllers and the hardware."""

import contextlib
import importlib
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from d3lmpc_msgs.msg import Share
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus

from d3lmpc_core.errors import D3lmpcError, RunError
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.network import Size
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.topics import topic
from d3lmpc_node import limits, wire
from d3lmpc_node.hardware.channel import Channel, Mode
from d3lmpc_node.hardware.devices import IDLE, Context, Devices, Reading
from d3lmpc_node.hardware.periods import Periods
from d3lmpc_node.hardware.watchdog import Decision, Watchdog
from d3lmpc_node.process.checkpoint import Checkpoint
from d3lmpc_node.process.loop import Process

# Devices may take so long to appear before anything is said of it.
_START_SECONDS = 5.0
# So many steps may pass before even a good device has been surveyed and armed.
_START_STEPS = 4
_DIAGNOSTICS_SECONDS = 1.0
# At the end, an arm has so long to brake or to reach a pose that it parks in.
_STOPPING_SECONDS = 4.0
_LOOKS_A_PERIOD = 20


def start(process: Process, parameters: dict[str, Any]) -> None:
    Bridge(process, **parameters)


def _after_a_restart(name: str, subsystem: dict[str, Any]) -> dict[str, Any]:
    """`u_start` is long out of date. It stays only where nothing else tells what to hold."""
    objective = Objective.of(name, Size(*subsystem["size"]), **subsystem["objective"])
    if objective.holds and not objective.commands_position:
        return subsystem
    return subsystem | {"objective": subsystem["objective"] | {"u_start": None}}


class Bridge:
    """Each period it samples state k and applies command k, then publishes both.

    A device that gives no state within `timeout` seconds fails the run.
    """

    def __init__(
        self,
        process: Process,
        period: float,
        subsystems: dict[str, Any],
        devices: dict[str, dict[str, Any]],
        mode: dict[str, Any],
        use_sim_time: bool,
        timeout: float,
        arm: dict[str, Any] | None = None,
    ) -> None:
        """`devices` has each kind's wiring. With an `arm`, the commands are accelerations."""
        self._process, self._period, self._timeout = process, period, timeout
        self._node = node = process.plain_node("bridge")
        given, self._checkpoint = Mode(**mode), Checkpoint(process.state)
        if earlier := self._checkpoint.content:
            samples = given.samples if earlier["recording"] else 0
            given = given._replace(samples=samples, unattended=True)
            subsystems = {name: _after_a_restart(name, own) for name, own in subsystems.items()}
        if given.samples or given.shadow:
            given = given._replace(takeover=False, unattended=given.unattended and given.shadow)
        # A restarted bridge counts on, since schedules go by the number of the step.
        origin = earlier.get("origin") or time.monotonic_ns()
        self._checkpoint.update(origin=origin, recording=given.samples > 0)
        self._periods = periods = Periods(
            process, node, period, use_sim_time, self._exchange, origin
        )
        self._channels = {
            name: Channel(node, name, own, lambda: periods.step, given)
            for name, own in subsystems.items()
        }
        self._objectives = objectives = {i: own.objective for i, own in self._channels.items()}
        self._arm = None
        if arm is None:
            node.create_subscription(
                Share, topic(process.namespace, limits.TOPIC), self._hear_limits, limits.QUALITY
            )
        else:
            # Slow to import, and few scenarios need it.
            from d3lmpc_node.hardware.arm import Arm

            self._arm = Arm({i: own.size for i, own in self._channels.items()}, period, **arm)
        self._diagnostics = node.create_publisher(DiagnosticArray, "/diagnostics", wire.RELIABLE)
        self._born, self._exchanges = time.monotonic(), 0
        self._readings: dict[str, Reading] = {}
        self._doubted: set[str] = set()
        # An experiment is of no use until everyone takes part. In a take-over, a device that
        # answered later than the others would get the safe input for want of a state.
        self._gathering = bool(
            given.samples or arm or any(o.is_bumpless for o in objectives.values())
        )

        self._devices: list[Devices] = []
        process.at_end(self._close)
        drives = self._arm.objectives if self._arm else objectives
        context = Context(
            node,
            drives,
            period,
            given.shadow,
            periods.now,
            self._warn,
            periods.stamp,
            given.unattended,
        )
        for kind, wiring in devices.items():
            # Imported here, since a scenario needs only the libraries of its own devices.
            module = importlib.import_module(f"d3lmpc_node.hardware.{kind}.devices")
            self._devices.append(module.connect(wiring, context))
            for name in wiring:
                self._channels[name].question = self._devices[-1].question
                if given.takeover and self._devices[-1].shows_inputs:
                    self._channels[name].watchdog.take_over(_START_STEPS + timeout / period)
        process.every(_DIAGNOSTICS_SECONDS, self._diagnose)

    def _hear_limits(self, message: Share) -> None:
        for name, changes in limits.from_message(message).items():
            if (channel := self._channels.get(name)) is None:
                continue
            # A new set-point brings the same limits again, and checking them all takes time.
            values = replace(channel.objective, schedule={}).as_lists()
            if all(values[key] == changes[key] for key in changes):
                continue
            try:
                objective = Objective.of(name, channel.size, **values | changes)
            except ValueError as error:
                self._node.get_logger().warning(f"limits ignored: {error}", once=True)
                continue
            self._objectives[name] = channel.objective = objective
            channel.watchdog.change_limits(objective)

    def _apply(self, decisions: Mapping[str, Decision]) -> Mapping[str, Decision]:
        """One step on the devices. Returns the decisions as the devices got them."""
        if self._arm is not None:
            decisions = self._arm.in_torques(decisions, self._readings)
        inputs, readings = {name: own.u for name, own in decisions.items()}, dict[str, Reading]()
        for devices in self._devices:
            readings |= devices.exchange(inputs)
        self._readings = readings
        for name, channel in self._channels.items():
            channel.observe(readings[name])
        return decisions

    def _watchdogs(self) -> dict[str, Watchdog]:
        """Those that know an input to give."""
        return {i: own.watchdog for i, own in self._channels.items() if own.watchdog.is_started}

    def _exchange(self, step: int, punctual: bool) -> None:
        channels = self._channels
        decisions = self._apply({name: own.decide(step) for name, own in self._watchdogs().items()})
        readings, self._exchanges = self._readings, self._exchanges + 1
        if self._gathering:
            self._gather(decisions)
        stamp = self._periods.stamp()
        accelerations = self._arm.applied(readings) if self._arm else {}
        for name, decision in decisions.items():
            channels[name].publish_applied(decision, readings[name], stamp, accelerations.get(name))
            if not self._gathering:
                channels[name].publish_state(decision, readings[name], punctual, stamp)
            if decision.asked.name == "MISMATCH" and name not in self._doubted:
                self._doubted.add(name)
                self._warn(f"{name}: if its inputs have no effect, {channels[name].question}?")

        self._checkpoint.update(recording=any(own.recording for own in channels.values()))
        exciting = any(channel.excited for channel in channels.values())
        for name, channel in channels.items():
            # The controllers check this too, but each can stop only its own machine.
            if exciting and (x := readings[name].x) is not None:
                channel.excitation.check(name, x)
            if idle := channel.check_effect(readings):
                self._process.outcome.summary[IDLE] = name
                raise RunError(f"recording stopped: {idle} Do not learn from this log.csv")
            self._note_fault(channel, readings[name].fault)
        waited = (self._exchanges - _START_STEPS) * self._period
        if waited > self._timeout and (unreached := self._unreached()):
            raise RunError(f"{unreached}\nros.timeout sets the wait, now {self._timeout:g} s")

    def _gather(self, decisions: Mapping[str, Decision]) -> None:
        """An optional device that is not there at the start takes no part in the recording."""
        lacking = [
            own
            for name, own in self._channels.items()
            if name not in decisions or self._readings[name].x is None or not own.has_controller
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

    def _come_to_rest(self) -> dict[str, Floats]:
        """Brakes an arm, and moves joints to where they park. Returns the last inputs."""
        watchdogs, clock, arm = self._watchdogs(), self._periods.now, self._arm
        decisions = {name: own.stop() for name, own in watchdogs.items()}
        braking = arm.braking_steps if arm and arm.at_rest() else 0
        due, end = clock() + self._period, time.monotonic() + _STOPPING_SECONDS

        def is_at_rest() -> bool:
            nonlocal decisions, braking, due
            if braking <= 0 and all(own.is_stopped for own in watchdogs.values()):
                return True
            if clock() >= due:
                self._apply(decisions)
                decisions = {name: own.stop() for name, own in watchdogs.items()}
                braking, due = braking - 1, max(due, clock() - self._period / 2) + self._period
            return time.monotonic() > end

        # A device that has just failed the run may fail again.
        with contextlib.suppress(D3lmpcError):
            if not is_at_rest():
                self._process.hand_over(is_at_rest, self._period / _LOOKS_A_PERIOD)
        for name, own in watchdogs.items():
            if not own.is_stopped:
                self._warn(f"{name} stops short of limits.u_safe, which du_max puts too far away")
        return arm.at_rest() if arm else {name: own.u for name, own in decisions.items()}

    def _close(self) -> None:
        safe = self._come_to_rest()
        for devices in self._devices:
            for warning in devices.close(safe):
                self._warn(warning)
        outcome = self._process.outcome
        has_begun = any(own.was_reached for own in self._channels.values())
        if not outcome.error and (has_begun or not self._is_starting()):
            outcome.error = self._unreached()
            outcome.exit_status = RunError.exit_status if outcome.error else 0
