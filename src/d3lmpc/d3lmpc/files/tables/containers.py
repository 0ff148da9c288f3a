"""Tells by a file's first bytes what kind it is, and opens its tables."""

import zipfile
from collections.abc import Collection
from pathlib import Path

from d3lmpc.files.compressed import ZIP, unpacked_name
from d3lmpc.files.csv_files import CsvFile
from d3lmpc.files.rolled import is_rolled
from d3lmpc.files.tables.frames import parquet_table
from d3lmpc.files.tables.matlab import MAT_MARKS, matlab_tables
from d3lmpc.files.tables.rows import RowTable
from d3lmpc.files.tables.table import MOST_BYTES, Table
from d3lmpc.files.tables.workbook import workbook_tables
from d3lmpc.files.text_files import read_bytes
from d3lmpc_core.errors import D3lmpcError, DataError, InputError
from d3lmpc_core.extras import install_command

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def open_tables(path: Path, wanted: Collection[str | int]) -> list[Table]:
    """`wanted` are the headings and the numbers of the columns that will be asked for."""
    label = unpacked_name(path).stem
    # Of a run's table, only older parts may be left.
    start = b"" if is_rolled(path) else read_bytes(path, MOST_BYTES, 128)
    is_version_4 = path.suffix.lower() == ".mat" and b"\0" in start[:4]
    try:
        if start.startswith(b"PAR1") and b"\x15" in start[4:5]:
            return [parquet_table(path, label)]
        if start[124:] in MAT_MARKS or is_version_4:
            return matlab_tables(path, label)
        members = _members(path) if start.startswith(ZIP) else []
        if "xl/workbook.xml" in members:
            return workbook_tables(path, label, wanted)
    except D3lmpcError:
        raise
    except ImportError as error:
        raise InputError(f"cannot read {path}: {error}; {install_command('logs')}") from None
    except Exception as error:  # A damaged file fails with its library's own errors.
        raise DataError(f"{path} is not a text file, and is damaged: {error}") from None
    if start.startswith(_OLD_EXCEL) or {"content.xml", "xl/workbook.bin"} & set(members):
        raise DataError(
            f"{path} is a spreadsheet in another format, or has a password; save it as .xlsx or CSV"
        )
    return [text_table(CsvFile(path, MOST_BYTES), wanted, label)]


def text_table(file: CsvFile, wanted: Collection[str | int], label: str = "") -> RowTable:
    return RowTable(str(file.path), (label,), file, wanted, not file.cells_may_hold_commas)


def _members(path: Path) -> list[str]:
    with zipfile.ZipFile(path) as archive:
        return archive.namelist()
