"""How long a subsystem waits for others, and how soon it repeats itself."""

import math
from collections import deque
from collections.abc import Collection

from d3lmpc_core.problem.settings import Settings
from d3lmpc_core.runtime.exchange.settings import TIMING


def bounded_wait(seconds: float, period: float) -> float:
    """About so long, but long enough to outlast a stall and short enough to leave time."""
    return min(max(seconds, TIMING.stall_seconds), TIMING.longest_wait * period)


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
        self.patience, self.repeat = math.inf, TIMING.lockstep_repeat_seconds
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
        trip = max(trips, default=TIMING.patience * period / TIMING.patience_trips)
        patience = max(TIMING.patience * period, TIMING.patience_trips * trip)
        self.patience = bounded_wait(patience, period)
        span = TIMING.latest_end * period - min(trips, default=0.0)
        self.end = self._spoke_at[0] + max(span, TIMING.earliest_end * period)
        quick = max(TIMING.quick_repeat * period, TIMING.quick_repeat_trips * trip)
        self._quick_repeat = max(quick, TIMING.quick_repeat_seconds)
        pause = 0.0 if lossy else TIMING.repeat_trips * trip
        if self._steps == 1:
            pause = min(pause, TIMING.first_repeat * period)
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
            self._lossy_until = self._steps + TIMING.lossy_steps
        if round_ <= len(self._spoke_at):
            trips = self._trips.setdefault(partner, deque(maxlen=TIMING.trips_kept))
            trips.append(now - self._spoke_at[round_ - 1])
