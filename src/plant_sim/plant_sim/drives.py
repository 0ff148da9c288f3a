"""What a simulated plant's actuators make of their commands."""

from collections.abc import Callable

import numpy as np

from d3lmpc_core.numerics.arrays import Floats, Mask
from d3lmpc_core.problem.group import Group
from d3lmpc_core.robot.torque import InverseDynamics, TorqueStage

# Is given the step of a reading, the delay, the torques that answer it, and whose are cut.
OnTorques = Callable[[int, int, Floats, Mask], None]


class Drives:
    """`applied` is the last input in the controllers' own terms, which are accelerations on an arm
    with `dynamics`. For some inputs it `decides` the safe value, and must report it to them."""

    def __init__(
        self, group: Group, dynamics: InverseDynamics | None, on_torques: OnTorques
    ) -> None:
        self._group, self._dynamics, self._on_torques = group, dynamics, on_torques
        holds = np.array([group.objectives[name].holds for name in group.members])
        self._holds, self._safe = holds[group.of_inputs.owner], group.stacked("u_safe")
        self.decides = self._holds | (dynamics is not None)
        self.reset()

    def reset(self) -> None:
        """The plant starts afresh."""
        self.applied = self._group.first_inputs()
        self._stage = None if self._dynamics is None else TorqueStage(self._dynamics)

    def first(self, measured: Floats) -> Floats:
        """The input in force at the first reading, where commands act a step late."""
        if self._stage is None:
            return self.applied
        u, self.applied, _ = self._stage.start(measured)
        return u

    def __call__(self, step: int, measured: Floats, u: Floats, safe: Mask, delay: int) -> Floats:
        """The plant's input for the commands `u`. Where it is `safe`, they are ignored."""
        u = np.where(safe, np.where(self._holds, self.applied, self._safe), u)
        if self._stage is None:
            self.applied = u
            return u
        u, self.applied, cut = self._stage(measured, u, safe, delay)
        self._on_torques(step, delay, u, cut)
        return u
