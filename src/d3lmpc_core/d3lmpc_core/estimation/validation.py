"""Sensor validation: rejects outliers and stuck sensors, corrects glitches, and bridges gaps."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from d3lmpc_core import _native
from d3lmpc_core.estimation.regressors import RegressorBuffer
from d3lmpc_core.estimation.settings import VALIDATION
from d3lmpc_core.identification.angles import TURN, looks_wrapped
from d3lmpc_core.identification.one_step import OneStepModel
from d3lmpc_core.messages import Finding
from d3lmpc_core.numerics.arrays import Floats, Mask, stack
from d3lmpc_core.problem.group import Group

WRAPPED_ANGLE = "wrapped angle"


@dataclass(eq=False, slots=True)
class Measurement:
    """The members' measured signals after validation. Masks have an entry for each member."""

    # Finite: the reading where `usable`, and else an estimate, which is good where `known`.
    x: Floats
    usable: Mask
    known: Mask
    # The readings of the step before, where that was a glitch; NaN elsewhere. None for no glitch.
    corrected: Floats | None = None
    # Members that are back from outliers which had lasted long enough to be accepted.
    recovered: Mask | None = None

    @classmethod
    def unvalidated(cls, group: Group, x: Floats, usable: Mask) -> "Measurement":
        return cls(np.where(usable[group.of_measured.owner], x, 0.0), usable, usable)


class SensorValidator:
    """Every member has its glitches corrected. Only those with `on_mismatch` are also judged.

    The rules are in native/validation.c.
    """

    def __init__(self, group: Group, models: Mapping[str, OneStepModel]) -> None:
        self._group, self._owner = group, group.of_measured.owner
        self.buffer = RegressorBuffer(group, models)
        self._signals = [s for name in group.members for s in group.network.measured_signals(name)]
        signals, members = len(self._owner), len(group.members)
        # `resolution` is the quantum that each sensor has shown, or zero.
        self._x, self._corrected, self.resolution, *self._range = np.zeros((5, signals))
        # The running mean of each model's error.
        self.load = np.zeros(signals)
        self._heard, self._known, self._recovered = np.zeros((3, members), dtype=np.bool_)
        self._wrapped, self._outlying, self._stuck = np.zeros((3, signals), dtype=np.bool_)
        self._has_wrapped = np.zeros(signals, dtype=np.bool_)
        self._step: int | None = None
        self._bind(models)
        self.buffer.x[:] = stack((models[i].low + models[i].high) / 2 for i in group.members)
        self._newest = self.buffer.x[-1]

    def switch(self, models: Mapping[str, OneStepModel], renewed: Mask) -> None:
        """Go on in the same state. The members `renewed` have new models."""
        state = self._kernel.__getstate__()
        self._has_wrapped &= ~renewed[self._owner]
        self.buffer.switch(models)
        self._bind(models)
        self._kernel.__setstate__(state)

    def observe(
        self, step: int, x: Floats, usable: Mask, last_input: Floats, sent: Mapping[str, Floats]
    ) -> tuple[Measurement, list[Finding]]:
        """`x` is NaN where it is not `usable`. See `RegressorBuffer.advance` for `sent`."""
        follows, self._step = self._step == step - 1, step
        self.buffer.advance(last_input, sent, follows)
        self._x[:], self._heard[:] = x, usable
        news = self._kernel.observe(follows)
        valid = Measurement(self._newest.copy(), self.buffer.usable.copy(), self._known.copy())
        if not news:
            return valid, []
        if not np.isnan(self._corrected).all():
            valid.corrected = self._corrected.copy()
        if self._recovered.any():
            valid.recovered = self._recovered.copy()
        return valid, self._findings(step)

    def _bind(self, models: Mapping[str, OneStepModel]) -> None:
        group = self._group
        low, high, change, error = (
            stack(getattr(models[name], key) for name in group.members)
            for key in ("low", "high", "change", "error")
        )
        # In a signal that moves so far in an ordinary step, any load may pass for a turn.
        self._may_wrap = ~(group.angles | self._has_wrapped) & (change < TURN / 4)
        self._kernel = _native.SensorValidator(
            buffer=self.buffer.kernel,
            settings=VALIDATION,
            x=self._x,
            heard=self._heard,
            judged=np.array([bool(group.policies[i].on_mismatch) for i in group.members]),
            low=low,
            high=high,
            change=change,
            least_noise=np.maximum(error, VALIDATION.least_noise * (high - low)),
            is_state=np.isin(np.arange(len(low)), group.states_in_measured),
            may_wrap=self._may_wrap,
            known=self._known,
            recovered=self._recovered,
            corrected=self._corrected,
            resolution=self.resolution,
            load=self.load,
            wrapped=self._wrapped,
            outlying=self._outlying,
            stuck=self._stuck,
            range_low=self._range[0],
            range_high=self._range[1],
        )

    def _findings(self, step: int) -> list[Finding]:
        x, before, (low, high), found = self._x, self.buffer.x[-2], self._range, []

        def note(k: np.intp, kind: str, text: str) -> None:
            name = self._group.members[self._owner[k]]
            found.append(Finding(name, step, kind, f"{self._signals[k]} {text}"))

        for k in np.flatnonzero(self._wrapped & looks_wrapped(before, x)):
            self._may_wrap[k], self._has_wrapped[k] = False, True
            text = f"jumped by 2π, from {before[k]:.3g} to {x[k]:.3g}"
            note(k, WRAPPED_ANGLE, f"{text}; if it is an angle that wraps, list it in plant.angles")
        for k in np.flatnonzero(self._outlying):
            text = (
                f"reads {x[k]:g}, far outside [{low[k]:.3g}, {high[k]:.3g}] of the data and the "
                "last step; it counts as missing unless it stays for "
            )
            note(k, "wild reading", f"{text}{VALIDATION.bridged_steps + 1} steps")
        for k in np.flatnonzero(self._stuck):
            text = (
                f"stays at {x[k]:g} though it should have moved: its sensor is stuck, or the plant "
                "is blocked; it counts as missing until it changes"
            )
            note(k, "stuck sensor", text)
        return found
