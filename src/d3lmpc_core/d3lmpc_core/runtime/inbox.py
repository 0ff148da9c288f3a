"""Collects the members' measurements, and decides when a step begins."""

import math
from dataclasses import dataclass

import numpy as np

from d3lmpc_core.numerics.arrays import Floats, Mask
from d3lmpc_core.numerics.kernels import all_of
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.exchange.liveness import Liveness
from d3lmpc_core.runtime.exchange.settings import TIMING
from d3lmpc_core.runtime.exchange.timeouts import bounded_wait

# Larger values would overflow the solver, and no sensor means them.
_LARGEST = 1e100


@dataclass(eq=False, slots=True)
class Sample:
    """The members' measurements at one step. `x` is NaN where `usable` is false."""

    step: int
    time: float
    x: Floats
    missing: set[str]
    usable: Mask
    # The sample before this one had a stray step number, so the plant did not apply its answer.
    after_stray: bool = False


class Inbox:
    """In lock-step a step begins when every state is in. When `paced`, it also begins on time."""

    def __init__(self, group: Group, liveness: Liveness) -> None:
        self._group, self._period = group, group.settings.period
        self._gather = bounded_wait(TIMING.gather * self._period, self._period)
        self._overdue = bounded_wait(TIMING.overdue * self._period, self._period)
        self._pending: dict[int, Sample] = {}
        self._heard_at = dict.fromkeys(group.members, math.inf)
        self._sensor_step: dict[str, int] = {}
        self._accepted_at = -math.inf
        self._everyone = np.ones(len(group.members), dtype=np.bool_)
        self.step: int | None = None
        self._step_time: float | None = None
        # In lock-step, the step before the present one. If that was a stray, the plant goes on
        # from here.
        self._step_before = -1
        self._optional = group.index.keys() & set(group.settings.optional)
        self._liveness = liveness

    def was_skipped(self, step: int) -> bool:
        return self.step is not None and self._step_before < step < self.step

    def put(self, name: str, step: int, x: Floats, now: float, paced: bool) -> None:
        index, own = self._group.index[name], self._group.of_measured[name]
        advancing = self._sensor_step.get(name, step) != step
        self._sensor_step[name] = step
        self._liveness.no_state.discard(name)
        if paced and advancing:
            self._heard_at[name] = now
        if not self._accepts(step, now, paced, advancing):
            return
        sample = self._pending.get(step) or self._open(step, now)
        if not sample.usable[index]:
            sample.missing.discard(name)
            if len(x) == own.stop - own.start and all(abs(v) < _LARGEST for v in x.tolist()):
                sample.x[own], sample.usable[index] = x, True

    def put_all(self, step: int, x: Floats, now: float) -> None:
        """The stacked measurements of all members, for a step that is new."""
        layout = self._group.of_measured
        if all_of(sane := np.abs(x) < _LARGEST):
            x, usable = np.array(x, dtype=np.float64), self._everyone.copy()
        else:
            usable = np.logical_and.reduceat(sane, layout.starts)
            x = np.where(usable[layout.owner], x, np.nan)
        self._pending = {step: Sample(step, now, x, set(), usable)}
        self._accepted_at = now

    def learn_step(self, step: int, now: float) -> None:
        """Members whose sensors never spoke learn the step from a neighbour, to command on time."""
        if self.step is None and not self._pending:
            self._open(step, now)

    def take(self, now: float, paced: bool) -> Sample | None:
        """The sample to act on now, if there is one."""
        if not paced:
            step = None
            for other, sample in self._pending.items():
                if (step is None or other > step) and self._due(sample) <= now:
                    step = other
            if step is None:
                return None
            self._liveness.no_state |= self._pending[step].missing
            self._pending[step].after_stray = after_stray = self.was_skipped(step)
            if self.step is not None and not after_stray:
                self._step_before = self.step
            elif after_stray:
                self._step_before = step - 1
            return self._close(step, None)
        if now < self.wake_time(paced):
            return None
        if self._pending:
            step = max(self._pending)
            return self._close(step, self._pending[step].time)
        assert self.step is not None
        assert self._step_time is not None
        missed = max(1, int((now - self._step_time - self._overdue) / self._period))
        sample = self._open(self.step + missed, self._step_time + missed * self._period)
        return self._close(sample.step, sample.time)

    def wake_time(self, paced: bool) -> float:
        """When the next step begins if nothing more comes in."""
        if not paced:
            return min(map(self._due, self._pending.values()), default=math.inf)
        if self._pending:
            sample = self._pending[max(self._pending)]
            # Waiting for a sensor that has long been silent would only cost the others time.
            lately = sample.time - TIMING.sensor_silence * self._period
            awaited = any(self._heard_at[name] > lately for name in sample.missing)
            return sample.time + awaited * self._gather
        if self._step_time is None:
            return math.inf
        return self._step_time + self._period + self._overdue

    def _due(self, sample: Sample) -> float:
        """When a sample is complete enough for lock-step."""
        if sample.missing <= self._liveness.no_state:
            return -math.inf
        optional = sample.missing <= self._optional
        return sample.time + TIMING.optional_state_seconds if optional else math.inf

    def _accepts(self, step: int, now: float, paced: bool, advancing: bool) -> bool:
        if self.step is None or not paced or self._step_time is None:
            accepted = self.step is None or step > self.step or self.was_skipped(step)
        else:
            ahead = 2 + (now - self._step_time) / self._period
            accepted = 0 < step - self.step <= ahead
            # The plant restarted or its clock jumped. A sensor stuck on one step is ignored.
            silent = abs(now - self._accepted_at) > TIMING.plant_silence * self._period
            if not accepted and advancing and silent:
                self.step, self._step_time, accepted = step - 1, now - self._period, True
                self._pending.clear()
        if accepted:
            self._accepted_at = now
        return accepted

    def _open(self, step: int, time: float) -> Sample:
        if len(self._pending) >= TIMING.steps_kept:
            del self._pending[next(iter(self._pending))]
        nobody = np.zeros(len(self._group.members), dtype=np.bool_)
        x = np.full(self._group.of_measured.size, np.nan)
        self._pending[step] = Sample(step, time, x, set(self._group.members), nobody)
        return self._pending[step]

    def _close(self, step: int, time: float | None) -> Sample:
        sample = self._pending[step]
        self._pending = {later: other for later, other in self._pending.items() if later > step}
        self.step, self._step_time = step, time
        return sample
