"""Brings a log that is faster than the period to that period."""

import logging
from dataclasses import replace

import numpy as np

from d3lmpc.files.logs.samples import Samples, counted, is_period
from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.recording import Moments
from d3lmpc_core.numerics.arrays import Floats, Ints

# Inputs that change at most so many times in a period set the beat.
_HELD_CHANGES = 1.5
# A smaller share of an input's movement within the periods is not worth a warning.
_NEGLIGIBLE_LOSS = 0.02
# Of an interval. Seconds since 1970 are stored to a quarter of a microsecond.
_ROUNDING = 1e-3
_log = logging.getLogger("d3lmpc")


def resampled(samples: Samples, period: float, interval: float, measured: int) -> Samples:
    """A row for each period: the readings at its start, and the inputs' means over it.

    Readings are not filtered, since the controller's will not be either. `interval` is the log's.
    """
    seconds = samples.seconds
    assert seconds is not None
    gaps = np.diff(seconds)
    cuts = np.flatnonzero((gaps < 0) | (gaps > max(period / 2, 1.5 * interval))) + 1
    tables, places, follows = [], [], []
    lost = np.zeros(samples.values.shape[1] - measured)
    for rows in np.split(np.arange(len(seconds)), cuts):
        times = seconds[rows] - seconds[rows[0]]
        readings, inputs = np.hsplit(samples.values[rows], [measured])
        ticks = _ticks(times, inputs, period, interval)
        if len(ticks) < 2:
            continue
        means, variances = means_between(times, inputs, ticks)
        tables.append(np.hstack([_at(times, readings, ticks), means]))
        places.append(samples.places[rows[_row_at(times, ticks)]])
        follows += [False, *is_period(np.diff(ticks), period)]
        lost += np.nansum(variances, axis=0)
    if not tables:
        raise DataError(f"{samples.name} has no stretch without a gap that lasts {period:g} s")
    values, steps = np.vstack(tables), counted(follows[1:])
    slow = replace(samples, values=values, places=np.vstack(places), seconds=None, steps=steps)
    text = f"{samples.name}: {len(seconds):,} rows {interval:.3g} s apart became {len(values):,}"
    report_loss(slow, lost, period, text)
    return slow


def report_loss(samples: Samples, lost: Floats, period: float, text: str) -> None:
    """`lost` has the sum of each input's variances within the periods."""
    measured = samples.values.shape[1] - len(lost)
    kept = len(samples.values) * Moments.of(samples.values[:, measured:]).std ** 2
    shares = np.sqrt(lost / (lost + np.nan_to_num(kept) + 1e-300))
    if shares.max(initial=0.0) > _NEGLIGIBLE_LOSS:
        _log.warning(
            f"{text}, but its inputs change within a period: their means lose {shares.max():.0%} "
            f"of the movement of {samples.sources[measured + int(shares.argmax())].title}; for a "
            f"better fit, hold each input for {period:g} s"
        )
    else:
        _log.info(f"{text}; its inputs hold still within each period")


def _ticks(times: Floats, inputs: Floats, period: float, interval: float) -> Floats:
    """When each period starts: at the inputs' changes if they are held, so that none is blurred."""
    first_known = np.isnan(inputs[:-1]) & ~np.isnan(inputs[1:])
    changed = np.flatnonzero(((np.abs(np.diff(inputs, axis=0)) > 0) | first_known).any(axis=1)) + 1
    # Inputs that one controller sends together may reach the log a row apart.
    changes = times[changed[np.diff(changed, prepend=-2) > 1]]
    held = len(changes) <= _HELD_CHANGES * times[-1] / period + 1
    if not (len(changes) and held and len(changed) < 0.9 * len(times)):
        changes, end = changes[:0], times[-1] + _ROUNDING * interval
    else:
        end = times[-1] + interval / 2
    return ticks_from(changes, -_ROUNDING * interval, end, period, 0.0).clip(0.0, times[-1])


def ticks_from(changes: Floats, start: float, end: float, period: float, phase: float) -> Floats:
    """A period apart, but at the `changes`, whose clock may drift. With none, from `phase` on."""
    if not len(changes):
        return phase + period * np.arange((end - phase) // period + 1, dtype=np.float64)
    ticks = list(changes[0] - period * np.arange((changes[0] - start) // period + 1)[::-1])
    while (due := ticks[-1] + period) <= end:
        after = np.searchsorted(changes, ticks[-1] + period / 2)
        near = after < len(changes) and changes[after] < due + period / 2
        ticks.append(changes[after] if near else due)
    return np.array(ticks)


def _row_at(times: Floats, ticks: Floats) -> Ints:
    """The last row at or before each tick, give or take rounding."""
    return np.asarray(np.searchsorted(times, ticks + 1e-9 * times[-1], side="right") - 1)


def _at(times: Floats, values: Floats, ticks: Floats) -> Floats:
    """Linear between the rows around each tick."""
    before = _row_at(times, ticks)
    after = np.minimum(before + 1, len(times) - 1)
    share = ((ticks - times[before]) / np.maximum(times[after] - times[before], 1e-300))[:, None]
    between = values[before] + share.clip(0, 1) * (values[after] - values[before])
    return np.where(share > 1e-6, between, values[before])


def means_between(times: Floats, inputs: Floats, ticks: Floats) -> tuple[Floats, Floats]:
    """The mean and the variance from each tick to the next, of inputs that hold between rows."""
    centre = np.nan_to_num(inputs[0])

    def mean(values: Floats) -> Floats:
        sums = np.cumsum(values[:-1] * np.diff(times)[:, None], axis=0)
        integral = _at(times, np.vstack([np.zeros(values.shape[1]), sums]), ticks)
        return np.asarray(np.diff(integral, axis=0) / np.maximum(np.diff(ticks), 1e-300)[:, None])

    known = np.nan_to_num(inputs - centre)
    means = np.where(mean(np.isnan(inputs) * 1.0) > 1e-6, np.nan, mean(known))
    variances = (mean(known**2) - means**2).clip(0)
    # No period follows the last tick.
    return np.vstack([centre + means, inputs[_row_at(times, ticks[-1:])]]), variances
