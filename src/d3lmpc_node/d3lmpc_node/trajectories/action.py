"""The action `follow_joint_trajectory`. Only this module imports `control_msgs`."""

from typing import Any

import numpy as np
from control_msgs.action import FollowJointTrajectory
from rclpy.action.server import ActionServer, CancelResponse, GoalResponse
from rclpy.duration import Duration
from rclpy.task import Future

from d3lmpc_core.robot.follower import Ending, Goal, Tolerance
from d3lmpc_core.topics import topic
from d3lmpc_node import wire
from d3lmpc_node.process.loop import Process
from d3lmpc_node.trajectories.server import Server, seconds_of

Result = FollowJointTrajectory.Result
_CODES = {
    Ending.REACHED: Result.SUCCESSFUL,
    Ending.CANCELLED: Result.SUCCESSFUL,
    Ending.REPLACED: Result.INVALID_GOAL,
    Ending.OFF_THE_PATH: Result.PATH_TOLERANCE_VIOLATED,
    Ending.OFF_THE_GOAL: Result.GOAL_TOLERANCE_VIOLATED,
    Ending.UNCONTROLLED: Result.PATH_TOLERANCE_VIOLATED,
}


class Action:
    def __init__(self, process: Process, server: Server) -> None:
        self._process, self._server, self._follower = process, server, server.follower
        self._prepared: Goal | None = None
        # By its identifier, each goal that has yet to be answered, its handle and its end.
        self._open: dict[bytes, tuple[Goal, Any, Future[None]]] = {}
        self._action: Any = ActionServer(
            server.node,
            FollowJointTrajectory,
            topic(process.namespace, "follow_joint_trajectory"),
            self._execute,
            goal_callback=self._check,
            handle_accepted_callback=self._start,
            cancel_callback=lambda _: CancelResponse.ACCEPT,
        )
        server.on_step = self._on_step
        process.at_end(self._close)

    def _check(self, request: Any) -> GoalResponse:
        if request.multi_dof_trajectory.points:
            self._server.refuse("a multi_dof_trajectory cannot be followed")
            return GoalResponse.REJECT
        tolerances = (
            [Tolerance(own.name, own.position, own.velocity) for own in given]
            for given in (request.path_tolerance, request.goal_tolerance)
        )
        seconds = seconds_of(request.goal_time_tolerance)
        self._prepared = self._server.prepare(request.trajectory, *tolerances, seconds)
        return GoalResponse.REJECT if self._prepared is None else GoalResponse.ACCEPT

    def _start(self, handle: Any) -> None:
        """rclpy calls this right after `_check`."""
        assert self._prepared is not None
        self._follower.start(self._prepared)
        self._server.send_references()
        ended: Future[None] = Future(executor=self._server.node.executor)
        self._open[bytes(handle.goal_id.uuid)] = self._prepared, handle, ended
        handle.execute()

    async def _execute(self, handle: Any) -> Any:
        goal, _, ended = self._open[bytes(handle.goal_id.uuid)]
        await ended
        del self._open[bytes(handle.goal_id.uuid)]
        assert goal.ending is not None
        if goal.ending is Ending.REACHED:
            handle.succeed()
        elif goal.ending is Ending.CANCELLED:
            handle.canceled()
        else:
            handle.abort()
        return Result(error_code=_CODES[goal.ending], error_string=goal.reason)

    def _on_step(self) -> None:
        for goal, handle, ended in list(self._open.values()):
            if handle.is_cancel_requested:
                self._follower.cancel(goal)
                self._server.send_references()
            if goal.ending is None:
                handle.publish_feedback(self._feedback(goal))
            elif not ended.done():
                ended.set_result(None)

    def _feedback(self, goal: Goal) -> Any:
        follower = self._follower
        feedback = FollowJointTrajectory.Feedback(joint_names=follower.joints)
        feedback.header.stamp = self._server.stamp
        elapsed = Duration(nanoseconds=round(1e9 * max(follower.now - goal.start, 0))).to_msg()
        for point, values in (
            (feedback.desired, follower.desired()),
            (feedback.actual, follower.actual),
            (feedback.error, follower.error()),
        ):
            point.time_from_start = elapsed
            for key, own in zip(("positions", "velocities", "accelerations"), values, strict=False):
                if not np.isnan(own).any():
                    setattr(point, key, wire.doubles(own))
        return feedback

    def _close(self) -> None:
        """A client must not wait for ever."""
        self._follower.abandon("the run has ended")
        self._on_step()
        self._process.hand_over(lambda: not self._open)
