"""Joins signals that each have their own times into rows."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Literal

import numpy as np

from d3lmpc.files.logs.order import oldest_first, on_one_axis
from d3lmpc.files.logs.request import Request
from d3lmpc.files.logs.resampling import means_between, on_beat, report_loss, ticks_from
from d3lmpc.files.logs.samples import JITTER, Samples, counted, is_period, usual_interval
from d3lmpc.files.logs.series import Series
from d3lmpc.files.tables.table import MOST_NUMBERS
from d3lmpc_core.errors import DataError
from d3lmpc_core.numerics.arrays import Floats, Ints, Mask

# All signals fall silent for so many times their longer pauses only if the logger has stopped.
_OUTAGE = 20
# A recorder takes up its topics one after the other, so its first and last rows may lack some.
_RAGGED_ROWS = 3
_log = logging.getLogger("d3lmpc")


def joined(series: Sequence[Series], request: Request, name: str) -> Samples:
    """Rows at the period, or else at the log's own pace, to be resampled or refused."""
    series = oldest_first(series, name)
    first = series[0].seconds
    share_rows = all(own.seconds is first or np.array_equal(own.seconds, first) for own in series)
    sources = [own.source for own in series]
    if share_rows and not request.hold and not _is_sparse(series, request.period):
        values = np.column_stack([own.values for own in series])
        if all(np.array_equal(own.places, series[0].places) for own in series):
            places = np.broadcast_to(series[0].places[:, None], values.shape)
        else:
            places = np.column_stack([own.places for own in series])
        return Samples(name, values, sources, places, first)
    series, breaks = on_one_axis(
        [_sampled(own, request.hold) for own in series], request.period, request.hold
    )
    _require_overlap(series)
    return (_on_change if request.hold else _by_lead)(series, request, name, breaks)


def _is_sparse(series: Sequence[Series], period: float) -> bool:
    """Whether a blank cell means that its row is another signal's, and not that it is missing."""
    intervals, blank = np.abs(np.diff(series[0].seconds)), np.array([own.blank for own in series])
    pace = min(period, usual_interval(intervals))
    # Rows of signals that are not asked for fall between the others.
    empty = blank.all(axis=0)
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


def _index(
    times: Floats, at: Floats, method: Literal["nearest", "pad"], within: float | None = None
) -> Ints:
    """For each time `at`, the nearest of the `times` or the last before. -1 where there is none."""
    import pandas as pd

    return np.asarray(pd.Index(times).get_indexer(at, method=method, tolerance=within))


def _offset(seconds: Floats, ticks: Floats, period: float) -> float:
    """By how much samples usually follow their ticks."""
    nearest = _index(ticks, seconds, "nearest", period / 2)
    offsets = (seconds - ticks[nearest])[nearest >= 0]
    return float(np.quantile(offsets, 0.5, method="lower")) if len(offsets) else 0.0


def _taken(series: Series, rows: Ints) -> Floats:
    return np.where(rows >= 0, series.values[rows], np.nan)


def _places(series: Sequence[Series], rows: Sequence[Ints], ticks: Floats) -> Ints:
    """Where a value is missing, the place of the next one."""
    columns = []
    for own, taken in zip(series, rows, strict=True):
        following = np.searchsorted(own.seconds, ticks).clip(max=len(own.seconds) - 1)
        columns.append(own.places[np.where(taken >= 0, taken, following)])
    return np.column_stack(columns)


def _require_room(rows: float, series: Sequence[Series], name: str) -> None:
    if (numbers := int(rows) * len(series)) > MOST_NUMBERS:
        raise DataError(
            f"{name} would give {numbers:,} numbers at this period; the limit is {MOST_NUMBERS:,}"
        )


def _by_lead(series: Sequence[Series], request: Request, name: str, breaks: Floats) -> Samples:
    """One reading's samples make the rows, and each other signal gives its nearest to them."""
    period, intervals = request.period, [usual_interval(np.diff(own.seconds)) for own in series]
    steady, measured = is_period(intervals, period), len(request.measured)
    lead = min(range(measured), key=lambda k: (not steady[k], intervals[k] > period))
    ticks = series[lead].seconds
    # Where the lead has a gap, the other subsystems' readings must not be lost with it.
    for k in np.flatnonzero(steady[:measured] & steady[lead]).tolist():
        more = series[k].seconds - _offset(series[k].seconds, ticks, period)
        ticks = np.union1d(ticks, more[_index(ticks, more, "nearest", (1 - JITTER) * period) < 0])
    _require_room(len(ticks), series, name)
    columns, rows, skew = [], [], 0.0
    for k, own in enumerate(series):
        if k >= measured and request.resample:
            lasts = np.inf if own.latched else max(1.5 * intervals[k], (1 + JITTER) * period)
            values, taken, _ = _held(own, ticks, period if steady[lead] else np.inf, breaks, True)
            values[ticks - own.seconds[taken] > lasts] = np.nan
        else:
            is_slow = steady[lead] and intervals[k] >= (1 - JITTER) * period
            offset = _offset(own.seconds, ticks, period) if is_slow else 0.0
            taken = _index(own.seconds - offset, ticks, "nearest", period / 2)
            values, skew = _taken(own, taken), max(skew, abs(offset))
        columns.append(values)
        rows.append(taken)
    if skew > JITTER * period:
        _log.warning(f"{name}: signals that are joined into one row lie up to {skew:.3g} s apart")
    elif not series[0].latched:
        _log.info(f"{name}: its signals have times of their own, and are joined by them")
    values, places = np.column_stack(columns), _places(series, rows, ticks)
    whole = np.flatnonzero(~np.isnan(values[:, :measured]).any(axis=1))
    first = whole[0] if len(whole) and whole[0] <= _RAGGED_ROWS else 0
    end = whole[-1] + 1 if len(whole) and whole[-1] >= len(ticks) - 1 - _RAGGED_ROWS else None
    sources, kept = [own.source for own in series], np.s_[first:end]
    return Samples(name, values[kept], sources, places[kept], ticks[kept], lead=lead)


def _on_change(series: Sequence[Series], request: Request, name: str, breaks: Floats) -> Samples:
    """A row for each period, with the values that were in force."""
    period, measured = request.period, len(request.measured)
    events = np.unique(np.concatenate([own.seconds for own in series]))
    pauses = np.diff(events)
    longest = _OUTAGE * max(period, np.quantile(pauses, 0.9, method="lower") if len(pauses) else 0)
    cuts = np.union1d(np.flatnonzero(pauses > longest) + 1, np.searchsorted(events, breaks))
    stretches = np.split(events, cuts)
    _require_room(sum(own[-1] - own[0] for own in stretches) / period, series, name)
    # An export begins with each signal's value at that time, which is no change.
    changes = [own.seconds[1:] for own in series]
    beats = [changes, changes[measured:], changes[:measured]]
    beat = next((own for some in beats if len(own := _beat(some, period))), np.zeros(0))
    parts = []
    for own in stretches:
        inside = beat[slice(*np.searchsorted(beat, [own[0], own[-1] + period / 2]))]
        slack = JITTER * period
        parts.append(ticks_from(inside, own[0] - slack, own[-1] + slack, period, own[0]))
    ticks = np.concatenate(parts)
    follows: Mask = is_period(np.diff(ticks), period)
    held = [_held(own, ticks, period, breaks, k >= measured) for k, own in enumerate(series)]
    columns, rows, variances = zip(*held, strict=True)
    sources, places = [own.source for own in series], _places(series, rows, ticks)
    samples = Samples(name, np.column_stack(columns), sources, places, steps=counted(follows))
    lost = np.array([np.nansum(own[follows]) for own in variances[measured:]])
    count = sum(len(own.seconds) for own in series)
    report_loss(samples, lost, period, f"{name}: {count:,} changes became {len(ticks):,} rows")
    return samples


def _beat(changes: Sequence[Floats], period: float) -> Floats:
    """The start of each burst of changes, if they come whole periods apart. Else none."""
    times = np.unique(np.concatenate([np.zeros(0), *changes]))
    first = np.diff(times, prepend=-np.inf) > period / 2
    starts = times[first]
    is_brief = times - starts[np.cumsum(first) - 1] <= JITTER * period
    return (
        starts if len(times) and is_brief.mean() >= 0.9 and on_beat(starts, period) else times[:0]
    )


def _held(
    series: Series, ticks: Floats, period: float, breaks: Floats, is_input: bool
) -> tuple[Floats, Ints, Floats]:
    """The value in force at each tick, its sample, and its variance up to the next tick.

    An input gives its mean up to there. Samples that keep near to the ticks count from them.
    """
    nearest = ticks[_index(ticks, series.seconds, "nearest")]
    is_near = np.abs(series.seconds - nearest) <= JITTER * period
    is_near &= series.seconds <= 2 * ticks[-1] - ticks[max(len(ticks) - 2, 0)]
    seconds = (
        np.where(is_near, nearest, series.seconds)
        if is_near[1:].sum() >= 0.9 * (len(is_near) - 1)
        else series.seconds
    )
    last = np.flatnonzero(np.diff(seconds, append=np.inf) > 0)
    rows = _index(seconds[last], ticks, "pad")
    rows = np.where(rows >= 0, last[rows], -1)
    rows[np.searchsorted(breaks, seconds[rows]) != np.searchsorted(breaks, ticks)] = -1
    values, variances = _taken(series, rows), np.zeros(len(ticks) - 1)
    changing = np.diff(np.searchsorted(seconds, ticks)) > np.isin(ticks[:-1], seconds)
    if is_input and changing.any():
        times = np.append(seconds[last], max(ticks[-1], seconds[-1]) + 1) - ticks[0]
        inputs = np.append(series.values[last], np.nan)[:, None]
        means, spread = means_between(times, inputs, (ticks - ticks[0]).clip(times[0]))
        changing &= (rows[:-1] >= 0) & (np.diff(ticks) < 2 * period)
        values[:-1] = np.where(changing, means[:-1, 0], values[:-1])
        variances = np.where(changing, spread[:, 0], 0.0)
    return values, rows, variances
