"""The members' references and plans, in messages that RViz and PlotJuggler draw."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from rclpy.duration import Duration
from sensor_msgs.msg import JointState
from std_msgs.msg import Header
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from d3lmpc_core.messages import Commands, Status
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.group import Group
from d3lmpc_core.robot.joints import Joint
from d3lmpc_core.topics import topic
from d3lmpc_node import wire
from d3lmpc_node.controller.node import ControllerNode

# That of a path whose states name no frame. It is RViz's default.
_FRAME = "map"


class Views:
    """Each message is made only while its topic has a listener."""

    def __init__(
        self,
        nodes: Mapping[str, ControllerNode],
        rig: str,
        group: Group,
        joints: Sequence[Joint],
        planar: Mapping[str, Sequence[int]],
    ) -> None:
        self._nodes, self._group, self._joints, self._planar = nodes, group, joints, planar
        self._outlets: list[tuple[Any, Callable[[Commands, Header], Any]]] = []
        first = nodes[group.members[0]]
        for kind, leaf, make in (
            (
                (JointState, "reference_joint_states", self._reference_joints),
                (JointState, "plan_joint_states", self._planned_joints),
                (JointTrajectory, "plan_joint_trajectory", self._planned_trajectory),
            )
            if joints
            else ()
        ):
            self._outlets.append(
                (first.create_publisher(kind, topic(rig, leaf), wire.RELIABLE), make)
            )
        for name in planar:
            for leaf, is_plan in (("reference_path", False), ("plan_path", True)):
                outlet = nodes[name].create_publisher(Path, leaf, wire.RELIABLE)
                self._outlets.append((outlet, partial(self._path, name, is_plan)))
        self._wanted = self._outlets[:0]

    def look_for_listeners(self) -> None:
        self._wanted = [own for own in self._outlets if own[0].get_subscription_count()]

    def show(self, commands: Commands, stamp: Any) -> None:
        for outlet, make in self._wanted if commands.planned_x is not None else ():
            outlet.publish(make(commands, Header(stamp=stamp)))

    def _planning(self, commands: Commands, name: str) -> bool:
        own = (
            commands.planned_x[:, self._group.of_states[name]]
            if commands.planned_x is not None
            else np.nan
        )
        return commands.status[self._group.index[name]] != Status.SAFE and bool(
            np.isfinite(own).all()
        )

    def _of_joints(self, joints: Sequence[Joint], rows: Floats) -> tuple[Floats, Floats]:
        """Positions and speeds for each of `rows`. There are no speeds unless all have one."""
        states = [joint.state(rows[:, self._group.of_states[joint.subsystem]]) for joint in joints]
        positions, speeds = np.reshape(states, (len(joints), 2, len(rows))).transpose(1, 2, 0)
        return positions, speeds[:, :0] if np.isnan(speeds).any() else speeds

    def _joint_state(self, joints: Sequence[Joint], rows: Floats, header: Header) -> JointState:
        positions, speeds = (wire.doubles(own[-1]) for own in self._of_joints(joints, rows))
        names = [joint.name for joint in joints]
        return JointState(header=header, name=names, position=positions, velocity=speeds)

    def _reference_joints(self, commands: Commands, header: Header) -> JointState:
        return self._joint_state(
            self._joints, self._group.setpoints(commands.measured_step, 1), header
        )

    def _planned_joints(self, commands: Commands, header: Header) -> JointState:
        """Where the plan ends."""
        assert commands.planned_x is not None
        joints = [joint for joint in self._joints if self._planning(commands, joint.subsystem)]
        return self._joint_state(joints, commands.planned_x, header)

    def _planned_trajectory(self, commands: Commands, header: Header) -> JointTrajectory:
        assert commands.planned_x is not None
        joints = [joint for joint in self._joints if self._planning(commands, joint.subsystem)]
        first, period = commands.step - commands.measured_step + 1, self._group.settings.period
        rows = zip(*self._of_joints(joints, commands.planned_x), strict=True)
        points = [
            JointTrajectoryPoint(
                positions=wire.doubles(positions),
                velocities=wire.doubles(speeds),
                time_from_start=Duration(nanoseconds=round(k * period * 1e9)).to_msg(),
            )
            for k, (positions, speeds) in enumerate(rows, first)
        ]
        return JointTrajectory(
            header=header, joint_names=[own.name for own in joints], points=points
        )

    def _path(self, name: str, is_plan: bool, commands: Commands, header: Header) -> Path:
        """Both cover the plan's steps."""
        assert commands.planned_x is not None
        rows = commands.planned_x
        if not is_plan:
            rows = self._group.setpoints(commands.step + 1, len(rows))
        elif not self._planning(commands, name):
            rows = rows[:0]
        header.frame_id = self._nodes[name].frame or _FRAME
        path = Path(header=header)
        for x, y in rows[:, self._group.of_states[name]][:, self._planar[name]].tolist():
            path.poses.append(pose := PoseStamped(header=header))
            pose.pose.position.x, pose.pose.position.y = x, y
        return path
