"""Reads signals from a bag: the stack's own topics by step, or any others by time."""

import dataclasses
from array import array
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from d3lmpc.files.bags.topic import storage_files
from d3lmpc.files.logs.bag_clocks import Arrivals, on_one_clock
from d3lmpc.files.logs.own_topics import by_step, own_topics
from d3lmpc.files.logs.request import Request
from d3lmpc.files.logs.series import Series, Source, some
from d3lmpc.files.logs.values import is_no_reading
from d3lmpc.files.tables.table import MOST_NUMBERS
from d3lmpc_core.errors import D3lmpcError, DataError, InputError
from d3lmpc_core.extras import install_command
from d3lmpc_core.fields import NAME_LISTS, Field, stamp_of

# To list a bag's signals, so many messages of each topic are read, and so long an array.
_LISTED_MESSAGES, _LISTED_ENTRIES = 1000, 64
_NOT_FIELDS = ("header", "stamp", "layout", "covariance", "time_from_start")
_HOW = (
    "Name each signal's field, as in data.columns: {s0.x0: /topic.field}. "
    f"The first {_LISTED_MESSAGES:,} messages of each topic have these:"
)


def is_bag(path: Path) -> bool:
    # A recorder that crashes leaves no metadata.yaml.
    if path.is_dir() and not ((path / "metadata.yaml").exists() or storage_files(path)):
        raise InputError(f"{path} is a folder with no metadata.yaml; list its files in data.file")
    return path.is_dir() or bool(storage_files(path))


class BagLog:
    lacks_time = False

    def __init__(self, path: Path, request: Request, definitions: Sequence[Path]) -> None:
        """`definitions` are .msg files, for the types that the bag does not define."""
        self.name, self.label = str(path), path.stem
        self._path, self._request, self._definitions = path, request, definitions
        self._causes: dict[str, str] = {}

    def series(self, signals: Sequence[str]) -> dict[str, Series]:
        request, fields = self._request, {}
        with self._opened() as bag:
            if not request.mapped:
                topics = own_topics(self.name, bag.counts, request)
                self._require_small(bag, {s: name for name, own in topics.items() for s in own})
                found = by_step(self.name, bag, topics, request.period)
            else:
                for signal in signals:
                    if field := Field.named(str(request.mapped.get(signal))):
                        fields[signal] = field
                    else:
                        self._causes[signal] = (
                            f"data.columns: {self.name} is a bag, so {signal} needs a topic and a "
                            "field, such as /joint_states.position[elbow] or /effort.data[0]."
                        )
                self._require_small(bag, {signal: own.topic for signal, own in fields.items()})
                found = self._by_time(bag, fields)
        for signal, own in found.items():
            own.values[is_no_reading(own.values, request.missing)] = np.nan
            if not np.isfinite(own.values).any():
                self._causes[signal] = f"{self.name}: {own.source.title} has no values."
        return {signal: own for signal, own in found.items() if signal not in self._causes}

    def offered(self) -> dict[str | int, Series]:
        """From the first messages of each topic that can be decoded."""
        offered: dict[str | int, Series] = {}
        with self._opened() as bag:
            for topic in sorted(bag.counts):
                with suppress(Exception):
                    offered |= self._offered_on(topic, bag)
        return offered

    def lack(self, signals: Sequence[str]) -> str:
        return f"{self._causes[signals[0]]}\n{_HOW}"

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            from d3lmpc.files.bags.storage import Bag
        except ImportError:
            raise InputError(
                f"{self.name} is a bag; to read it, {install_command('bags')}"
            ) from None
        try:
            with ExitStack() as held:
                yield Bag(self._path, held, self._definitions)
        except D3lmpcError:
            raise
        except Exception as error:  # A damaged bag fails with its storage library's own errors.
            raise DataError(f"cannot read the bag {self.name}: {error}") from None

    def _require_small(self, bag: Any, topics: Mapping[str, str]) -> None:
        """Also notes the signals whose topic it lacks."""
        present = some(sorted(bag.counts), 10) or "none"
        for signal, topic in topics.items():
            if topic not in bag.counts:
                self._causes[signal] = (
                    f"{self.name} has no message on {topic}; its topics are {present}."
                )
        numbers = max((bag.counts[own] for own in topics.values()), default=0) * len(topics)
        if numbers > MOST_NUMBERS:
            raise DataError(f"{self.name} holds {numbers:,} numbers; the limit is {MOST_NUMBERS:,}")

    def _by_time(self, bag: Any, fields: Mapping[str, Field]) -> dict[str, Series]:
        arrivals, values, lacks = self._read(bag, fields)
        # The signals that are in all of a topic's messages share its times.
        keys = {s: s if lacks[s] else fields[s].topic for s in values if s not in self._causes}
        tracks = {}
        for signal, key in keys.items():
            if key not in tracks:
                numbers = np.delete(np.arange(len(values[signal])), np.array(lacks[signal]))
                tracks[key] = fields[signal].topic, numbers
        origin, times = on_one_clock(self.name, bag, arrivals, tracks, self._request.period)
        places, found = {key: tracks[key][1][rows] + 1 for key, (rows, _) in times.items()}, {}
        for signal, key in keys.items():
            name, taken = str(fields[signal]), np.array(values.pop(signal))[places[key] - 1]
            source = Source((self.name,), name, f"{name} ({signal})", "", "message")
            blank = np.zeros(len(taken), np.bool_)
            found[signal] = Series(
                source, times[key][1], taken, places[key], blank, "UTC", origin, True
            )
        return found

    def _read(
        self, bag: Any, fields: Mapping[str, Field]
    ) -> tuple[dict[str, Arrivals], dict[str, "array[float]"], dict[str, "array[int]"]]:
        """Each topic's arrivals, each signal's values, and the messages that lack it."""
        values = {signal: array("d") for signal in fields if signal not in self._causes}
        lacks, carried = {signal: array("q") for signal in values}, dict[str, list[str]]()
        for signal in values:
            carried.setdefault(fields[signal].topic, []).append(signal)
        arrivals = {topic: Arrivals() for topic in carried}
        for topic, nanoseconds, message in bag.messages(carried) if carried else ():
            arrivals[topic].add(nanoseconds, message)
            for signal in carried[topic]:
                try:
                    value = fields[signal].find(message)
                except (AttributeError, TypeError, ValueError):
                    problem = f"{fields[signal]} is not a number of that topic's messages"
                    value, self._causes[signal] = None, f"{self.name}: {problem}."
                if value is None:
                    lacks[signal].append(len(values[signal]))
                values[signal].append(np.nan if value is None else value)
        for signal in values:
            if len(lacks[signal]) == len(values[signal]):
                empty = f"{self.name}: {fields[signal]} ({signal}) has no values."
                self._causes.setdefault(signal, empty)
        return arrivals, values, lacks

    def _offered_on(self, topic: str, bag: Any) -> dict[str | int, Series]:
        samples: dict[str, list[tuple[float, float]]] = {}
        for _, nanoseconds, message in islice(bag.messages([topic]), _LISTED_MESSAGES):
            stamp = stamp_of(message)
            for name, value in _numbers_in(message, topic, []):
                samples.setdefault(name, []).append((1e-9 * (stamp or nanoseconds), value))
            # Pictures and point clouds are slow to read, and hold no signal.
            if np.size(getattr(message, "data", 0)) > _LISTED_ENTRIES**2:
                break
        offered: dict[str | int, Series] = {}
        for name, own in samples.items():
            (seconds, values), places = np.array(own).T, np.arange(len(own))
            offered[name] = Series(
                Source((self.name,), name, name), seconds, values, places, places < 0
            )
        return offered


def _numbers_in(value: Any, path: str, names: Sequence[str]) -> Iterator[tuple[str, float]]:
    """Each with its field. `names` are those that the entries of an array may have."""
    if isinstance(value, int | float | np.number):
        yield path, float(value)
    elif isinstance(value, list | np.ndarray) and len(value) <= _LISTED_ENTRIES:
        is_named = len(names) == len(value) and not any(own.isdecimal() for own in names)
        for index, entry in zip(names if is_named else range(len(value)), value, strict=True):
            yield from _numbers_in(entry, f"{path}[{index}]", [])
    elif dataclasses.is_dataclass(value):
        lists = (getattr(value, key, None) for key in NAME_LISTS)
        names = next((own for own in lists if isinstance(own, list)), names)
        for name in (field.name for field in dataclasses.fields(value)):
            # Constants are in capitals.
            if name[0].islower() and not name.endswith(_NOT_FIELDS):
                yield from _numbers_in(getattr(value, name), f"{path}.{name}", names)
