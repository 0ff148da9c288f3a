"""Puts samples in the order of time, where a file has them otherwise or starts again."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from d3lmpc.files.logs.series import Series
from d3lmpc_core.errors import DataError
from d3lmpc_core.numerics.arrays import Floats, Ints, Mask

# So many samples that lie among as many others are no late arrivals, but a second recording.
_FEWEST_DOUBLED = 3
_log = logging.getLogger("d3lmpc")


def oldest_first(series: Sequence[Series], name: str) -> list[Series]:
    """Reversed or sorted where they need it. Time that only starts again now and then stays."""
    ordered, found = [], set()
    for own in series:
        intervals = np.diff(own.seconds)
        forward, back = int((intervals > 0).sum()), int((intervals < 0).sum())
        if forward >= 2 * back:
            ordered.append(own)
        elif back >= 2 * forward:
            found.add("has its newest row first")
            ordered.append(own[::-1])
        else:
            found.add("has its rows in no order, so they are sorted by time")
            ordered.append(own[np.argsort(own.seconds, kind="stable")])
    for text in sorted(found):
        _log.info(f"{name} {text}")
    return ordered


def on_one_axis(series: Sequence[Series], period: float, hold: bool) -> tuple[list[Series], Floats]:
    """With times that rise strictly, and those times at which the log had started again.

    Where every signal starts again equally often, each such part is moved behind the last.
    """
    restarts = [np.flatnonzero(np.diff(own.seconds) < -period) + 1 for own in series]
    breaks = np.zeros(0)
    if len(restarts[0]) and len({len(own) for own in restarts}) == 1:
        edges = [np.append(0, own) for own in restarts]
        pairs = list(zip(series, edges, strict=True))
        starts = np.min([np.minimum.reduceat(own.seconds, at) for own, at in pairs], axis=0)
        ends = np.max([np.maximum.reduceat(own.seconds, at) for own, at in pairs], axis=0)
        shifts = np.append(0, np.cumsum(ends[:-1] - starts[1:] + 4 * period))
        series = [
            replace(own, seconds=own.seconds + np.repeat(shifts, np.diff([*at, len(own.seconds)])))
            for own, at in pairs
        ]
        breaks = (starts + shifts)[1:] - 2 * period
    return [_sorted(own, hold) for own in series], breaks


def _sorted(series: Series, hold: bool) -> Series:
    """Of two changes at one time the later holds. Other samples that contradict are missing."""
    if (np.diff(series.seconds) > 0).all():
        return series
    order = np.argsort(series.seconds, kind="stable")
    own = series[order]
    same_time = np.diff(own.seconds) == 0
    copies = same_time & np.isclose(own.values[1:], own.values[:-1], 0, 0, equal_nan=True)
    kept = np.append(True, ~copies)
    doubled = _overlapped(series.seconds[np.sort(order[kept])], own.seconds)
    if not hold or 4 * (same_time & ~copies).sum() > len(order):
        doubled |= np.isin(own.seconds, own.seconds[1:][same_time & ~copies])
    if doubled.any():
        places, source = own.places[doubled], own.source
        text = f"{source.file(places)}: {source.title} covers one time twice, at "
        text += source.rows(places)
        if 2 * doubled.sum() > len(doubled):
            raise DataError(
                f"{text}. If these are two signals, name each in data.columns with its file or its "
                "label; if two recordings, give each a file with all signals"
            )
        _log.warning(f"{text}, as when clocks are put back; left out")
    return replace(own, values=np.where(doubled, np.nan, own.values))[np.append(~same_time, True)]


def _overlapped(in_file_order: Floats, seconds: Floats) -> Mask:
    """Which of the sorted `seconds` lie where the file goes over its own time again."""
    behind = in_file_order < np.maximum.accumulate(in_file_order)
    edges: Ints = np.flatnonzero(np.diff(np.concatenate([[0], behind, [0]]))).reshape(-1, 2)
    distinct, doubled = np.sort(in_file_order), np.zeros(len(seconds), np.bool_)
    for first, end in edges[np.diff(edges).ravel() >= _FEWEST_DOUBLED].tolist():
        again = in_file_order[first:end]
        # Files that are listed out of order fall behind too, but each into a time of its own.
        for part in np.split(again, np.flatnonzero(np.diff(again) < 0) + 1):
            ranks = np.searchsorted(distinct, part)
            if np.count_nonzero(np.diff(ranks) > 1) >= max(_FEWEST_DOUBLED, len(part) // 10):
                low, high = np.searchsorted(seconds, [part[0], np.nextafter(part[-1], np.inf)])
                doubled[low:high] = True
    return doubled
