"""Between the accelerations that controllers command and the torques that an arm's drives take."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.numerics.arrays import Floats, Mask
from d3lmpc_core.problem.group import Group
from d3lmpc_core.robot.description import Description

# The law that holds a pose: its bandwidth in rad a step and at most in rad/s, its damping ratio,
# and the bandwidth of its load estimate as a share of its own. It is stable from a fifth to three
# times the acceleration that the description promises.
_BANDWIDTH, _TOP_BANDWIDTH, _DAMPING, _LOAD_SHARE = 0.15, 15.0, 0.8, 1 / 3
# So many of its time constants bring an arm to rest.
_BRAKING = 8.0
# Beyond this, in rad, m or either per second, a value is no reading, and would overflow.
_LARGEST = 1e6


def holding_gains(period: float) -> Floats:
    """On a joint's position and speed."""
    bandwidth = _bandwidth(period)
    return np.array([bandwidth**2, 2 * _DAMPING * bandwidth])


def _bandwidth(period: float) -> float:
    return min(_BANDWIDTH / period, _TOP_BANDWIDTH)


class Torques(NamedTuple):
    """`applied` are the accelerations that `u` gives by the description, or NaN if that is unknown.

    Those of the joints that are `cut` differ from the wanted ones.
    """

    u: Floats
    applied: Floats
    cut: Mask


class InverseDynamics:
    """Each member of the group is one joint, in the description's order."""

    def __init__(self, description: Description, group: Group) -> None:
        """The group's limits are torques."""
        self.description, self.group = description, group
        self.positions = group.of_measured.starts
        # A log may hold commands that no drive could give. The user may know it to be stronger.
        given = np.array([group.stacked("u_min"), group.stacked("u_max")])
        least, most = description.torque_limits.T
        self._strength = np.minimum(least, given[0]), np.maximum(most, given[1])

    def at(self, positions: Floats, speeds: Floats, delay: int) -> tuple[Floats, Floats]:
        """M and b in the middle of the step that begins so many steps after this state."""
        ahead = (delay + 0.5) * self.group.settings.period
        return self.description.dynamics(positions + ahead * speeds, speeds)

    def convert(self, measured: Floats, inputs: Floats, to_torques: bool = False) -> Floats:
        """The rows of a log, from torques to accelerations or back. Any unknown value gives NaN."""
        positions, speeds = measured[:, self.positions], measured[:, self.positions + 1]
        known = (np.abs([positions, speeds]) < _LARGEST).all(axis=0) & np.isfinite(inputs)
        result = np.full(inputs.shape, np.nan)
        inputs = inputs if to_torques else inputs.clip(*self._strength)
        for row in np.flatnonzero(known.all(axis=1)):
            mass, bias = self.at(positions[row], speeds[row], 0)
            given = inputs[row]
            result[row] = mass @ given + bias if to_torques else np.linalg.solve(mass, given - bias)
        return result

    def converted(
        self, recordings: Mapping[str, Recording], to_torques: bool = False
    ) -> dict[str, Recording]:
        """The same for recordings that all joints have of the same steps."""
        own = [recordings[name] for name in self.group.members]
        measured, inputs = np.hstack([r.measured for r in own]), np.hstack([r.inputs for r in own])
        inputs = self.convert(measured, inputs, to_torques)
        return {
            name: replace(recordings[name], inputs=inputs[:, [k]])
            for k, name in enumerate(self.group.members)
        }


class TorqueStage:
    """Call it once a step. It keeps the torques' limits, and holds a joint that has no plan."""

    def __init__(self, dynamics: InverseDynamics) -> None:
        # Too slow to import within a step, and in the processes of a run that has no arm.
        from scipy.optimize import lsq_linear

        self.dynamics, group, self._least_squares = dynamics, dynamics.group, lsq_linear
        self._period, count = group.settings.period, len(group.members)
        self._gains, bandwidth = holding_gains(self._period), _bandwidth(self._period)
        self._load_gain = _LOAD_SHARE * bandwidth * self._period
        self.braking_steps = round(_BRAKING / (bandwidth * self._period))
        self._low, self._high, self._rate, self._safe = map(
            group.stacked, ("u_min", "u_max", "du_max", "u_safe")
        )
        self._holds = np.array([group.objectives[name].holds for name in group.members])
        given = [group.objectives[name].u_start for name in group.members]
        # NaN while the torque in force is unknown.
        self._last = np.array([own[0] if len(own) else np.nan for own in given])
        self._state, self._pose = np.full((2, count), np.nan), np.full(count, np.nan)
        # The acceleration that it takes to stand still, and those of the last two calls.
        self._load, self._applied = np.zeros(count), np.zeros((2, count))
        self._has_run = False

    def __call__(self, measured: Floats, wanted: Floats, safe: Mask, delay: int) -> Torques:
        """For the step that begins `delay` steps after `measured`, which may hold NaN.

        The joints that are `safe` get their safe input, whatever is `wanted`.
        """
        self._observe(measured, delay)
        (positions, speeds), nobody = self._state, np.zeros_like(safe)
        if np.isnan(self._state).any():
            return Torques(self._safe.copy(), np.full(len(safe), np.nan), ~nobody)
        mass, bias = self.dynamics.at(positions, speeds, delay)
        if not self._has_run and not np.isnan(self._last).any():
            self._applied[:] = self._load[:] = np.linalg.solve(mass, self._last - bias)
        self._has_run = True

        holding = safe & self._holds
        # Half the way in which the law would stop it, so that the joint need not turn back.
        stop = positions + speeds * self._gains[1] / self._gains[0] / 2
        self._pose = np.where(holding, np.where(np.isnan(self._pose), stop, self._pose), np.nan)
        law = self._load - self._gains @ [positions - self._pose, speeds]
        wanted = np.where(holding, law, np.where(safe, self._load, wanted))
        low, high = self._bounds()
        fixed = safe & ~self._holds
        low[fixed] = high[fixed] = self._safe[fixed]

        u, applied, cut = mass @ wanted + bias, wanted, nobody
        if not ((low <= u) & (u <= high)).all():
            u = self._nearest(mass, u, low, high, ~fixed)
            applied = np.asarray(np.linalg.solve(mass, u - bias), np.float64)
            cut = ~np.isclose(applied, wanted, rtol=1e-6, atol=1e-6 * np.abs(wanted).max())
        self._last, self._applied = u, np.array([applied, self._applied[0]])
        return Torques(u, applied, cut)

    def start(self, measured: Floats) -> Torques:
        """The torques in force at the first reading: `u_start`, or else the safe inputs."""
        everyone = np.ones(len(self._safe), dtype=np.bool_)
        return self(measured, np.zeros(len(everyone)), everyone, 0)

    def at_rest(self) -> Floats | None:
        """The torques to leave in force. None if the pose was never known."""
        if not self._has_run:
            return None
        mass, bias = self.dynamics.at(self._state[0], 0 * self._state[1], 0)
        return np.where(self._holds, (mass @ self._load + bias).clip(*self._bounds()), self._safe)

    def _bounds(self) -> tuple[Floats, Floats]:
        low = np.fmax(self._last - self._rate, self._low).clip(max=self._high)
        return low, np.fmin(self._last + self._rate, self._high).clip(min=self._low)

    def _observe(self, measured: Floats, delay: int) -> None:
        """A joint with no reading is taken to move as it was commanded."""
        places, (positions, speeds) = self.dynamics.positions, self._state
        reading = np.array([measured[places], measured[places + 1]])
        change = self._period * (self._applied[delay] - self._load)
        expected = np.array([positions + self._period * (speeds + change / 2), speeds + change])
        was_read = (np.abs(reading) < _LARGEST).all(axis=0)
        self._state = np.where(was_read, reading, expected.clip(-_LARGEST, _LARGEST))
        if self._has_run:
            self._load += self._load_gain * (expected[1] - self._state[1]) / self._period

    def _nearest(
        self, mass: Floats, wanted: Floats, low: Floats, high: Floats, counted: Mask
    ) -> Floats:
        """The torques within their bounds that change the `counted` accelerations least.

        Merely to clip a shoulder's torque would fling the wrist, which is far lighter.
        """
        u, free = wanted.clip(low, high), low < high
        if free.any():
            effects = np.linalg.inv(mass)[counted]
            rest = effects @ np.where(free, wanted, wanted - u)
            u[free] = self._least_squares(
                effects[:, free], rest, (low[free], high[free]), method="bvls"
            ).x
        return u.clip(low, high)
