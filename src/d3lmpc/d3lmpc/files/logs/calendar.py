"""Dates and times of day in a schedule, where the moment itself matters and not only intervals."""

import math
import re
from datetime import datetime, timedelta

from d3lmpc.files.tables.cells import seconds_of_day
from d3lmpc_core.errors import DataError

DAY = 86_400
_TIME = r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?: ?([ap])\.?m\.?)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.](\d\d?)[-/.](\d\d?)(?:[ T,]+{_TIME})?", re.I)
_DAY_FIRST = re.compile(rf"(\d\d?)\.(\d\d?)\.(\d{{4}})(?:[ ,]+{_TIME})?", re.I)
_AMBIGUOUS = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d\d")


class CalendarReader:
    """Seconds since 1970, or for a time without a date, since midnight.

    A time without a zone is local. `dated` and `undated` say which kinds it has read.
    """

    def __init__(self) -> None:
        self.dated = self.undated = False
        self._last = -math.inf

    def __call__(self, cell: str) -> float:
        """NaN if the cell holds no time."""
        if time := re.fullmatch(_TIME, cell, re.I):
            self.undated = True
            return seconds_of_day(*time.groups())
        try:
            moment = _moment(cell)
            seconds = moment.timestamp()
            # The hour that comes twice when clocks are put back.
            self._last = seconds if seconds > self._last else moment.replace(fold=1).timestamp()
        except (ValueError, OverflowError, OSError):
            if _AMBIGUOUS.match(cell):
                raise DataError(
                    f"the date in {cell!r:.40} is unclear; write it as 2026-01-31"
                ) from None
            return math.nan
        self.dated = True
        return self._last


def local_moment(midnight: datetime, seconds: float) -> float:
    """The moment at which the local clock shows so many seconds, even if it is changed that day."""
    return (midnight + timedelta(seconds=seconds)).timestamp()


def _moment(cell: str) -> datetime:
    if match := _YEAR_FIRST.fullmatch(cell):
        year, month, day = map(int, match.groups()[:3])
    elif match := _DAY_FIRST.fullmatch(cell):
        day, month, year = map(int, match.groups()[:3])
    else:
        return datetime.fromisoformat(cell.replace(" UTC", "Z"))
    seconds = seconds_of_day(*match.groups()[3:]) if match[4] else 0.0
    return datetime(year, month, day) + timedelta(seconds=seconds)
