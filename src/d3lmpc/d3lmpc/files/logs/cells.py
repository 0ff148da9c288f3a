"""Numbers and time stamps as they are written in a log's cells."""

import math
import re
from datetime import UTC, datetime

_MISSING = {"", "-", "--", "---", "?", "na", "n/a", "null", "none"}
_SPREADSHEET_ERROR = re.compile(r"#[^\W\d]\S*")
# Typographic and full-width signs, and the spaces and apostrophes that group digits.
_PLAIN = str.maketrans("\u2212\uff0d\uff0e", "--.", "\u00a0\u202f\u2009'\u2019")
_GROUPED = re.compile(r"[-+]?\d{1,3}([., ])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+")
_DOUBTFUL = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_CLOCK = re.compile(r"(?<!\d)(\d+):(\d\d)(?::(\d\d))?(?:[.,](\d+))?(?: ?([ap])\.?m\b)?", re.I)
_DAY = 86_400


class NumberReader:
    """Takes a point or a comma as the decimal mark, and remembers where that was a guess."""

    def __init__(self) -> None:
        self._proven: set[str] = set()
        self._guessed: dict[str, tuple[int, str]] = {}

    def __call__(self, cell: str, line: int) -> float:
        """NaN for a missing value. Raises ValueError for other text."""
        text = cell if cell.isascii() and "'" not in cell else cell.translate(_PLAIN)
        if grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped[1], "")
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            if text.lower() in _MISSING or _SPREADSHEET_ERROR.fullmatch(text):
                return math.nan
            raise
        if mark := "," if "," in text else "." if "." in text else "":
            if _DOUBTFUL.fullmatch(text):
                self._guessed.setdefault(mark, (line, cell))
            else:
                self._proven.add(mark)
        return value

    def doubtful(self) -> tuple[int, str] | None:
        """A line and a cell, such as 1,234, whose mark may group thousands in this file."""
        if "," in self._guessed and self._proven != {","}:
            return self._guessed[","]
        return self._guessed.get(".") if "," in self._proven else None


class StampReader:
    """Seconds from dates and times of day, in the order of the log.

    Only intervals matter, so a date such as 01/02/2024 is never interpreted: when it changes,
    a day has passed.
    """

    def __init__(self) -> None:
        self._date: str | None = None
        self._days, self._seconds = 0, 0.0

    def __call__(self, cell: str) -> float:
        """NaN if the cell holds no time."""
        try:
            moment = datetime.fromisoformat(cell)
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        except (ValueError, OverflowError):
            if len(cell) > 100 or not (clock := _CLOCK.search(cell)):
                return math.nan
        hours, minutes, whole, fraction, half = clock.groups()
        if whole is None and fraction:  # A spreadsheet's mm:ss.0.
            hours, minutes, whole = "0", hours, minutes
        hour = int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)
        seconds = 3600 * hour + 60 * int(minutes) + float(f"{whole or 0}.{fraction or 0}")
        date = cell[: clock.start()] + cell[clock.end() :]
        if self._date is not None and (date != self._date or seconds < self._seconds - _DAY / 2):
            self._days += 1
        self._date, self._seconds = date, seconds
        return self._days * _DAY + seconds
