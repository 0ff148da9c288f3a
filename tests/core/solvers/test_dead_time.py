"""Dead time and move suppression, against the least-squares problem on the true model."""

from itertools import pairwise

import numpy as np
import pytest
from benchmarks.fault_rigs import chain_rig
from scipy.optimize import lsq_linear

from d3lmpc import DataError, InputError, NetworkController, Status
from d3lmpc_core.identification.dead_time import dead_time_in
from d3lmpc_core.identification.recording import split_by_subsystem
from support.links import Mesh, split

RIG = chain_rig(3)
EDGES, Q, R = [(0, 1), (1, 2)], np.tile([10.0, 1.0], 3), 0.5


def log(dead_times, rows=500, noise=0.0, feedback=0.0, hold=1, seed=0):
    random, late = np.random.default_rng(seed), np.array(dead_times)
    u = np.vstack([np.zeros((60, 3)), random.uniform(-1, 1, (rows, 3)).repeat(hold, 0)[:rows]])
    x, y = np.zeros(6), np.zeros((rows, 6))
    for k in range(rows):
        y[k] = x + noise * random.standard_normal(6)
        u[60 + k] -= feedback * y[k, 0::2]
        x = RIG.a @ x + RIG.b @ u[60 + k - late, range(3)]
    return y, u[60:]


def controller(late, data=None, **keys):
    own = {i: {"dead_time": steps} for i, steps in enumerate(late)}
    keys = {"q": Q[:2], "r": R, "tolerance": 1e-8, "subsystems": own} | keys
    return NetworkController(*data or log(late), EDGES, [2] * 3, [1] * 3, **keys)


def best_command(x, sent, late, horizon, suppression=0.0, most=np.inf):
    """`sent` are the earlier commands, and the unknowns those that act within the horizon."""
    free = [(t, i) for t in range(horizon) for i in range(3) if t >= late[i]]
    # Each signal is a row of factors on the unknowns, and then a constant.
    acting = np.zeros((horizon + 1, 3, len(free) + 1))
    for i in range(3):
        acting[: late[i] + 1, i, -1] = [u[i] for u in sent[-late[i] - 1 :]]
    for column, (t, i) in enumerate(free):
        acting[t + 1, i, column] = 1.0
    state, rows = np.column_stack([np.zeros((6, len(free))), x]), []
    for before, u in pairwise(acting):
        state = RIG.a @ state + RIG.b @ u
        rows += [np.sqrt(Q)[:, None] * state, R**0.5 * u, (suppression * R) ** 0.5 * (u - before)]
    rows = np.vstack(rows)
    best = lsq_linear(rows[:, :-1], -rows[:, -1], (-most, most), "bvls", tol=1e-14).x
    return [best[free.index((late[i], i))] for i in range(3)]


@pytest.mark.parametrize(
    ("late", "suppression", "terminal", "most"),
    [
        ((4, 4, 4), 0, "none", np.inf),
        ((0, 7, 2), 0, "none", 0.3),
        ((0, 0, 0), 30, "none", 0.1),
        ((3, 0, 1), 5, "none", 0.3),
        ((0, 0, 0), 30, "tail", np.inf),
        ((2, 5, 0), 3, "tail", np.inf),
    ],
)
def test_the_commands_are_those_of_the_true_model(late, suppression, terminal, most):
    keys = {"move_suppression": suppression, "terminal": terminal, "u_min": -most, "u_max": most}
    law, x, sent = controller(late, **keys), np.array([1, 0, -1, 0.5, 0.3, 0]), [np.zeros(3)] * 9
    horizon = 70 if terminal == "tail" else 5 + max(late)
    for _ in range(10):
        expected = best_command(x, sent, late, horizon, suppression, most)
        sent.append(law.step(x))
        assert sent[-1] == pytest.approx(expected, abs=1e-4)
        assert law.planned_u[0] == pytest.approx(sent[-1])
        x = RIG.a @ x + RIG.b @ [sent[-1 - late[i]][i] for i in range(3)]


@pytest.mark.parametrize("delay", [0, 1])
def test_fifty_steps_of_dead_time_leave_no_steady_error_and_raise_no_alarm(delay):
    late, keys = (50, 20, 35), {"setpoint": [0.4, 0], "on_mismatch": "warn", "tolerance": 1e-4}
    law = controller(late, log(late, 1500, 0.002), delay=delay, observer_gain=0.05, **keys)
    x, sent = np.zeros(6), [np.zeros(3)] * 60
    for _ in range(300):
        sent.append(law.step(x))
        assert not law.findings
        x = RIG.a @ x + RIG.b @ [sent[-1 - delay - late[i]][i] - 0.2 for i in range(3)]
    assert law.status == [Status.OPTIMAL] * 3
    assert x[0::2] == pytest.approx([0.4] * 3, abs=0.01)


@pytest.mark.parametrize("late", [(0, 0, 0), (2, 8, 0), (50, 12, 31)])
@pytest.mark.parametrize("keys", [{}, {"noise": 0.03}, {"noise": 0.01, "feedback": 0.1, "hold": 3}])
def test_each_subsystem_finds_its_own(late, keys):
    x, u = log(late, 1000, **keys)
    recordings = split_by_subsystem(RIG.network, np.arange(1000), x * 1e3 + 7, u + 50)
    assert tuple(dead_time_in(RIG.network, i, recordings) for i in RIG.network.names) == late


@pytest.mark.parametrize("given", [0, 3])
def test_a_log_that_is_refused_for_it_names_it(given):
    with pytest.raises(DataError, match=r"s1 act 12 steps late; set controller\.dead_time to 12"):
        controller((0, given, 0), log((0, 12, 0), noise=0.01))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"dead_time": 51}, "dead_time.*50"),
        ({"dead_time": 1.5}, "dead_time"),
        ({"move_suppression": -1}, "move_suppression"),
        ({"dead_time": 2, "solver": "paper"}, "does not support dead_time"),
        ({"move_suppression": 2, "solver": "paper"}, "does not support move_suppression"),
        ({"dead_time": 2, "terminal": "set", "u_max": 1}, r"controller\.dead_time"),
    ],
)
def test_what_cannot_be_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        controller((0, 0, 0), subsystems=None, **keys)


def test_separate_nodes_command_what_one_group_does():
    data, x = RIG.recordings(log((3, 0, 6), noise=0.001)), np.array([1, 0, -1, 0.5, 0.3, 0])
    keys = {"horizon": 11, "dead_times": [["s0", 3], ["s2", 6]], "move_suppression": 2.0}

    def commands(parts):
        mesh = Mesh(RIG.network, data, parts, group=lambda own: RIG.group(members=own, **keys))
        mesh.learn()
        return [mesh.step(x * 0.9**step).u for step in range(10)]

    together, apart = (np.array(commands(split(RIG.network.names, count))) for count in (1, 3))
    assert apart == pytest.approx(together, abs=1e-9)
