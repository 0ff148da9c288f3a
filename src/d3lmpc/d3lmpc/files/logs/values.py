"""A signal's values from its cells: decimal marks, units, and words for on and off."""

import logging
from collections.abc import Callable, Collection, Iterable

import numpy as np

from d3lmpc.files.csv_files import folded
from d3lmpc.files.logs.units import common_unit, exponent, scaled
from d3lmpc.files.tables.table import Column
from d3lmpc_core.errors import DataError
from d3lmpc_core.numerics.arrays import Floats, Mask

Missing = Collection[float | str]
# Says where a row's cell is, for a message.
Where = Callable[[int], str]
# Some loggers write the largest float for infinity.
HUGE = 1e100
_log = logging.getLogger("d3lmpc")


def decimal_marks(columns: Iterable[Column]) -> set[str]:
    """Those that some cell proves to be one. A remark such as "2,5 l added" proves none."""
    forms = (form for own in columns if own.is_mostly("number") for form in own.forms)
    return {form.mark for form in forms if form.mark and not form.doubtful}


def numbers_of(column: Column, marks: Collection[str], where: Where) -> Floats:
    """With 1,234 read as the file's other cells show that it is meant."""
    numbers = column.numbers
    for mark in {form.mark for form in column.forms_in_use.values() if form.doubtful}:
        if set(marks) == {mark} or (mark == "." and "," not in marks):
            continue
        doubtful = column.each(lambda form: form.mark * form.doubtful) == mark
        others = np.abs(column.numbers[~doubtful])
        # Where thousands are grouped, they are so in every cell.
        if len(marks) != 1 or ((others >= 1e3) & (others < 1e6)).any():
            row = int(doubtful.argmax())
            raise DataError(
                f"{where(row)}: in {column.text(row)}, the mark could be decimal or group "
                "thousands; save the log with decimal points and no thousands separators"
            )
        numbers = np.where(doubtful, np.round(1e3 * numbers), numbers)
    return numbers


def is_no_reading(values: Floats, missing: Missing) -> Mask:
    """Infinite, or listed. A code such as 3276.7 may have been stored with single precision."""
    codes = np.array([own for own in missing if not isinstance(own, str)], np.float64)
    with np.errstate(over="ignore"):
        return np.isin(values, [*codes, *codes.astype(np.float32)]) | (np.abs(values) > HUGE)


def values_of(
    column: Column, numbers: Floats, unit: str, missing: Missing | None, where: Where
) -> tuple[Floats, str]:
    """The `numbers` in one unit: that of the heading, if it has one.

    `missing` is None for a file that `data.missing` does not apply to.
    """
    words = {folded(own) for own in missing or () if isinstance(own, str)}
    absent = (
        np.zeros(len(numbers), np.bool_) if missing is None else is_no_reading(numbers, missing)
    )
    if words:
        absent |= column.each(lambda form: form.kind != "number" and folded(form.text) in words)
    if absent.any():
        numbers = np.where(absent, np.nan, numbers)
    forms = column.forms_in_use.values()
    if all(form.kind in ("blank", "missing") or form[:2] == ("number", "") for form in forms):
        return numbers, unit

    def refuse(rows: Mask, text: str) -> None:
        if (rows := rows & ~absent).any():
            row = int(rows.argmax())
            raise DataError(f"{where(row)}: {column.text(row)!r:.40} is not a number{text}")

    cure = "; correct the cell, or empty it" + ", or list it in data.missing" * (
        missing is not None
    )
    refuse(column.of_kind("text", "stamp", "clock"), cure)
    is_number = column.of_kind("number") & np.isfinite(numbers)
    if (is_number & (numbers != 0) & (numbers != 1)).any():
        refuse(column.of_kind("switch"), f" like the others{cure}")
    units = column.each(lambda form: form.text if form.kind == "number" else "")
    return _in_one_unit(
        numbers, np.where(is_number & (numbers != 0), units, "0"), unit, where, column
    )


def _in_one_unit(
    numbers: Floats, units: np.ndarray, stated: str, where: Where, column: Column
) -> tuple[Floats, str]:
    """Zero is the same in all units, so the `units` of its cells are "0"."""
    found = set(np.unique(units).tolist()) - {"0"}
    if found <= {""}:
        return numbers, stated
    named = found - {""}
    unit = common_unit(named)
    if stated and exponent(unit, stated) is not None:
        unit = stated
    powers = {own: exponent(own or stated, unit) for own in sorted(found)}
    if odd := [own for own, power in powers.items() if power is None]:
        rows = [int((units == own).argmax()) for own in (odd[0], common_unit(named))]
        row, other = rows if odd[0] else rows[::-1]
        raise DataError(
            f"{where(row)}: {column.text(row)!r:.40} is not a number in the unit of "
            f"{column.text(other)!r:.40}; give all of a signal's cells one unit"
        )
    for own, power in powers.items():
        if power:
            numbers = np.where(units == own, scaled(numbers, power), numbers)
            _log.info(f"{where(int((units == own).argmax()))}: {own} is converted to {unit}")
    return numbers, unit
