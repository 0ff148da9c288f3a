"""Finds inputs that no longer act as they did in the data.

The test works on changes from step to step, which are free of constant loads. Let p be the change
that the model expects from an input, and y the change seen once all else is accounted for. An
honest drive gives y = g p with g near 1, and a faulty one y = g p(k - lag) with another g or a
lag. A finding needs such a fault to explain several steps far better than any honest g does. Noise
and load steps are explained by neither, and so prove nothing.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse

from d3lmpc_core.faults.step_model import StepModel
from d3lmpc_core.faults.tape import Tape
from d3lmpc_core.numerics.arrays import Floats, Mask, stack
from d3lmpc_core.numerics.kernels import RunningRows
from d3lmpc_core.problem.group import Group

_HONEST_GAINS = (0.55, 1.7)
_LATE_GAINS = (0.4, 2.5)
_REVERSED = -0.2
_MOST_LAG = 5
# Changes are added up with this fading, which lifts a steady drift out of the noise.
_SMOOTHING = 0.5
# The weight of each step against the next.
_MEMORY = 0.75
# The factors by which a fault must explain the recent steps, and a single one, better.
_DECISIVE = 10.0
_TELLING = 4.0
# Telling steps that make a finding. Under feedback, noise passes for a gain that is too high.
_STEPS = 3
_STEPS_IF_PRECISE = 2
_PRECISE = 100.0
_STEPS_IF_STRONGER = 7
_STEPS_TO_FIT = 7
# Even an exact model is not trusted to below this share of the log's changes in a step.
_RESOLUTION = 0.02


class _Suspect(NamedTuple):
    """One input of a member, or all of its inputs together."""

    name: str
    inputs: list[int]


class MismatchTest:
    """`found` has an entry for each member, and holds until its inputs are seen to fit again."""

    def __init__(self, group: Group, models: Mapping[str, StepModel], tape: Tape) -> None:
        self._tape, self._suspects = tape, _suspects(group)
        self.found: Mask = np.zeros(len(group.members), dtype=np.bool_)
        # The members whose inputs were found to act the wrong way round.
        self.reversed: Mask = self.found.copy()
        if not self._suspects:
            return
        names = [suspect.name for suspect in self._suspects]
        self._member = np.array([group.index[name] for name in names])
        self._counts = np.array([group.network.sizes[name].states for name in names])
        self._starts = np.cumsum(self._counts) - self._counts
        self._signals = np.concatenate(
            [
                group.of_measured.indices(name)[:n]
                for name, n in zip(names, self._counts, strict=True)
            ]
        )
        # In these units, noise adds about 1 for each state to a squared change.
        unit = stack(
            np.hypot(np.sqrt(2) * models[name].error, _RESOLUTION * models[name].change)
            for name in group.members
        )
        self._unit = np.maximum(unit[self._signals], np.finfo(np.float64).tiny)
        effects = scipy.sparse.vstack([tape.effect_of(*suspect) for suspect in self._suspects])
        self._effects = RunningRows(scipy.sparse.csr_array(effects))
        # Before the first step, the plant is taken to have had the data's load and mean input.
        self._error, self._y = np.zeros((2, len(self._signals)))
        mean_inputs = stack(models[name].mean_input for name in group.members)
        self._effect = self._effect_of(tape.rows_with(mean_inputs))
        self._p = np.zeros((_MOST_LAG + 1, len(self._signals)))
        # Whether the input changed by more than noise, at each lag.
        self._moved = np.zeros((_MOST_LAG + 1, len(names)), dtype=np.bool_)
        self._begun = np.zeros(len(group.members), dtype=np.bool_)
        # The recent sums of y·y, then of y·p and of p·p at each lag.
        self._sums = np.zeros((1 + 2 * len(self._p), len(names)))
        self._against, self._in_favour = np.zeros((2, len(names)), dtype=np.int64)
        self._blamed = np.zeros(len(names), dtype=np.bool_)
        self._was_valid = np.ones(len(group.members), dtype=np.bool_)

    def take_over(self, earlier: "MismatchTest", renewed: Mask) -> None:
        """Go on in the middle of a run. Findings hold, except for the members `renewed`."""
        for member in np.flatnonzero(earlier.found & ~renewed):
            self.blame(int(member))
        self.reversed = earlier.reversed & self.found
        if self._suspects:
            # The load and the inputs are not those of the data, as they are taken to be at first.
            self._begun[:], self._was_valid = True, np.zeros_like(self._was_valid)

    def blame(self, member: int) -> None:
        """Hold a finding that was made elsewhere, until this member is seen to fit."""
        self.found[member] = True
        if self._suspects:
            own = self._member == member
            self._blamed |= own
            self._in_favour[own] = 0

    def forgive(self, member: int) -> None:
        self.found[member] = False
        if self._suspects:
            own = self._member == member
            self._blamed[own], self._against[own], self._sums[:, own] = False, 0, 0.0

    def observe(self, valid: Mask) -> dict[str, str]:
        """Judge the step before the newest. Returns what is wrong at each newly found member."""
        if not self._suspects:
            return {}
        now = self._products(valid)
        self._sums = sums = _MEMORY * self._sums + now
        floor = self._counts / (1 - _MEMORY)
        honest_gain = (sums[1] / (sums[_MOST_LAG + 2] + 1e-300)).clip(*_HONEST_GAINS)
        honest = _unexplained(sums, honest_gain, 0)
        honest_now = _unexplained(now, honest_gain, 0)
        doubtful = (self._against > 0) | (honest_now > _TELLING * self._counts)
        if not (self._blamed | (doubtful & (honest > _TELLING * floor))).any():
            self._against[:] = 0
            return {}

        gains = sums[1 : _MOST_LAG + 2] / (sums[_MOST_LAG + 2 :] + 1e-300)
        gains[1:] = gains[1:].clip(*_LATE_GAINS)
        faulty = _unexplained(sums, gains)
        # On a ramp a lag and a gain look alike, and the gain is the plainer cause.
        lag, every = faulty.argmin(axis=0), np.arange(len(honest))
        lag[(_DECISIVE * faulty[0] < honest) & (faulty[0] < _TELLING * faulty[lag, every])] = 0
        decisive = honest > np.maximum(_DECISIVE * faulty[lag, every], _TELLING * floor)
        faulty_now = _unexplained(now, gains)
        telling = honest_now > _TELLING * (faulty_now[lag, every] + self._counts)
        telling &= self._moved[lag, every] | self._moved[0]
        self._against = (self._against + telling) * decisive
        self._note_fit(now)

        gain = gains[lag, every]
        precise = honest > _PRECISE * np.maximum(faulty[lag, every], self._counts)
        needed = np.where(precise & (lag == 0), _STEPS_IF_PRECISE, _STEPS)
        stronger = (lag == 0) & (gain > 1)
        needed[stronger] = np.where(precise, _STEPS, _STEPS_IF_STRONGER)[stronger]
        # A single state has no other to bear it out.
        needed += 2 * (self._counts == 1)
        causes = {}
        for k in np.flatnonzero(self._against >= needed):
            if not self.found[self._member[k]]:
                causes[self._suspects[k].name] = _cause(self._suspects[k], gain[k], lag[k])
                self.reversed[self._member[k]] = gain[k] < _REVERSED
            self._blamed[k] = self.found[self._member[k]] = True
        return causes

    def _products(self, valid: Mask) -> Floats:
        """This step's terms of the sums. They are zero where a reading was a guess."""
        error = self._tape.earlier_error()[self._signals] / self._unit
        effect = self._effect_of(self._tape.earlier_rows)
        if not self._begun.all():
            self._begun |= valid
            waiting = ~self._begun[self._member].repeat(self._counts)
            error, effect = np.where(waiting, 0.0, error), np.where(waiting, self._effect, effect)
        counts = (valid & self._was_valid)[self._member]
        change, p, moved = effect - self._effect, self._p, self._moved
        p[1:], moved[1:] = p[:-1], moved[:-1]
        p[0] = _SMOOTHING * p[0] + change
        moved[0] = np.add.reduceat(change**2, self._starts) > self._counts
        # Across a guess, the change that the model expects stands in for the one seen.
        surprise = (error - self._error) * counts.repeat(self._counts)
        self._y = y = _SMOOTHING * self._y + surprise + change
        self._error, self._effect, self._was_valid = error, effect, valid | ~self._begun
        terms = np.add.reduceat(np.concatenate([[y * y], y * p, p * p]), self._starts, axis=1)
        return np.where(counts, terms, 0.0)

    def _effect_of(self, rows: Floats) -> Floats:
        return np.asarray(self._effects.add_product(rows, np.zeros(len(self._unit))) / self._unit)

    def _note_fit(self, now: Floats) -> None:
        expected = now[_MOST_LAG + 2]
        gain = (now[1] / (expected + 1e-300)).clip(*_HONEST_GAINS)
        unexplained = _unexplained(now, gain, 0)
        fits = expected > _DECISIVE * (unexplained + self._counts)
        misfits = unexplained > _TELLING * self._counts + expected / _DECISIVE
        self._in_favour = (self._in_favour + fits) * ~misfits * self._blamed
        if (cleared := self._in_favour >= _STEPS_TO_FIT).any():
            self._blamed &= ~cleared
            self.found[self._member[cleared]] = False
            self.found[self._member[self._blamed]] = True


def _suspects(group: Group) -> list[_Suspect]:
    suspects = []
    for name in group.members:
        inputs = list(range(group.network.sizes[name].inputs))
        if group.precautions[name].on_mismatch:
            suspects += [_Suspect(name, [k]) for k in inputs]
            if len(inputs) > 1:
                suspects.append(_Suspect(name, inputs))
    return suspects


def _unexplained(sums: Floats, gains: Floats, lag: int | slice = slice(None)) -> Floats:
    """|y - g p|², at one lag or at each."""
    y_p, p_p = sums[1 : _MOST_LAG + 2][lag], sums[_MOST_LAG + 2 :][lag]
    return np.asarray(sums[0] - gains * (2 * y_p - gains * p_p))


def _cause(suspect: _Suspect, gain: float, lag: int) -> str:
    what = " with ".join(f"{suspect.name}.u{k}" for k in suspect.inputs)
    if lag:
        return (
            f"{what} acts about {lag} step{'s' * int(lag > 1)} later than in the data; look for "
            "a delay on the way to the actuator or from the sensor, or record again with it"
        )
    if gain < _REVERSED:
        cure = "is its actuator or a sensor reversed?"
    elif gain < 1:
        cure = "is its actuator weak, off or at a limit of its own, or is there a new delay?"
    else:
        cure = "has its actuator's gain, a sensor's scale or the plant changed?"
    return f"{what} has {round(gain, 1) + 0.0:g} times the effect that it had in the data; {cure}"
