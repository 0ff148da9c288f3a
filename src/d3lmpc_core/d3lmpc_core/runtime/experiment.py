"""Excites the plant, and records the members' own signals."""

import zlib
from collections.abc import Mapping

import numpy as np

from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.numerics.arrays import Floats, Mask, stack
from d3lmpc_core.problem.excitation import Excitation, RecordingPlan, dithered
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.pose import pose_states
from d3lmpc_core.runtime.inbox import Sample
from d3lmpc_core.supervision.fallback import Fallback

# The samples from which a recording is worth finishing.
_UNDER_WAY = 10


class Experiment:
    """Chooses the exciting inputs, and keeps each with the measurement that it applies from."""

    def __init__(
        self, group: Group, excitations: Mapping[str, Excitation], plan: RecordingPlan
    ) -> None:
        self._group, self._plan, self._excitations = group, plan, excitations
        own = [excitations[name] for name in group.members]
        self._fallback = Fallback(group, [excitation.feedback for excitation in own])
        self._dither = stack(excitation.dither for excitation in own)
        self._abort_min = stack(excitation.abort_min for excitation in own)
        self._abort_max = stack(excitation.abort_max for excitation in own)
        self._setpoint, self._centre = group.stacked("setpoint"), group.stacked("u_safe")
        self._low, self._high = group.stacked("u_min"), group.stacked("u_max")
        # A stream for each subsystem, so that the data do not depend on who shares a process.
        self._draws = np.hstack(
            [
                np.random.default_rng([plan.seed, zlib.crc32(name.encode())]).random(
                    (plan.steps, group.network.sizes[name].inputs)
                )
                for name in group.members
            ]
        )
        self._measured = np.full((plan.steps, group.of_measured.size), np.nan)
        self._inputs = np.full((plan.steps + 1, group.of_inputs.size), np.nan)
        self._reported = self._inputs.copy()
        self._seen: Mask = np.zeros(plan.steps, dtype=np.bool_)
        self._first = 0 if plan.simulated else None
        self.finished = False

    def start_from(self, name: str, x: Floats, u: Floats) -> None:
        """Record a member around the pose in its reading `x`, which the input `u` holds."""
        group = self._group
        pose = pose_states(group.objectives[name], group.settings)
        self._setpoint[group.of_states[name].start + pose] = x[pose]
        self._centre[group.of_inputs[name]] = u

    def observe(self, sample: Sample) -> Floats:
        """Record the sample, and return the input to answer it with, before the limits.

        Once `finished`, that is the feedback alone, which holds the plant until control begins.
        """
        if self._first is None:
            self._first = sample.step
        row = sample.step - self._first
        self._check(sample.x[self._group.states_in_measured])
        centre = self._fallback(self._centre, sample.x, self._setpoint)
        in_record = not self.finished and 0 <= row < self._plan.steps
        self.finished |= row >= self._plan.steps - 1
        if not in_record:
            return centre
        self._measured[row], self._seen[row] = sample.x, True
        return dithered(centre, self._dither, self._low, self._high, self._draws[row])

    def call_off(self) -> None:
        """End with no data, unless the recording is well under way."""
        if np.count_nonzero(self._seen) < _UNDER_WAY:
            self._seen[:], self.finished = False, True

    def applied(self, step: int, u: Floats) -> None:
        if self._first is not None and 0 <= step - self._first < len(self._inputs):
            self._inputs[step - self._first] = u

    def reported(self, name: str, step: int, u: Floats) -> None:
        """The plant's word on a member's input counts before its command."""
        if self._first is not None and 0 <= step - self._first < len(self._inputs):
            self._reported[step - self._first, self._group.of_inputs[name]] = u

    def recordings(self) -> dict[str, Recording]:
        group, rows = self._group, np.flatnonzero(self._seen)
        steps, measured, inputs = (
            rows + (self._first or 0),
            self._measured[rows],
            np.where(np.isfinite(self._reported), self._reported, self._inputs)[rows],
        )
        recordings = {}
        for name in group.members:
            x, u = measured[:, group.of_measured[name]], inputs[:, group.of_inputs[name]]
            # A bridge holds back the state of a step at which it applied another input.
            recordings[name] = Recording(steps, x, np.where(np.isnan(x[:, :1]), np.nan, u))
        return recordings

    def _check(self, x: Floats) -> None:
        layout = self._group.of_states
        for k in np.flatnonzero((x < self._abort_min) | (x > self._abort_max)):
            name = self._group.members[layout.owner[k]]
            self._excitations[name].check(name, x[layout[name]])
