"""Follows one trajectory at a time: gives the joints' references, and judges how they are met.

It has no I/O and no clock. Its time is the plant's step number times the period.
"""

import enum
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from d3lmpc_core.errors import InputError
from d3lmpc_core.identification.angles import whole_turns
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.robot.trajectory import Point, Trajectory

# References reach at least so far ahead, and so many times as far as a plan. They are renewed
# half way.
_WINDOW_SECONDS, _WINDOW_PLANS = 1.0, 4
# A trajectory outlasts a few late commands, and not a controller's restart.
_PATIENCE_SECONDS, _PATIENCE_STEPS = 0.5, 4
# One that is given up comes to rest in this time.
_STOP_SECONDS = 0.2
# By default a goal is reached only below this speed, as in `joint_trajectory_controller`.
_STOPPED_SPEED = 0.01


class Ending(enum.Enum):
    REACHED = enum.auto()
    CANCELLED = enum.auto()
    REPLACED = enum.auto()
    OFF_THE_PATH = enum.auto()
    OFF_THE_GOAL = enum.auto()
    UNCONTROLLED = enum.auto()


class Tolerance(NamedTuple):
    """With 0 the default holds, and with -1 there is no limit."""

    joint: str
    position: float
    speed: float


@dataclass(eq=False)
class Goal:
    """The tolerances are indexed [position or speed, joint], and the times are the follower's."""

    trajectory: Trajectory
    path_tolerance: Floats
    goal_tolerance: Floats
    start: float
    deadline: float
    ending: Ending | None = None
    reason: str = ""


class Follower:
    """`actual` has the joints' last known positions and speeds. A speed may be NaN."""

    def __init__(
        self,
        joints: Sequence[str],
        limits: Floats,
        wrapping: Sequence[bool],
        period: float,
        preview: int,
    ) -> None:
        """`limits` has each joint's least and greatest position. A plan spans `preview` steps."""
        self.joints, self._limits, self._wrapping = joints, limits.T, np.array(wrapping)
        self._period = period
        self._window = max(math.ceil(_WINDOW_SECONDS / period), _WINDOW_PLANS * preview)
        self._patience = max(math.ceil(_PATIENCE_SECONDS / period), _PATIENCE_STEPS)
        self.actual = np.full((2, len(joints)), np.nan)
        self.goal: Goal | None = None
        self._step, self._uncontrolled = 0, math.inf
        self._reference: Trajectory | None = None
        self._due, self._is_waiting = math.inf, False
        # A restarted controller may plan before it can hear, so its reference is repeated.
        self._repeat_until = -math.inf

    @property
    def now(self) -> float:
        return self._step * self._period

    def observe(self, step: int, positions: Floats, speeds: Floats, controlled: bool) -> None:
        """Take in a step. NaN marks a missing reading."""
        restarted, self._step = step < self._step, step
        self.actual = np.array([np.where(np.isnan(positions), self.actual[0], positions), speeds])
        self._uncontrolled = 0 if controlled else self._uncontrolled + 1
        if self.goal and (restarted or self._uncontrolled > self._patience):
            self.abandon("the joints are no longer under control")
        if self._is_waiting:
            # A controller that comes back must find its reference where the joints then stand.
            self._stop(0.0)
            self._is_waiting, self._repeat_until = not controlled, step + self._patience
        elif self.goal and not np.isnan(positions).any():
            self._judge(self.goal)

    def prepare(
        self,
        names: Sequence[str],
        points: Sequence[Point],
        starts_in: float | None = None,
        path_tolerance: Iterable[Tolerance] = (),
        goal_tolerance: Iterable[Tolerance] = (),
        time_tolerance: float = 0.0,
    ) -> Goal:
        """A goal to `start`. Its times count from so many seconds after the last step, or else
        from the next step. With a `time_tolerance` of 0, it may take any time to be reached.

        Raises:
            InputError: It is malformed, or cannot be followed now.
        """
        given = Trajectory.of(self.joints, names, points)
        if starts_in is not None and starts_in + given.times[-1] < 0:
            raise InputError(f"by its stamp it ended {-starts_in - given.times[-1]:g} s ago")
        positions, (low, high) = given.values[:, 0], self._limits
        for k, joint in np.argwhere((positions < low) | (positions > high)):
            raise InputError(
                f"point {k} takes {self.joints[joint]!r} to {positions[k, joint]:g}, outside its "
                f"limits [{low[joint]:g}, {high[joint]:g}]"
            )
        if time_tolerance < 0:
            raise InputError("its goal_time_tolerance is negative")
        tolerances = (
            self._table(path_tolerance, np.inf),
            self._table(goal_tolerance, _STOPPED_SPEED),
        )
        if self._uncontrolled > self._patience or np.isnan(self.actual[0]).any():
            raise InputError("the joints are not under control now")
        start = self.now + (self._period if starts_in is None else starts_in)
        timed = given._replace(times=given.times + start)
        return Goal(timed, *tolerances, start, timed.times[-1] + (time_tolerance or math.inf))

    def start(self, goal: Goal) -> None:
        """It is joined from the reference that it replaces, or else from where the joints are."""
        state = np.nan_to_num(np.vstack([self.actual, 0 * self.actual[0]]))
        seconds = self.now + self._period
        if self._reference is not None and seconds < self._reference.times[-1]:
            state = self._reference.at(np.array([seconds]))[0]
        state[0] += whole_turns(goal.trajectory.values[0, 0] - state[0]) * self._wrapping
        self._end(Ending.REPLACED, "a new trajectory has replaced it")
        self.goal, self._reference = goal, goal.trajectory.joined(seconds, state)
        self._due, self._is_waiting = self._step, False

    def cancel(self, goal: Goal) -> None:
        if goal is self.goal:
            self._give_up(Ending.CANCELLED, "it was cancelled")

    def abandon(self, reason: str) -> None:
        self._end(Ending.UNCONTROLLED, reason)
        self._is_waiting = True

    def desired(self) -> Floats:
        """The reference at the last step, indexed [derivative, joint]."""
        assert self._reference is not None
        return np.asarray(self._reference.at(np.array([self.now]))[0])

    def error(self) -> Floats:
        error: Floats = self.desired()[:2] - self.actual
        error[0] -= whole_turns(error[0]) * self._wrapping
        return error

    def references(self) -> tuple[int, Floats] | None:
        """If new ones are due: their first step, and values indexed [step, derivative, joint]."""
        if self._reference is None or self._step < self._due:
            return None
        first, end = self._step + 1, self._reference.times[-1]
        times: Floats = (first + np.arange(self._window, dtype=np.float64)) * self._period
        times = times[: times.searchsorted(end) + 1]
        self._due = math.inf if times[-1] >= end else self._step + self._window // 2
        if self.goal is None and self._step < self._repeat_until:
            self._due = self._step + 1
        return first, self._reference.at(times)

    def _table(self, given: Iterable[Tolerance], speed: float) -> Floats:
        table = np.repeat([[np.inf], [speed]], len(self.joints), axis=1)
        for joint, *values in given:
            if joint not in self.joints:
                raise InputError(f"it has a tolerance for {joint!r:.60}, which is no joint")
            for order, value in enumerate(np.array(values, dtype=np.float64)):
                if not (value >= 0 or value == -1):
                    raise InputError(f"a tolerance of {joint!r} is {value:g}, and not -1 or more")
                if value:
                    table[order, self.joints.index(joint)] = np.inf if value < 0 else value
        return table

    def _judge(self, goal: Goal) -> None:
        has_ended = self.now >= goal.trajectory.times[-1]
        tolerance, error = goal.goal_tolerance if has_ended else goal.path_tolerance, self.error()
        for order, k in np.argwhere(np.abs(error) > tolerance):
            reason = (
                f"the {('position', 'speed')[order]} of {self.joints[k]!r} is off by "
                f"{abs(error[order, k]):.3g}, with a tolerance of {tolerance[order, k]:g}"
            )
            if not has_ended:
                self._give_up(Ending.OFF_THE_PATH, reason)
            elif self.now > goal.deadline:
                self._give_up(Ending.OFF_THE_GOAL, reason)
            return
        if has_ended:
            self._end(Ending.REACHED, "")

    def _give_up(self, ending: Ending, reason: str) -> None:
        self._end(ending, reason)
        self._stop(_STOP_SECONDS)

    def _end(self, ending: Ending, reason: str) -> None:
        if self.goal is not None:
            self.goal.ending, self.goal.reason, self.goal = ending, reason, None

    def _stop(self, seconds: float) -> None:
        """The reference slows down evenly from where the joints are."""
        positions, speeds = np.nan_to_num(self.actual)
        unknown, rest = np.nan * speeds, positions + speeds * seconds / 2
        rest = rest.clip(
            np.minimum(self._limits[0], positions), np.maximum(self._limits[1], positions)
        )
        stop = Trajectory(np.array([self.now + seconds]), np.array([[rest, 0 * speeds, unknown]]))
        self._reference = stop.joined(self.now, np.array([positions, speeds, unknown]))
        self._due = self._step
