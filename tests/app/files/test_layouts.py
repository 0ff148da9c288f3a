"""Long and sparse tables."""

import logging
import re
from dataclasses import replace

import numpy as np
import pytest
from benchmarks.exports import LAYOUTS, TIMES, export

from d3lmpc.scenario.data import Data
from d3lmpc_core.errors import DataError
from support.tanks_log import (
    ONE,
    assert_reads_back,
    one,
    read_back,
    rows_of,
    tanks,
    written,
)

LOG = tanks()


@pytest.mark.parametrize(
    ("layout", "note"),
    [
        ("long by signal", "is a long table, with its signals told apart by entity_id"),
        ("long by tags", "told apart by _field and site"),
        ("long by device", "told apart by vessel"),
        ("sparse", "its signals have times of their own"),
        ("file per device", "each has only some of the signals, so they are joined by time"),
        ("long on change", r"\d+ changes became 120 rows"),
    ],
)
def test_what_was_recognised_is_said(tmp_path, notes, layout, note):
    read_back(LOG, **export(tmp_path, LOG, layout))
    assert re.search(note, "\n".join(notes()))


def test_an_export_of_home_assistant(tmp_path, notes):
    """A climate entity has further columns, which the rows of the others leave out."""
    log = replace(LOG, time=TIMES["ISO 8601"])
    _, *rows = rows_of("long on change", log)
    lines = ["entity_id,state,last_changed,current_temperature,hvac_action"]
    lines += [f"sensor.{name},{value},{time}" for time, name, value in rows]
    lines += [
        f"climate.hall,heat,{log.time(7 * k)},{20 + k % 3},{'idle' if k % 2 else 'heating'}"
        for k in range(50)
    ]
    lines += [f"person.guest,not_home,{log.time(70 * k)}" for k in range(9)]
    columns = {signal: f"sensor.{name}" for signal, name in log.columns.items()}
    assert_reads_back(log, file=written(tmp_path, "\n".join(lines)), columns=columns, hold=True)
    assert notes(logging.WARNING) == []


def test_annotated_tables_of_influxdb_may_each_order_their_columns(tmp_path, notes):
    log, lines = replace(LOG, time=TIMES["ISO 8601"]), []
    for k, name in enumerate(log.names):
        order = np.s_[:: -1 if k % 2 else 1]
        lines += ["#group,false,false,true,false", "#datatype,string,long", "#default,_result,,"]
        lines.append(",result,table,_start," + ",".join(["_time", "_value", "_field"][order]))
        for seconds, value in log.samples([k]):
            lines.append(
                f",,{k},{log.time(0)}," + ",".join([log.time(seconds), str(value), name][order])
            )
        lines.append("")
    assert_reads_back(log, file=written(tmp_path, "\r\n".join(lines)))
    assert notes(logging.WARNING) == []


def test_a_historian_with_dates_units_and_qualities(tmp_path, notes):
    rows = [["Date", "Time", "Tag Name", "Value", "Units", "Quality"]]
    for seconds, name, value in rows_of("long by signal", LOG)[1:]:
        date, time = TIMES["day first"](seconds).split()
        unit = "m" if "pump" not in name else "W" if value < 1000 else "kW"
        is_bad = (seconds, name) == (300, "flow_tank1")
        value = 0 if is_bad else value / 1000 if unit == "kW" else value
        rows.append([date, time, name, value, unit, "Bad Comm" if is_bad else "Good"])
    expected = LOG.values.copy()
    expected[10, 1] = np.nan
    assert_reads_back(replace(LOG, values=expected), file=written(tmp_path, rows))
    assert ["first in flow_tank1 (s0.x1)" in own for own in notes(logging.WARNING)] == [True]


@pytest.mark.parametrize("spelling", ["{kind}_{k}", "{k}.{kind}", "{kind} 0{k}", "{kind}{k}"])
@pytest.mark.parametrize("heading", ["device_id", "vessel"])
def test_devices_may_be_numbered_and_names_spelt_freely(tmp_path, spelling, heading):
    header, *rows = rows_of("long by device", LOG)
    rows = [
        [header[0], heading, *header[2:]],
        *([t, int(own[4:]), *rest] for t, own, *rest in rows),
    ]
    columns = {s: spelling.format(kind=own[:-6], k=own[-1]) for s, own in LOG.columns.items()}
    assert_reads_back(LOG, file=written(tmp_path, rows), columns=columns)


def test_a_column_that_tells_a_devices_state_does_not_split_it(tmp_path):
    header, *rows = rows_of("long by device", LOG)
    modes = np.random.default_rng(0).choice(["auto", "manual"], len(rows))
    rows = [[*header, "regime"], *([*row, mode] for row, mode in zip(rows, modes, strict=True))]
    assert_reads_back(LOG, file=written(tmp_path, rows))


@pytest.mark.parametrize("layout", ["long by device", "long by tags"])
@pytest.mark.parametrize("keys", [{}, {"resample": True}, {"hold": True}], ids=str)
def test_a_name_that_fits_several_devices_is_refused(tmp_path, layout, keys):
    file = export(tmp_path, replace(LOG, jitter=0.9), layout)["file"]
    data = Data(file=file, columns={"s0.x0": "level", "s0.u0": "pump"}, **keys)
    with pytest.raises(DataError, match=r"level could be any of level_tank\d, level_tank\d; give"):
        data.read(ONE, LOG.period)


@pytest.mark.parametrize("layout", ["wide", "sparse", "long by signal", "long by device"])
def test_rows_in_no_order_are_sorted(tmp_path, notes, layout):
    header, *rows = rows_of(layout, LOG)
    order = np.random.default_rng(0).permutation(len(rows))
    assert_reads_back(LOG, file=written(tmp_path, [header, *(rows[k] for k in order)]))
    assert "sorted by time" in "".join(notes())


@pytest.mark.parametrize("layout", ["sparse", "long by device", "long on change"])
def test_time_that_starts_again_starts_an_episode(tmp_path, layout):
    other = tanks(80, seed=1)
    file = written(tmp_path, rows_of(layout, LOG) + rows_of(layout, other)[1:])
    steps, values = read_back(LOG, file=file, hold=LAYOUTS[layout][1])
    assert values.tolist() == [*LOG.values.tolist(), *other.values.tolist()]
    assert np.flatnonzero(np.diff(steps) > 1).tolist() == [119]


@pytest.mark.parametrize("layout", ["long by signal", "long by device", "sparse"])
def test_times_of_day_pass_midnight_in_each_layout(tmp_path, layout):
    log = replace(LOG, time=lambda seconds: TIMES["day first"](seconds).split()[1])
    assert_reads_back(log, **export(tmp_path, log, layout))


def test_a_gap_in_the_first_signal_costs_the_other_subsystems_nothing(tmp_path, notes):
    log = replace(LOG, jitter=0.1)
    rows = [
        row
        for row in rows_of("long by signal", log)
        if row[1] != "level_tank1" or not 600 <= row[0] < 900
    ]
    expected = log.values.copy()
    expected[20:30, 0] = np.nan
    assert_reads_back(replace(log, values=expected), file=written(tmp_path, rows))
    assert ["first in level_tank1" in own for own in notes(logging.WARNING)] == [True]


@pytest.mark.parametrize("lag", [0.2, 0.49, 0.5])
def test_a_signal_between_two_rows_keeps_to_one_side(tmp_path, notes, lag):
    jitter = np.random.default_rng(0).uniform(-0.3, 0.3, 100)
    samples = [(10 * k, "x", k % 7) for k in range(100)]
    samples += [(10 * (k + lag) + jitter[k], "u", k) for k in range(100)]
    assert set(np.diff(one(tmp_path, samples)[2][1:-1])) == {1}
    assert ["s apart" in own for own in notes(logging.WARNING)][:1] == [True] * (lag > 0.25)


def test_fast_readings_go_with_commands_that_have_rows_of_their_own(tmp_path, notes):
    rows = [[1.77e9 + 0.05 * k, k, None] for k in range(161)]
    rows += [[1.77e9 + 0.2 * k + 1e-3, None, k**2] for k in range(41) if not 20 <= k < 30]
    file = written(tmp_path, [["__time", "s0.x0", "s0.u0"], *sorted(rows, key=lambda row: row[0])])
    own = Data(file=file, resample=True).read(ONE, 0.2)["s0"]
    assert own.measured[:, 0] == pytest.approx(4 * np.arange(41), abs=1e-4)
    expected = [np.nan if 20 <= k < 30 else k**2 for k in range(41)]
    assert own.inputs[:, 0] == pytest.approx(expected, nan_ok=True, abs=1e-3)
    with pytest.raises(DataError, match=r"s0.x0 has a period of 0.05 s.*data.resample"):
        Data(file=file).read(ONE, 0.2)


def test_an_hour_that_was_sorted_into_its_repetition_pairs_no_wrong_rows(tmp_path, notes):
    times = sorted([*range(70), *range(50, 100)])
    rows = [["time", "s0.x0", "s0.u0"], *([t, k % 7, k % 3] for k, t in enumerate(times))]
    steps = Data(file=written(tmp_path, rows)).read(ONE, 1)["s0"].steps
    assert np.flatnonzero(np.diff(steps) > 1).tolist() == list(range(50, 89))
    assert "a time that comes twice starts a new episode at lines 53," in notes()[0]


def test_a_database_may_number_its_rows_and_its_batches(tmp_path, notes):
    files = []
    for name, (header, *rows) in LAYOUTS["file per device"][0](LOG).items():
        rows = [["id", "batch_id", *header], *([k, k // 50, *row] for k, row in enumerate(rows))]
        files.append(written(tmp_path, rows, f"{name}.csv"))
    assert_reads_back(LOG, file=files)
    assert "long table" not in "".join(notes())


def test_of_several_columns_of_times_none_is_guessed(tmp_path):
    time = TIMES["ISO 8601"]
    rows = [["x at", "s0.x0", "u at", "s0.u0"], *([time(k), k, time(2 * k), k] for k in range(9))]
    with pytest.raises(DataError, match=r"has no column time.*\n.*data.columns: \{time: 1\}"):
        Data(file=written(tmp_path, rows)).read(ONE, 1)


def test_a_bad_cell_in_the_first_row_of_a_sparse_table_is_not_passed_over(tmp_path):
    rows = rows_of("sparse", LOG)
    rows[1][1] = "about 13"
    with pytest.raises(DataError, match=r"line 2, column level_tank1 .* is not a number"):
        read_back(LOG, file=written(tmp_path, rows))


def test_rows_of_other_topics_are_no_gaps(tmp_path, notes):
    header, *rows = rows_of("wide", LOG)
    rows += [[7 + 400 * k, *[None] * 6, 1] for k in range(8)]
    rows = [[*header, "battery"], *([*row, None][:8] for row in sorted(rows))]
    assert_reads_back(LOG, file=written(tmp_path, rows))
    assert notes(logging.WARNING) == []


@pytest.mark.parametrize("word", ["NaN", "null"])
def test_a_sparse_table_may_fill_its_cells_with_a_word(tmp_path, notes, word):
    rows = [[word if cell is None else cell for cell in row] for row in rows_of("sparse", LOG)]
    assert_reads_back(LOG, file=written(tmp_path, rows))
    assert notes(logging.WARNING) == []


def test_a_remark_does_not_turn_decimal_points_into_thousands(tmp_path):
    log = replace(LOG, values=(LOG.values % 900 + 1.001).round(3))
    header, *rows = rows_of("long by signal", replace(log, time=TIMES["epoch ms"]))
    rows = [[*row, '"2,5 l added"' if k == 7 else "fine"] for k, row in enumerate(rows)]
    assert_reads_back(log, file=written(tmp_path, [[*header, "note"], *rows]))
