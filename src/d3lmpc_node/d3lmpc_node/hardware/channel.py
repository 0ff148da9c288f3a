"""One subsystem on the bridge: its topics, its watchdog, and how far its recording has come."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from d3lmpc_msgs.msg import Command, State
from rclpy.node import Node
from std_msgs.msg import Header

from d3lmpc_core.errors import InputError
from d3lmpc_core.messages import Status
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.excitation import Excitation
from d3lmpc_core.problem.network import Size
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.problem.pose import standing_inputs
from d3lmpc_core.topics import topic
from d3lmpc_node import wire
from d3lmpc_node.hardware.devices import ON_TIME, Disposition, Reading
from d3lmpc_node.hardware.effect import Effect
from d3lmpc_node.hardware.watchdog import Decision, Watchdog

# A command for a step further from the present says nothing of its controller.
_NEAR_STEPS = 5
# When a recording's inputs are judged: for a warning, and as a share of it for the verdict.
# That must come before the controllers have learned from the data.
_STEPS_TO_WARNING, _SHARE_TO_VERDICT = 40, 0.9
# In rad or m. A joint that rests against its limit reads a little beyond it.
_POSE_TOLERANCE = 1e-3


class Mode(NamedTuple):
    """The controllers begin by recording so many `samples`, if any, to learn with `history`.

    Without `control`, no plan of theirs is applied. In `shadow` mode nothing at all is.
    With `takeover`, devices keep the inputs that they have until the first plan. An `unattended`
    run goes on without a device that it cannot use.
    """

    samples: int
    history: int
    control: bool
    shadow: bool
    takeover: bool = False
    unattended: bool = False


class Channel:
    """`recording` lasts until the controller's first plan, and `excited` from its first dither."""

    def __init__(
        self,
        node: Node,
        name: str,
        given: Mapping[str, Any],
        step: Callable[[], int],
        mode: Mode,
    ) -> None:
        self.name, self._node, self._step, self._mode = name, node, step, mode
        self.size = Size(*given["size"])
        self.objective = Objective.of(name, self.size, **given["objective"])
        self.excitation = Excitation.of(name, self.size, **given["excitation"])
        self.watchdog = Watchdog(name, self.size, self.objective)
        self._effect = Effect(name, given["acts_on"], mode.history)
        verdict = int(_SHARE_TO_VERDICT * mode.samples)
        self._judgements = sorted({min(_STEPS_TO_WARNING, verdict), verdict})
        self.recording, self.excited, self._first_excited = mode.samples > 0, False, math.inf
        self.measured_step: int | None = None
        self.was_reached, self.optional = False, given.get("optional", False) or mode.unattended
        # What to ask if the inputs seem to do nothing, and the fault that the user was last told.
        self.question = self.fault = ""

        def own(leaf: str) -> str:
            return topic(node.get_namespace(), name, f"shadow_{leaf}" if mode.shadow else leaf)

        state = topic(node.get_namespace(), name, "state")
        self._states = node.create_publisher(State, state, wire.RELIABLE)
        self._applied = node.create_publisher(Command, own("applied"), wire.REPORTS)
        self._torques = None
        if given.get("accelerations"):
            self._torques = node.create_publisher(Command, own("applied_torque"), wire.REPORTS)
        self._commands = node.create_subscription(
            Command, own("command"), self._hear, wire.RELIABLE
        )

    @property
    def has_controller(self) -> bool:
        return bool(self._commands.get_publisher_count())

    def observe(self, reading: Reading) -> None:
        """Refuses a joint that its limits would move before anything is asked of it."""
        objective, x = self.objective, reading.x
        self.was_reached |= x is not None
        is_first = not (self.watchdog.is_started or self._mode.shadow)
        if x is not None and is_first and objective.commands_position:
            u = standing_inputs(objective, x)
            low, high = objective.u_min, objective.u_max
            for k in np.flatnonzero(np.abs(u - u.clip(low, high)) > _POSE_TOLERANCE):
                raise InputError(
                    f"{self.name}.u{k} commands a joint that stands at {u[k]:g}, outside its "
                    f"limits [{low[k]:g}, {high[k]:g}]; widen them, or move the joint first"
                )
        self.watchdog.observe(x, reading.applied)

    def publish_applied(
        self, decision: Decision, reading: Reading, stamp: Any, acceleration: Floats | None
    ) -> None:
        """With an `acceleration`, the decision and the reading hold the torque for it."""
        u = decision.u if self._mode.shadow else reading.applied
        if u is None:
            return
        result = decision._replace(disposition=reading.disposition or decision.disposition)
        header = Header(stamp=stamp, frame_id=result.disposition.value)
        message = Command(header=header, step=self._step(), u=wire.doubles(u), status=result.status)
        if self._torques is not None and acceleration is not None:
            self._torques.publish(message)
            message.u = wire.doubles(acceleration)
        self._applied.publish(message)

    def publish_state(
        self, decision: Decision, reading: Reading, punctual: bool, stamp: Any
    ) -> None:
        """A state that is held back leaves its step out of the data."""
        if self.recording and not (punctual and not reading.fault and self._as_recorded(decision)):
            return
        if reading.x is not None:
            self.measured_step = self._step()
        if self.measured_step is not None:
            x = np.full(self.size.measured, np.nan) if reading.x is None else reading.x
            header = Header(stamp=stamp, frame_id=reading.frame)
            self._states.publish(State(header=header, step=self._step(), x=wire.doubles(x)))

    def check_effect(self, readings: Mapping[str, Reading]) -> str:
        """Why the recording must stop, if its inputs did not reach the plant."""
        reading, step = readings[self.name], self._step()
        if not (self.excited and self.size.inputs):
            return ""
        if reading.disposition is Disposition.IGNORED:
            return f"{self.name}: {reading.fault}"
        self._first_excited = min(self._first_excited, step)
        steps = step - self._first_excited + 1
        if not self._judgements:
            return ""
        self._effect.add(step, reading.applied, {name: own.x for name, own in readings.items()})
        if steps < self._judgements[0]:
            return ""
        del self._judgements[0]
        if not self._effect.is_absent():
            return ""
        text = (
            f"the inputs of {self.name} have had no effect on the states in {steps:g} steps; "
            f"{self.question}, and is data.dither large enough?"
        )
        if self._judgements:
            self._node.get_logger().warning(text)
        return "" if self._judgements else text

    def _hear(self, command: Command) -> None:
        u, step = np.array(command.u), self._step()
        planned = command.status not in (Status.SAFE, Status.EXCITING)
        if self._mode.control or not planned:
            self.watchdog.hear(command.step, u, command.status, step)
        if abs(command.step - step) <= _NEAR_STEPS and self.watchdog.is_sound(u, command.status):
            self.recording &= not planned
            self.excited = self.recording and (self.excited or command.status == Status.EXCITING)

    def _as_recorded(self, decision: Decision) -> bool:
        """Whether a recording controller is right about this step's input.

        It answers a missing state with the safe input. Where that is no fixed number, it takes
        the bridge's report.
        """
        # An arm's dither often meets a torque's limit, and the report has what was left of it.
        if decision.disposition in (ON_TIME if self._torques else [Disposition.COMMANDED]):
            return True
        missed_last = self.measured_step != self._step() - 1
        varies = self.objective.holds or self.objective.is_bumpless or self._torques is not None
        return missed_last and (varies or np.array_equal(decision.u, self.objective.u_safe))
