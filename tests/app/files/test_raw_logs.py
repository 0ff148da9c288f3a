"""Logs as they come: with outliers, or faster than the period."""

import logging

import numpy as np
import pytest

from d3lmpc.scenario.data import Data
from d3lmpc_core.errors import DataError
from d3lmpc_core.problem.network import Network, Size

ONE = Network({"s0": Size(1, 1)}, [])


def lag(u, pole=0.9, noise=0.01):
    x = np.zeros(len(u))
    for k in range(len(u) - 1):
        x[k + 1] = pole * x[k] + (1 - pole) * u[k]
    return x + noise * np.random.default_rng(1).standard_normal(len(u))


def dither(count):
    return np.random.default_rng(0).uniform(-1, 1, count)


def read(folder, seconds, x, u, period=1.0, **keys):
    table = np.column_stack([seconds, x, u])
    np.savetxt(folder / "log.csv", table, delimiter=",", header="time,s0.x0,s0.u0", comments="")
    own = Data(file=folder / "log.csv", **keys).read(ONE, period)["s0"]
    return own.steps, own.measured[:, 0], own.inputs[:, 0]


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    ("column", "rows", "value"),
    [
        (0, [50], 3276.7),
        (0, [50, 51, 52], -999),
        (0, [50, 53], 0),
        (0, [0], 1e4),
        (0, [199], 1e4),
        (1, [70], 65.5),
    ],
)
def test_an_outlier_alone_is_left_out_and_named(tmp_path, notes, unit, column, rows, value):
    table = np.array([21 + lag(dither(200)), dither(200)])
    table[column, rows] = value
    _, *signals = read(tmp_path, np.arange(200), *unit * table)
    assert np.argwhere(np.isnan(signals)).tolist() == [[column, row] for row in rows]
    (warning,) = notes()
    assert f"s0.{'xu'[column]}0 reads {unit * value:g} at line" in warning
    assert str(rows[0] + 2) in warning


@pytest.mark.parametrize(
    "u",
    [
        0.01 * dither(400) + 50 * (np.arange(400) == 100),
        0.01 * dither(400) + 50 * (np.arange(400) > 100),
        dither(400) * np.where(np.arange(400) // 30 == 5, 1, 1e-3),
        np.random.default_rng(0).standard_t(3, 400),
    ],
    ids=["kick", "step", "burst of dither", "heavy tails"],
)
@pytest.mark.parametrize("pole", [0, 0.9])
def test_what_the_plant_did_is_no_outlier(tmp_path, notes, u, pole):
    read(tmp_path, np.arange(400), lag(u, pole, 1e-4), u)
    assert notes() == []


def test_an_angle_that_wraps_for_a_row_is_no_outlier(tmp_path, notes):
    angle = lag(dither(200), pole=0) / 100
    angle += np.pi - np.sort(angle)[-3]
    read(tmp_path, np.arange(200), (angle + np.pi) % (2 * np.pi) - np.pi, dither(200))
    assert notes() == []


@pytest.mark.parametrize("phase", [0, 3])
def test_a_fast_log_is_cut_where_its_inputs_change(tmp_path, notes, phase):
    u = np.repeat(dither(50), 10)[phase:]
    x, seconds = lag(u), 0.01 * np.arange(len(u))
    steps, states, inputs = read(tmp_path, seconds, x, u, 0.1, resample=True)
    assert np.diff(steps).tolist() == [1] * (len(steps) - 1)
    assert states == pytest.approx(x[-phase % 10 :: 10])
    assert inputs[:-1] == pytest.approx(u[-phase % 10 :: 10][:-1])
    assert notes(logging.WARNING) == []


def test_a_command_clock_that_drifts_is_followed(tmp_path, notes):
    lengths = np.resize([10, 10, 11], 60)
    u = np.repeat(dither(60), lengths)
    inputs = read(tmp_path, 0.01 * np.arange(len(u)), lag(u), u, 0.1, resample=True)[2]
    assert inputs[:59] == pytest.approx(dither(60)[:59])
    assert notes(logging.WARNING) == []


def test_inputs_that_change_within_a_period_are_averaged_and_the_loss_is_told(tmp_path, notes):
    u = dither(1001)
    _, states, inputs = read(tmp_path, 0.025 * np.arange(1001), lag(u), u, 0.1, resample=True)
    within = u[:-1].reshape(-1, 4)
    assert states == pytest.approx(lag(u)[::4])
    assert inputs[:-1] == pytest.approx(within.mean(axis=1))
    lost = np.sqrt(within.var(axis=1).mean() / within.var())
    assert f"lose {lost:.0%} of the movement of column s0.u0" in notes(logging.WARNING)[0]


def test_a_period_need_not_be_a_multiple_of_the_logs_and_gaps_stay_gaps(tmp_path):
    seconds = np.concatenate([np.arange(100), 500 + np.arange(100)]) / 30
    steps, states, _ = read(tmp_path, seconds, 2 * seconds, dither(200), 0.25, resample=True)
    assert np.flatnonzero(np.diff(steps) > 1).tolist() == [13]
    assert np.delete(np.diff(states), 13) == pytest.approx(0.5)


def test_an_outlier_is_not_blended_into_a_resampled_log(tmp_path, notes):
    u = dither(1001)
    spoiled = np.where(np.arange(1001) == 42, 3276.7, u)
    inputs = read(tmp_path, 0.025 * np.arange(1001), lag(u), spoiled, 0.1, resample=True)[2]
    assert np.flatnonzero(np.isnan(inputs[:-1])).tolist() == [10]
    assert "reads 3276.7 at line 44" in notes()[0]


@pytest.mark.parametrize(
    ("interval", "keys", "message"),
    [
        (0.01, {}, "set data.resample to true"),
        (0.5, {"resample": True}, "has a period of 0.5 s"),
        (0.01, {"resample": True, "columns": {"time": None}}, "has no times"),
        (0.001, {"resample": True}, "no stretch without a gap that lasts 0.1 s"),
    ],
)
def test_a_log_at_the_wrong_pace_is_refused_by_its_cause(tmp_path, interval, keys, message):
    with pytest.raises(DataError, match=message):
        read(tmp_path, interval * np.arange(50), dither(50), dither(50), 0.1, **keys)
