"""Tables whose columns have types: data frames and Parquet files."""

import math
from collections.abc import Callable, Sequence
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from d3lmpc.files.compressed import require_unpacked_size
from d3lmpc.files.tables.cells import BLANK, NUMBER, Form
from d3lmpc.files.tables.table import (
    MOST_BYTES,
    MOST_NUMBERS,
    Column,
    ColumnBuilder,
    Columns,
    Table,
)
from d3lmpc_core.errors import DataError
from d3lmpc_core.extras import require_module


class TypedTable(Table):
    def __init__(
        self,
        name: str,
        labels: tuple[str, ...],
        headings: Sequence[object],
        values: Callable[[int], Any],
    ) -> None:
        """`values` gives a column as something that pandas can make a series of."""
        self.name, self.labels, self._values = name, labels, values
        self.headings, self.width = [str(own).strip() for own in headings], len(headings)

    def read(self, places: Sequence[int], rows: int | None = None) -> Columns:
        columns = {k: _column(self._values(k), rows) for k in places}
        count = max((len(own.numbers) for own in columns.values()), default=0)
        return Columns(np.arange(count) + 1, columns)


def is_frame(value: object) -> bool:
    return hasattr(value, "columns") and hasattr(value, "to_numpy")


def frame_table(frame: Any, name: str) -> Table:
    """Of pandas or Polars. An index that has a name or holds times is a column too."""
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        headings = list(frame.columns)
        return TypedTable(name, (), headings, lambda k: frame[headings[k]].to_numpy())
    if frame.index.dtype.kind in "Mm" and not frame.index.name and "time" not in frame:
        frame = frame.rename_axis("time")
    if any(own is not None and own not in frame for own in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    return TypedTable(name, (), list(frame.columns), lambda k: frame.iloc[:, k])


def parquet_table(path: Path, label: str) -> Table:
    require_module("pyarrow", "logs", f"{path} is a Parquet file, which needs pyarrow")
    from pyarrow import parquet

    about = parquet.read_metadata(path)
    groups = map(about.row_group, range(about.num_row_groups))
    require_unpacked_size(path, sum(own.total_byte_size for own in groups), MOST_BYTES)
    if (cells := about.num_rows * about.num_columns) > MOST_NUMBERS:
        raise DataError(f"{path} holds {cells:,} cells; the limit is {MOST_NUMBERS:,}")
    # As a dictionary, a text that many rows share is unpacked once.
    texts = [own.path for own in about.schema if own.physical_type == "BYTE_ARRAY"]
    table = parquet.ParquetFile(path, read_dictionary=texts).read()
    return TypedTable(str(path), (label,), table.column_names, lambda k: table[k].to_pandas())


def as_cell(value: object) -> str:
    """A typed value, written so that no reader can doubt it."""
    if isinstance(value, float):
        text = repr(float(value))
        # With four decimals, the point cannot group thousands.
        return text.removesuffix(".0") + "0" * (text[-4:-3] == "." and "e" not in text)
    if isinstance(value, timedelta):
        return f"{as_cell(value.total_seconds())} s"
    if isinstance(value, date | time):
        return value.isoformat()
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return "" if value is None else text.strip()


def _column(values: Any, rows: int | None) -> Column:
    import pandas as pd

    series = pd.Series(values).iloc[:rows]
    kind, blank = series.dtype.kind, series.isna().to_numpy()
    if kind == "M":
        zone = series.dt.tz and "UTC"
        form = Form("stamp", zone or "")
        numbers = (series - pd.Timestamp(0, tz=zone)) / pd.Timedelta(seconds=1)
    elif kind == "m":
        form, numbers = Form("number", "s"), series / pd.Timedelta(seconds=1)
    elif kind in "fiub":
        form, numbers = NUMBER, series
    else:
        try:
            index, distinct = pd.factorize(series)
        except TypeError:  # Lists and other such cells.
            index, distinct = pd.factorize(series.astype(str))
        builder = ColumnBuilder()
        # A blank has the index -1.
        builder.extend([*map(as_cell, distinct), ""])
        return builder.column()[index]
    numbers = numbers.to_numpy(np.float64, na_value=math.nan)
    return Column(numbers, blank.astype(np.intc), [form, BLANK])
