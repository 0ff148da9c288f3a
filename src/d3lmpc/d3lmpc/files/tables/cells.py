"""Splits a cell into its number and the form in which that is written."""

import math
import re
from datetime import UTC, datetime
from functools import lru_cache
from typing import Literal, NamedTuple

_MISSING = {"-", "--", "---", "?", "na", "n/a", "null", "none", "nat", "unavailable", "unknown"}
_SWITCH = {"on": 1.0, "off": 0.0, "true": 1.0, "false": 0.0}
_SPREADSHEET_ERROR = re.compile(r"#[^\W\d]\S*")
# Typographic and full-width signs, and the spaces and apostrophes that group digits.
_PLAIN = str.maketrans("\u2212\uff0d\uff0e\u00a0\u202f\u2009", "--.   ", "'\u2019")
_GROUPED = re.compile(r"[-+]?\d{1,3}([., ])\d{3}(?:\1\d{3})*((?!\1)[.,]\d+)?")
_DOUBTFUL = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_WITH_UNIT = re.compile(
    r"([-+]?[.,]?\d(?:[\d., ]*\d)?(?:[eE][-+]?\d+)?) ?"
    r"((?:[^\W\d_]|[°%‰€$£])(?:[^\W\d]|[°%/·*^⁻.-]| (?!\d)|\d(?!\d))*)"
)
_CLOCK = re.compile(r"(?<!\d)(\d+):(\d\d)(?::(\d\d))?(?:[.,](\d+))?(?: ?([ap])\.?m\b\.?)?", re.I)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}|(\d\d?\.?[- ]{_MONTH}|{_MONTH} \d\d?,?)[- ]\d{{2,4}}", re.I
)
_LONGEST = 100


class Form(NamedTuple):
    """A "stamp" is in seconds since 1970, and a "clock" in seconds since midnight.

    `text` is a number's unit, a clock's date, "UTC" for a stamp with a zone, or else the cell.
    """

    kind: Literal["number", "switch", "stamp", "clock", "blank", "absent", "missing", "text"]
    text: str = ""
    # A number's decimal mark, and whether that could also group thousands, as in 1,234.
    mark: str = ""
    doubtful: bool = False


Cell = tuple[float, Form]
# A row that ends early has its last cells absent.
NUMBER, BLANK, ABSENT = Form("number"), Form("blank"), Form("absent")


@lru_cache(4096)
def parse(cell: str) -> Cell:
    """The number is NaN where the cell has none."""
    if not cell:
        return math.nan, BLANK
    if len(cell) > _LONGEST and not cell.replace(".", "").lstrip("-").isdecimal():
        return math.nan, Form("text", cell[:_LONGEST])
    text = cell if cell.isascii() and "'" not in cell else cell.translate(_PLAIN)
    if found := _number(text, ""):
        return found
    if (word := text.lower()) in _SWITCH:
        return _SWITCH[word], Form("switch", cell)
    if word in _MISSING or _SPREADSHEET_ERROR.fullmatch(text):
        return math.nan, Form("missing", cell)
    if found := _time(text):
        return found
    with_unit = _WITH_UNIT.fullmatch(text)
    return (with_unit and _number(*with_unit.groups())) or (math.nan, Form("text", cell))


def _number(text: str, unit: str) -> Cell | None:
    grouped = _GROUPED.fullmatch(text)
    if grouped and (grouped[2] or grouped[1] == " " or text.count(grouped[1]) > 1):
        text = text.replace(grouped[1], "")
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return None
    mark = "," if "," in text else "." if "." in text else ""
    return value, Form("number", unit, mark, bool(mark and _DOUBTFUL.fullmatch(text)))


def _time(text: str) -> Cell | None:
    try:
        moment = datetime.fromisoformat(text)
        form = Form("stamp", "UTC" if moment.tzinfo else "")
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp(), form
    except (ValueError, OverflowError):
        if not (clock := _CLOCK.search(text)):
            return (0.0, Form("clock", f"{text} 00:00")) if _DATE.fullmatch(text) else None
    hours, minutes, whole, fraction, half = clock.groups()
    if whole is None and fraction:  # A spreadsheet's mm:ss.0.
        hours, minutes, whole = "0", hours, minutes
    seconds = seconds_of_day(hours, minutes, f"{whole or 0}.{fraction or 0}", half)
    before, after = text[: clock.start()], text[clock.end() :]
    return seconds, Form("clock", f"{before}00:00{after}" if before or after else "")


def seconds_of_day(hours: str, minutes: str, seconds: str | None, half: str | None) -> float:
    hour = int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)
    return 3600 * hour + 60 * int(minutes) + float((seconds or "0").replace(",", "."))
