"""Reads what is kept of a run's tables."""

import itertools
import json
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from d3lmpc.files.rolled import parts, whole_lines
from d3lmpc.results.folder import FINDINGS, TRAJECTORY
from d3lmpc_core.errors import InputError
from d3lmpc_core.messages import Finding
from d3lmpc_core.numerics.arrays import Floats

_MOST_ENTRIES = 1000
_CELLS_AT_ONCE = 200_000


def read_table(path: Path, most_cells: int | None = None) -> tuple[list[str], Floats]:
    """The columns and rows. Of a larger table than `most_cells`, evenly spaced rows."""
    kept, stride, seen = [], 1, 0
    for columns, rows in read_in_blocks(path):
        kept.append(rows[-seen % stride :: stride].copy())
        seen += len(rows)
        if most_cells is not None and seen // stride > max(most_cells // len(columns), 100):
            kept, stride = [np.vstack(kept)[::2]], 2 * stride
    return columns, np.vstack(kept)


def read_in_blocks(path: Path) -> Iterator[tuple[list[str], Floats]]:
    """The columns, each time with the next rows."""
    if not (files := parts(path)):
        raise InputError(f"cannot read {path}: No such file or directory")
    lines = (line.strip().split(",") for line in whole_lines(files))
    columns = next(lines, [""])
    rows = (row for row in lines if len(row) == len(columns))
    count = max(_CELLS_AT_ONCE // len(columns), 1)
    while True:
        cells = (float(c or "nan") for row in itertools.islice(rows, count) for c in row)
        try:
            block = np.fromiter(cells, np.float64).reshape(-1, len(columns))
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"cannot read {path}: {error}") from None
        yield columns, block
        if len(block) < count:
            return


def read_entries(path: Path) -> list[dict[str, Any]]:
    """The first lines of a JSON table, which tell the cause of the rest."""
    lines = itertools.islice(whole_lines(parts(path), headed=False), _MOST_ENTRIES)
    return [json.loads(line) for line in lines]


def read_findings(folder: Path) -> list[Finding]:
    return [Finding(**entry) for entry in read_entries(folder / FINDINGS)]


def last_step(folder: Path, period: float) -> int | None:
    """That of the trajectory's last row."""
    for part in reversed(parts(folder / TRAJECTORY)):
        for row in deque(itertools.islice(whole_lines([part]), 1, None), 1):
            return round(float(row.partition(",")[0]) / period)
    return None
