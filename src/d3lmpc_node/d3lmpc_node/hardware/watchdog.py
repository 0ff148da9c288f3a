"""Decides which input an actuator gets at each step."""

import math

import numpy as np

from d3lmpc_core.numerics.arrays import Floats


class Watchdog:
    """A command holds for its own step and one more. After that comes the safe input."""

    def __init__(self, safe: Floats) -> None:
        self.safe = self._u = safe
        self._step = -math.inf
        self._sound = False

    def hear(self, step: int, u: Floats, current: int) -> None:
        """Take in the command for `step` while step `current` is under way."""
        overtaken = step < self._step <= current + 1
        if current <= step <= current + 1 and not overtaken:
            self._sound = u.shape == self.safe.shape and bool(np.isfinite(u).all())
            self._step, self._u = step, u if self._sound else self.safe

    def input_for(self, step: int) -> Floats:
        return self._u if step - 1 <= self._step <= step else self.safe

    def obeys(self, step: int) -> bool:
        """Whether the input for this step is the one that the controller meant for it."""
        return self._sound and self._step == step
