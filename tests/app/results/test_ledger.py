"""Joining the processes' reports, in whatever order they arrive."""

import numpy as np
import pytest
from d3lmpc_msgs.msg import Report

from d3lmpc.results.ledger import Ledger
from d3lmpc.results.reading import read_entries, read_findings
from d3lmpc.results.tables import RunTables
from d3lmpc.scenario.arguments import resolve
from d3lmpc_core.messages import Finding
from support.command import RunFolder


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def ledger(tmp_path, clock):
    group = resolve("chain", {"n": "2"})[0].group()
    return Ledger(RunTables(tmp_path, group), group, None, clock)


def report(ledger, name, steps):
    for step in steps:
        values = {"x": [float(step)] * 2, "u": [0.0], "status": [0], "iterations": [1]}
        ledger.report(Report(subsystems=[name], step=step, **values))


def test_a_process_that_is_heard_late_loses_nothing(ledger, tmp_path):
    report(ledger, "s0", range(100))
    report(ledger, "s1", range(100))
    ledger.close()
    assert np.array_equal(RunFolder(tmp_path).x, np.arange(100).repeat(4).reshape(-1, 4))


def test_a_silent_process_holds_the_others_steps_back_only_for_a_while(ledger, clock):
    report(ledger, "s0", range(100))
    assert ledger.steps == 0
    clock.now = 10.0
    report(ledger, "s0", [100])
    assert ledger.steps == 81


def test_reports_that_come_too_late_are_not_taken_for_a_plant_that_starts_over(
    ledger, clock, tmp_path
):
    report(ledger, "s0", range(100))
    clock.now = 10.0
    report(ledger, "s0", [100])
    report(ledger, "s1", range(101))
    ledger.close()
    x = RunFolder(tmp_path).x
    assert np.array_equal(x[:, 0], np.arange(101))
    assert np.array_equal(x[81:, 2], np.arange(81, 101))


def test_a_plant_that_starts_over_goes_on_in_the_same_table(ledger, tmp_path):
    steps = [*range(50), *range(10)]
    for step in steps:
        report(ledger, "s0", [step])
        report(ledger, "s1", [step])
    ledger.close()
    assert np.array_equal(RunFolder(tmp_path).x, np.repeat(steps, 4).reshape(-1, 4))


@pytest.mark.parametrize("back", [1, 2, 20, 21])
@pytest.mark.parametrize("lag", [0, 7])
def test_no_row_is_lost_when_the_steps_go_back_a_little(tmp_path, clock, back, lag):
    group = resolve("chain", {"n": "2", "clock": "realtime"})[0].group()
    ledger, steps = (
        Ledger(RunTables(tmp_path, group), group, None, clock),
        [*range(50), *range(50 - back, 60)],
    )
    for k in range(len(steps) + lag):
        report(ledger, "s0", steps[k : k + 1])
        report(ledger, "s1", steps[k - lag : k - lag + 1] if k >= lag else [])
    ledger.close()
    x = RunFolder(tmp_path).x
    assert np.array_equal(x[~np.isnan(x).all(axis=1)], np.repeat(steps, 4).reshape(-1, 4))
    assert ledger.left_out == 0


def test_the_report_of_a_stray_step_is_left_out_and_counted(ledger, tmp_path):
    for step in range(10):
        report(ledger, "s0", [10**9, step] if step == 4 else [step])
        report(ledger, "s1", [step])
    ledger.close()
    assert np.array_equal(RunFolder(tmp_path).x, np.arange(10).repeat(4).reshape(-1, 4))
    assert ledger.left_out == 1


@pytest.mark.parametrize(
    ("first", "origin", "row"), [(130, 100, 30), (5, 100, 11), (130, None, 11)]
)
def test_a_second_ledger_goes_on_after_a_gap_even_if_the_plant_counts_anew(
    ledger, tmp_path, clock, first, origin, row
):
    old, new = (Finding("s0", step, "mismatch", "") for step in (109, first + 1))
    for name in ("s0", "s1"):
        report(ledger, name, range(100, 111))
    ledger.finding("s0", old)
    assert ledger.origin == 100
    with (tmp_path / "trajectory.csv").open("a") as killed:
        killed.write("2.0,110.")

    group = resolve("chain", {"n": "2"})[0].group()
    second = Ledger(RunTables(tmp_path, group), group, None, clock)
    second.resume(tmp_path, origin)
    for step in range(first, first + 4):
        report(second, "s0", [step])
        report(second, "s1", [step])
    second.finding("s0", new)
    second.close()
    run = RunFolder(tmp_path)
    assert [int(own["step"]) for own in run.rows("steps.csv")] == [
        *range(10),
        row,
        row + 1,
        row + 2,
    ]
    assert run.x[:, 0].tolist() == [*range(100, 110), *range(first, first + 4)]
    assert [own.step for own in read_findings(tmp_path)] == [9, row + 1]
    (outage,) = read_entries(tmp_path / "outages.jsonl")
    assert (outage["step"], outage["steps"]) == (10, row - 10)


@pytest.mark.parametrize(
    ("length", "further"), [(1, 1), (2, 0), (10, 0), (10, 1), (10, 2), (3, 50)]
)
def test_a_run_of_a_given_length_keeps_just_those_steps(tmp_path, clock, length, further):
    group = resolve("chain", {"n": "2"})[0].group()
    ledger = Ledger(RunTables(tmp_path, group), group, None, clock, length)
    steps = range(7, 7 + length + further)
    report(ledger, "s0", steps)
    assert not ledger.is_complete
    report(ledger, "s1", steps)
    assert ledger.is_complete
    for step in (steps[length - 1], steps[length - 1] + 1):
        ledger.finding("s0", Finding("s0", step, "saturated", "text"))
    ledger.close()
    final = 7 + length if further else np.nan
    assert np.array_equal(RunFolder(tmp_path).x[:, 2], [*steps[:length], final], equal_nan=True)
    assert len(RunFolder(tmp_path).rows("steps.csv")) == length
    assert [found.step for found in read_findings(tmp_path)] == [length - 1]
