"""Turns the accelerations that the bridge lets through into an arm's torques."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from d3lmpc_core.messages import Status
from d3lmpc_core.numerics.arrays import Floats, stack
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.network import Network, Size
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.problem.settings import Settings
from d3lmpc_core.robot.description import Description
from d3lmpc_core.robot.torque import InverseDynamics, TorqueStage
from d3lmpc_node.hardware.devices import Disposition, Reading
from d3lmpc_node.hardware.watchdog import Decision


class Arm:
    """`objectives` are those of its drives, in torques."""

    def __init__(
        self,
        sizes: Mapping[str, Size],
        period: float,
        description: dict[str, Any],
        drives: Mapping[str, Any],
    ) -> None:
        self.objectives = {i: Objective.of(i, size, **drives[i]) for i, size in sizes.items()}
        self._sizes = sizes
        group = Group(Network(sizes, []), self.objectives, Settings(period=period))
        self._stage = TorqueStage(InverseDynamics(Description.from_json(**description), group))
        self.braking_steps = self._stage.braking_steps
        self._measured = np.full(group.of_measured.size, np.nan)
        self._torques = self._accelerations = np.full(len(sizes), np.nan)

    def in_torques(
        self, decisions: Mapping[str, Decision], readings: Mapping[str, Reading]
    ) -> dict[str, Decision]:
        """`readings` are those of the step before. There is no torque until all joints are read."""
        self._measured = stack(
            np.full(size.measured, np.nan)
            if (own := readings.get(i)) is None or own.x is None
            else own.x
            for i, size in self._sizes.items()
        )
        own_decisions = [decisions[name] for name in self._sizes]
        safe = np.array([own.asked is Status.SAFE for own in own_decisions])
        torques = self._stage(self._measured, stack(own.u for own in own_decisions), safe, 1)
        self._torques, self._accelerations = torques.u, torques.applied
        if np.isnan(torques.applied).any():
            return {}
        return {
            name: own._replace(
                u=torques.u[[k]],
                disposition=Disposition.LIMITED
                if torques.cut[k] and own.disposition is Disposition.COMMANDED
                else own.disposition,
            )
            for k, (name, own) in enumerate(zip(self._sizes, own_decisions, strict=True))
        }

    def applied(self, readings: Mapping[str, Reading]) -> dict[str, Floats]:
        """The accelerations for the torques in force. A device may have others than it got."""
        reported = (readings[name].applied for name in self._sizes)
        torques = stack(np.full(1, np.nan) if own is None else own for own in reported)
        torques, accelerations = (
            np.where(np.isnan(torques), self._torques, torques),
            self._accelerations,
        )
        if not np.array_equal(torques, self._torques):
            found = self._stage.dynamics.convert(self._measured[None], torques[None])[0]
            accelerations = np.where(np.isnan(found), accelerations, found)
        return dict(zip(self._sizes, accelerations[:, None], strict=True))

    def at_rest(self) -> dict[str, Floats]:
        torques = self._stage.at_rest()
        return {} if torques is None else dict(zip(self._sizes, torques[:, None], strict=True))
