"""Long and sparse tables, files that are joined by time, and values that hold."""

import logging
import re
from dataclasses import replace

import numpy as np
import pytest
from benchmarks.exports import LAYOUTS, TIMES, as_text, export

from d3lmpc import NetworkController
from d3lmpc.scenario.data import Data
from d3lmpc_core.errors import DataError
from d3lmpc_core.problem.network import Network, Size
from support.tanks_log import assert_reads_back, read_back, scenario_of, tanks

LOG = tanks()
ONE = Network({"s0": Size(1, 1)}, [])


def written(folder, rows, name="log.csv"):
    (folder / name).write_bytes(rows.encode() if isinstance(rows, str) else as_text(rows))
    return folder / name


def rows_of(layout, log=LOG):
    return LAYOUTS[layout][0](log)["log"]


def one(folder, samples, period=10, **keys):
    """`samples` are (seconds, x or u, value)."""
    rows = [["time", "name", "value"], *sorted(map(list, samples))]
    data = Data(file=written(folder, rows), columns={"s0.x0": "x", "s0.u0": "u"}, **keys)
    own = data.read(ONE, period)["s0"]
    return own.steps, own.measured[:, 0], own.inputs[:, 0]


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
    for seconds, name, value in rows_of("long by signal")[1:]:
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
    header, *rows = rows_of("long by device")
    rows = [
        [header[0], heading, *header[2:]],
        *([t, int(own[4:]), *rest] for t, own, *rest in rows),
    ]
    columns = {s: spelling.format(kind=own[:-6], k=own[-1]) for s, own in LOG.columns.items()}
    assert_reads_back(LOG, file=written(tmp_path, rows), columns=columns)


def test_a_column_that_tells_a_devices_state_does_not_split_it(tmp_path):
    header, *rows = rows_of("long by device")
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
    header, *rows = rows_of(layout)
    order = np.random.default_rng(0).permutation(len(rows))
    assert_reads_back(LOG, file=written(tmp_path, [header, *(rows[k] for k in order)]))
    assert "sorted by time" in "".join(notes())


@pytest.mark.parametrize("layout", ["sparse", "long by device", "long on change"])
def test_time_that_starts_again_starts_an_episode(tmp_path, layout):
    other = tanks(80, seed=1)
    file = written(tmp_path, rows_of(layout) + rows_of(layout, other)[1:])
    steps, values = read_back(LOG, file=file, hold=LAYOUTS[layout][1])
    assert values.tolist() == [*LOG.values.tolist(), *other.values.tolist()]
    assert np.flatnonzero(np.diff(steps) > 1).tolist() == [119]


@pytest.mark.parametrize("layout", ["long by signal", "long by device", "sparse"])
def test_times_of_day_pass_midnight_in_each_layout(tmp_path, layout):
    log = replace(LOG, time=lambda seconds: TIMES["day first"](seconds).split()[1])
    assert_reads_back(log, **export(tmp_path, log, layout))


def test_files_of_each_device_and_day_may_come_in_any_order(tmp_path, notes):
    files = []
    for first, end in ((60, 120), (0, 60)):
        day = replace(LOG, values=LOG.values[first:end], time=lambda t, k=first: t + 30 * k)
        (folder := tmp_path / str(first)).mkdir()
        files += export(folder, day, "file per device")["file"]
    steps, values = read_back(LOG, file=[files[k] for k in (0, 3, 2, 1)])
    assert (values.tolist(), steps[-1], notes(logging.WARNING)) == (LOG.values.tolist(), 119, [])


def test_files_that_each_have_all_signals_stay_episodes_beside_joined_ones(tmp_path):
    files = [written(tmp_path, rows_of("wide"), name) for name in ("a.csv", "b.csv")]
    steps, values = read_back(LOG, file=files + export(tmp_path, LOG, "file per device")["file"])
    assert values.tolist() == 3 * LOG.values.tolist()
    assert np.flatnonzero(np.diff(steps) > 1).tolist() == [119, 239]


def two_files(folder, first_time, second_time):
    tables = [
        LAYOUTS["file per device"][0](replace(LOG, time=own)) for own in (first_time, second_time)
    ]
    return [written(folder, own[f"tank{k}"], f"tank{k}.csv") for k, own in enumerate(tables, 1)]


def test_files_may_write_their_times_differently(tmp_path, notes):
    assert_reads_back(LOG, file=two_files(tmp_path, TIMES["epoch ns"], TIMES["ISO 8601"]))
    assert notes(logging.WARNING) == []
    assert_reads_back(LOG, file=two_files(tmp_path, TIMES["spreadsheet days"], TIMES["ISO 8601"]))
    assert "tank1.csv gives no time zone" in notes(logging.WARNING)[0]


def test_files_on_different_clocks_are_refused(tmp_path):
    with pytest.raises(
        DataError, match=r"ends at 3,570 s, before .* begins at 2026-02-28 23:30:00"
    ):
        read_back(LOG, file=two_files(tmp_path, TIMES["seconds"], TIMES["epoch ms"]))


def test_two_files_with_other_values_of_one_signal_are_refused(tmp_path):
    files = export(tmp_path, LOG, "file per device")["file"]
    rows = [["time", "level_tank1"], *([30 * k + 7, k % 5] for k in range(120))]
    with pytest.raises(DataError, match=r"\(s0.x0\) covers one time twice"):
        read_back(LOG, file=[*files, written(tmp_path, rows)])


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


@pytest.mark.parametrize("layout", [name for name, (_, hold) in LAYOUTS.items() if hold])
def test_without_hold_the_refusal_names_that_key(tmp_path, layout):
    with pytest.raises(DataError, match=r"is missing in \d\d% of the rows.*set data.hold") as error:
        NetworkController.from_scenario(scenario_of(tmp_path, LOG, layout, hold=False))
    assert "record" not in str(error.value)


def test_an_outage_is_not_blamed_on_logging_by_change(tmp_path, notes):
    values = LOG.values.copy()
    values[20:60, 1] = np.nan
    read_back(LOG, **export(tmp_path, replace(LOG, values=values), "wide"))
    assert ["data.hold" in own for own in notes(logging.WARNING)] == [False]


def switching(seed=0):
    """A sensor and a thermostat that each report at any time."""
    rng = np.random.default_rng(seed)
    readings = [(t, "x", rng.random()) for t in np.append(0, np.cumsum(rng.exponential(6, 300)))]
    switches = np.append(0, np.cumsum(rng.exponential(45, 40)))
    return readings, [(t, "u", k % 2) for k, t in enumerate(switches)]


@pytest.mark.parametrize("seed", range(3))
def test_changes_at_any_time_give_the_last_reading_and_the_inputs_mean(tmp_path, notes, seed):
    readings, switches = switching(seed)
    steps, x, u = one(tmp_path, readings + switches, hold=True)

    def in_force(samples, times):
        seconds, _, values = zip(*samples, strict=True)
        return np.array(values)[np.searchsorted(seconds, times, "right") - 1]

    assert steps.tolist() == list(range(len(steps)))
    assert x.tolist() == in_force(readings, 10.0 * steps).tolist()
    fine = in_force(switches, np.arange(10_000 * (len(u) - 1)) / 1000 + 5e-4)
    assert u[:-1] == pytest.approx(fine.reshape(len(u) - 1, -1).mean(axis=1), abs=2e-4)
    assert "its inputs change within a period" in notes(logging.WARNING)[0]


def test_changes_at_any_time_are_refused_without_hold(tmp_path):
    with pytest.raises(DataError, match=r"x \(s0.x0\) has no steady period.*set data.hold"):
        one(tmp_path, [own for part in switching() for own in part])


def test_periods_start_at_the_commands_and_no_reading_comes_from_later(tmp_path, notes):
    commands = [(3.3 + 10.01 * k, "u", k) for k in range(200)]
    readings = [(k / 2, "x", k / 2) for k in range(4000)]
    _, x, u = one(tmp_path, [(0, "u", -1), *commands, *readings], hold=True)
    assert u.tolist() == list(range(200))
    assert x.tolist() == [np.floor(2 * t) / 2 for t, _, _ in commands]
    assert notes(logging.WARNING) == []


def test_no_value_holds_through_an_outage_or_an_unavailable_sensor(tmp_path, notes):
    samples = [(10 * k + 10**8 * (k >= 50), name, k) for k in range(100) for name in "xu"]
    samples = [own for own in samples if not (own[1] == "x" and 20 <= own[2] < 25)]
    steps, x, _ = one(tmp_path, [*samples, (200, "x", "unavailable")], hold=True)
    assert np.flatnonzero(np.isnan(x)).tolist() == [20, 21, 22, 23, 24]
    assert (len(x), np.flatnonzero(np.diff(steps) > 1).tolist()) == (100, [49])


def test_a_period_that_would_fill_the_memory_is_refused(tmp_path):
    with pytest.raises(DataError, match=r"would give [\d,]+ numbers at this period"):
        one(tmp_path, [(1e4 * k, name, k) for k in range(50) for name in "xu"], 1e-3, hold=True)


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
    rows = rows_of("sparse")
    rows[1][1] = "about 13"
    with pytest.raises(DataError, match=r"line 2, column level_tank1 .* is not a number"):
        read_back(LOG, file=written(tmp_path, rows))


def test_rows_of_other_topics_are_no_gaps(tmp_path, notes):
    header, *rows = rows_of("wide")
    rows += [[7 + 400 * k, *[None] * 6, 1] for k in range(8)]
    rows = [[*header, "battery"], *([*row, None][:8] for row in sorted(rows))]
    assert_reads_back(LOG, file=written(tmp_path, rows))
    assert notes(logging.WARNING) == []


def test_one_change_by_hand_leaves_the_periods_at_the_controllers(tmp_path):
    samples = [(10 * k, name, k) for k in range(100) if k % 4 < 2 for name in "xu"]
    steps, _, u = one(tmp_path, [*samples, (226, "u", 31)], hold=True)
    assert (steps[-1], u[21:25]) == (97, pytest.approx([21, 25, 31, 24]))


@pytest.mark.parametrize("word", ["NaN", "null"])
def test_a_sparse_table_may_fill_its_cells_with_a_word(tmp_path, notes, word):
    rows = [[word if cell is None else cell for cell in row] for row in rows_of("sparse")]
    assert_reads_back(LOG, file=written(tmp_path, rows))
    assert notes(logging.WARNING) == []


def test_times_in_an_unstated_unit_do_not_pass_for_values_that_hold(tmp_path, notes):
    one(tmp_path, [(1e4 * k, name, k) for k in range(20) for name in "xu"], hold=True)
    assert "so most rows are copies" in notes(logging.WARNING)[0]
    with pytest.raises(DataError, match=r"a time of 1e\+17 s is too large"):
        one(tmp_path, [(1e17 * k, name, k) for k in range(2) for name in "xu"], hold=True)


def test_of_several_files_the_one_with_an_empty_column_is_named(tmp_path):
    values = np.where(np.arange(6) == 4, np.nan, LOG.values)
    with pytest.raises(DataError, match=r"tank2.csv: column flow \(s1.x1\) has no values"):
        read_back(LOG, **export(tmp_path, replace(LOG, values=values), "file per device"))


def test_a_remark_does_not_turn_decimal_points_into_thousands(tmp_path):
    log = replace(LOG, values=(LOG.values % 900 + 1.001).round(3))
    header, *rows = rows_of("long by signal", replace(log, time=TIMES["epoch ms"]))
    rows = [[*row, '"2,5 l added"' if k == 7 else "fine"] for k, row in enumerate(rows)]
    assert_reads_back(log, file=written(tmp_path, [[*header, "note"], *rows]))
