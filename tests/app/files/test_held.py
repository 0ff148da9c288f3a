"""Values that are logged only when they change."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from benchmarks.exports import LAYOUTS, export

from d3lmpc import NetworkController
from d3lmpc_core.errors import DataError
from support.tanks_log import (
    one,
    read_back,
    scenario_of,
    tanks,
)

LOG = tanks()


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


def test_one_change_by_hand_leaves_the_periods_at_the_controllers(tmp_path):
    samples = [(10 * k, name, k) for k in range(100) if k % 4 < 2 for name in "xu"]
    steps, _, u = one(tmp_path, [*samples, (226, "u", 31)], hold=True)
    assert (steps[-1], u[21:25]) == (97, pytest.approx([21, 25, 31, 24]))


def test_times_in_an_unstated_unit_do_not_pass_for_values_that_hold(tmp_path, notes):
    one(tmp_path, [(1e4 * k, name, k) for k in range(20) for name in "xu"], hold=True)
    assert "so most rows are copies" in notes(logging.WARNING)[0]
    with pytest.raises(DataError, match=r"a time of 1e\+17 s is too large"):
        one(tmp_path, [(1e17 * k, name, k) for k in range(2) for name in "xu"], hold=True)
