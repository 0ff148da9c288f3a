"""Appends rows to the files of a run, whole or not at all, and rolls the files over."""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from d3lmpc.files.rolled import ROLLED, rolled_folders
from d3lmpc.results.folder import TABLES
from d3lmpc.results.retention import Retention, weight


def as_row(values: Iterable[float]) -> str:
    """Numbers at full precision, and an empty cell where one is unknown."""
    return ",".join(map(repr, values)).replace("nan", "") + "\n"


class TableWriter:
    """No file stays open, so one that is deleted to make room gives that room back."""

    def __init__(
        self, folder: Path, headers: Mapping[str, Iterable[str]], retention: Retention | None
    ) -> None:
        self._folder, self._retention = folder, retention
        self._headers = {name: ",".join(columns) + "\n" for name, columns in headers.items()}
        # Of the files that are known to end with a whole row.
        self._sizes: dict[str, int] = {}
        self._last_bytes = 0

    def append(self, rows: Mapping[str, str]) -> None:
        """Raises an `OSError` with all files as they were."""
        before: dict[str, int] = {}
        try:
            for name, text in rows.items():
                self._append(name, text, before)
        except OSError:
            self._sizes.clear()
            for name, size in before.items():
                with suppress(OSError):
                    os.truncate(self._folder / name, size)
            raise
        self._last_bytes = _weighed({name: len(text) for name, text in rows.items()})

    def roll_if_full(self) -> bool:
        """Call between steps. True if the tables begin anew."""
        retention = self._retention
        if retention is None or _weighed(self._sizes) + self._last_bytes <= retention.part_bytes:
            return False
        self._sizes, self._last_bytes = {}, 0
        last = max((int(path.name) for path in rolled_folders(self._folder)), default=0)
        part = self._folder / ROLLED / f"{last + 1:06}"
        part.parent.mkdir(exist_ok=True)
        part.mkdir()
        for name in TABLES:
            with suppress(FileNotFoundError):
                (self._folder / name).rename(part / name)
        retention.make_room()
        return True

    def _append(self, name: str, text: str, before: dict[str, int]) -> None:
        file = os.open(f"{self._folder}/{name}", os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o666)
        try:
            size = os.fstat(file).st_size
            if size != self._sizes.get(name) and size != (whole := _whole_rows(file, size)):
                os.ftruncate(file, size := whole)
            before[name] = size
            content = (text if size else self._headers.get(name, "") + text).encode()
            self._sizes[name] = size + len(content)
            while content:
                content = content[os.write(file, content) :]
        finally:
            os.close(file)


def _weighed(sizes: Mapping[str, int]) -> int:
    return sum(size * weight(name) for name, size in sizes.items() if name in TABLES)


def _whole_rows(file: int, size: int) -> int:
    """The bytes up to the last line end. A killed process may have left half a row."""
    while size:
        start = max(size - 2**16, 0)
        if (end := os.pread(file, size - start, start).rfind(b"\n")) >= 0:
            return start + end + 1
        size = start
    return 0
