"""Joins signals that each have their own times into rows."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from d3lmpc.files.logs.held import held_at, on_change
from d3lmpc.files.logs.lookup import index_in, places_at, require_room, values_at
from d3lmpc.files.logs.order import oldest_first, on_one_axis
from d3lmpc.files.logs.request import Request
from d3lmpc.files.logs.samples import JITTER, Samples, is_period, usual_interval
from d3lmpc.files.logs.series import Series
from d3lmpc_core.errors import DataError
from d3lmpc_core.numerics.arrays import Floats

# A recorder takes up its topics one after the other, so its first and last rows may lack some.
_RAGGED_ROWS = 3
_log = logging.getLogger("d3lmpc")


def joined(series: Sequence[Series], request: Request, name: str) -> Samples:
    """Rows at the period, or else at the log's own pace, to be resampled or refused."""
    series = oldest_first(series, name)
    first = series[0].seconds
    if all(own.seconds is first or np.array_equal(own.seconds, first) for own in series):
        # Some writers fill the cells of a sparse table with NaN.
        filled = [
            own if own.blank.any() else replace(own, blank=np.isnan(own.values)) for own in series
        ]
        if _is_sparse(filled, request.period):
            series = filled
        elif not request.hold:
            return _as_they_are(series, name)
    _require_fine_times(series, request.period)
    series, breaks = on_one_axis(
        [_sampled(own, request.hold) for own in series], request.period, request.hold
    )
    _require_overlap(series)
    return (on_change if request.hold else _by_lead)(series, request, name, breaks)


def _as_they_are(series: Sequence[Series], name: str) -> Samples:
    """Signals that have the same times."""
    first, values = series[0], np.column_stack([own.values for own in series])
    if all(np.array_equal(own.places, first.places) for own in series):
        places = np.broadcast_to(first.places[:, None], values.shape)
    else:
        places = np.column_stack([own.places for own in series])
    return Samples(name, values, [own.source for own in series], places, first.seconds)


def _require_fine_times(series: Sequence[Series], period: float) -> None:
    for own in series:
        if np.spacing(largest := np.abs(own.seconds).max()) > period / 100:
            place = own.places[[np.abs(own.seconds).argmax()]]
            raise DataError(
                f"{own.source.file(place)}, {own.source.rows(place)}: a time of {largest:.3g} s is "
                "too large; correct it, or end the heading of the times with their unit, as in (ns)"
            )


def _is_sparse(series: Sequence[Series], period: float) -> bool:
    """Whether a blank cell means that its row is another signal's, and not that it is missing."""
    intervals, blank = np.abs(np.diff(series[0].seconds)), np.array([own.blank for own in series])
    pace = min(period, usual_interval(intervals))
    # Rows of signals that are not asked for fall between the others.
    empty = np.asarray(blank.all(axis=0))
    if ((empty[1:] | empty[:-1]) & (intervals < (1 - JITTER) * pace)).any():
        return True
    runs, counts = (blank[:, 1:] & ~blank[:, :-1]).sum(axis=1), (~blank).sum(axis=1)
    is_fast = 10 * np.count_nonzero(intervals < (1 - JITTER) * period) > counts.min()
    return bool(is_fast and (2 * runs > counts).any())


def _sampled(series: Series, hold: bool) -> Series:
    """Without its blanks. A value that holds is known to do so until the last row."""
    rows = np.flatnonzero(~series.blank)
    own = series[rows]
    if hold and series.seconds[-1] > own.seconds[-1] and series.blank[-1]:
        own = replace(series[np.append(rows, -1)], values=np.append(own.values, own.values[-1]))
    return own


def _require_overlap(series: Sequence[Series]) -> None:
    timed = [own for own in series if len(own.seconds) > 1] or series
    early, late = (
        min(timed, key=lambda own: own.seconds[-1]),
        max(timed, key=lambda own: own.seconds[0]),
    )
    if early.seconds[-1] < late.seconds[0]:
        raise DataError(
            f"{_described(early, -1, 'ends')}, before {_described(late, 0, 'begins')}; "
            "signals that are joined by time need one clock, and some time in common"
        )
    if {"UTC", "local"} <= {own.clock for own in series}:
        local = next(own for own in series if own.clock == "local")
        _log.warning(
            f"{local.source.files[0]} gives no time zone, as other files do; it is taken to be UTC"
        )


def _described(series: Series, row: int, verb: str) -> str:
    seconds, source = series.seconds[row] + series.origin, series.source
    when = f"{seconds:,.12g} s"
    if series.clock in ("UTC", "local") and 0 <= seconds < 1e11:
        when = f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S}"
    return f"{source.title} in {source.file(series.places[[row]])} {verb} at {when}"


def _offset(seconds: Floats, ticks: Floats, period: float) -> float:
    """By how much samples usually follow their ticks."""
    nearest = index_in(ticks, seconds, "nearest", period / 2)
    offsets = (seconds - ticks[nearest])[nearest >= 0]
    return float(np.quantile(offsets, 0.5, method="lower")) if len(offsets) else 0.0


def _by_lead(series: Sequence[Series], request: Request, name: str, breaks: Floats) -> Samples:
    """One reading's samples make the rows, and each other signal gives its nearest to them."""
    period, intervals = request.period, [usual_interval(np.diff(own.seconds)) for own in series]
    steady, measured = is_period(intervals, period), len(request.measured)
    lead = min(range(measured), key=lambda k: (not steady[k], intervals[k] > period))
    ticks = series[lead].seconds
    # Where the lead has a gap, the other subsystems' readings must not be lost with it.
    for k in np.flatnonzero(steady[:measured] & steady[lead]).tolist():
        more = series[k].seconds - _offset(series[k].seconds, ticks, period)
        ticks = np.union1d(ticks, more[index_in(ticks, more, "nearest", (1 - JITTER) * period) < 0])
    require_room(len(ticks), series, name)
    columns, rows, skew = [], [], 0.0
    for k, own in enumerate(series):
        if k >= measured and request.resample:
            lasts = np.inf if own.latched else max(1.5 * intervals[k], (1 + JITTER) * period)
            values, taken, _ = held_at(own, ticks, period if steady[lead] else np.inf, breaks, True)
            values[ticks - own.seconds[taken] > lasts] = np.nan
        else:
            is_slow = steady[lead] and intervals[k] >= (1 - JITTER) * period
            offset = _offset(own.seconds, ticks, period) if is_slow else 0.0
            taken = index_in(own.seconds - offset, ticks, "nearest", period / 2)
            values, skew = values_at(own, taken), max(skew, abs(offset))
        columns.append(values)
        rows.append(taken)
    if skew > JITTER * period:
        _log.warning(f"{name}: signals that are joined into one row lie up to {skew:.3g} s apart")
    elif not series[0].latched:
        _log.info(f"{name}: its signals have times of their own, and are joined by them")
    values, places = np.column_stack(columns), places_at(series, rows, ticks)
    whole = np.flatnonzero(~np.isnan(values[:, :measured]).any(axis=1))
    first = whole[0] if len(whole) and whole[0] <= _RAGGED_ROWS else 0
    end = whole[-1] + 1 if len(whole) and whole[-1] >= len(ticks) - 1 - _RAGGED_ROWS else None
    sources, kept = [own.source for own in series], np.s_[first:end]
    return Samples(name, values[kept], sources, places[kept], ticks[kept], lead=lead)
