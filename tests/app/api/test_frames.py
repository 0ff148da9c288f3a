"""Data frames in place of arrays."""

import numpy as np
import pandas as pd
import pytest
from benchmarks.exports import LAYOUTS

from d3lmpc import NetworkController, synthesize
from d3lmpc_core.errors import InputError
from support.tanks_log import tanks

LOG = tanks(300)
FRAME = pd.DataFrame(LOG.values, columns=LOG.names)
OWN_NAMES = FRAME.set_axis(list(LOG.columns), axis=1)
X, U = LOG.values[:, [0, 1, 3, 4]], LOG.values[:, [2, 5]]
STATE = [12.5, 2, 13.5, 1.8]


def controller(x, u, **keys):
    goal = {"setpoint": [13, 2], "r": 1e-6}
    return NetworkController(x, u, [(0, 1)], [2, 2], [1, 1], **goal, **keys)


@pytest.fixture(scope="module")
def expected():
    return pytest.approx(controller(X, U).step(STATE), rel=1e-9)


def long_frame():
    header, *rows = LAYOUTS["long by device"][0](LOG)["log"]
    return pd.DataFrame(rows, columns=header)


@pytest.mark.parametrize(
    ("x", "u", "columns"),
    [
        (OWN_NAMES.iloc[:, ::-1], None, None),
        (OWN_NAMES.iloc[:, ::-1], OWN_NAMES, None),
        (OWN_NAMES.iloc[:, [4, 3, 1, 0]], OWN_NAMES.iloc[:, [5, 2]], None),
        (FRAME.assign(note="text"), None, LOG.columns),
        (FRAME.assign(note="text"), FRAME, LOG.columns),
        ([FRAME], [FRAME], LOG.columns),
        (FRAME.iloc[:, [0, 1, 3, 4]], FRAME.iloc[:, [2, 5]], None),
        (pd.DataFrame(X), U, None),
        (long_frame(), None, LOG.columns),
    ],
)
def test_frames_control_as_their_arrays_do(expected, notes, x, u, columns):
    assert controller(x, u, columns=columns).step(STATE) == expected
    assert notes(30) == []


def test_a_gap_in_the_index_starts_an_episode():
    rows = np.r_[:100, 140:300]
    timed = OWN_NAMES.set_axis(pd.date_range("2026-01-31", periods=300, freq="30s"))
    episodes = controller([X[:100], X[140:]], [U[:100], U[140:]]).step(STATE)
    assert controller(timed.iloc[rows], None).step(STATE) == pytest.approx(episodes, rel=1e-9)


@pytest.mark.parametrize("names", [LOG.names, list(LOG.columns)])
@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_a_step_takes_its_readings_by_name(expected, names, kind):
    row = dict(zip(names[::-1], [0, *STATE[:1:-1], 0, *STATE[1::-1]], strict=True))
    assert controller(FRAME, None, columns=LOG.columns).step(kind(row)) == expected


def test_a_reading_that_lacks_is_named():
    with pytest.raises(InputError, match=r"x needs one entry for s0.x1 \(flow_tank1\)"):
        controller(FRAME, None, columns=LOG.columns).step({"level_tank1": 13})


@pytest.mark.parametrize(
    ("x", "u", "columns", "message"),
    [
        (FRAME, None, None, r"(?s)the data frame has no column s0.x0.*s1.u0: pump_tank2"),
        (FRAME, FRAME, None, "x needs one column s0.x0, or just 4 columns in order"),
        (FRAME, FRAME, LOG.columns | {"s1.u0": "pump"}, "u needs one column pump"),
        (FRAME, FRAME, {"s2.x0": "a"}, "no signal s2.x0"),
        (FRAME, None, ["a"], "columns"),
        (X, U, LOG.columns, "x and u are none"),
        (X, None, None, "u must have shape .*; None only goes with a data frame"),
    ],
)
def test_frames_that_do_not_fit_are_refused(x, u, columns, message):
    with pytest.raises(InputError, match=message):
        controller(x, u, columns=columns)


def test_synthesis_takes_a_frame_too():
    u = np.random.default_rng(0).uniform(-1, 1, 40)
    frame = pd.DataFrame({"inflow": u, "level": u.cumsum() - u})
    response = synthesize(
        frame, None, [], [1], [1], horizon=1, columns={"s0.x0": "level", "s0.u0": "inflow"}
    )
    assert response.controller().step([3.0]) == pytest.approx([-3])
