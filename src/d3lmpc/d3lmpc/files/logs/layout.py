"""Finds the signals of a long table, in which labels say whose value a row holds."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from d3lmpc.files.csv_files import folded
from d3lmpc.files.logs.samples import JITTER, usual_interval
from d3lmpc.files.tables.header import without_unit
from d3lmpc.files.tables.table import Column, Table
from d3lmpc_core.numerics.arrays import Floats, Ints

# Headings of the column that holds each row's one value, of labels, and of remarks on a value.
_VALUE = re.compile(r"_?value|val|state|reading|data|wert")
_LABEL = re.compile(
    r"(.*[\W_])?(id|name|tag|tagname|field|measurement|signal|sensor|channel|variable|metric|topic"
    r"|entity|device|subsystem)"
)
_REMARK = re.compile(r"(.*[\W_])?(quality|status|comment|note|action|mode)s?")
UNIT, QUALITY = re.compile(r"units?|unit_of_measurement|uom"), re.compile(r"(.*[\W_])?quality")
_MOST_PARTS = 3


class Track(NamedTuple):
    """One signal: some `rows` of the column at `place`.

    `labels` tell it from the table's other signals, and `shared` ones are the same in all its rows.
    """

    name: str
    place: int
    rows: Ints
    heading: str
    labels: tuple[str, ...]
    shared: tuple[str, ...]
    # Its heading is only a word for a value, or it is the table's one column of numbers.
    is_value: bool

    def spellings(self) -> Iterator[tuple[str, ...]]:
        """Its labels and its heading in any order, and with any left out."""
        yield words_of(self.name)
        heading, parts = without_unit(self.heading), dict.fromkeys((*self.labels, *self.shared))
        words = {part: words_of(part) for part in (*list(parts)[: 2 * _MOST_PARTS], heading)}
        for count in range(1, _MOST_PARTS + 1):
            for chosen in permutations(words, count):
                if self.is_value or heading in chosen:
                    yield tuple(word for part in chosen for word in words[part])


def words_of(name: str) -> tuple[str, ...]:
    """Without what may separate them, so that room_01 is Room 1."""
    words = re.findall(r"\d+|[^\W\d_]+|[^\w\s./:-]", folded(name))
    return tuple(word.lstrip("0") or "0" for word in words)


class Layout:
    """`tracks` are all of a table's signals, and `splitters` the places of labels that matter."""

    def __init__(
        self, table: Table, columns: Mapping[int, Column], seconds: Floats, period: float
    ) -> None:
        self._table, self._columns, self._seconds, self._period = table, columns, seconds, period
        self._headings = {k: without_unit(folded(table.heading(k))) for k in columns}
        values = [k for k, heading in self._headings.items() if _VALUE.fullmatch(heading)]
        self._labels = {
            k: own for k in columns if k not in values[:1] and (own := self._labels_in(k))
        }
        self._order = sorted(
            self._labels, key=lambda k: (not self._is_named(k), self._is_doubtful(k))
        )
        self.splitters: list[int] = []
        groups = list(self._split(np.argsort(seconds, kind="stable"), ()))
        numeric = [
            k
            for k, own in columns.items()
            if k in values[:1] or (k not in self.splitters and _mostly(own, "number", "switch"))
        ]
        self.tracks = [
            track
            for labels, rows in groups
            for track in self._tracks(labels, np.sort(rows), numeric, values[:1])
        ]

    def _tracks(
        self, labels: tuple[str, ...], rows: Ints, places: Sequence[int], values: Sequence[int]
    ) -> Iterator[Track]:
        constant = {
            k: texts[index[rows[0]]]
            for k, (texts, index) in self._labels.items()
            if not self._is_doubtful(k) and np.ptp(index[rows]) == 0
        }
        shared = tuple(filter(None, (*constant.values(), *self._table.labels)))
        named = [own for k, own in constant.items() if self._is_named(k) and own]
        for place in places:
            if labels and self._columns[place][rows].of_kind("blank", "absent").all():
                continue
            # A table's number, as InfluxDB gives it, says nothing.
            if (
                values
                and labels
                and place not in values
                and np.ptp(self._columns[place].numbers[rows]) == 0
            ):
                continue
            heading = self._table.heading(place)
            own = (
                labels or (named or self._table.labels)[:1]
                if place in values
                else (heading, *labels)
            )
            is_value = place in values or len(places) == 1
            yield Track("_".join(own), place, rows, heading, labels, shared, is_value)

    def _labels_in(self, place: int) -> tuple[list[str], Ints] | None:
        """The column's distinct labels, and each row's."""
        column = self._columns[place]
        is_whole = _mostly(column, "number") and not (column.numbers % 1 > 0).any()
        if not (is_whole or self._is_named(place) or _mostly(column, "text")):
            return None
        _, numbers = np.unique(np.nan_to_num(column.numbers), return_inverse=True)
        keys = numbers * len(column.forms) + column.codes
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
        if len(first) > max(len(index) / 2, 1) and not self._is_named(place):
            return None
        return [column.text(row) for row in first.tolist()], index

    def _is_named(self, place: int) -> bool:
        return bool(_LABEL.fullmatch(self._headings[place]))

    def _is_doubtful(self, place: int) -> bool:
        """Numbers and remarks are labels only if nothing else tells the rows of one time apart."""
        heading = self._headings[place]
        is_remark = _REMARK.fullmatch(heading) or UNIT.fullmatch(heading)
        return not self._is_named(place) and bool(
            is_remark or _mostly(self._columns[place], "number")
        )

    def _split(self, rows: Ints, labels: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Ints]]:
        """`rows` are in the order of time."""
        import pandas as pd

        place = next((k for k in self._order if self._tells_apart(k, rows)), None)
        if place is None:
            yield labels, rows
            return
        self.splitters += [place] * (place not in self.splitters)
        texts, index = self._labels[place]
        groups = pd.Series(rows).groupby(index[rows]).indices
        for label, own in sorted(groups.items(), key=lambda entry: rows[entry[1]].min()):
            yield from self._split(rows[own], (*labels, texts[label]))

    def _tells_apart(self, place: int, rows: Ints) -> bool:
        """Whether its labels stand for signals that run side by side, and not for states of one."""
        index, seconds = self._labels[place][1][rows], self._seconds[rows]
        switches, intervals = np.count_nonzero(np.diff(index)), np.diff(seconds)
        if not switches or self._is_named(place):
            return bool(switches)
        counts = np.unique(index, return_counts=True)[1]
        if self._is_doubtful(place):
            most_at_once = np.unique(seconds, return_counts=True)[1].max()
            if 3 * (intervals == 0).sum() < len(intervals) or len(counts) > 2 * most_at_once:
                return False
            return len(np.unique(index + 1j * seconds)) > 0.99 * len(rows)
        if switches < len(rows) - 1 and abs(usual_interval(intervals) / self._period - 1) <= JITTER:
            return bool((intervals == 0).mean() > JITTER)
        return bool(2 * switches >= len(rows) - counts.max())


def _mostly(column: Column, *kinds: str) -> bool:
    """Of the cells that hold anything."""
    filled = ~column.of_kind("blank", "absent", "missing")
    return bool(2 * column.of_kind(*kinds).sum() > filled.sum())


def tracks_called(tracks: Sequence[Track], names: Sequence[str]) -> dict[str, list[Track]]:
    """For each name that any track has, those that spell it the most exactly."""
    exact: dict[str, list[Track]] = {}
    loose: dict[tuple[str, ...], list[Track]] = {words_of(name): [] for name in names}
    for track in tracks:
        exact.setdefault(track.name, []).append(track)
    if any(name not in exact for name in names):
        for track in tracks:
            for words in loose.keys() & set(track.spellings()):
                loose[words].append(track)
    return {name: own for name in names if (own := exact.get(name) or loose[words_of(name)])}
