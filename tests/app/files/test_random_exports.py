"""Random logs in random layouts read back as the numbers that were written."""

import logging
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from benchmarks.exports import CONTAINERS, LAYOUTS, TIMES, export

from support.tanks_log import assert_reads_back, read_back, tanks


def random_export(seed):
    rng = np.random.default_rng(seed)
    layout, container, time = (rng.choice(list(own)) for own in (LAYOUTS, CONTAINERS, TIMES))
    is_numeric = "long" not in layout and time.split()[0] in ("seconds", "epoch", "spreadsheet")
    log = tanks(
        rows=rng.integers(30, 150),
        devices=rng.integers(2, 5),
        period=float(rng.choice([0.2, 1, 45, 900])),
        seed=seed,
        time=TIMES[time],
        jitter=rng.choice([0, 0.1]),
        newest_first=rng.random() < 0.3,
    )
    log = replace(log, values=log.values * 10.0 ** rng.integers(-4, 5))
    return log, layout, ".csv" if container == ".mat" and not is_numeric else container


@pytest.mark.parametrize(
    "seeds", [range(60), range(60, 120), pytest.param(range(120, 1500), marks=pytest.mark.study)]
)
def test_a_random_export_reads_back_with_no_false_warning(tmp_path, notes, seeds):
    for seed in seeds:
        (folder := tmp_path / str(seed)).mkdir()
        log, layout, container = random_export(seed)
        assert_reads_back(log, **export(folder, log, layout, container))
        assert notes(logging.WARNING) == [], seed


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("time", ["epoch ms", "day first"])
def test_each_layout_reads_back(tmp_path, notes, layout, time):
    log = tanks(time=TIMES[time])
    assert_reads_back(log, **export(tmp_path, log, layout))
    assert notes(logging.WARNING) == []


@pytest.mark.parametrize("layout", LAYOUTS)
def test_memory_grows_no_faster_than_the_log_in_each_layout(tmp_path, layout):
    peaks = []
    for rows in (300, 300, 3_000, 3_000):
        log = tanks(rows, jitter=0.05)
        keys = export(tmp_path, log, layout)
        tracemalloc.start()
        read_back(log, **keys)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # One of each pair may include an import, or the growth of a table of the interpreter's.
    assert min(peaks[2:]) < 11 * min(peaks[:2])
