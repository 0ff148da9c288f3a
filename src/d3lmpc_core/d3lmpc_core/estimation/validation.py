"""Stands between the sensors and the plan: decides which readings to believe, and finds faults."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from d3lmpc_core import _native
from d3lmpc_core.estimation.regressors import RegressorBuffer
from d3lmpc_core.estimation.stuck_sensors import StuckSensors
from d3lmpc_core.identification.angles import TURN, looks_wrapped
from d3lmpc_core.identification.one_step import OneStepModel
from d3lmpc_core.messages import Finding
from d3lmpc_core.numerics.arrays import Floats, Mask, stack
from d3lmpc_core.problem.group import Group
from d3lmpc_core.supervision.actuators import ActuatorMonitor

# For so many steps, a wild reading is doubted and the model's guess stands in for a missing one.
_GUESSED_STEPS = 2


@dataclass(eq=False, slots=True)
class Measurement:
    """What the members take their measured signals to be. Masks have an entry for each member."""

    # Finite: the reading where `usable`, and else a guess, which is good where `known`.
    x: Floats
    usable: Mask
    known: Mask
    # The readings of the step before, where that was a glitch; NaN elsewhere. None for no glitch.
    corrected: Floats | None = None
    # Members whose earlier readings were wild, and cannot be corrected.
    misled: Mask | None = None

    @classmethod
    def trusting(cls, group: Group, x: Floats, usable: Mask) -> "Measurement":
        return cls(np.where(usable[group.of_measured.owner], x, 0.0), usable, usable)


class SensorValidator:
    """Every member has its glitches taken back. Only those with `on_mismatch` are also judged.

    The rules are in native/validation.c.
    """

    def __init__(self, group: Group, models: Mapping[str, OneStepModel]) -> None:
        self._group, self._owner = group, group.of_measured.owner
        self._buffer = buffer = RegressorBuffer(group, models)
        self.remote_drivers = buffer.remote_drivers
        low, high, change, error = (
            stack(getattr(models[name], key) for name in group.members)
            for key in ("low", "high", "change", "error")
        )
        self._signals = [s for name in group.members for s in group.network.measured_signals(name)]
        judged = np.array([bool(group.policies[i].on_mismatch) for i in group.members])
        judged_states = np.zeros(len(self._owner), dtype=np.bool_)
        judged_states[group.states_in_measured] = judged[group.of_states.owner]
        self._stuck = StuckSensors(judged_states, change)
        self.mismatch = ActuatorMonitor(group, models, buffer, self._stuck.resolution)
        # In a signal that moves so far in an ordinary step, any load may pass for a turn.
        self._may_wrap = judged_states & ~group.angles & (change < TURN / 4)
        buffer.x[:] = (low + high) / 2
        self._believed = buffer.x[-1]

        self._x, self._corrected, self._sane_low, self._sane_high = np.zeros((4, len(low)))
        self._heard, self._known, self._misled = np.zeros((3, len(judged)), dtype=np.bool_)
        self._turned, self._went_wild, self._got_stuck = np.zeros((3, len(low)), dtype=np.bool_)
        self._kernel = _native.SensorValidator(
            buffer=buffer.kernel,
            stuck=self._stuck.kernel,
            guessed_steps=_GUESSED_STEPS,
            x=self._x,
            heard=self._heard,
            low=low,
            high=high,
            change=change,
            least_noise=np.maximum(error, 1e-6 * (high - low)),
            judged=judged,
            may_wrap=self._may_wrap,
            known=self._known,
            misled=self._misled,
            corrected=self._corrected,
            turned=self._turned,
            went_wild=self._went_wild,
            got_stuck=self._got_stuck,
            sane_low=self._sane_low,
            sane_high=self._sane_high,
        )
        self._step: int | None = None
        self._findings: list[Finding] = []

    def take_over(self, earlier: "SensorValidator", renewed: Mask) -> None:
        """Go on from a sentry of the same group. The members `renewed` have new models."""
        self.mismatch.take_over(earlier.mismatch, renewed)
        self._stuck.take_over(earlier._stuck)
        self._may_wrap &= earlier._may_wrap | renewed[self._owner]
        self._buffer.x[:] = earlier._buffer.x

    def take_findings(self) -> list[Finding]:
        findings, self._findings = self._findings, []
        return findings

    def observe(
        self, step: int, x: Floats, usable: Mask, last_input: Floats, told: Mapping[str, Floats]
    ) -> Measurement:
        """`x` is NaN where it is not `usable`. See `RegressorBuffer.advance` for `told`."""
        buffer, follows = self._buffer, self._step == step - 1
        self._step = step
        buffer.advance(last_input, told, follows)
        self._x[:], self._heard[:] = x, usable
        news = self._kernel.observe(follows)
        measurement = Measurement(self._believed.copy(), buffer.usable.copy(), self._known.copy())
        if news:
            self._note_sensors()
            if not np.isnan(self._corrected).all():
                measurement.corrected = self._corrected.copy()
            if self._misled.any():
                measurement.misled = self._misled.copy()
        for name, cause in self.mismatch.observe().items():
            self._findings.append(Finding(name, step, "mismatch", cause))
        return measurement

    def _note_sensors(self) -> None:
        x, before = self._x, self._buffer.x[-2]
        for k in np.flatnonzero(self._turned):
            if looks_wrapped(before[k], x[k]):
                self._may_wrap[k] = False
                self.mismatch.blame(self._owner[k])
                self._note(
                    k,
                    "wrapped angle",
                    f"jumped by 2π, from {before[k]:.3g} to {x[k]:.3g}; if it is an angle that "
                    "wraps, list it in plant.angles",
                )
        for k in np.flatnonzero(self._went_wild):
            low, high = self._sane_low[k], self._sane_high[k]
            self._note(
                k,
                "wild reading",
                f"reads {x[k]:g}, far outside [{low:.3g}, {high:.3g}] of the data and the "
                f"last step; it counts as missing unless it stays for {_GUESSED_STEPS + 1} steps",
            )
        for k in np.flatnonzero(self._got_stuck):
            self._note(
                k,
                "stuck sensor",
                f"stays at {x[k]:g} though it should have moved: its sensor is stuck, or the plant "
                "is blocked; it counts as missing until it changes",
            )

    def _note(self, signal: int | np.integer, kind: str, text: str) -> None:
        assert self._step is not None
        name = self._group.members[self._owner[signal]]
        self._findings.append(Finding(name, self._step, kind, f"{self._signals[signal]} {text}"))
