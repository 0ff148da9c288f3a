"""How long a subsystem waits for others, and how soon it repeats itself."""

import math
from collections import deque
from collections.abc import Collection

from d3lmpc_core.problem.settings import Settings

# A stock kernel can keep a process from its core for so long, whatever the period.
_STALL_SECONDS = 0.005
# As shares of the period. The longest wait leaves time to plan without the one who is missing.
_LONGEST_WAIT = 0.5
_PATIENCE = 0.25
_REPEAT = 0.02
# At the first step nothing is known of the links, and they may be lossy as well as slow.
_FIRST_REPEAT = 0.04
# Rounds end at the first share less a round trip, but never before the second. The plant may be
# as far away as the nearest partner, and then its state and our command take that trip too.
_LATEST_END, _EARLIEST_END = 0.75, 0.55
# Repeating any sooner would only keep the partner from answering.
_LEAST_REPEAT_SECONDS = 0.001
_LOCKSTEP_REPEAT_SECONDS = 0.25
# As multiples of the round trip, after half of which a message is due. Where messages get lost,
# a step has no time to find out which, so a copy follows before that.
_PATIENCE_TRIPS = 2.0
_REPEAT_TRIPS = 0.75
_QUICK_TRIPS = 0.15
_TRIPS_KEPT = 16
# A link counts as lossy for so many steps after a message has gone missing.
_LOSSY_STEPS = 10


def bounded_wait(seconds: float, period: float) -> float:
    """About so long, but long enough to outlast a stall and short enough to leave time."""
    return min(max(seconds, _STALL_SECONDS), _LONGEST_WAIT * period)


class Timeouts:
    """Follows the round trip to the slowest partner, with no need for clocks that agree.

    A partner's message of the next round answers ours, so it comes a round trip after it at the
    soonest. The least of several such times leaves out what loss and waiting for others added.
    """

    def __init__(self, settings: Settings) -> None:
        self._period, self._realtime = settings.period, settings.realtime
        self._trips: dict[str, deque[float]] = {}
        self._spoke_at: list[float] = []
        self._newest: dict[str, int] = {}
        self._steps, self._lossy_until = 0, 0
        # The longest wait for one message, and the pause before saying the last one again.
        self.patience, self.repeat = math.inf, _LOCKSTEP_REPEAT_SECONDS
        self._quick_repeat = self.repeat
        # When to stop waiting for any more rounds of this step.
        self.end = math.inf

    def begin_step(self) -> None:
        self._spoke_at, self._newest = [], {}
        self._steps += 1

    def spoke(self, now: float, silent: Collection[str]) -> None:
        """Our message of the next round has gone out. Nobody waits for `silent` partners."""
        if not self._realtime:
            return
        self._spoke_at.append(now)
        period, lossy = self._period, self._steps <= self._lossy_until
        trips = [min(own) for name, own in self._trips.items() if name not in silent]
        trip = max(trips, default=_PATIENCE * period / _PATIENCE_TRIPS)
        self.patience = bounded_wait(max(_PATIENCE * period, _PATIENCE_TRIPS * trip), period)
        span = _LATEST_END * period - min(trips, default=0.0)
        self.end = self._spoke_at[0] + max(span, _EARLIEST_END * period)
        self._quick_repeat = max(_REPEAT * period, _LEAST_REPEAT_SECONDS, _QUICK_TRIPS * trip)
        pause = 0.0 if lossy else _REPEAT_TRIPS * trip
        if self._steps == 1:
            pause = min(pause, _FIRST_REPEAT * period)
        self.repeat = max(self._quick_repeat, pause)

    def repeated(self) -> None:
        """A message is overdue, so some have probably been lost."""
        self.repeat = self._quick_repeat

    def heard(self, partner: str, round_: int, now: float) -> None:
        """A partner's message of this round of the present step has come."""
        # That of round 0 may have come before the step began here.
        newest = self._newest.get(partner, 0)
        if round_ <= newest:
            return
        self._newest[partner] = round_
        if round_ > newest + 1:
            self._lossy_until = self._steps + _LOSSY_STEPS
        if round_ <= len(self._spoke_at):
            trips = self._trips.setdefault(partner, deque(maxlen=_TRIPS_KEPT))
            trips.append(now - self._spoke_at[round_ - 1])
