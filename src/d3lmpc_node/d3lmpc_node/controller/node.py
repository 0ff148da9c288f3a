"""One subsystem's lifecycle node. It owns that subsystem's topics and parameters."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from d3lmpc_msgs import msg
from rcl_interfaces.msg import SetParametersResult
from rclpy.lifecycle import LifecycleNode, LifecycleState, TransitionCallbackReturn
from rclpy.parameter import Parameter
from std_srvs.srv import Trigger

from d3lmpc_core.errors import InputError
from d3lmpc_core.messages import TAKEN_OVER, Bulletin, Claim, Commands, Iterate, Share
from d3lmpc_core.problem.scheduler import FirstSteps, Scheduler
from d3lmpc_core.runtime.controller import Controller
from d3lmpc_core.topics import topic
from d3lmpc_node import wire
from d3lmpc_node.controller import parameters
from d3lmpc_node.controller.assignment import Assignment


class ControllerNode(LifecycleNode):
    """Callbacks store into the controller, which the nodes of one process share, then `poll`."""

    def __init__(
        self,
        name: str,
        rig: str,
        home: str,
        controller: Controller,
        poll: Callable[[], None],
        assignment: Assignment,
        restored: bool,
    ) -> None:
        """The plant's topics lie in the namespace `home`, and the neighbours' in `rig`.

        Limits that were `restored` after a restart are newer than any ROS argument.
        """
        overrides: list[Any] = [Parameter("start_type_description_service", value=False)]
        # In a run, all nodes must follow one clock: the scenario's.
        if assignment.use_sim_time or assignment.monitor is not None:
            overrides.append(Parameter("use_sim_time", value=assignment.use_sim_time))
        # A rule of the node's own, or one for the whole process would put all nodes in one place.
        rule = ["--ros-args", "-r", f"__ns:={home}"]
        super().__init__("controller", cli_args=rule, parameter_overrides=overrides)
        self._rig = rig
        # The coordinate frame that its last state named.
        self.frame = ""
        # Called after each change that a restart must not undo.
        self.on_change: Callable[[], None] = lambda: None
        self.subsystem, self._controller, self._poll = name, controller, poll
        group = controller.group
        self._index = group.index[name]
        self._states, self._inputs = group.of_states[name], group.of_inputs[name]
        controller.active[self._index] = False
        if changes := parameters.declare(self, group.settings, group.objectives[name], restored):
            controller.change_objective(name, **changes)
        self.add_on_set_parameters_callback(self._change_limits)

        leaf = "shadow_command" if assignment.shadow else "command"
        self._commands = self.create_publisher(msg.Command, leaf, wire.RELIABLE)
        self._shares = self.create_publisher(msg.Share, topic(rig, name, "share"), wire.LATCHED)
        self._iterates = self.create_publisher(
            msg.Iterate, topic(rig, name, "iterate"), wire.BEST_EFFORT
        )
        if group.settings.adaptive:
            self._bulletins = self.create_publisher(
                msg.Share, topic(rig, name, "bulletin"), wire.RELIABLE
            )
        if group.network.shared_limits_on([name]):
            self._claims = self.create_publisher(
                msg.Iterate, topic(rig, name, "claim"), wire.RELIABLE
            )
        self.create_service(Trigger, "relearn", self._relearn)
        self._predictions = self.create_publisher(msg.Prediction, "prediction", wire.RELIABLE)
        self._command, self._iterate = msg.Command(), msg.Iterate()
        self._prediction_wanted = False
        # Before the state, so that one sent along with a state already counts for it.
        self.create_subscription(msg.Reference, "reference", self._hear_reference, wire.RELIABLE)
        self._scheduler = Scheduler(group)
        self.create_subscription(msg.Schedule, "schedule", self._hear_schedule, wire.RELIABLE)
        # A simulated plant mostly applies what it is told, and in shadow mode nothing is applied.
        may_differ = assignment.last_step is None or group.needs_applied_inputs
        if may_differ and not assignment.shadow and group.network.sizes[name].inputs:
            self.create_subscription(msg.Command, "applied", self._hear_applied, wire.BEST_EFFORT)
        self.create_subscription(msg.State, "state", self._hear_state, wire.BEST_EFFORT)
        self.create_subscription(msg.Setpoint, "setpoint", self._hear_setpoint, wire.RELIABLE)

    def listen_to(self, neighbour: str, iterating: bool) -> None:
        """Subscribe to a neighbour in another process, on behalf of this whole process."""
        hear = partial(self._hear, wire.from_share, neighbour)
        self.create_subscription(
            msg.Share, topic(self._rig, neighbour, "share"), hear, wire.LATCHED
        )
        if self._controller.group.settings.adaptive:
            hear = partial(self._hear, wire.from_bulletin, neighbour)
            self.create_subscription(
                msg.Share, topic(self._rig, neighbour, "bulletin"), hear, wire.RELIABLE
            )
        group = self._controller.group
        if neighbour in group.network.sharing_limits_with(group.members):
            hear = partial(self._hear, wire.from_claim, neighbour)
            self.create_subscription(
                msg.Iterate, topic(self._rig, neighbour, "claim"), hear, wire.RELIABLE
            )
        if iterating:
            hear = partial(self._hear, wire.from_iterate, neighbour)
            self.create_subscription(
                msg.Iterate, topic(self._rig, neighbour, "iterate"), hear, wire.BEST_EFFORT
            )

    def look_for_listeners(self) -> bool:
        """Note who listens to the optional topics, and say whether anyone hears the iterates."""
        self._prediction_wanted = self._predictions.get_subscription_count() > 0
        return self._iterates.get_subscription_count() > 0

    def send_share(self, share: Share) -> None:
        self._shares.publish(wire.to_share(share))

    def send_bulletin(self, bulletin: Bulletin) -> None:
        self._bulletins.publish(wire.to_bulletin(bulletin))

    def send_claim(self, claim: Claim) -> None:
        self._claims.publish(wire.to_claim(claim))

    def send_iterate(self, iterate: Iterate) -> None:
        self._iterates.publish(wire.fill_iterate(self._iterate, iterate))

    def send_command(self, commands: Commands, stamp: Any) -> None:
        message = self._command
        message.header.stamp, message.step = stamp, commands.step
        message.u = wire.doubles(commands.u[self._inputs])
        message.status = int(commands.status[self._index])
        self._commands.publish(message)
        if not self._prediction_wanted or commands.planned_x is None or commands.planned_u is None:
            return
        if message.status != msg.Command.SAFE:
            prediction = msg.Prediction(
                header=message.header,
                step=commands.step,
                horizon=len(commands.planned_x),
                x=wire.doubles(commands.planned_x[:, self._states]),
                u=wire.doubles(commands.planned_u[:, self._inputs]),
            )
            self._predictions.publish(prediction)

    def on_activate(self, state: LifecycleState) -> TransitionCallbackReturn:
        self._controller.activate(self.subsystem)
        self.on_change()
        return TransitionCallbackReturn.SUCCESS

    def on_deactivate(self, state: LifecycleState) -> TransitionCallbackReturn:
        self._controller.active[self._index] = False
        self.send_command(self._controller.safe_commands(), self.get_clock().now().to_msg())
        self.on_change()
        return TransitionCallbackReturn.SUCCESS

    def on_shutdown(self, state: LifecycleState) -> TransitionCallbackReturn:
        return self.on_deactivate(state)

    def _hear_state(self, message: msg.State) -> None:
        x, self.frame = np.frombuffer(message.x), message.header.frame_id
        self._controller.measure(self.subsystem, message.step, x, time.monotonic())
        self._poll()

    def _hear(
        self,
        convert: Callable[[str, Any], Share | Bulletin | Iterate | Claim],
        neighbour: str,
        message: Any,
    ) -> None:
        self._controller.receive(convert(neighbour, message), time.monotonic())
        self._poll()

    def _relearn(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        """It answers at once. The outcome is a finding."""
        try:
            self._controller.relearn(self.subsystem)
            response.success, response.message = True, f"{self.subsystem} probes its neighbourhood"
        except InputError as error:
            response.success, response.message = False, str(error)
        return response

    def _hear_setpoint(self, message: msg.Setpoint) -> None:
        logger = self.get_logger()
        try:
            self._controller.change_objective(self.subsystem, setpoint=list(message.x))
        except InputError as error:
            logger.warning(f"set-point ignored: {error}", throttle_duration_sec=5)
            return
        self.on_change()
        self._warn_of_steady_error()

    def _hear_reference(self, message: msg.Reference) -> None:
        present = self._controller.present_step
        try:
            self._controller.group.follow(
                self.subsystem, message.step, np.array(message.x), present
            )
        except InputError as error:
            text = f"reference ignored, and the last good one holds: {error}"
            self.get_logger().warning(text, throttle_duration_sec=5)
            return
        self._warn_of_steady_error()

    def _hear_schedule(self, message: msg.Schedule) -> None:
        own, values = f"{self.subsystem}.", np.array(message.values)
        entries = [own + entry.removeprefix(own) for entry in message.entries]
        try:
            if not entries or not values.size or values.size % len(entries):
                raise InputError(
                    f"it needs rows of {len(entries)} numbers, and has {values.size} in all"
                )
            given = dict(zip(entries, values.reshape(-1, len(entries)).T, strict=True))
            first = FirstSteps(message.step, message.step)
            warnings = self._scheduler.offer(given, first, self._controller.present_step)
        except InputError as error:
            warnings = [
                text
                for entry in entries or [own]
                for text in self._scheduler.refuse(entry, str(error))
            ][:1]
        for text in warnings:
            self.get_logger().warning(text)
        if self.subsystem in self._controller.group.scheduled.get("setpoint", ()):
            self._warn_of_steady_error()

    def _hear_applied(self, message: msg.Command) -> None:
        if len(message.u) == self._inputs.stop - self._inputs.start:
            taken_over = message.header.frame_id == TAKEN_OVER
            u = np.array(message.u)
            self._controller.report_applied(self.subsystem, message.step, u, taken_over)

    def _warn_of_steady_error(self) -> None:
        if not self._controller.group.settings.offset_free:
            cure = "set controller.offset_free in the scenario"
            text = f"a load may leave a steady error at this set-point; {cure}"
            self.get_logger().warning(text, once=True)

    def _change_limits(self, given: "list[Parameter[Any]]") -> SetParametersResult:
        try:
            if changes := parameters.objective_changes(given):
                self._controller.change_objective(self.subsystem, **changes)
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        self.on_change()
        return SetParametersResult(successful=True)
