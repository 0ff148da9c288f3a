"""Writes one table of samples in each layout and container in which tools export a log."""

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path
from typing import Any

import numpy as np

from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.network import Network, Size

# Half an hour before the end of a month whose days could be months.
START = datetime(2026, 2, 28, 23, 30, tzinfo=UTC).timestamp()
KINDS = {"x0": "level", "x1": "flow", "u0": "pump"}
Rows = list[list[Any]]


@dataclass(frozen=True)
class Export:
    """`values` has a row for each period, and the columns of `KINDS` for one device after another.

    Each sample is stamped up to `jitter` periods late, in the layouts that stamp it by itself.
    """

    values: Floats
    period: float
    time: Callable[[float], Any] = lambda seconds: round(seconds, 6)
    jitter: float = 0.0
    newest_first: bool = False

    @property
    def devices(self) -> list[str]:
        return [f"tank{k + 1}" for k in range(self.values.shape[1] // len(KINDS))]

    @property
    def names(self) -> list[str]:
        return [f"{kind}_{device}" for device in self.devices for kind in KINDS.values()]

    @property
    def network(self) -> Network:
        return Network({f"s{k}": Size(2, 1) for k in range(len(self.devices))}, [])

    @property
    def columns(self) -> dict[str, str]:
        signals = (f"s{k}.{signal}" for k in range(len(self.devices)) for signal in KINDS)
        return dict(zip(signals, self.names, strict=True))

    def samples(self, columns: Sequence[int], on_change: bool = False) -> Iterator[tuple[Any, ...]]:
        """Each row's time and its values of these columns. The last row is always there."""
        late = self.jitter * np.random.default_rng(columns[0]).random(len(self.values))
        values = self.values[:, columns]
        is_new = np.concatenate([[True], np.diff(values[:-1], axis=0).any(axis=1), [True]])
        for k in np.flatnonzero(is_new | (not on_change)).tolist():
            yield self.period * (k + float(late[k])), *values[k].tolist()

    def table(self, header: list[str], rows: Rows, in_time: bool = True) -> Rows:
        """The rows begin with their seconds."""
        rows = sorted(rows, key=lambda row: row[0]) if in_time else rows
        ordered = rows[::-1] if self.newest_first else rows
        return [header, *([self.time(seconds), *cells] for seconds, *cells in ordered)]

    def of_device(self, k: int) -> list[int]:
        return list(range(len(KINDS) * k, len(KINDS) * (k + 1)))


def wide(log: Export) -> dict[str, Rows]:
    rows = replace(log, jitter=0.0).samples(range(len(log.names)))
    return {"log": log.table(["time", *log.names], list(map(list, rows)))}


def blank_if_unchanged(log: Export) -> dict[str, Rows]:
    is_new = np.diff(log.values, axis=0, prepend=np.nan) != 0
    cells = np.where(is_new, log.values, None).tolist()
    return {
        "log": log.table(
            ["time", *log.names], [[k * log.period, *own] for k, own in enumerate(cells)]
        )
    }


def sparse(log: Export) -> dict[str, Rows]:
    """Each device has rows of its own, a little after the last."""
    rows, count = [], len(log.devices)
    for k in range(count):
        before, after = [None] * len(KINDS) * k, [None] * len(KINDS) * (count - 1 - k)
        for seconds, *cells in log.samples(log.of_device(k)):
            rows.append([seconds + 0.1 * log.period * k / count, *before, *cells, *after])
    return {"log": log.table(["__time", *log.names], rows)}


def long_by_signal(log: Export, on_change: bool = False) -> dict[str, Rows]:
    rows = [
        [seconds, name, value]
        for k, name in enumerate(log.names)
        for seconds, value in log.samples([k], on_change)
    ]
    return {"log": log.table(["last_changed", "entity_id", "state"], rows, in_time=False)}


def long_by_tags(log: Export) -> dict[str, Rows]:
    rows = [
        [seconds, k, value, name.split("_")[0], "rig", name.split("_")[1]]
        for k, name in enumerate(log.names)
        for seconds, value in log.samples([k])
    ]
    return {"log": log.table(["_time", "table", "_value", "_field", "_measurement", "site"], rows)}


def long_by_device(log: Export) -> dict[str, Rows]:
    rows = [
        [seconds, device, *cells]
        for k, device in enumerate(log.devices)
        for seconds, *cells in log.samples(log.of_device(k))
    ]
    return {"log": log.table(["timestamp", "vessel", *KINDS.values()], rows)}


def file_per_device(log: Export) -> dict[str, Rows]:
    return {
        device: log.table(["time", *KINDS.values()], list(map(list, log.samples(log.of_device(k)))))
        for k, device in enumerate(log.devices)
    }


def file_per_signal(log: Export) -> dict[str, Rows]:
    return {
        name: log.table(["time", "value"], list(map(list, log.samples([k], on_change=True))))
        for k, name in enumerate(log.names)
    }


# With whether it needs `data.hold`.
LAYOUTS: dict[str, tuple[Callable[[Export], dict[str, Rows]], bool]] = {
    "wide": (wide, False),
    "blank if unchanged": (blank_if_unchanged, True),
    "sparse": (sparse, False),
    "long by signal": (long_by_signal, False),
    "long on change": (lambda log: long_by_signal(log, on_change=True), True),
    "long by tags": (long_by_tags, False),
    "long by device": (long_by_device, False),
    "file per device": (file_per_device, False),
    "file per signal, on change": (file_per_signal, True),
}


def _moment(seconds: float) -> datetime:
    return datetime.fromtimestamp(round(START + seconds, 3), UTC)


TIMES: dict[str, Callable[[float], Any]] = {
    "seconds": lambda seconds: round(seconds, 6),
    "epoch s": lambda seconds: round(START + seconds, 6),
    "epoch ms": lambda seconds: round(1e3 * (START + seconds)),
    "epoch us": lambda seconds: round(1e6 * (START + seconds)),
    "epoch ns": lambda seconds: int(START) * 10**9 + round(1e9 * seconds),
    "spreadsheet days": lambda seconds: (START + seconds) / 86_400 + 25_569,
    "ISO 8601": lambda seconds: (
        _moment(seconds).astimezone(timezone(timedelta(hours=1))).isoformat()
    ),
    "day first": lambda seconds: f"{_moment(seconds):%d/%m/%Y %H:%M:%S.%f}",
    "month first": lambda seconds: f"{_moment(seconds):%m/%d/%Y %I:%M:%S.%f %p}",
    "typed": lambda seconds: _moment(seconds).replace(tzinfo=None),
}


def as_text(rows: Rows, separator: str = ",", mark: str = ".") -> bytes:
    def cell(value: Any) -> str:
        return (
            "" if value is None else str(value).replace(".", mark if type(value) is float else ".")
        )

    return "".join(separator.join(map(cell, row)) + "\n" for row in rows).encode()


def _zipped(path: Path, rows: Rows) -> None:
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("log.csv", as_text(rows))


def write_workbook(path: Path, sheets: dict[str, Rows]) -> None:
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)


def _parquet(path: Path, rows: Rows) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    parquet.write_table(
        pa.table(dict(zip(rows[0], map(list, zip(*rows[1:], strict=True)), strict=True))), path
    )


def _mat(path: Path, rows: Rows) -> None:
    from scipy.io import savemat

    names = [name.lstrip("_") for name in rows[0]]
    savemat(path, dict(zip(names, np.array(rows[1:], float).T, strict=True)), do_compression=True)


# A MAT-file takes only tables of numbers.
CONTAINERS: dict[str, Callable[[Path, Rows], object]] = {
    ".csv": lambda path, rows: path.write_bytes(as_text(rows)),
    ".txt": lambda path, rows: path.write_bytes(as_text(rows, ";", ",")),
    ".csv.gz": lambda path, rows: path.write_bytes(gzip.compress(as_text(rows), 1)),
    ".csv.bz2": lambda path, rows: path.write_bytes(bz2.compress(as_text(rows))),
    ".csv.xz": lambda path, rows: path.write_bytes(lzma.compress(as_text(rows))),
    ".zip": _zipped,
    ".xlsx": lambda path, rows: write_workbook(path, {"Sheet1": rows}),
    ".parquet": _parquet,
    ".mat": _mat,
}


def export(folder: Path, log: Export, layout: str, container: str = ".csv") -> dict[str, Any]:
    """Write the files, and return the keys of `data` that read them."""
    tables, hold = LAYOUTS[layout]
    files = []
    for name, rows in tables(log).items():
        files.append(folder / f"{name}{container}")
        CONTAINERS[container](files[-1], rows)
    return {"file": files, "columns": log.columns, "hold": hold}
