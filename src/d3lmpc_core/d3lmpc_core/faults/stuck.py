"""Finds sensors that repeat one reading while the plant must have moved."""

import numpy as np

from d3lmpc_core.numerics.arrays import Floats, Mask

_LEAST_REPEATS = 6
# The share of the unseen movement that is kept from step to step.
_MEMORY = 0.8
# It must exceed so many of the log's changes in a step, and so many standard errors.
_CHANGES = 2.0
_ERRORS = 15.0


class StuckSensors:
    """Repeating a value proves nothing: a quantised sensor at rest does. But then the model's
    error stays as it was, while that of a stuck sensor follows the movement that it misses."""

    def __init__(self, judged: Mask, change: Floats) -> None:
        self._judged, self._least = judged, _CHANGES * change
        self._last, self._error = np.full((2, len(judged)), np.nan)
        self._repeats = np.zeros(len(judged), dtype=np.int64)
        self._load, self._enough, self._unseen = np.zeros((3, len(judged)))
        self.stuck: Mask = np.zeros(len(judged), dtype=np.bool_)

    def take_over(self, earlier: "StuckSensors") -> None:
        """A sensor that was stuck stays so until its reading changes."""
        self.stuck[:], self._last[:] = earlier.stuck, earlier._last
        self._repeats[:] = earlier._repeats * earlier.stuck

    def observe(
        self, x: Floats, error: Floats, load: Floats, noise: Floats, modelled: Mask
    ) -> list[int]:
        """Returns the signals that are newly found stuck. NaN in `x` is no news.

        `load` and `noise` are the mean and the spread of the model's `error` before this step.
        """
        same, heard = (x == self._last) & self._judged, x == x
        np.copyto(self._last, x, where=heard)
        earlier_error, self._error = self._error, np.where(modelled, error, np.nan)
        if not (same.any() or self._repeats.any()):
            return []
        changed = heard & ~same
        self._repeats = np.where(changed, 0, self._repeats + (same & modelled))
        self.stuck &= ~changed
        # From here on, the estimates of load and noise would take the fault in.
        first = same & modelled & (self._repeats == 1)
        np.copyto(self._load, np.where(np.isnan(earlier_error), error, load), where=first)
        # A load that has just changed is not in the estimate yet.
        lag = np.nan_to_num(np.abs(earlier_error - load)) / (1 - _MEMORY)
        np.copyto(self._enough, np.maximum(self._least, _ERRORS * noise) + lag, where=first)
        missed = _MEMORY * self._unseen + error - self._load
        self._unseen = np.where(same & modelled, missed, self._unseen * ~changed)
        found = (self._repeats >= _LEAST_REPEATS) & (np.abs(self._unseen) > self._enough)
        found &= ~self.stuck
        self.stuck |= found
        return np.flatnonzero(found).tolist()
