"""Decides which input an actuator gets at each step."""

import math
from typing import NamedTuple

import numpy as np

from d3lmpc_core.messages import Status
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.network import Network, Size
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.problem.pose import standing_inputs
from d3lmpc_core.problem.settings import Settings
from d3lmpc_core.runtime.limiter import InputLimiter
from d3lmpc_node.hardware.devices import Disposition

_STATUSES = frozenset(Status)


class Decision(NamedTuple):
    """`asked` is the status of the command that the input stems from."""

    u: Floats
    asked: Status
    disposition: Disposition

    @property
    def status(self) -> Status:
        """An input that is not the plan's own does not get the plan's status."""
        if self.disposition is Disposition.SAFE:
            return Status.SAFE
        solved = self.asked in (Status.OPTIMAL, Status.TRUNCATED)
        return (
            Status.DEGRADED
            if solved and self.disposition is not Disposition.COMMANDED
            else self.asked
        )


class Watchdog:
    """A command holds for its own step and one more. After that comes the safe input.

    Every input passes the same limiter as in a controller, whoever sent the command.
    With `u_start`, that input holds until a command calls for another. So does the position in
    which a position-commanded joint is first read.
    """

    def __init__(self, name: str, size: Size, objective: Objective) -> None:
        self._name = name
        self._group = Group(Network({name: size}, []), {name: objective}, Settings())
        self._limiter = InputLimiter(self._group)
        self._bumpless = objective.is_bumpless and not objective.holds
        self.is_started = len(objective.u_start) > 0 or not objective.commands_position
        self._measured: Floats | None = None
        # Of a take-over: the steps that it may still last, and whether its input is being held.
        self._takeover_steps, self._is_taken_over = 0.0, False
        self._step = -math.inf
        # None stands for a command that was unsound.
        self._command: tuple[Floats, Status] | None = None

    def change_limits(self, objective: Objective) -> None:
        self._group.objectives[self._name] = objective
        self._limiter.limits_changed()

    def take_over(self, steps: float) -> None:
        """Hold the input that the device has, until a plan comes or so many steps have passed."""
        self._takeover_steps, self.is_started = steps, False

    def observe(self, x: Floats | None, applied: Floats | None = None) -> None:
        """Take in each step's reading."""
        self._measured, objective = x, self._objective
        if self._takeover_steps > 0:
            self._takeover_steps -= 1
            if x is not None and applied is not None and not self.is_started:
                self._limiter.start_from(self._name, applied.clip(objective.u_min, objective.u_max))
                self._is_taken_over, self._bumpless = True, False
            self._is_taken_over &= self._takeover_steps > 0
            self.is_started |= x is not None or self._takeover_steps <= 0
        elif x is not None and not self.is_started:
            self._limiter.start_from(self._name, standing_inputs(objective, x))
            self.is_started = True

    def is_sound(self, u: Floats, status: int) -> bool:
        fits = u.shape == self._limiter.safe.shape and status in _STATUSES
        return fits and bool(np.isfinite(u).all())

    def hear(self, step: int, u: Floats, status: int, current: int) -> None:
        """Take in the command for `step` while step `current` is under way."""
        if current <= step <= current + 1 and step >= self._step:
            self._step = step
            # Until its first plan, a controller holds `u_start` under the status of a safe input.
            same = self._objective.commands_position or np.array_equal(u, self._limiter.last)
            self._bumpless &= status == Status.SAFE and same
            self._is_taken_over &= status == Status.SAFE
            self._command = (u, Status(status)) if self.is_sound(u, status) else None

    def decide(self, step: int) -> Decision:
        """Call once a step, since a rate limit counts from the last decision."""
        limiter = self._limiter
        if self._bumpless or self._is_taken_over:
            how = Disposition.TAKEN_OVER if self._is_taken_over else Disposition.SAFE
            return Decision(limiter.admit(limiter.last), Status.SAFE, how)
        if self._command is None or not step - 1 <= self._step <= step:
            return self.stop()
        wanted, status = self._command
        u = self.stop().u if status is Status.SAFE else limiter.admit(wanted)
        if self._step < step:
            return Decision(u, status, Disposition.HELD)
        is_met = np.array_equal(u, wanted) or (status is Status.SAFE and limiter.any_holds)
        return Decision(u, status, Disposition.COMMANDED if is_met else Disposition.LIMITED)

    def stop(self) -> Decision:
        """A step with the safe input, in place of `decide`."""
        limiter = self._limiter
        limiter.hold(self._measured, None)
        u = limiter.admit(limiter.safe, np.ones(1, dtype=np.bool_))
        return Decision(u, Status.SAFE, Disposition.SAFE)

    @property
    def is_stopped(self) -> bool:
        return not self.is_started or np.array_equal(self._limiter.last, self._limiter.safe)

    @property
    def _objective(self) -> Objective:
        return self._group.objectives[self._name]
