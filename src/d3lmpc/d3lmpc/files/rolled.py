"""Reads a run's table across the parts that it was rolled over into."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from d3lmpc_core.errors import InputError

ROLLED = "rolled"


def rolled_folders(run: Path) -> list[Path]:
    """The oldest first. Each has the tables of some steps, under their usual names."""
    found = (path for path in (run / ROLLED).glob("*") if path.name.isdecimal())
    return sorted(found, key=lambda path: int(path.name))


def parts(table: Path) -> list[Path]:
    """The files that hold a table, the oldest first."""
    paths = [folder / table.name for folder in rolled_folders(table.parent)]
    return [path for path in [*paths, table] if path.is_file()]


def is_rolled(table: Path) -> bool:
    return parts(table) not in ([], [table])


def whole_lines(paths: Iterable[Path], headed: bool = True) -> Iterator[str]:
    """With the header only once, and without a line that a crash has cut off."""
    has_header = False
    for path in paths:
        try:
            # A run that is going on may have dropped the part meanwhile.
            with contextlib.suppress(FileNotFoundError), path.open(encoding="utf-8-sig") as stream:
                lines = (line for line in stream if line.endswith("\n") and "\0" not in line)
                if headed and has_header:
                    next(lines, None)
                for line in lines:
                    has_header = True
                    yield line
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None


def newest_text(table: Path, most_bytes: int) -> str:
    """As many of a table's newest parts as fit."""
    paths, size = parts(table), 0
    for number in reversed(range(len(paths))):
        with contextlib.suppress(OSError):
            size += paths[number].stat().st_size
        if size > most_bytes and number < len(paths) - 1:
            return "".join(whole_lines(paths[number + 1 :]))
    return "".join(whole_lines(paths))
