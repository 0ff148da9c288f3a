"""The sheets of an Excel workbook. A formula gives the value that was saved with it."""

import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path
from typing import Any

from d3lmpc.files.compressed import require_unpacked_size
from d3lmpc.files.csv_files import Row
from d3lmpc.files.tables.frames import as_cell
from d3lmpc.files.tables.rows import EmptyError, RowTable
from d3lmpc.files.tables.table import MOST_BYTES, MOST_NUMBERS, Table
from d3lmpc_core.errors import DataError
from d3lmpc_core.extras import require_module

_MOST_ROWS = 2**20


class _Sheet(RowTable):
    row_word = "row"
    if_empty = "; formulas are not run, so save the workbook from a spreadsheet if it has any"


def workbook_tables(path: Path, label: str, wanted: Collection[str | int]) -> list[Table]:
    """One for each visible sheet that holds numbers."""
    require_module("openpyxl", "logs", f"{path} is a workbook, which needs openpyxl")
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        # No member unpacks past the size that it declares.
        require_unpacked_size(path, sum(own.file_size for own in archive.infolist()), MOST_BYTES)
    tables: list[Table] = []
    # It warns of styles and extensions that it would drop on saving.
    with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        with closing(book):
            sheets = [own for own in book.worksheets if own.sheet_state == "visible"]
            for sheet in sheets:
                name = f"{path}, sheet {sheet.title}" if len(sheets) > 1 else str(path)
                with suppress(EmptyError):
                    tables.append(_Sheet(name, (label, sheet.title), _Rows(name, sheet), wanted))
    if not tables:
        raise EmptyError(f"{path} has no sheet with rows of numbers{_Sheet.if_empty}")
    # A column's number can only mean one sheet.
    return tables[:1] if any(isinstance(own, int) for own in wanted) else tables


class _Rows:
    """All equally wide, since a sheet does not store the empty cells at a row's end."""

    def __init__(self, name: str, sheet: Any) -> None:
        # Some writers state a wrong size.
        sheet.reset_dimensions()
        self._rows, self._width = list[tuple[int, dict[int, Any]]](), 0
        for line, values in enumerate(islice(sheet.values, _MOST_ROWS), 1):
            if filled := {k: value for k, value in enumerate(values) if value is not None}:
                self._rows.append((line, filled))
            self._width = max(self._width, len(values))
            if len(self._rows) * self._width > MOST_NUMBERS // 4:
                raise DataError(f"{name} spans over {MOST_NUMBERS // 4:,} cells, the limit")

    def __iter__(self) -> Iterator[Row]:
        for line, filled in self._rows:
            cells = [""] * self._width
            for place, value in filled.items():
                cells[place] = as_cell(value)
            if any(cells):
                yield Row(line, cells, False)
