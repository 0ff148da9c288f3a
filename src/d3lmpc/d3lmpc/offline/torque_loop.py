"""Controllers that command accelerations, behind an interface of torques."""

from dataclasses import replace

import numpy as np

from d3lmpc_core.messages import Commands, Status, degraded
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.robot.torque import InverseDynamics, TorqueStage
from d3lmpc_core.runtime.controller import Controller
from d3lmpc_core.runtime.in_process import InProcessLoop


class TorqueLoop(InProcessLoop):
    """The `u` of its commands are torques. Their plans stay accelerations."""

    def __init__(self, controller: Controller, dynamics: InverseDynamics) -> None:
        super().__init__(controller)
        self._dynamics, self._stage = dynamics, TorqueStage(dynamics)
        count = len(dynamics.positions)
        # The last reading, and the torques that were to act from it on and from the next.
        self._x = np.full(controller.group.of_measured.size, np.nan)
        self._acting, self._committed = np.full((2, count), np.nan)

    def first_torques(self, x: Floats) -> Floats:
        """Those in force at the first reading, where commands act a step late."""
        torques = self._stage.start(x)
        self._report(self.next_step, torques.applied)
        self._committed = torques.u
        return torques.u

    def as_accelerations(self, applied: Floats) -> Floats:
        """Of the torques that acted since the last reading. NaN marks one that was as commanded."""
        torques = np.where(np.isnan(applied), self._acting, applied)
        return np.asarray(self._dynamics.convert(self._x[None], torques[None])[0])

    def step(self, x: Floats, step: int | None = None) -> Commands:
        commands = super().step(x, step)
        status, delay = commands.status, commands.step - commands.measured_step
        torques = self._stage(commands.x, commands.u, status == Status.SAFE, delay)
        self._report(commands.step, torques.applied)
        self._x, self._acting = commands.x, self._committed if delay else torques.u
        self._committed = torques.u
        status = np.where(
            np.isnan(torques.applied), int(Status.SAFE), degraded(status, torques.cut)
        )
        return replace(commands, u=torques.u, status=status)

    def _report(self, step: int, applied: Floats) -> None:
        for name, own in zip(self.controller.group.members, applied[:, None], strict=True):
            self.controller.report_applied(name, step, own)
