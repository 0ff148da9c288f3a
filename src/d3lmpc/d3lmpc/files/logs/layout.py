"""Finds the signals of a long table, in which labels say whose value a row holds."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import permutations
from typing import NamedTuple

import numpy as np

from d3lmpc.files.csv_files import folded
from d3lmpc.files.logs.samples import JITTER, is_period, usual_interval
from d3lmpc.files.tables.header import without_unit
from d3lmpc.files.tables.table import Column, Table
from d3lmpc_core.numerics.arrays import Floats, Ints

# Headings of the column that holds each row's one value, of names, and of remarks on a value.
_VALUE = re.compile(r"_?value|val|state|reading")
_NAME = re.compile(
    r"(.*[\W_])?(id|name|tag|tagname|field|measurement|signal|sensor|channel|variable|metric|topic"
    r"|entity|device|subsystem)"
)
UNIT, QUALITY = re.compile(r"units?|unit_of_measurement|uom"), re.compile(r"(.*[\W_])?quality")
_REMARK = re.compile(rf"{UNIT.pattern}|(.*[\W_])?(quality|status|comment|note|action|mode)s?")
# A name is put together from up to so many of a signal's first labels.
_MOST_PARTS, _MOST_LABELS = 3, 6


class Track(NamedTuple):
    """One signal: some `rows` of the column at `place`.

    `labels` tell it from the table's other signals, and `shared` ones are the same in all its rows.
    """

    name: str
    place: int
    rows: Ints
    heading: str
    labels: tuple[str, ...] = ()
    shared: tuple[str, ...] = ()
    # Its heading is only a word for a value, or it is the table's one column of numbers.
    is_value: bool = False

    def spellings(self) -> Iterator[tuple[str, ...]]:
        """Its labels and its heading in any order, and with any left out."""
        yield words_of(self.name)
        heading, parts = without_unit(self.heading), dict.fromkeys((*self.labels, *self.shared))
        words = {part: words_of(part) for part in (*list(parts)[:_MOST_LABELS], heading)}
        for count in range(1, _MOST_PARTS + 1):
            for chosen in permutations(words, count):
                if self.is_value or heading in chosen:
                    yield tuple(word for part in chosen for word in words[part])


@lru_cache(2**16)
def words_of(name: str) -> tuple[str, ...]:
    """Without what may separate them, so that room_01 is Room 1."""
    words = re.findall(r"\d+|[^\W\d_]+|[^\w\s./:-]", folded(name))
    return tuple(word.lstrip("0") or "0" for word in words)


class _Labels(NamedTuple):
    """A column's distinct labels, and each row's among them."""

    texts: list[str]
    of_rows: Ints
    # Its heading says that it holds names.
    is_named: bool
    # It holds numbers or remarks, which count only if nothing else tells one time's rows apart.
    is_doubtful: bool


class Layout:
    """`tracks` are all of a table's signals, and `splitters` the places of labels that matter."""

    def __init__(
        self, table: Table, columns: Mapping[int, Column], seconds: Floats, period: float
    ) -> None:
        self._table, self._columns, self._seconds, self._period = table, columns, seconds, period
        headings = {k: without_unit(folded(table.heading(k))) for k in columns}
        self._value = next((k for k, own in headings.items() if _VALUE.fullmatch(own)), None)
        labels = {k: _labels_in(own, headings[k]) for k, own in columns.items() if k != self._value}
        ranked = ((not own.is_named, own.is_doubtful, k, own) for k, own in labels.items() if own)
        self._labels = {k: own for *_, k, own in sorted(ranked)}
        self.splitters: list[int] = []
        groups = list(self._split(np.argsort(seconds, kind="stable"), ()))
        # InfluxDB numbers its tables.
        others = (k for k in columns if k not in self.splitters and headings[k] != "table")
        places = [k for k in others if k == self._value or columns[k].is_mostly("number", "switch")]
        self.tracks = [
            track for own, rows in groups for track in self._tracks(own, np.sort(rows), places)
        ]

    def as_one(self, tracks: Sequence[Track]) -> Track | None:
        """They are one signal if they take over from each other, as in one batch after another."""
        first, rows = tracks[0], np.concatenate([own.rows for own in tracks])
        index = np.repeat(np.arange(len(tracks)), [len(own.rows) for own in tracks])
        order = np.argsort(self._seconds[rows], kind="stable")
        if len({own.place for own in tracks}) > 1 or self._side_by_side(index[order], rows[order]):
            return None
        labels = tuple(own for own in first.labels if all(own in other.labels for other in tracks))
        return first._replace(
            name=self._name(first.place, labels), rows=np.sort(rows), labels=labels
        )

    def _tracks(
        self, labels: tuple[str, ...], rows: Ints, places: Sequence[int]
    ) -> Iterator[Track]:
        constant = [
            own.texts[own.of_rows[rows[0]]]
            for own in self._labels.values()
            if not own.is_doubtful and np.ptp(own.of_rows[rows]) == 0
        ]
        shared = tuple(filter(None, (*constant, *self._table.labels)))
        for place in places:
            if not (labels and self._columns[place][rows].of_kind("blank", "absent").all()):
                name = self._name(place, labels or shared[:1] * (place == self._value))
                is_value = place == self._value or len(places) == 1
                yield Track(name, place, rows, self._table.heading(place), labels, shared, is_value)

    def _name(self, place: int, labels: tuple[str, ...]) -> str:
        heading = self._table.heading(place)
        if not labels:
            return heading
        return "_".join(labels if place == self._value else (without_unit(heading), *labels))

    def _split(self, rows: Ints, labels: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Ints]]:
        """`rows` are in the order of time."""
        import pandas as pd

        place = next((k for k, own in self._labels.items() if self._tells_apart(own, rows)), None)
        if place is None:
            yield labels, rows
            return
        self.splitters += [place] * (place not in self.splitters)
        column = self._labels[place]
        groups = pd.Series(rows).groupby(column.of_rows[rows]).indices
        for label, own in sorted(groups.items(), key=lambda entry: rows[entry[1]].min()):
            yield from self._split(rows[own], (*labels, column.texts[label]))

    def _tells_apart(self, labels: _Labels, rows: Ints) -> bool:
        index, seconds = labels.of_rows[rows], self._seconds[rows]
        if not np.ptp(index) or labels.is_named:
            return bool(np.ptp(index))
        if not labels.is_doubtful:
            return self._side_by_side(index, rows)
        at_once = np.unique(seconds, return_counts=True)[1]
        if 3 * len(at_once) > 2 * len(rows) or len(np.unique(index)) > 2 * at_once.max():
            return False
        return len(np.unique(index + 1j * seconds)) > 0.99 * len(rows)

    def _side_by_side(self, index: Ints, rows: Ints) -> bool:
        """Whether labels stand for signals that run at the same time, and not for states of one."""
        switches, intervals = np.count_nonzero(np.diff(index)), np.diff(self._seconds[rows])
        if switches < len(rows) - 1 and is_period(usual_interval(intervals), self._period):
            return bool((intervals == 0).mean() > JITTER)
        return bool(2 * switches >= len(rows) - np.unique(index, return_counts=True)[1].max())


def _labels_in(column: Column, heading: str) -> _Labels | None:
    is_text, is_named = not column.is_mostly("number"), bool(_NAME.fullmatch(heading))
    if is_text and not (is_named or column.is_mostly("text")):
        return None
    if not is_text and (np.nan_to_num(column.numbers, posinf=0, neginf=0) % 1).any():
        return None
    numbers = np.unique(np.nan_to_num(column.numbers), return_inverse=True)[1]
    keys = numbers * len(column.forms) + column.codes
    _, first, index = np.unique(keys, return_index=True, return_inverse=True)
    # Not a number or a key that each row has for itself.
    if len(first) > max(len(index) * (0.9 if is_named and is_text else 0.5), 1):
        return None
    is_doubtful = not is_named and (not is_text or bool(_REMARK.fullmatch(heading)))
    return _Labels([column.text(row) for row in first.tolist()], index, is_named, is_doubtful)


def tracks_called(tracks: Sequence[Track], names: Sequence[str]) -> dict[str, list[Track]]:
    """For each name that any track has, those that spell it the most exactly."""
    exact: dict[str, list[Track]] = {}
    loose: dict[tuple[str, ...], list[Track]] = {}
    for track in tracks:
        exact.setdefault(track.name, []).append(track)
    if wanted := {words_of(name) for name in names if name not in exact}:
        for track in tracks:
            for words in wanted.intersection(track.spellings()):
                loose.setdefault(words, []).append(track)
    return {name: own for name in names if (own := exact.get(name) or loose.get(words_of(name)))}
