"""Finds the header among a table's first rows, and a heading in it."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from statistics import median_low
from typing import NamedTuple

from d3lmpc.files.csv_files import Row, folded
from d3lmpc.files.tables.cells import parse

# What exporters call their column of times, the likeliest first.
TIME_HEADINGS = (
    *("time", "__time", "_time", "%time", "timestamp", "time stamp", "time_stamp", "datetime"),
    *("date time", "date_time", "date/time", "last_changed", "last_updated", "tout", "t", "ts"),
)
_BRACKETS = re.compile(r" ?(?:\(([^()]*)\)|\[([^][]*)\])$")
_LAST_ROWS = 20
_VALUES = ("number", "stamp", "clock", "switch")


def without_unit(heading: str) -> str:
    return _BRACKETS.sub("", heading) if unit_in(heading) else heading


def unit_in(heading: str) -> str:
    """An index such as [3] is no unit."""
    brackets = _BRACKETS.search(heading)
    unit = (brackets[1] or brackets[2] or "").strip() if brackets else ""
    return unit if re.search(r"[^\d\s,:-]", unit) else ""


# A heading is matched as written, or else loosely, or else without its unit.
_SPELLINGS: tuple[Callable[[str], str], ...] = (str, folded, lambda h: _BRACKETS.sub("", folded(h)))


def places_of(cells: Sequence[str], names: Iterable[str]) -> dict[str, list[int]]:
    """The places among `cells` of those names that are there."""
    found: dict[str, list[int]] = {}
    names = list(names)
    for spell in _SPELLINGS:
        places: dict[str, list[int]] = {}
        for place, cell in enumerate(cells):
            places.setdefault(spell(cell), []).append(place)
        for name in names:
            if name not in found and (match := places.get(name if spell is str else folded(name))):
                found[name] = match
    return found


class Header(NamedTuple):
    """`headings` and `units` are empty where there is no such row."""

    headings: list[str]
    units: list[str]
    first_row: Row | None


def find_header(head: Sequence[Row], names: Collection[str], numbered: int) -> Header:
    """`names` are headings that it may have. Another `numbered` columns are known by number."""
    row, places = _best_match(head, names) if names else (Row(0, [], False), set())
    width = median_low(_filled(own) for own in head[len(head) // 2 :])
    below = [own for own in head if own.line > row.line and not own.comment]
    columns = len(places) + numbered
    first_row = next((own for own in below if _holds_data(own, places, columns, width)), None)
    above = [own for own in head if own.line >= row.line]
    above = [own for own in above if not first_row or own.line < first_row.line]
    if not places:
        wide = (own for own in above if not first_row or _filled(own) >= _filled(first_row))
        row = next(wide, row)
    units = [own for own in above if own.line > row.line > 0 and len(own.cells) == len(row.cells)]
    return Header(row.cells, units[0].cells if len(units) == 1 else [], first_row)


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _holds_data(row: Row, places: Collection[int], columns: int, width: int) -> bool:
    """`places` are the known ones of the `columns` to read. Later rows fill `width` cells."""
    kinds = _kinds(row)
    values = sum(kind in _VALUES for kind in kinds)
    if not columns:
        return values > 0 and _filled(row) >= width and (2 * values >= width or _has_stamp(kinds))
    if len(kinds) >= columns and 2 * values > columns:
        return True
    # In a sparse or a long table, a row has few numbers.
    own = [kinds[place] for place in places if place < len(kinds)]
    return len(places) == columns and sum(kind in _VALUES for kind in own) > own.count("text")


def _has_stamp(kinds: Sequence[str]) -> bool:
    return "stamp" in kinds or "clock" in kinds


def _best_match(head: Sequence[Row], names: Collection[str]) -> tuple[Row, set[int]]:
    """The first row with the most of these headings and the fewest numbers, and their places."""
    best, most = (Row(0, [], False), set[int]()), (0, 0)
    # In a long table the names stand in the rows, in a column of text.
    last = head[-_LAST_ROWS:]
    texts = Counter(k for row in last for k, kind in enumerate(_kinds(row)) if kind == "text")
    labels = {place for place, count in texts.items() if 2 * count > len(last) > 1}
    keys = {spelt for name in (*names, *TIME_HEADINGS) for spelt in (name, folded(name))}
    for row in head:
        if keys.isdisjoint(spell(cell) for spell in _SPELLINGS for cell in row.cells):
            continue
        # "Time,12:00" among a logger's details is too short to be the header.
        if len(row.cells) < min(len(head[-1].cells), 3):
            continue
        places = {own[0] for own in places_of(row.cells, names).values()} - labels
        places = places or {own[0] for own in places_of(row.cells, TIME_HEADINGS).values()}
        score = len(places), -sum(kind in _VALUES for kind in _kinds(row)) if places else 0
        if score > most:
            best, most = (row, places), score
        if len(places) >= max(len(names), 1):
            break
    return best


def _kinds(row: Row) -> list[str]:
    return [parse(cell)[1].kind for cell in row.cells]
