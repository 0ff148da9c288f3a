"""Words, units and codes in a log's cells, and times in any unit."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from benchmarks.exports import TIMES, as_text, export, wide

from d3lmpc_core.errors import InputError
from support.tanks_log import assert_reads_back, read_back, tanks

LOG = tanks(200)


def with_cells(folder, column, cell, log=LOG, heading=None, name="log.csv"):
    """`cell` writes the value of a row."""
    header, *rows = wide(log)["log"]
    header[column + 1] += f" ({heading})" if heading else ""
    for k, row in enumerate(rows):
        row[column + 1] = cell(k, row[column + 1])
    (folder / name).write_bytes(as_text([header, *rows]))
    return folder / name


def without(rows, column, log=LOG):
    values = log.values.copy()
    values[rows, column] = np.nan
    return replace(log, values=values)


def watts(_, value):
    return f"{value:g} W" if value < 1000 else f"{value / 1000:g}kW"


@pytest.mark.parametrize(
    ("cell", "heading", "factor"),
    [
        (watts, None, 1),
        (watts, "kW", 1e-3),
        (lambda _, value: f"{value / 1000:g} kW" if value else "0", None, 1e-3),
        (lambda _, value: f"{value:g} m³/h", None, 1),
        (lambda _, value: f"{value:g}%", None, 1),
        (lambda _, value: f'"{value:,.0f}"', None, 1),
        (lambda _, value: f'"{value:,.0f} W"', None, 1),
        (lambda _, value: f'"{1e4 * value:,.0f}"', None, 1e4),
        (lambda _, value: f"{value:,.0f}".replace(",", " "), None, 1),
    ],
)
def test_units_and_thousands_in_cells(tmp_path, notes, cell, heading, factor):
    expected = replace(LOG, values=LOG.values * [1, 1, factor, 1, 1, 1])
    assert_reads_back(expected, file=with_cells(tmp_path, 2, cell, heading=heading))
    assert notes(logging.WARNING) == []


def test_files_are_brought_to_one_unit(tmp_path, notes):
    files = [
        with_cells(tmp_path, 2, lambda _, value: value / 1000, heading="kW", name="a.csv"),
        with_cells(tmp_path, 2, lambda _, value: value, heading="W", name="b.csv"),
    ]
    assert read_back(LOG, file=files)[1] == pytest.approx(np.vstack([LOG.values] * 2))
    assert "is in kW, and is converted to W" in notes()[0]


@pytest.mark.parametrize("words", [("off", "on"), ("OFF", "ON"), ("False", "true"), ("0", "on")])
def test_on_and_off_are_one_and_zero(tmp_path, words):
    values = LOG.values.copy()
    values[:, 2] = values[:, 2] > 1000
    log = replace(LOG, values=values)
    assert_reads_back(log, file=with_cells(tmp_path, 2, lambda _, on: words[int(on)], log))


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (
            lambda k, v: "70 °F" if k == 9 else f"{v} °C",
            "line 11, .*'70 °F' is not a number in the unit",
        ),
        (lambda k, v: "1.45 K" if k == 9 else v, "line 11, .*'1.45 K' is not a number in the unit"),
        (lambda k, v: "2 km²" if k == 9 else f"{v} m²", "'2 km.' is not a number in the unit"),
        (lambda k, v: "off" if k == 9 else v, "line 11, .*'off' is not a number like the others"),
        (lambda k, v: "I/O Timeout" if k == 9 else v, "line 11, .*list it in data.missing"),
        (lambda k, v: "12:30" if k == 9 else v, "line 11, .*is not a number"),
    ],
)
def test_a_cell_that_differs_from_its_column_is_refused(tmp_path, cell, message):
    with pytest.raises(InputError, match=message):
        read_back(LOG, file=with_cells(tmp_path, 0, cell))


@pytest.mark.parametrize(
    ("word", "missing"),
    [
        ("unavailable", None),
        ("Unknown", None),
        ("I/O Timeout", ["i/o timeout", -1]),
        ("13.50", [13.5]),
        ("-127 °C", -127),
        ("3276.699951171875", ["3276.7"]),
    ],
)
def test_words_and_listed_codes_are_missing(tmp_path, notes, word, missing):
    file = with_cells(tmp_path, 1, lambda k, value: word if 100 <= k < 106 else value)
    assert_reads_back(without(np.s_[100:106], 1), file=file, missing=missing)
    assert ["splits the episode at lines 102, 103" in own for own in notes()] == [True]


@pytest.mark.parametrize(
    "keys", [{"missing": [True]}, {"missing": [[1]]}, {"file": None, "columns": {}, "hold": True}]
)
def test_wrong_keys_are_refused(keys):
    with pytest.raises(InputError, match=r"missing.*expected a number|hold describes a log"):
        read_back(LOG, **{"file": "log.csv"} | keys)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e5])
@pytest.mark.parametrize(
    ("column", "rows", "code"),
    [
        (0, range(100, 106), -127),
        (0, range(100, 160), 0),
        (1, range(0, 30), 850),
        (3, range(5, 200, 6), -127),
        (2, range(100, 106), 999_999),
    ],
)
def test_a_run_of_one_impossible_value_is_named_with_its_line(
    tmp_path, notes, unit, column, rows, code
):
    log = replace(LOG, values=unit * LOG.values)
    file = with_cells(tmp_path, column, lambda k, value: unit * code if k in rows else value, log)
    assert_reads_back(without(rows, column, log), file=file)
    (warning,) = notes()
    assert f"reads {unit * code:g} at lines {rows[0] + 2}, " in warning
    assert f"data.missing: [{unit * code:.9g}]" in warning


def test_a_code_in_a_long_table_is_named_with_its_own_line(tmp_path, notes):
    values = LOG.values.copy()
    values[100:106, 3] = -127
    keys = export(tmp_path, replace(LOG, values=values), "long on change")
    assert_reads_back(without(np.s_[100:106], 3), **keys)
    line = next(k for k, own in enumerate(keys["file"][0].open(), 1) if "-127" in own)
    assert f"level_tank2 (s1.x0) reads -127 at line {line}, far" in notes(logging.WARNING)[0]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("case", ["switched off", "full power", "clipped", "empty at first"])
def test_a_level_that_the_plant_really_had_is_kept(tmp_path, notes, seed, case):
    rng = np.random.default_rng(seed)
    u, x = 1000 + 10 * rng.standard_normal(400), np.zeros(400)
    u[200:260] = {"switched off": 0, "full power": 3000}.get(case, u[200:260])
    u[:30] *= case != "empty at first"
    x[0] = u[0]
    for k in range(399):
        x[k + 1] = 0.05 * x[k] + 0.95 * u[k]
    x = x.round(1).clip(max=1005 if case == "clipped" else np.inf)
    log = replace(LOG, values=np.column_stack([x, x / 2, u]))
    assert_reads_back(log, **export(tmp_path, log, "wide"))
    assert notes() == []


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize("period", [0.5, 60, 3600])
def test_times_in_any_unit(tmp_path, notes, time, period):
    log = replace(LOG, period=period, time=TIMES[time])
    assert_reads_back(log, **export(tmp_path, log, "wide"))
    assert notes(logging.WARNING) == []


@pytest.mark.parametrize(
    "time",
    [lambda t: 740_000 + t / 86_400, lambda t: f"{t} sec", lambda t: 46_000 + t],
    ids=["MATLAB", "duration", "seconds of the day"],
)
def test_further_times(tmp_path, time):
    log = replace(LOG, time=time)
    assert_reads_back(log, **export(tmp_path, log, "wide"))


def test_a_fast_log_in_seconds_of_the_day_is_not_taken_for_days(tmp_path):
    log = replace(tanks(3000), period=1e-3, time=lambda t: 46_000 + t)
    assert (
        len(read_back(replace(log, period=0.1), **export(tmp_path, log, "wide"), resample=True)[0])
        == 30
    )


def test_a_gap_of_whole_days_is_a_gap_in_any_order_of_the_date(tmp_path):
    log = replace(LOG, time=lambda t: TIMES["day first"](t + 2 * 86_400 * (t >= 4500)))
    steps, _ = read_back(log, **export(tmp_path, log, "wide"))
    assert np.flatnonzero(np.diff(steps) > 1).tolist() == [149]


@pytest.mark.parametrize("date", ["%d %b %Y", "%B %d, %Y", "%d.%m.%y", "%Y/%m/%d"])
def test_a_spreadsheet_may_leave_out_the_time_at_midnight(tmp_path, date):
    log = replace(
        LOG, time=lambda t: f"{TIMES['typed'](t):{date} %H:%M:%S}".removesuffix(" 00:00:00")
    )
    assert_reads_back(log, **export(tmp_path, log, "long by signal", ".xlsx"))
