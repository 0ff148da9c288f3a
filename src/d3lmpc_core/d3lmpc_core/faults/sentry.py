"""Stands between the sensors and the plan: decides which readings to believe, and finds faults."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from d3lmpc_core.data.angles import TURN, looks_wrapped
from d3lmpc_core.faults.mismatch import MismatchTest
from d3lmpc_core.faults.step_model import StepModel
from d3lmpc_core.faults.stuck import StuckSensors
from d3lmpc_core.faults.tape import Tape
from d3lmpc_core.messages import Finding
from d3lmpc_core.numerics.arrays import Floats, Mask, stack
from d3lmpc_core.problem.group import Group

# A reading is wild if it lies so many times their range outside the log and the recent past.
_WILD = 5.0
# For so many steps, a wild reading is doubted and the model's guess stands in for a missing one.
_GUESSED_STEPS = 2
# A glitch is a surprise of so many standard errors, which the next reading takes back.
_SURPRISE = 5.0
# The shares of each new error in the estimates of the load and of the noise.
_LOAD_FOLLOWING = 0.25
_NOISE_FOLLOWING = 0.05


@dataclass(eq=False, slots=True)
class Belief:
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
    def trusting(cls, group: Group, x: Floats, usable: Mask) -> "Belief":
        return cls(np.where(usable[group.of_measured.owner], x, 0.0), usable, usable)


class Sentry:
    """Every member has its glitches taken back. Only those with `on_mismatch` are also judged."""

    def __init__(self, group: Group, models: Mapping[str, StepModel]) -> None:
        self._group, self._owner = group, group.of_measured.owner
        self._tape = Tape(group, models)
        self.remote_drivers = self._tape.remote_drivers
        self.mismatch = MismatchTest(group, models, self._tape)
        self._low, self._high, self._change, error = (
            stack(getattr(models[name], key) for name in group.members)
            for key in ("low", "high", "change", "error")
        )
        self._least_noise = np.maximum(error, 1e-6 * (self._high - self._low))
        self._middle, self._far = (self._low + self._high) / 2, _WILD * (self._high - self._low)
        self._signals = [s for name in group.members for s in group.network.measured_signals(name)]
        self._judged = np.array([bool(group.precautions[i].on_mismatch) for i in group.members])
        judged_states = np.zeros(len(self._owner), dtype=np.bool_)
        judged_states[group.states_in_measured] = self._judged[group.of_states.owner]
        self._stuck = StuckSensors(judged_states, self._change)
        # In a signal that moves so far in an ordinary step, any load may pass for a turn.
        self._may_wrap = judged_states & ~group.angles & (self._change < TURN / 4)

        self._load, self._load_before, self._variance = np.zeros((3, len(self._owner)))
        self._guess, self._surprise = np.zeros((2, len(self._owner)))
        # For each member, the steps in a row that were known, guessed, and wild.
        self._known, self._guessed, self._wild = np.zeros((3, len(group.members)), dtype=np.int64)
        self._tape.x[:] = self._middle
        self._step: int | None = None
        self._findings: list[Finding] = []

    def take_over(self, earlier: "Sentry", renewed: Mask) -> None:
        """Go on from a sentry of the same group. The members `renewed` have new models."""
        self.mismatch.take_over(earlier.mismatch, renewed)
        self._stuck.take_over(earlier._stuck)
        self._may_wrap &= earlier._may_wrap | renewed[self._owner]
        self._tape.x[:] = earlier._tape.x

    def take_findings(self) -> list[Finding]:
        findings, self._findings = self._findings, []
        return findings

    def observe(
        self, step: int, x: Floats, usable: Mask, last_input: Floats, told: Mapping[str, Floats]
    ) -> Belief:
        """`x` is NaN where it is not `usable`. See `Tape.advance` for `told`."""
        tape, follows = self._tape, self._step == step - 1
        self._step = step
        tape.advance(last_input, told, follows)
        if not follows:
            self._known[:] = 0
        # The model can predict once it has a reading for each step of its history.
        ready = self._known > self._group.settings.history
        modelled = ready[self._owner]
        expected = tape.expected()
        corrected = self._take_back_glitches(x, expected, ready)
        if corrected is not None:
            expected = tape.expected()
        before = tape.x[-2]
        guess = np.where(modelled, expected + self._load, before)

        misled = self._recovered(x, before)
        noise = np.maximum(np.sqrt(self._variance), self._least_noise)
        if self._judged.any():
            self._look_for_wrapping(x, before, guess, modelled)
            doubted = self._doubt_wild(x, before, guess)
            usable = usable & ~doubted & ~self._doubt_stuck(x, x - expected, noise, modelled)
        believed = np.where(usable[self._owner], x, guess)
        self._guessed = (self._guessed + 1) * ~usable
        known = usable | (ready & (self._guessed <= _GUESSED_STEPS))
        if not known.all():
            believed = np.where(known[self._owner], believed, before)
        self._known = (self._known + 1) * known
        tape.x[-1] = believed
        self._guess = guess
        self._follow((believed - guess) * modelled, noise)
        if misled is not None:
            self._known[misled] = 1
            self._load[misled[self._owner]] = self._surprise[misled[self._owner]] = 0.0

        for name, cause in self.mismatch.observe(tape.free_of_guesses).items():
            self._findings.append(Finding(name, step, "mismatch", cause))
        tape.members_tell(believed, last_input, usable)
        return Belief(believed, usable, known, corrected, misled)

    def _follow(self, surprise: Floats, noise: Floats) -> None:
        self._load_before, self._load = self._load, self._load + _LOAD_FOLLOWING * surprise
        self._surprise = np.where(np.abs(surprise) > _SURPRISE * noise, surprise, 0.0)
        # Clipped, or one glitch would pass for noise for a long time.
        clipped = np.minimum(np.abs(surprise), 3 * noise + 0.1 * self._change)
        self._variance += _NOISE_FOLLOWING * (clipped**2 - self._variance)

    def _take_back_glitches(self, x: Floats, expected: Floats, ready: Mask) -> Floats | None:
        """A true jump of the state stays, as the model says. After a glitch, nothing has moved."""
        tape, surprise = self._tape, self._surprise
        if not surprise.any():
            return None
        read = tape.x[-2].copy()
        tape.x[-2] = np.where(surprise != 0, self._guess, read)
        if_true, if_glitch = (
            self._size(x - own - self._load_before) for own in (expected, tape.expected())
        )
        glitched = ready & (2 * if_glitch < np.minimum(self._size(surprise), if_true))
        signals = glitched[self._owner] & (surprise != 0)
        np.copyto(tape.x[-2], read, where=~signals)
        if not signals.any():
            return None
        self._load = np.where(signals, self._load_before, self._load)
        return np.where(signals, tape.x[-2], np.nan)

    def _recovered(self, x: Floats, before: Floats) -> Mask | None:
        """The members that leap back to the range of their log from wild readings."""
        far = self._far
        leap = np.abs(x - before) > far
        if not leap.any():
            return None
        back = (x > self._low - far) & (x < self._high + far)
        was_wild = (before < self._low - far) | (before > self._high + far)
        far_back = np.abs(x - before) > _WILD * np.abs(x - self._middle)
        return self._any(leap & back & was_wild & far_back)

    def _doubt_wild(self, x: Floats, before: Floats, guess: Floats) -> Mask:
        if not (np.abs(x - self._middle) > self._far).any():
            self._wild[:] = 0
            return self._wild > 0
        low = np.minimum(np.minimum(before, guess), self._low)
        high = np.maximum(np.maximum(before, guess), self._high)
        outside = np.maximum(low - x, x - high) > _WILD * (high - low)
        wild = self._any(outside) & self._judged
        for index in np.flatnonzero(wild & (self._wild == 0)):
            k = np.flatnonzero(outside & (self._owner == index))[0]
            self._note(
                k,
                "wild reading",
                f"reads {x[k]:g}, far outside [{low[k]:.3g}, {high[k]:.3g}] of the data and the "
                f"last step; it counts as missing unless it stays for {_GUESSED_STEPS + 1} steps",
            )
        self._wild = (self._wild + 1) * wild
        return np.asarray(wild & (self._wild <= _GUESSED_STEPS))

    def _doubt_stuck(self, x: Floats, error: Floats, noise: Floats, modelled: Mask) -> Mask:
        for k in self._stuck.observe(x, error, self._load, noise, modelled):
            self._note(
                k,
                "stuck sensor",
                f"stays at {x[k]:g} though it should have moved: its sensor is stuck, or the plant "
                "is blocked; it counts as missing until it changes",
            )
        return self._any(self._stuck.stuck)

    def _look_for_wrapping(self, x: Floats, before: Floats, guess: Floats, modelled: Mask) -> None:
        leaps = self._may_wrap & (np.abs(x - guess) > np.pi)
        if not leaps.any():
            return
        # The model must be sure of the step, or this may be any large signal or any glitch.
        doubt = _SURPRISE * np.maximum(self._least_noise, np.sqrt(self._variance))
        miss = np.abs(np.abs(x - guess) - TURN)
        # A move that was expected to be large may be off by a turn through a wrong gain alone.
        move = np.abs(guess - before)
        one_turn = modelled & (doubt < 1) & (move < TURN / 4) & (miss < doubt + move / 2 + 0.05)
        for k in np.flatnonzero(leaps & one_turn & looks_wrapped(before, x)):
            self._may_wrap[k] = False
            self.mismatch.blame(self._owner[k])
            self._note(
                k,
                "wrapped angle",
                f"jumped by 2π, from {before[k]:.3g} to {x[k]:.3g}; if it is an angle that wraps, "
                "list it in plant.angles",
            )

    def _note(self, signal: int | np.integer, kind: str, text: str) -> None:
        assert self._step is not None
        name = self._group.members[self._owner[signal]]
        self._findings.append(Finding(name, self._step, kind, f"{self._signals[signal]} {text}"))

    def _any(self, signals: Mask) -> Mask:
        return np.logical_or.reduceat(signals, self._group.of_measured.starts)

    def _size(self, values: Floats) -> Floats:
        """Each member's largest value, against the log's changes in a step."""
        return np.maximum.reduceat(np.abs(values) / self._change, self._group.of_measured.starts)
