"""Files that each hold some of the signals."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from benchmarks.exports import LAYOUTS, TIMES, export

from d3lmpc_core.errors import DataError
from support.tanks_log import (
    assert_reads_back,
    read_back,
    rows_of,
    tanks,
    written,
)

LOG = tanks()


def test_files_of_each_device_and_day_may_come_in_any_order(tmp_path, notes):
    files = []
    for first, end in ((60, 120), (0, 60)):
        day = replace(LOG, values=LOG.values[first:end], time=lambda t, k=first: t + 30 * k)
        (folder := tmp_path / str(first)).mkdir()
        files += export(folder, day, "file per device")["file"]
    steps, values = read_back(LOG, file=[files[k] for k in (0, 3, 2, 1)])
    assert (values.tolist(), steps[-1], notes(logging.WARNING)) == (LOG.values.tolist(), 119, [])


def test_files_that_each_have_all_signals_stay_episodes_beside_joined_ones(tmp_path):
    files = [written(tmp_path, rows_of("wide", LOG), name) for name in ("a.csv", "b.csv")]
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


def test_of_several_files_the_one_with_an_empty_column_is_named(tmp_path):
    values = np.where(np.arange(6) == 4, np.nan, LOG.values)
    with pytest.raises(DataError, match=r"tank2.csv: column flow \(s1.x1\) has no values"):
        read_back(LOG, **export(tmp_path, replace(LOG, values=values), "file per device"))
