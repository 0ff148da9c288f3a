"""The loop monitors, which judge by what the plant does. native/loop_monitor.c has the tests."""

from collections.abc import Mapping

import numpy as np

from d3lmpc_core import _native
from d3lmpc_core.estimation.validation import SensorValidator
from d3lmpc_core.identification.one_step import OneStepModel
from d3lmpc_core.messages import Finding
from d3lmpc_core.numerics.arrays import Floats, Mask, stack
from d3lmpc_core.problem.group import Group
from d3lmpc_core.supervision.settings import LOOP

_WARNING, _HARM = 1, 2
KINDS = ("diverging", "oscillating", "saturated", "limit exceeded", "outside the data")
# Those that say that the loop fares badly.
OUTCOMES = KINDS[:-1]
_CHECK = "give this run to `d3lmpc check`"
# What each kind says as a warning, and as harm.
_TEXTS = {
    "diverging": (
        "{signal} runs away from its set-point, and is at {x:.4g}; is its load too heavy?",
        "{signal} runs away from its set-point, and is at {x:.4g}; no steady load explains that, "
        f"so {_CHECK}",
    ),
    "oscillating": (
        "{signal} keeps swinging by much of its range; unless its load is periodic, raise "
        f"controller.move_suppression, or {_CHECK}",
        "{signal} swings ever more, so the loop is unstable; raise controller.move_suppression, or "
        f"{_CHECK}",
    ),
    "saturated": (
        "{signal} stays at its limit of {u:.4g}, and {name} comes no nearer to its set-point; is "
        "the load too heavy, the set-point out of reach, or the actuator dead or reversed?",
    ),
    "limit exceeded": (
        "{signal} stays beyond its limit, at {x:.6g}, though each plan keeps it; is its load too "
        "heavy?",
        "{signal} stays beyond its limit, at {x:.6g}, though each plan keeps it; the plans are "
        f"biased, so set controller.offset_free to true, or {_CHECK}",
    ),
    "outside the data": (
        "{signal} is at {x:.4g}, far outside the {low:.4g} to {high:.4g} of the data, so the model "
        "may not hold; record there too",
    ),
}


class LoopMonitor:
    """`levels` has 0, a warning or harm for each member and kind, until its fact has long ended."""

    def __init__(
        self, group: Group, models: Mapping[str, OneStepModel], validator: SensorValidator
    ) -> None:
        self._group, self._validator, members = group, validator, len(group.members)
        self.levels, self._culprits = np.zeros((2, members, len(KINDS)), dtype=np.int64)
        self._raised = np.zeros((members, len(KINDS)), dtype=np.bool_)
        # The members with any harm in force, and the large swings that each has made in a row.
        self.harmed, self._watched = np.zeros((2, members), dtype=np.bool_)
        self.swings = np.zeros(members, dtype=np.int64)
        self._dead_time = np.array([group.settings.dead_time(name) for name in group.members])
        self._promises = self._dead_time[group.of_states.owner], np.arange(group.of_states.size)
        self._aims, self._x_limits = np.full((2, 2, group.of_measured.size), np.nan)
        self._promised = np.full(group.of_measured.size, np.nan)
        self._u_limits = np.zeros((2, group.of_inputs.size))
        # `large` may be changed from one step to the next.
        self._u, self._u_range, self.large = np.zeros((3, group.of_inputs.size))
        self._costly = group.costly_states()
        self._bind(models)

    def switch(self, models: Mapping[str, OneStepModel]) -> None:
        state = self._kernel.__getstate__()
        self._bind(models)
        self._kernel.__setstate__(state)

    def objectives_changed(self) -> None:
        group, states = self._group, self._group.states_in_measured
        self._aims[:, states[self._costly]] = group.stacked("setpoint")[self._costly]
        self._x_limits[:, states] = group.stacked("x_min"), group.stacked("x_max")
        self._limits_states = bool(np.isfinite(self._x_limits).any())
        self._u_limits[:] = low, high = group.stacked("u_min"), group.stacked("u_max")
        self._u_range[:] = np.minimum(self._recorded_range, high - low)
        self.large[:] = self.usual_large

    @property
    def usual_large(self) -> Floats:
        return LOOP.large_swing * self._u_range

    def reset(self, member: int) -> None:
        self._kernel.reset(member)
        self.harmed[member] = False

    def observe(self, step: int, watched: Mask, planned_x: Floats, u: Floats) -> list[Finding]:
        """After the validator. `u` are the plans' commands, which the members `watched` follow."""
        group, states = self._group, self._group.states_in_measured
        self._watched[:], self._u[:] = watched, u
        if group.scheduled:
            self._take_schedule(step)
        if self._limits_states:
            self._promised[states] = planned_x[self._promises]
        if not self._kernel.observe():
            return []
        self.harmed[:] = (self.levels == _HARM).any(axis=1)
        return [self._finding(step, *place) for place in np.argwhere(self._raised).tolist()]

    def _take_schedule(self, step: int) -> None:
        group, states = self._group, self._group.states_in_measured
        if group.schedules_box("x"):
            # A reading and a plan's promise are for different steps, so the wider limit counts.
            box = group.box("x", step, group.settings.delay + 2 + self._dead_time.max())
            self._x_limits[:, states] = box[0].min(axis=0), box[1].max(axis=0)
            self._limits_states = True
        if group.schedules_box("u"):
            self._u_limits[:] = group.box("u", step + group.settings.delay, 1)[:, 0]
        if group.previewing:
            # A plan sets off before its set-point does.
            ahead = group.setpoints(step, 2 * group.settings.horizon)[:, self._costly]
            self._aims[:, states[self._costly]] = ahead.min(axis=0), ahead.max(axis=0)

    def _finding(self, step: int, member: int, number: int) -> Finding:
        group, kind, k = self._group, KINDS[number], self._culprits[member, number]
        name, level = group.members[member], self.levels[member, number]
        if kind in ("oscillating", "saturated"):
            signal = group.network.input_signals(name)[k - group.of_inputs[name].start]
            values = {"u": self._u[k]}
        else:
            signal = group.network.measured_signals(name)[k - group.of_measured[name].start]
            values = {"x": self._validator.buffer.x[-1, k], "low": self._low[k]}
            values["high"] = self._high[k]
        text = _TEXTS[kind][level - _WARNING].format(name=name, signal=signal, **values)
        return Finding(name, step, kind, text)

    def _bind(self, models: Mapping[str, OneStepModel]) -> None:
        group = self._group
        self._low, self._high, change, error, self._recorded_range = (
            stack(getattr(models[name], key) for name in group.members)
            for key in ("low", "high", "change", "error", "input_range")
        )
        self.objectives_changed()
        self._kernel = _native.LoopMonitor(
            buffer=self._validator.buffer.kernel,
            settings=LOOP,
            inputs=group.of_inputs,
            watched=self._watched,
            dead_time=self._dead_time.astype(np.float64),
            low=self._low,
            high=self._high,
            change=change,
            error=error,
            load=self._validator.load,
            angles=group.angles,
            aim_low=self._aims[0],
            aim_high=self._aims[1],
            x_min=self._x_limits[0],
            x_max=self._x_limits[1],
            promised=self._promised,
            u=self._u,
            u_min=self._u_limits[0],
            u_max=self._u_limits[1],
            u_range=self._u_range,
            large=self.large,
            levels=self.levels.ravel(),
            culprits=self._culprits.ravel(),
            raised=self._raised.ravel(),
            swings=self.swings,
        )
