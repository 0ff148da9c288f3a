"""One signal as times and values. Every kind of log is read into these."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from d3lmpc_core.errors import DataError
from d3lmpc_core.numerics.arrays import Floats, Ints, Mask

# The user's column for each signal and for `time`: a heading, or a number counted from 1.
Mapped = dict[str, str | int | None]
# A place is a row's number, plus so much for each file before its own.
PLACES_PER_FILE = 2**40


class MissingSignalsError(DataError):
    """A log has no column, or no value, for these `signals`."""

    def __init__(self, text: str, signals: Iterable[str]) -> None:
        super().__init__(text)
        self.signals = set(signals)


class Source(NamedTuple):
    """Where a signal comes from. `title` is for messages, as "column Flow (s0.x0)"."""

    files: tuple[str, ...]
    heading: str
    title: str
    unit: str = ""
    row_word: str = "line"

    def file(self, places: Ints) -> str:
        return self.files[places[0] // PLACES_PER_FILE if self.files[1:] else 0]

    def rows(self, places: Ints) -> str:
        """Those of the places that lie in the first one's file."""
        files, rows = np.divmod(places, PLACES_PER_FILE) if self.files[1:] else (0 * places, places)
        return listed(self.row_word, rows[files == files[0]])


@dataclass(frozen=True, eq=False)
class Series:
    """In the order of its file. NaN is a reading that is missing, unless the cell is `blank`."""

    source: Source
    seconds: Floats
    values: Floats
    places: Ints
    blank: Mask
    # Of the seconds: "UTC", "local", "rows" or "steps" where those are counted, and else "".
    clock: str = ""
    # Seconds count from this, so that those since 1970 keep their fractions.
    origin: int = 0
    # A command on a topic stays in force until the next, however long that takes.
    latched: bool = False

    def __getitem__(self, rows: Ints | Mask | slice) -> "Series":
        return replace(
            self,
            seconds=self.seconds[rows],
            values=self.values[rows],
            places=self.places[rows],
            blank=self.blank[rows],
        )

    def since(self, origin: int) -> "Series":
        if origin == self.origin:
            return self
        return replace(self, seconds=self.seconds + (self.origin - origin), origin=origin)


def chained(parts: Sequence[Series]) -> Series:
    """One signal from several files, which count their seconds from one origin."""
    if len(parts) == 1:
        return parts[0]
    files = tuple(own.source.files[0] for own in parts)
    return replace(
        parts[0],
        source=parts[0].source._replace(files=files),
        seconds=np.concatenate([own.seconds for own in parts]),
        values=np.concatenate([own.values for own in parts]),
        places=np.concatenate([own.places + k * PLACES_PER_FILE for k, own in enumerate(parts)]),
        blank=np.concatenate([own.blank for own in parts]),
    )


def listed(word: str, places: Sequence[int] | Ints) -> str:
    """Such as "line 4", or "lines 4, 9, 12 and 7 more"."""
    shown = ", ".join(str(place) for place in places[:3])
    more = f" and {len(places) - 3:,} more" if len(places) > 3 else ""
    return f"{word}{'s' * (len(places) > 1)} {shown}{more}"


def some(names: Sequence[str], most: int) -> str:
    return ", ".join(f"{name:.60}" for name in names[:most]) + ", ..." * (len(names) > most)


def printable(text: str) -> str:
    """A heading must not steer the terminal."""
    return "".join(own if own.isprintable() else repr(own)[1:-1] for own in text)
