"""The inputs that the plant reports as applied, which may differ from the commands."""

import numpy as np

from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.exchange.settings import TIMING

# Larger values would overflow the solver, and no actuator means them.
_LARGEST = 1e100


class AppliedInputs:
    """A report stands for the command of its step, as in a log. A dead time comes after both."""

    def __init__(self, group: Group) -> None:
        self._group = group
        self._kept = max(dict(group.settings.dead_times).values(), default=0) + TIMING.steps_kept
        # By the step in which they act, with NaN where nothing was reported.
        self._acting: dict[int, Floats] = {}

    def __bool__(self) -> bool:
        return bool(self._acting)

    def put(self, name: str, step: int, u: Floats) -> None:
        """A value that is not finite counts as not reported."""
        group, acting = self._group, self._acting
        step += group.settings.dead_time(name)
        if step not in acting:
            acting[step] = np.full(group.of_inputs.size, np.nan)
        acting[step][group.of_inputs[name]] = np.where(np.abs(u) < _LARGEST, u, np.nan)
        if len(acting) > 2 * self._kept:
            del acting[max(acting, key=lambda other: abs(other - step))]

    def put_all(self, step: int, u: Floats) -> None:
        for name in self._group.members:
            self.put(name, step, u[self._group.of_inputs[name]])

    def at(self, step: int) -> Floats | None:
        return self._acting.get(step)

    def as_sent(self, step: int) -> Floats | None:
        """What was reported for the commands of this step, whenever they act."""
        group = self._group
        if not group.settings.dead_times:
            return self.at(step)
        sent = np.full(group.of_inputs.size, np.nan)
        for name in group.members:
            if (acting := self.at(step + group.settings.dead_time(name))) is not None:
                sent[group.of_inputs[name]] = acting[group.of_inputs[name]]
        return sent

    def instead_of(self, commanded: Floats, step: int) -> Floats:
        """The inputs that act in this step, given the commands that should."""
        reported = self._acting.get(step)
        return commanded if reported is None else np.where(np.isnan(reported), commanded, reported)
