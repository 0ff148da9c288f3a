"""Logs as spreadsheets and loggers save them."""

import logging
import re
import tracemalloc

import numpy as np
import pytest

from d3lmpc.files.tables.table import MOST_BYTES
from d3lmpc.scenario.data import Data
from d3lmpc.scenario.load import validated
from d3lmpc_core.errors import InputError
from d3lmpc_core.problem.network import Network, Size
from support.outside_data import outside

ONE = Network({"s0": Size(2, 1)}, [])
HEADER = "time,s0.x0,s0.x1,s0.u0\n"
ROWS = "0.0,1.25,1200.5,-0.5\n0.2,1.5,1300.25,0.25\n0.4,1.75,1400.5,0.125\n0.6,2.5,1500.5,0.75\n"
CLEAN = HEADER + ROWS
GERMAN = HEADER.replace(",", ";") + ROWS.replace(",", ";").replace(".", ",")
VALUES = [[1.25, 1200.5, -0.5], [1.5, 1300.25, 0.25], [1.75, 1400.5, 0.125], [2.5, 1500.5, 0.75]]
NUMBERED = {"time": 1, "s0.x0": 2, "s0.x1": 3, "s0.u0": 4}


@pytest.fixture
def read(tmp_path):
    def read(*contents, network=ONE, period=0.2, **keys):
        files = [tmp_path / f"log{k}.csv" for k in range(len(contents))]
        for file, content in zip(files, contents, strict=True):
            file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return validated(Data, {"file": files, **keys}, "data").read(network, period)["s0"]

    return read


def values(recording):
    return np.hstack([recording.measured, recording.inputs]).tolist()


def timed(*times, heading="time"):
    rows = (
        f"{time},{row.partition(',')[2]}" for time, row in zip(times, ROWS.split(), strict=True)
    )
    return HEADER.replace("time", heading) + "\n".join(rows)


def each_line(change, text=CLEAN):
    return "".join(change(line) + "\n" for line in text.splitlines())


FORMS = {
    "clean": CLEAN,
    "marked": CLEAN.encode("utf-8-sig"),
    "unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "unmarked utf-16": CLEAN.encode("utf-16-le"),
    "old mac": CLEAN.replace("\n", "\r"),
    "power cut": CLEAN + "\0" * 500,
    "zeros in another column": each_line(lambda s: s + ",o\0k"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "quoted decimal commas": each_line(lambda s: '"' + s.replace(";", '","') + '"', GERMAN),
    "thousands points": re.sub(r";1(\d{3},)", r";1.\1", GERMAN),
    "thousands commas": re.sub(r",1(\d{3}\.\d+)", r',"1,\1"', CLEAN),
    "thousands spaces": re.sub(r";1(\d{3},)", ";1\u00a0\\1", GERMAN),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "full-width digits": CLEAN.replace("0.2,", "\uff10\uff0e\uff12,"),
    "stated separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "aligned": each_line(lambda s: "".join(f"{cell:>12}" for cell in s.split(","))),
    "numpy": "# " + CLEAN.replace(",", " "),
    "title rows": "Rig 3; run 2\nExported,2026-01-31 12:00\n\n" + CLEAN,
    "details with numbers": "Time,12:00\nGain,1,1,1\n" + CLEAN,
    "units": HEADER + "s,rad,1,N m\n" + ROWS,
    "units in headings": "Time (s),s0.x0 [rad],S0.X1,s0.u0\n" + ROWS,
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "comment": CLEAN.replace("\n0.4", "\n# 0.3,9,9,9\n0.4"),
    "repeated header": CLEAN.replace("\n0.4", f"\n{HEADER}0.4"),
    "extra columns": each_line(lambda s: f'7,{s},"a;\nb",'),
    "reversed columns": each_line(lambda s: ",".join(s.split(",")[::-1])),
    "jitter": timed(0, 0.21, 0.39, 0.6),
    "milliseconds": timed(5000, 5200, 5400, 5600, heading="time (ms)"),
    "iso": timed(*(f"2026-01-31T12:00:00.{k}Z" for k in (0, 2, 4, 6))),
    "midnight": timed("23:59:59.6", "23:59:59.8", "00:00:00.0", "00:00:00.2"),
    "new month": timed(
        *(f"1/31/2026 11:59:59.{k} PM" for k in (6, 8)),
        *(f"2/1/2026 12:00:00.{k} AM" for k in (0, 2)),
    ),
    "minutes and seconds": timed("04:59.6", "04:59.8", "05:00.0", "05:00.2"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_values_and_no_note(read, notes, form):
    recording = read(FORMS[form])
    assert values(recording) == VALUES
    assert recording.steps.tolist() == [0, 1, 2, 3]
    assert notes() == []


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        (ROWS, NUMBERED),
        (GERMAN.partition("\n")[2], NUMBERED),
        ("Rig 3\nChannels,4\n" + ROWS, NUMBERED),
        (
            "t,T,Speed,Heater 1\n" + ROWS,
            {"time": "t", "s0.x0": "T", "s0.x1": 3, "s0.u0": "heater 1"},
        ),
        ("Time,12:00\nTime,a,b,c\n" + ROWS, {"s0.x0": 2, "s0.x1": 3, "s0.u0": 4}),
        ("time,101,102,s0.u0\n" + ROWS, {"s0.x0": "101", "s0.x1": "102"}),
    ],
)
def test_columns_are_mapped_by_heading_or_number(read, content, columns):
    assert values(read(content, columns=columns)) == VALUES


def test_a_windows_code_page_is_read_and_named(read, notes):
    content = CLEAN.replace("s0.x0", "Süd °C").encode("cp1252")
    assert values(read(content, columns={"s0.x0": "Süd °C"})) == VALUES
    assert "Windows-1252" in notes()[0]


def test_a_stray_byte_spoils_no_other_name(read, notes):
    content = b"Rig \xe9\n" + CLEAN.replace("s0.x0", "Süd °C").encode()
    assert values(read(content, columns={"s0.x0": "Süd °C"})) == VALUES
    assert "line 1: a byte is not UTF-8" in notes()[0]


def test_disturbances_follow_the_states(read):
    network = Network({"s0": Size(1, 1, 1)}, [])
    recording = read("time,s0.d0,s0.x0,s0.u0\n" + ROWS, network=network)
    assert recording.measured[0].tolist() == [1200.5, 1.25]


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("", {}, "log0.csv is empty"),
        (HEADER, {}, "no rows of numbers"),
        (b"PK\3\4\0\0\x99\0a", {}, "not a text file"),
        (ROWS, {}, "no column time, s0.x0.*no header.\n.*data.columns"),
        (CLEAN.replace("s0.u0", "Q"), {}, "no column s0.u0; its columns are time, s0.x0, s0.x1, Q"),
        (each_line(lambda s: f"{s},{s.split(',')[1]}"), {}, "2 and 5 are both called s0.x0"),
        (CLEAN.replace("1.5,", "1.5 V,"), {}, "line 3, column s0.x0: '1.5 V' is not a number"),
        (CLEAN.replace("1.5,", "1,5,"), {}, "line 3: 5 cells, but 4 columns"),
        (CLEAN.replace("1.5,", '"1.5,'), {}, "line 3: check the quotes"),
        (CLEAN.replace("1200.5", '"1,200"'), {}, "line 2: in 1,200, the mark could be"),
        (GERMAN.replace("1200,5", "1.200"), {}, "line 2: in 1.200, the mark could be"),
        (re.sub(r",-?0\.\d+\n", ",\n", CLEAN), {}, "column s0.u0 has no values"),
        (timed(0, 0.1, 0.2, 0.3), {}, "period of 0.1 s, but the scenario's period is 0.2 s"),
        (timed(0, 200, 400, 600), {}, r"end their heading with \(ms\)"),
        (timed(*["12:00:01"] * 4), {}, "log finer times"),
        (timed(*"abcd"), {}, "lines 2, 3, 4 and 1 more: cut short, or with no time"),
        (CLEAN, {"columns": {"s0.x2": 2}}, "no signal s0.x2"),
        (CLEAN, {"columns": {"s0.x0": 9}}, "has 4 columns, so s0.x0 cannot be 9"),
        (CLEAN, {"columns": {"s0.x0": 3}}, "column 3 would be both s0.x0 and s0.x1"),
        (CLEAN, {"columns": {"s0.x0": 0}}, "counted from 1"),
        (CLEAN, {"columns": {"s0.x0": None}}, "no column for s0.x0"),
        (CLEAN, {"file": ["a.csv", "a.csv"]}, "lists a log twice"),
        (CLEAN, {"file": None, "input_shift": 1}, "give data.file too"),
    ],
)
def test_a_log_that_cannot_be_read_for_sure_is_refused_by_its_cause(read, content, keys, message):
    with pytest.raises(InputError, match=message):
        read(content, **keys)


def test_a_file_beyond_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "log.csv").open("wb") as stream:
        stream.truncate(MOST_BYTES + 1)
    with pytest.raises(InputError, match=r"^\S+ has 536,870,913 bytes; the limit"):
        Data(file=tmp_path / "log.csv").read(ONE, 0.2)


@pytest.mark.parametrize(
    ("content", "keys", "steps", "note"),
    [
        (timed(0, 0.2, 0.4, 5), {}, [0, 1, 2, 4], "gap in time starts a new episode at line 5"),
        (timed(7, 0, 0.2, 0.4), {}, [0, 2, 3, 4], "gap in time starts a new episode at line 3"),
        (timed(0, 0.2, 0.6, 0.8), {}, [0, 1, 3, 4], "2 episodes of 2 rows"),
        (CLEAN + "0.8,1.2", {}, [0, 1, 2, 3], "left out line 6"),
        (CLEAN + "Mean,1,2,3", {}, [0, 1, 2, 3], "left out line 6"),
        (timed(0, 0.202, 0.404, 0.606), {}, [0, 1, 2, 3], "period of 0.202 s"),
        (CLEAN, {"columns": {"time": None}}, [0, 1, 2, 3], "taken to be 0.2 s apart"),
    ],
)
def test_what_is_odd_about_the_times_is_reported(read, notes, content, keys, steps, note):
    recording = read(content, **keys)
    assert (recording.steps.tolist(), values(recording)) == (steps, VALUES)
    assert [note in text for text in notes()] == [True]


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "#DIV/0!", "-inf"])
def test_an_empty_cell_is_missing_and_reported(read, notes, cell):
    recording = read(CLEAN.replace("1300.25", cell))
    assert np.argwhere(np.isnan(recording.measured)).tolist() == [[1, 1]]
    assert re.search("splits the episode at line 3, first in column s0.x1", notes()[0])


@pytest.mark.parametrize(
    ("shift", "inputs"), [(1, [0.25, 0.125, 0.75, np.nan]), (-2, [np.nan, np.nan, -0.5, 0.25])]
)
def test_files_are_episodes_and_no_input_is_shifted_between_them(read, notes, shift, inputs):
    recording = read(CLEAN, GERMAN, input_shift=shift)
    assert recording.steps.tolist() == [0, 1, 2, 3, 5, 6, 7, 8]
    np.testing.assert_array_equal(recording.inputs[:, 0], inputs * 2)
    assert notes() == []


def test_a_runs_own_tables_are_read_exactly_and_with_no_warning(d3lmpc, notes):
    run = d3lmpc.run("simulate", "chain", "n:=3", "data.samples:=300")
    network = Network({f"s{i}": Size(2, 1) for i in range(3)}, [])
    tables = ("log.csv", "trajectory.csv")
    recording = Data(file=[run.path / table for table in tables]).read(network, 0.2)["s1"]
    written = np.vstack([run.columns("s1.", table) for table in tables])
    np.testing.assert_array_equal(values(recording), written)
    assert (np.diff(recording.steps) > 1).sum() > 1
    assert notes(logging.WARNING) == []


@pytest.mark.parametrize(
    ("name", "period", "header", "columns"),
    [
        ("MultivariableCylinders.csv", 0.1, 0, [1, 4, 5, 2]),
        ("tclab_random_3s.txt", 3, 1, ["Time", "Temperature 1", "Temperature 2", "Heater 1"]),
        ("tclab_sine_one_heater.csv", 1, 1, ["Time", "T1", "T2", "Q1"]),
    ],
)
def test_measured_logs_are_read_unedited_as_one_episode(notes, name, period, header, columns):
    path = outside(f"logs/{name}")
    data = Data(file=path, columns=dict(zip(NUMBERED, columns, strict=True)))
    recording = data.read(ONE, period)["s0"]
    rows = np.loadtxt(path, delimiter=",", skiprows=header)
    assert values(recording) == rows[:, [1, 2, 3] if "sine" in name else [3, 4, 1]].tolist()
    assert recording.steps.tolist() == list(range(len(rows)))
    assert notes() == []


def test_memory_grows_no_faster_than_the_log(tmp_path):
    peaks = []
    for rows in (2_000, 20_000):
        table = np.column_stack([0.2 * np.arange(rows), np.random.default_rng(0).random((rows, 3))])
        np.savetxt(tmp_path / "log.csv", table, delimiter=",", header=HEADER.strip())
        tracemalloc.start()
        Data(file=tmp_path / "log.csv").read(ONE, 0.2)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 10.5 * peaks[0]
    assert peaks[1] < 4 * (tmp_path / "log.csv").stat().st_size
