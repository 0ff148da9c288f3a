"""The disturbance observer: the extended states, and the operating point that plans start from."""

import numpy as np

from d3lmpc_core import _native
from d3lmpc_core.estimation.validation import Measurement
from d3lmpc_core.identification.angles import whole_turns
from d3lmpc_core.numerics.arrays import Floats, Mask, stack
from d3lmpc_core.problem.group import Group
from d3lmpc_core.solvers.contract import StepStart


class DisturbanceObserver:
    """Turns measurements and commands into the `StepStart` of each step.

    Any average of past transitions (ξ, u, ξ+) is itself a transition of an affine plant. So
    deviations from the averaged ξ and u follow the learned responses, plus the averaged ξ+ - ξ as
    a constant drift. Where that average follows the plant, at the `observer_gain`, it absorbs
    unknown loads and the model's bias. Under `offset_free` the input is also charged for its
    distance from its own average, so that a steady input is free and leaves no steady error. The
    arithmetic is in native/observer.c.
    """

    def __init__(
        self, group: Group, measured: Floats, inputs: Floats, drift: Floats, follows: Mask
    ) -> None:
        """`measured` and `inputs` are the data's operating point, and `drift` the drift there.

        For the members that it `follows`, the average follows the plant.
        """
        self._group, self._follows = group, follows[group.of_states.owner]
        settings = group.settings
        lags = settings.history + 1, settings.history + settings.delay
        now = settings.history * len(measured) + np.arange(len(measured))
        self._states_now = now[group.states_in_measured]
        self._disturbances_now = now[group.disturbances_in_measured]
        self._coupled_disturbances = any("d" in own.kinds for own in group.network.couplings)
        self._owner = np.concatenate(
            [group.of_measured.owner] * lags[0] + [group.of_inputs.owner] * lags[1]
        )
        size, members = len(self._owner), len(group.members)
        places = np.argsort(np.argsort(np.tile(self._owner, 2), kind="stable"))
        # Where the states' deviations lie in `initial`, with a row for each lag.
        self._deviations = places[self._states_now - len(measured) * np.arange(lags[0])[:, None]]
        drifts = np.ones(size)
        drifts[self._disturbances_now] = 0.0

        self._base = stack([measured] * lags[0] + [inputs] * lags[1])
        self._base_input, self._drift = stack([inputs]), np.zeros(size)
        self._drift[self._states_now] = drift
        self._at_origin = not (follows.any() or self._base.any() or inputs.any())
        self._of_data = self._base.copy(), inputs, self._drift.copy()
        self._memory = self._base.copy()
        self._input_gain = settings.observer_gain * follows[group.of_inputs.owner]
        self._step: int | None = None
        bumpless = np.array([group.objectives[i].is_bumpless for i in group.members])
        self._angles = group.angles[group.states_in_measured]
        self._has_angles = bool(self._angles.any())
        with_angles = np.logical_or.reduceat(self._angles, group.of_states.starts)
        # These start from their first reading, as if at rest: the data do not tell the load on
        # a running plant, the turn that an angle is on, or where in its workspace an arm is.
        self._unstarted = (bumpless | with_angles | settings.accelerations) & follows
        self._bumpless, self._estimating = bumpless, follows
        self.objectives_changed()

        self._x, self._corrected = np.zeros((2, len(measured)))
        self._last_input, self._initial = np.zeros(len(inputs)), np.zeros(2 * size)
        self._known, self._was_known, self._present = np.zeros((3, members), dtype=np.bool_)
        self._kernel = _native.DisturbanceObserver(
            measured=group.of_measured,
            inputs=group.of_inputs,
            history=settings.history,
            delay=settings.delay,
            gain=settings.observer_gain * follows,
            x=self._x,
            last_input=self._last_input,
            corrected=self._corrected,
            known=self._known,
            present=self._present,
            bumpless=bumpless,
            was_known=self._was_known,
            unstarted=self._unstarted,
            memory=self._memory,
            base=self._base,
            base_input=self._base_input,
            drift=self._drift,
            drifts=drifts,
            initial=self._initial,
            places=places,
        )

    def switch(self, drift: Floats) -> None:
        """Take the drift of a new model. An estimate that follows the plant holds for any model."""
        self._of_data[2][self._states_now] = drift
        self._drift[self._states_now[~self._follows]] = drift[~self._follows]

    def start_at_rest(self, name: str) -> None:
        """Take a member's load from its next reading and the input then in force."""
        index = self._group.index[name]
        self._bumpless[index], self._unstarted[index] = True, self._estimating[index]
        self._was_known[index] = False

    def objectives_changed(self) -> None:
        self._setpoint = self._group.stacked("setpoint")
        self._has_setpoint = bool(self._setpoint.any())
        targets = self._group.input_targets()
        self._targets = None if np.isnan(targets).all() else targets

    def correct_input(self, applied: Floats) -> None:
        """In real time, the last step began with an input committed. Take it again as `applied`,
        where that is not NaN."""
        newest = np.s_[len(self._memory) - len(applied) :]
        change = np.nan_to_num(applied - self._memory[newest])
        self._memory[newest] += change
        self._drift[newest] += self._input_gain * change
        self._base_input += self._input_gain * change

    def observe(
        self,
        step: int,
        measurement: Measurement,
        present: Mask,
        last_input: Floats,
        was_applied: bool,
    ) -> StepStart:
        """`last_input` answered the step before, or if none `was_applied`, is `first_inputs`."""
        if measurement.corrected is not None:
            self._corrected[:] = measurement.corrected
            self._kernel.correct()
        if measurement.recovered is not None:
            self._start_afresh(measurement.recovered)
        self._x[:], self._known[:], self._present[:] = measurement.x, measurement.known, present
        self._last_input[:] = last_input
        self._kernel.advance(self._step == step - 1, was_applied)
        self._step = step

        start = StepStart(step, present, self._initial.copy(), None, None, last_input)
        if not self._at_origin:
            start.base = self._base.take(self._states_now), self._base_input.copy()
        if start.base and self._group.settings.offset_free:
            start.reference = self._setpoint, start.base[1]
        elif self._has_setpoint:
            start.reference = self._setpoint, np.zeros(len(last_input))
        if self._targets is not None:
            steady = start.reference[1] if start.reference else 0.0
            start.reference = (
                self._setpoint,
                np.where(np.isnan(self._targets), steady, self._targets),
            )
        if self._has_angles:
            self._turn_to_setpoints(start)
        if self._coupled_disturbances or "forecast" in self._group.scheduled:
            self._expect_disturbances(start)
        return start

    def _expect_disturbances(self, start: StepStart) -> None:
        group, now = self._group, self._disturbances_now
        count = group.settings.delay + group.settings.horizon + 1
        start.disturbances, forecast = group.expected_disturbances(
            start.step, self._memory[now], count
        )
        start.trend = self._drift[now] * forecast

    def _start_afresh(self, members: Mask) -> None:
        """Take these members back to the data's operating point."""
        base, steady_input, drift = self._of_data
        np.copyto(self._base, base, where=members[self._owner])
        np.copyto(self._drift, drift, where=members[self._owner])
        np.copyto(self._base_input, steady_input, where=members[self._group.of_inputs.owner])
        self._was_known &= ~members

    def _turn_to_setpoints(self, start: StepStart) -> None:
        """Plan each angle on the turn of its set-point, which is the short way round."""
        group = self._group
        setpoints = group.setpoints(start.step, 1)[0] if group.previewing else self._setpoint
        turns = whole_turns(self._memory[self._states_now] - setpoints) * self._angles
        if start.base is not None:
            start.base = start.base[0] - turns * self._follows, start.base[1]
        present = start.present[group.of_states.owner]
        start.initial[self._deviations] -= turns * (present & ~self._follows)
