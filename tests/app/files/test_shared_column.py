"""One column of a log as the disturbance of several subsystems."""

import numpy as np
import pytest

from d3lmpc.offline import solvers
from d3lmpc_core.errors import DataError
from support.rigs import problem_of


def rooms(folder, outdoor, columns, **controller):
    """Seven rooms in a row, of which the fourth has no window. `outdoor` has a column for each."""
    a = 0.7 * np.eye(7) + 0.1 * (np.eye(7, k=1) + np.eye(7, k=-1))
    windows = np.array([0.3, 0.1, 0.2, 0, 0.4, 0.1, 0.2])
    u, x = np.random.default_rng(1).uniform(-1, 1, (400, 7)), np.zeros((401, 7))
    for k in range(400):
        x[k + 1] = a @ x[k] + u[k] + windows * outdoor[k]
    names = [f"s{i}.{signal}" for signal in ("x0", "u0", "d0") for i in range(7)]
    table = np.column_stack([np.arange(400), x[:-1], u, outdoor])[
        :, : 15 + 7 * (not columns) + bool(columns)
    ]
    header = ",".join(["time", *names[:14], *(["Outdoor"] if columns else names[14:])])
    np.savetxt(folder / "log.csv", table, delimiter=",", header=header, comments="")
    problem = problem_of(
        topology={"n": 7},
        plant={"kind": "external", "states": 1, "disturbances": 1},
        subsystems={"s3": {"plant": {"disturbances": 0}}},
        period=1,
        controller={"tolerance": 1e-8, "locality": 1} | controller,
        data={"file": folder / "log.csv", "columns": columns},
    )
    loop = solvers.from_data(problem.group(), problem.given_data())
    readings = np.delete(np.column_stack([np.linspace(-1, 1, 7), np.full(7, 2.0)]).ravel(), 7)
    return np.array([loop.step(readings * share).u for share in (1, 0.5, -1)])


SHARED = {f"s{i}.d0": "Outdoor" for i in range(7) if i != 3}


@pytest.mark.parametrize("columns", [SHARED, {}], ids=["one column", "copies"])
@pytest.mark.parametrize("controller", [{}, {"terminal": "tail"}], ids=str)
def test_a_shared_disturbance_controls_as_if_each_copy_had_varied_alone(
    tmp_path, columns, controller
):
    apart = np.random.default_rng(2).uniform(-1, 1, (400, 7))
    expected = rooms(tmp_path, apart, {}, **controller)
    shared = rooms(tmp_path, apart[:, [0] * 7], columns, **controller)
    assert shared == pytest.approx(expected, abs=1e-5)


def test_states_cannot_share_a_column(tmp_path):
    with pytest.raises(DataError, match=r"both s0\.d0 and s1\.x0"):
        rooms(tmp_path, np.ones((400, 7)), SHARED | {"s1.x0": "Outdoor"})
