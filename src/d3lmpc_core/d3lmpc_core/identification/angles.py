"""States that wrap at ±π."""

from dataclasses import replace

import numpy as np

from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.numerics.arrays import Floats, Mask

TURN = 2 * np.pi
# A sensor that wraps stays within this, whether it counts from -π or from 0.
WRAPPED_RANGE = 1.05 * TURN


def whole_turns(difference: Floats) -> Floats:
    """The multiple of 2π nearest to each value, and 0 for NaN."""
    return np.asarray(TURN * np.round(np.nan_to_num(difference) / TURN))


def looks_wrapped(before: Floats, after: Floats) -> Mask:
    """Whether each pair of readings is an angle that has passed the end of its range."""
    in_range = np.maximum(np.abs(before), np.abs(after)) < WRAPPED_RANGE
    middle = (before + after) / 2
    at_the_ends = np.minimum(np.abs(middle), np.abs(middle - np.pi)) < 0.5
    return np.asarray(in_range & at_the_ends & (np.abs(np.abs(after - before) - TURN) < 1.0))


def unwrapped(recording: Recording, angles: Mask) -> Recording:
    """Each episode starts on the turn nearest to the angle's mean direction, and never jumps."""
    if not angles.any():
        return recording
    measured = recording.measured.copy()
    episode = np.cumsum(np.diff(recording.steps, prepend=recording.steps[:1]) > 1)
    for column in np.flatnonzero(angles):
        rows = np.flatnonzero(np.isfinite(measured[:, column]))
        values = measured[rows, column]
        if not len(rows) or np.ptp(values) > WRAPPED_RANGE:
            continue
        direction = np.angle(np.exp(1j * values).sum())
        for own in np.split(rows, np.flatnonzero(np.diff(episode[rows])) + 1):
            run = np.unwrap(measured[own, column])
            measured[own, column] = run - whole_turns(run[:1] - direction)
    return replace(recording, measured=measured)


def wrapping_states(recording: Recording, states: int) -> list[int]:
    """The states that move in small steps, but for jumps from one end of a turn to the other."""
    x, follows = recording.measured[:, :states], np.diff(recording.steps) == 1
    before, after = x[:-1][follows], x[1:][follows]
    jumps = looks_wrapped(before, after)
    other_leaps = (np.abs(after - before) > np.pi) & ~jumps
    return np.flatnonzero(jumps.any(axis=0) & ~other_leaps.any(axis=0)).tolist()


class Unwrapper:
    """Takes the jumps out of a stream of stacked readings."""

    def __init__(self, angles: Mask) -> None:
        self._places = np.flatnonzero(angles)
        self._last, self._added = np.zeros((2, len(self._places)))

    def start_near(self, x: Floats) -> None:
        """The next reading is taken on the turn nearest to this."""
        self._last = x[self._places]

    def __call__(self, x: Floats) -> Floats:
        if not len(self._places):
            return x
        raw, x = x[self._places], x.copy()
        # A value that no wrapping sensor gives stays as it is, to be rejected as an outlier.
        in_range = np.abs(raw) < WRAPPED_RANGE
        self._added = np.where(in_range, whole_turns(self._last - raw), self._added)
        x[self._places] = raw + self._added
        self._last = np.where(in_range, x[self._places], self._last)
        return x
