"""Brings values that hold until their next change to the period."""

import logging
from collections.abc import Sequence

import numpy as np

from d3lmpc.files.logs.lookup import index_in, places_at, require_room, values_at
from d3lmpc.files.logs.request import Request
from d3lmpc.files.logs.resampling import means_between, report_loss, ticks_from
from d3lmpc.files.logs.samples import JITTER, Samples, counted, is_period
from d3lmpc.files.logs.series import Series
from d3lmpc_core.numerics.arrays import Floats, Ints, Mask

# All signals fall silent for so many times their longer pauses only if the logger has stopped.
_OUTAGE = 20
# Of changes at random times, half are near a tick. Of those on a beat, at least this share is.
_NEARLY_ALL = 0.9
_log = logging.getLogger("d3lmpc")


def on_change(series: Sequence[Series], request: Request, name: str, breaks: Floats) -> Samples:
    """A row for each period, with the values that were in force."""
    period, measured = request.period, len(request.measured)
    events = np.unique(np.concatenate([own.seconds for own in series]))
    pauses = np.diff(events)
    longest = _OUTAGE * max(period, np.quantile(pauses, 0.9, method="lower") if len(pauses) else 0)
    cuts = np.union1d(np.flatnonzero(pauses > longest) + 1, np.searchsorted(events, breaks))
    stretches = [own for own in np.split(events, cuts) if len(own)]
    if len(pauses) and (usual := np.quantile(pauses, 0.75)) > _OUTAGE * period:
        _log.warning(
            f"{name}: its changes come about {usual:.3g} s apart, so most rows are copies; raise "
            "period, or end the heading of its times with their unit, such as (ms)"
        )
    require_room(sum(own[-1] - own[0] for own in stretches) / period, series, name)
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
    held = [held_at(own, ticks, period, breaks, k >= measured) for k, own in enumerate(series)]
    columns, rows, variances = zip(*held, strict=True)
    sources, places = [own.source for own in series], places_at(series, rows, ticks)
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
    periods = np.diff(starts) / period
    is_whole = np.abs(periods - periods.round()) <= JITTER
    if is_brief.sum() < _NEARLY_ALL * len(times) or is_whole.sum() < _NEARLY_ALL * len(periods):
        return times[:0]
    # A change by hand, between two of the controller's, starts no period.
    return (
        starts[np.append(is_whole, False) | np.append(False, is_whole)] if len(periods) else starts
    )


def held_at(
    series: Series, ticks: Floats, period: float, breaks: Floats, is_input: bool
) -> tuple[Floats, Ints, Floats]:
    """The value in force at each tick, its sample, and its variance up to the next tick.

    An input gives its mean up to there. Samples that keep near to the ticks count from them.
    """
    nearest = ticks[index_in(ticks, series.seconds, "nearest")]
    is_near = np.abs(series.seconds - nearest) <= JITTER * period
    is_near &= series.seconds <= 2 * ticks[-1] - ticks[max(len(ticks) - 2, 0)]
    if is_near[1:].sum() < _NEARLY_ALL * (len(is_near) - 1):
        # An export's first value was in force before.
        is_near[0], is_near[1:] = is_near[0] and nearest[0] < series.seconds[0], False
    seconds = np.where(is_near, nearest, series.seconds)
    last = np.flatnonzero(np.diff(seconds, append=np.inf) > 0)
    rows = index_in(seconds[last], ticks, "pad")
    rows = np.where(rows >= 0, last[rows], -1)
    rows[np.searchsorted(breaks, seconds[rows]) != np.searchsorted(breaks, ticks)] = -1
    values, variances = values_at(series, rows), np.zeros(len(ticks) - 1)
    changing = np.diff(np.searchsorted(seconds, ticks)) > np.isin(ticks[:-1], seconds)
    if is_input and changing.any():
        times = np.append(seconds[last], max(ticks[-1], seconds[-1]) + 1) - ticks[0]
        inputs = np.append(series.values[last], np.nan)[:, None]
        means, spread = means_between(times, inputs, (ticks - ticks[0]).clip(times[0]))
        changing &= (rows[:-1] >= 0) & (np.diff(ticks) < 2 * period)
        values[:-1] = np.where(changing, means[:-1, 0], values[:-1])
        variances = np.where(changing, spread[:, 0], 0.0)
    return values, rows, variances
