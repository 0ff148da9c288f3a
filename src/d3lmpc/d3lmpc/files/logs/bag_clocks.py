"""Gives a bag's messages their times: by their stamps, and else by when they arrived."""

import logging
from array import array
from collections.abc import Mapping
from typing import Any

import numpy as np

from d3lmpc.files.logs.samples import NEAR_PERIOD
from d3lmpc_core.fields import stamp_of
from d3lmpc_core.numerics.arrays import Floats, Ints

_CLOCK = "/clock"
# The delay of a message is taken from so many around it, so that one late arrival shifts no other.
_AROUND = 9
# No message is so many periods and seconds under way. A stamp that far off is of another clock.
_MOST_PERIODS, _MOST_SECONDS = 10, 2.0
_log = logging.getLogger("d3lmpc")


class Arrivals:
    """Of one topic, in nanoseconds."""

    def __init__(self) -> None:
        self.received, self.stamps = array("q"), array("q")

    def add(self, nanoseconds: int, message: Any) -> None:
        self.received.append(nanoseconds)
        self.stamps.append(stamp_of(message))


class _Clock:
    """What a stamp would have been, for a time of arrival."""

    def __init__(self, received: Floats, stamps: Floats) -> None:
        # Slow to import, and every command loads this module.
        from scipy.ndimage import median_filter

        fresh = np.append(True, np.diff(stamps) != 0)
        self._received, stamps = received[fresh], stamps[fresh]
        apart = max(len(stamps) // 4, 1)
        spans = self._received[apart:] - self._received[:-apart]
        self.rate = float(np.median((stamps[apart:] - stamps[:-apart]) / np.maximum(spans, 1e-9)))
        if self.rate <= 0:
            self.rate = float(np.diff(stamps).clip(0).sum() / max(np.ptp(self._received), 1e-9))
        self._offsets = median_filter(stamps - self.rate * self._received, _AROUND, mode="nearest")

    def __call__(self, received: Floats) -> Floats:
        middles = (self._received[1:] + self._received[:-1]) / 2
        return np.asarray(self.rate * received + self._offsets[np.searchsorted(middles, received)])


def on_one_clock(
    bag_name: str,
    bag: Any,
    arrivals: Mapping[str, Arrivals],
    tracks: Mapping[str, tuple[str, Ints]],
    period: float,
) -> tuple[int, dict[str, tuple[Ints, Floats]]]:
    """An origin in seconds, and for each track which of its messages count, and their seconds.

    A track is a topic and some of its messages. The first with stamps sets the clock.
    """
    if not tracks:
        return 0, {}
    times = {
        key: (np.array(arrivals[topic].received)[own], np.array(arrivals[topic].stamps)[own])
        for key, (topic, own) in tracks.items()
    }
    start = min(int(received[0]) for received, _ in times.values()) // 10**9
    first = next((key for key in times if _has_stamps(times[key][1])), None)
    topic, (received, stamps) = (tracks[first][0], times[first]) if first else (_CLOCK, _ticks(bag))
    if not _has_stamps(stamps):
        return start, {k: _in_order(_since(own, start), period) for k, (own, _) in times.items()}
    origin = int(stamps[len(stamps) // 2]) // 10**9
    clock = _Clock(_since(received, start), _since(stamps, origin))
    warnings = []
    drift = abs(clock.rate - 1) * 1e-9 * float(np.ptp(received))
    if abs(clock.rate - 1) > NEAR_PERIOD and drift > 2 * period:
        warnings.append(
            f"the stamps of {topic} run at {clock.rate:.3g} times the pace of the recorder's "
            "clock, as in simulated time; the stamps are used"
        )
    found = {}
    for key, (received, stamps) in times.items():
        seconds, own = clock(_since(received, start)), _since(stamps, origin)
        if _has_stamps(stamps):
            lag = float(np.quantile(np.abs(seconds - own), 0.9))
            text = f"at one arrival, stamps of {tracks[key][0]} and {topic} differ by {lag:.3g} s"
            if tracks[key][0] != topic and lag > max(_MOST_PERIODS * period, _MOST_SECONDS):
                warnings.append(f"{text}; they are of another clock, so arrivals are used")
            # A clock that ticks more seldom than the messages come does not tell them apart.
            elif 2 * np.count_nonzero(np.diff(stamps)) >= len(stamps) - 1:
                is_late = abs(np.median(seconds - own)) > period / 2 and tracks[key][0] != topic
                warnings += [f"{text}; the stamps are used"] * bool(is_late)
                seconds = np.where((stamps == 0) & (np.abs(seconds - own) > period), seconds, own)
        found[key] = _in_order(seconds, period)
    for text in dict.fromkeys(warnings):
        _log.warning(f"{bag_name}: {text}")
    return origin, found


def _has_stamps(stamps: Ints) -> bool:
    return bool(len(stamps) and 2 * np.count_nonzero(stamps) >= len(stamps) and np.ptp(stamps))


def _since(nanoseconds: Ints, origin: int) -> Floats:
    return np.asarray((nanoseconds - origin * 10**9) / 1e9)


def _ticks(bag: Any) -> tuple[Ints, Ints]:
    """Those of a simulator's clock, if the bag has it."""
    arrivals = Arrivals()
    for _, nanoseconds, message in bag.messages([_CLOCK]) if _CLOCK in bag.counts else ():
        arrivals.add(nanoseconds, message)
    return np.array(arrivals.received), np.array(arrivals.stamps)


def _in_order(seconds: Floats, period: float) -> tuple[Ints, Floats]:
    """Messages that overtook each other are sorted, and those that repeat a stamp are dropped.

    A simulator that was reset starts again.
    """
    resets = np.cumsum(np.diff(seconds, prepend=seconds[0]) < -_MOST_PERIODS * period)
    rows = np.lexsort((seconds, resets))
    rows = rows[np.diff(seconds[rows], append=np.inf) != 0]
    return rows, seconds[rows]
