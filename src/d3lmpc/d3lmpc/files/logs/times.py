"""Seconds from a column of times, whatever they count in."""

import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from d3lmpc.files.csv_files import folded
from d3lmpc.files.logs.calendar import DAY
from d3lmpc.files.logs.samples import usual_interval
from d3lmpc.files.logs.values import HUGE
from d3lmpc.files.tables.table import Column
from d3lmpc_core.numerics.arrays import Floats

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "days": DAY}
_SECONDS = SECONDS | {"μs": 1e-6, "msec": 1e-3, "sec": 1, "hr": 3600}
# Seconds in this range, from 2001 to 2100, count from 1970 and not from the start of a run.
UNIX_SECONDS = 1e9, 4.1e9
# The number that each gives to the first day of 1970.
_DAYS = {"spreadsheet days": 25_569, "MATLAB's date numbers": 719_529}
_FEWEST_PERIODS = 20


class Times(NamedTuple):
    """NaN where a cell has no time. `clock` is as in a series, and `note` says what was assumed.

    Times of day without a date are `cyclic`.
    """

    seconds: Floats
    clock: str = ""
    cyclic: bool = False
    note: str = ""


def times_of(
    column: Column, numbers: Floats, heading: str, period: float | None, dates: Column | None = None
) -> Times:
    """`dates` may go with times of day. Without a `period`, no number is taken for a date."""
    forms, numbers = column.forms_in_use.values(), np.where(np.abs(numbers) < HUGE, numbers, np.nan)
    stated = _SECONDS.get(re.split(r"[\W_]+", folded(heading).rstrip(")]"))[-1])
    days = _days({form.text for form in forms if form.kind == "clock"})
    if any(form.kind == "clock" for form in forms):
        seconds = numbers + column.each(lambda form: days.get(form.text, np.nan if days else 0.0))
        seconds = np.where(column.of_kind("clock"), seconds, np.nan)
        if not days and dates is not None and dates.of_kind("stamp", "clock").any():
            return Times(seconds + times_of(dates, dates.numbers, "", None).seconds, "local")
        # A spreadsheet leaves out the time at midnight, and that may be ISO 8601.
        seconds = np.where(column.of_kind("stamp" if days else "number"), numbers, seconds)
        return Times(seconds, "local" * bool(days), not days)
    factors = {"stamp": 1.0, "number": stated or 1.0}
    seconds = numbers * column.each(
        lambda form: (
            _SECONDS.get(folded(form.text), np.nan)
            if form.kind == "number" and form.text
            else factors.get(form.kind, np.nan)
        )
    )
    if stamps := [form for form in forms if form.kind == "stamp"]:
        return Times(seconds, stamps[0].text or "local")
    if period is None or stated or not np.isfinite(seconds).any():
        return Times(seconds)
    return _by_size(seconds, period)


def past_midnight(seconds: Floats) -> Floats:
    """Times of day count on, in whichever order the rows are."""
    return np.asarray(np.unwrap(seconds, period=DAY))


def _by_size(numbers: Floats, period: float) -> Times:
    distinct = np.unique(numbers[np.isfinite(numbers)])
    middle, span = distinct[len(distinct) // 2], distinct[-1] - distinct[0]
    for unit in ("s", "ms", "us", "ns"):
        if UNIX_SECONDS[0] <= middle * SECONDS[unit] <= UNIX_SECONDS[1]:
            note = f"its times are read as {unit} since 1970" * (unit != "s")
            return Times(numbers * SECONDS[unit], "UTC", note=note)
    # As seconds, they would be too few and too close for a log.
    if span < _FEWEST_PERIODS * period and usual_interval(np.diff(distinct)) < period / 100:
        for name, first in _DAYS.items():
            if 0 < (middle - first) * DAY <= UNIX_SECONDS[1]:
                return Times((numbers - first) * DAY, "local", note=f"its times are read as {name}")
    return Times(numbers)


def _days(dates: Collection[str]) -> dict[str, float]:
    """Seconds since 1970 of each date, or none at all if most are no dates.

    Whether 01/02/2026 is in January is settled by the order that keeps all dates the closest.
    """
    orders = [{}, {"dayfirst": True}, {"yearfirst": True}]
    if any(re.search(r"\d\.\d\d?\.\d", date) for date in dates):
        orders[:2] = orders[1::-1]
    readings = [_read(filter(None, dates), order) for order in orders if any(dates)]
    readings = [own for own in readings if 2 * len(own) >= len(dates) and own]
    return min(readings, key=lambda own: (-len(own), np.ptp(list(own.values()))), default={})


def _read(dates: Iterable[str], order: dict[str, bool]) -> dict[str, float]:
    from dateutil import parser

    found = {}
    for date in dates:
        own = {} if re.match(r"\d{4}", date) else order
        with suppress(ValueError, OverflowError):
            # The parser fills in what a text lacks, so a date is what comes out the same twice.
            moment, again = (
                parser.parse(date, default=default, tzinfos=lambda _, offset: offset, **own)
                for default in (datetime(2000, 1, 1), datetime(2000, 3, 3))
            )
            if moment == again:
                found[date] = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return found
