"""Compares what a joint reports, such as its effort, with what it was commanded."""

import math
from collections import deque

# A servo follows slowly, and so may hardly move within a few steps of dither.
_WINDOW, _WINDOW_OF_A_SERVO = 5, 40
# As shares of how far the commands moved within the window: the most that the report moves
# on a joint that ignores them, and the most that it is off on one that follows them.
_STILL, _STILL_OF_A_SERVO, _CLOSE = 0.1, 0.005, 0.25
# Commands that move by less than this share of their limits may be lost in any drive.
_FAINT = 0.01


class Echo:
    """`is_still` says that the commands have moved, and the report has not.

    That proves something only where the report `is_trusted` to show the input: a driver may
    fill in zeros, or be commanded a position.
    """

    def __init__(self, is_trusted: bool, lags: bool = False) -> None:
        self.is_trusted = is_trusted
        self._still = _STILL_OF_A_SERVO if lags else _STILL
        self.is_still = False
        self._was_still = False
        self._pairs: deque[tuple[float, float]] = deque(
            maxlen=_WINDOW_OF_A_SERVO if lags else _WINDOW
        )
        self._resolution = math.inf

    def ignores(self, commanded: float, reported: float, limits: float) -> bool:
        """Take in a command and the report after it. `limits` is the width of the input's range.

        Also true once if the report earns its trust after it was still: it ignored those inputs.
        """
        if self._pairs and (change := abs(reported - self._pairs[-1][1])):
            self._resolution = min(self._resolution, change)
        self._pairs.append((commanded, reported))
        commands, reports = zip(*self._pairs, strict=True)
        moved = max(commands) - min(commands)
        floors = [f for f in (1.5 * self._resolution, _FAINT * limits) if math.isfinite(f)]
        if len(self._pairs) == self._pairs.maxlen and moved > max(floors, default=0.0):
            self.is_still = max(reports) - min(reports) < self._still * moved
            self._was_still |= self.is_still
            if not self.is_trusted and all(abs(c - r) < _CLOSE * moved for c, r in self._pairs):
                self.is_trusted = True
                return bool(self._was_still)
        return bool(self.is_trusted and self.is_still)
