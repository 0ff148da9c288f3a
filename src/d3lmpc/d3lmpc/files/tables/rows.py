"""A table that comes as rows of text, below whatever its exporter has put above them."""

import math
from array import array
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from d3lmpc.files.csv_files import HEAD_ROWS, Row
from d3lmpc.files.tables.cells import ABSENT, Cell, parse
from d3lmpc.files.tables.header import find_header
from d3lmpc.files.tables.table import MOST_BYTES, ColumnBuilder, Columns, Parser, Table
from d3lmpc_core.errors import DataError

_BLOCK_ROWS, _MOST_CELLS = 256, MOST_BYTES // 2
_ABSENT = math.nan, ABSENT


class RowTable(Table):
    row_word = "line"

    def __init__(
        self,
        name: str,
        labels: tuple[str, ...],
        rows: Iterable[Row],
        wanted: Collection[str | int],
        plain: bool = False,
    ) -> None:
        """`rows` can be gone through again. The `wanted` headings help to find the header."""
        self.name, self.labels, self._rows, self._plain = name, labels, rows, plain
        # For the columns that are not read as a log's are.
        self.parsers: dict[int, Parser] = {}
        if not (head := list(islice(rows, HEAD_ROWS))):
            raise EmptyError(f"{name} is empty")
        names = {own for own in wanted if isinstance(own, str)}
        self.headings, self.units, first = find_header(head, names, len({*wanted} - names))
        if first is None:
            raise EmptyError(f"{name} has no rows of numbers in its first {HEAD_ROWS} rows")
        self.width, self._first_line = len(self.headings or first.cells), first.line

    def read(self, places: Sequence[int], rows: int | None = None) -> Columns:
        builders = {k: ColumnBuilder(self.parsers.get(k, parse), self._plain) for k in places}
        lines, records = array("q"), islice(self._records(), rows)
        while block := list(islice(records, _BLOCK_ROWS)):
            lines.extend(line for line, _ in block)
            if len(lines) * len(builders) > _MOST_CELLS:
                raise DataError(f"{self.name} holds over {_MOST_CELLS:,} cells, the limit")
            for place, builder in builders.items():
                builder.extend([own[place] if place < len(own) else _ABSENT for _, own in block])
        columns = {place: builder.column() for place, builder in builders.items()}
        return Columns(np.frombuffer(lines, np.int64), columns)

    def _records(self) -> Iterator[tuple[int, Sequence[str | Cell]]]:
        """Each row's line and cells, in the order of the first header."""
        known = {own for own in self.headings if own and parse(own)[1].kind == "text"}
        width, order = self.width, list[int]()
        for line, cells, comment in self._rows:
            if line < self._first_line:
                continue
            # Tables that were joined have a header each, and its order may differ.
            shared = 0 if cells[0][:1].isdigit() else len(known.intersection(cells))
            if (same := cells == self.headings) or shared > max(len(known) // 2, 1):
                width, places = len(cells), {heading: k for k, heading in enumerate(cells)}
                order = [] if same else [places.get(own, -1) for own in self.headings]
            elif comment or cells == self.units:
                continue
            elif any(cells[width:]):
                raise DataError(
                    f"{self.name}, {self.row_word} {line}: {len(cells)} cells, but {width} columns"
                    "; give every column a heading, and quote a cell that holds the separator"
                )
            elif order:
                yield (
                    line,
                    ["" if k < 0 else cells[k] if k < len(cells) else _ABSENT for k in order],
                )
            else:
                yield line, cells


class EmptyError(DataError):
    """A file or a sheet holds no table."""
