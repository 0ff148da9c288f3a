"""The commands that are on their way to the plant, where inputs have a dead time.

Models, estimators and plans all count an input from the step in which it acts. A plan's first
inputs are therefore decided already, and the command is the first that is not.
"""

import numpy as np

from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.group import Group


class DelayLine:
    """Until the first commands arrive, the inputs that were in force at the start go on acting."""

    def __init__(self, group: Group) -> None:
        own = np.array([group.settings.dead_time(name) for name in group.members])
        self._dead_times, self._inputs = own[group.of_inputs.owner], np.arange(group.of_inputs.size)
        self._longest = int(self._dead_times.max(initial=0))
        # The newest comes first.
        self._commands = np.tile(group.first_inputs(), (self._longest + 1, 1))
        self._step: int | None = None

    def start_from(self, inputs: slice, u: Floats) -> None:
        self._commands[:, inputs] = u

    def advance(self, step: int, last_command: Floats) -> Floats:
        """Begin a step, and return the input that acts before its plan's first."""
        if not self._longest:
            return last_command
        elapsed = 1 if self._step is None else min(max(step - self._step, 1), self._longest + 1)
        self._commands[elapsed:] = self._commands[:-elapsed].copy()
        self._commands[:elapsed], self._step = last_command, step
        return np.asarray(self._commands[self._dead_times, self._inputs])

    def under_way(self) -> Floats | None:
        """The field of `StepStart`."""
        if not self._longest:
            return None
        ages = self._dead_times - 1 - np.arange(self._longest)[:, None]
        return np.where(ages >= 0, self._commands[ages, self._inputs], np.nan)

    def as_commands(self, planned: Floats) -> Floats:
        """A plan's inputs by the step in which they must be sent. Its last ones are held."""
        if not self._longest:
            return planned
        rows = np.minimum(np.arange(len(planned))[:, None] + self._dead_times, len(planned) - 1)
        return np.asarray(planned[rows, self._inputs])

    def acting(self, command: Floats) -> Floats:
        """The input that acts in the step for which this command is sent."""
        if not self._longest:
            return command
        earlier = self._commands[self._dead_times - 1, self._inputs]
        return np.where(self._dead_times > 0, earlier, command)
