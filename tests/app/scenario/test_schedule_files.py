"""Schedules from files: their clocks, their faults, and their replacement during a run."""

import os
import pickle
import time
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from d3lmpc import InputError, NetworkController
from d3lmpc.offline.simulation import followers_of
from d3lmpc_core.numerics import pickling
from d3lmpc_core.problem.scheduler import FirstSteps, Scheduler
from support.rigs import problem_of

HOUR = 3600
EXTERNAL = {"plant": {"kind": "external"}}


@pytest.fixture
def berlin(monkeypatch):
    monkeypatch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


class Run:
    """A group that follows a file, as in `simulate`."""

    def __init__(self, folder, text, **keys):
        self.path = folder / "schedule.csv"
        self.path.write_text(text)
        self.problem = problem_of(
            **{"topology": {"n": 2}, "period": HOUR, "schedule": {"file": self.path}} | keys
        )
        self.group = self.problem.group_for_run()
        (self.follower,) = followers_of(self.problem, self.group)

    def replace(self, text):
        self.path.with_suffix(".new").write_text(text)
        os.replace(self.path.with_suffix(".new"), self.path)  # noqa: PTH105

    def at(self, step, count=4, field="u_price"):
        self.follower.update(step)
        return self.group.ahead(field, step, count)[:, 0].tolist()


def table(times, values=(1, 2, 3), entry="s0.u0.price"):
    return f"time,{entry}\n" + "".join(f"{t},{v}\n" for t, v in zip(times, values, strict=False))


@pytest.mark.parametrize(
    "times",
    [
        (0, HOUR, 3 * HOUR),
        ("2026-03-01 23:00", "2026-03-02 00:00", "2026-03-02 02:00"),
        ("2026-03-01T23:00:00+01:00", "2026-03-01T23:00:00Z", "2026-03-02T01:00:00Z"),
        ("01.03.2026 23:00", "2.3.2026 0:00", "02.03.2026 02:00:00"),
        ("2026/03/01 11:00 PM", "2026/03/02", "2026/03/02 2:00 AM"),
        (1_772_400_000, 1_772_400_000 + HOUR, 1_772_400_000 + 3 * HOUR),
        ("06:00", "7:00", "09:00:00"),
        # The clocks are put forward, and back.
        ("2026-03-29 01:00", "2026-03-29 03:00", "2026-03-29 05:00"),
        ("2026-10-25 02:00", "2026-10-25 02:00", "2026-10-25 04:00"),
    ],
    ids=str,
)
def test_a_simulation_begins_with_the_first_row(times, tmp_path, berlin, caplog):
    run = Run(tmp_path, table(times))
    assert run.at(0, 5) == [1, 2, 2, 3, 3]
    assert not run.problem.settings.offset_free
    assert not caplog.messages


def test_times_of_day_come_again_every_day(tmp_path):
    run = Run(tmp_path, table(("06:00", "08:00", "22:00")))
    day = [1, 1, *[2] * 14, *[3] * 8]
    assert [run.at(step, 30) for step in range(24 * 9)][24 * 8] == day + day[:6]


@pytest.mark.parametrize("first", [0, 3])
def test_a_daily_file_leaves_what_was_given_otherwise_until_it_is_replaced(first, tmp_path):
    text = "time,s0.u0.max,s0.u0.price\n06:00,0.5,1\n18:00,0.4,2\n"
    run = Run(tmp_path, text)
    run.follower.poll()
    for step in range(24 * 9):
        if step == first:
            assert not Scheduler(run.group).offer({"s0.u0.max": 0.1}, FirstSteps(step, step), step)
        assert run.at(step, 1, "u_max") == [0.5 if step < first else 0.1]
        assert run.at(step, 1) == [1 if step % 24 < 12 else 2]
    run.replace(text)
    assert run.at(24 * 9, 13, "u_max") == [0.5] * 12 + [0.4]


def test_a_copy_goes_on_with_a_daily_file(tmp_path):
    run = Run(tmp_path, table(("06:00", "18:00")))
    run.at(0)
    run.group, run.follower = pickle.loads(pickling.dumps((run.group, run.follower)))
    assert [run.at(step, 1)[0] for step in range(24 * 9)] == ([1] * 12 + [2] * 12) * 9


def test_forecasts_that_begin_later_take_up_the_error_from_there_on(tmp_path):
    sizes = {"kind": "external", "states": 1, "disturbances": 1}
    run = Run(tmp_path, table([0], [10], "s0.d0"), plant=sizes)
    run.at(0)
    scheduler = Scheduler(run.group)
    for step, value in ((2, 11), (2, 13), (4, 17)):
        assert not scheduler.offer({"s0.d0": value}, FirstSteps(step, step), 0)
    expected, _ = run.group.expected_disturbances(0, np.array([15.0, 0]), 6)
    assert expected[:, 0].tolist() == [15, 15, 15, 15, 17, 17]


def test_a_real_plant_follows_the_clock(tmp_path, berlin):
    now = datetime.now(UTC)
    moments = [now + timedelta(hours=hours) for hours in (-5, -1, 2)]
    assert Run(tmp_path, table(own.isoformat() for own in moments), **EXTERNAL).at(7) == [
        2,
        2,
        3,
        3,
    ]
    daily = sorted((f"{own.astimezone():%H:%M:%S}", k + 1) for k, own in enumerate(moments))
    assert Run(tmp_path, table(*zip(*daily, strict=True)), **EXTERNAL).at(7) == [2, 2, 3, 3]


def test_dates_that_are_past_or_run_out_give_one_warning(tmp_path, caplog):
    now = datetime.now(UTC)
    run = Run(tmp_path, table((now - timedelta(days=k)).isoformat() for k in (4, 3)), **EXTERNAL)
    assert [run.at(step, 1) for step in range(3)] == [[0]] * 3
    run.replace(table((now + timedelta(hours=k)).isoformat() for k in (3, 4)))
    assert [run.at(step, 1)[0] for step in range(3, 9)] == [1, 2, 2, 2, 2, 2]
    assert ["is late" in caplog.messages[0], "has run out" in caplog.messages[1]] == [True, True]
    assert len(caplog.messages) == 2


def test_a_file_of_tomorrow_keeps_what_is_left_of_today(tmp_path):
    run = Run(tmp_path, table(("2026-03-01 22:00", "2026-03-01 23:00")))
    assert run.at(0) == [1, 2, 2, 2]
    run.replace(table(("2026-03-02 00:00", "2026-03-02 01:00"), (5, 6)))
    assert run.at(0) == [1, 2, 5, 6]


@pytest.mark.parametrize(
    "text", ["", "time,s0.u0.price\n", "time,s0.u0.price\n0,cheap\n", table([0]), None], ids=repr
)
def test_a_bad_replacement_warns_once_and_the_last_good_one_holds(text, tmp_path, caplog):
    run = Run(tmp_path, table((0, 6 * HOUR, 7 * HOUR)))
    for step in (5, 6):
        run.path.unlink(missing_ok=True) if text is None else run.replace(text)
        assert run.at(step, 3) == [1, 2, 3, 3][step - 5 :][:3]
    assert len(caplog.messages) == 1
    run.replace(table((0, 9 * HOUR), (8, 9)))
    assert run.at(7) == [8, 8, 9, 9]


def test_rows_that_are_not_finite_or_contradict_each_other_are_passed_over(tmp_path, caplog):
    rows = [
        "time,s0.u0.max,s0.u0.min",
        "0,0.5,0",
        "3600,0.2,0.3",
        "7200,nan,",
        "10800,inf,0",
        "14400,-2,-3",
    ]
    run = Run(tmp_path, "\n".join(rows), limits={"u_min": -1, "u_max": 1})
    assert run.at(0, 5, "u_max") == [0.5, 0.5, 0.5, 1, 1]
    assert "line 4: s0.u0.min is not finite" in caplog.messages[0]
    assert "lines 3, 6: the limits of s0.u0 contradict each other" in caplog.messages[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table([0], entry="s0.u0"), "s0.u0, but the plant has no such entry"),
        (table([0], entry="s0.u0.price,s9.x0"), "no such entry"),
        (table([0], entry="s0.u0.price,s1.price"), "s1.price, but the plant has no such entry"),
        (table([0], entry="price"), "no column of entries"),
        ("s0.u0.price,s1.x0\n1,2\n", "no column time"),
        ("time,s0.x0,s0.x0\n0,1,2\n", "both called s0.x0"),
        (table(["01/02/2026 10:00"]), "is unclear; write it as 2026-01-31"),
        (table(["10:00", "2026-01-02 11:00"]), "with a date and without"),
        (table(["22:00", "06:00"]), "line 3: the time goes back; times of day run from 00:00"),
    ],
)
def test_a_wrong_file_is_refused_at_the_start(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        Run(tmp_path, text)


def test_a_spreadsheets_day_numbers_are_not_taken_for_seconds_in_silence(tmp_path, caplog):
    Run(tmp_path, table([46035.0, 46035.25]))
    assert "begins only 46035 s into the run" in caplog.text


def test_only_set_points_turn_on_offset_free_and_limits_a_load_estimate(tmp_path):
    assert Run(tmp_path, table([0], entry="s0.x0")).problem.settings.offset_free
    settings = Run(tmp_path, table([0], entry="s0.x0.max")).problem.settings
    assert (settings.offset_free, settings.guards_limits) == (False, True)


def test_from_python_a_replaced_file_counts_from_the_next_step(d3lmpc):
    path = d3lmpc.folder / "limits.csv"
    path.write_text(table([0], [-0.25], "s0.u0.max"))
    controller = NetworkController.from_scenario(
        d3lmpc.scenario(topology={"n": 2}, schedule={"file": path})
    )
    assert controller.step(np.zeros(4))[0] == pytest.approx(-0.25)
    path.write_text(table([0, 60], [-0.5, -0.5], "s0.u0.max"))
    assert controller.step(np.zeros(4))[0] == pytest.approx(-0.5)
