"""References over time, from Python and from a file."""

import csv

import numpy as np
import pytest

from d3lmpc import DataError, InputError, NetworkController
from d3lmpc.offline.simulation import Simulation
from d3lmpc.results.picture import draw
from d3lmpc.scenario.load import load_scenario
from d3lmpc.scenario.problem import Problem
from support.outside_data import ROOT
from support.plants import learned_and_oracle, relative_error, swing
from support.rigs import problem_of

# Three masses on springs, in a row.
LINKS = np.array([[-2, 1, 0], [1, -3, 1], [0, 1, -2]])
A = np.kron(np.eye(3), [[1, 0.2], [0, 0.7]]) + np.kron(LINKS, [[0, 0], [0.2, 0]])
B = np.kron(np.eye(3), [[0], [0.4]])
REST = np.zeros(6)


def masses(**keys):
    u, x = np.random.default_rng(0).uniform(-1, 1, (200, 3)), [REST]
    for row in u:
        x.append(A @ x[-1] + B @ row)
    return NetworkController(np.array(x), u, [(0, 1), (1, 2)], [2] * 3, [1] * 3, q=[10, 1], **keys)


def lag_on_a_ramp(rows, speed=0.1, load=0.0, delay=0, **keys):
    """In steps, given so many rows of a ramp of 0.02 a step."""
    controller, x, held = masses(offset_free=True, delay=delay, **keys), REST, np.zeros(3)
    for k in range(80):
        ramp = [[0.02 * (k + ahead), speed] * 3 for ahead in range(1, rows + 1)]
        u = controller.step(x, reference=ramp)
        x, held = A @ x + B @ ((held if delay else u) - load), u
    return np.abs(80 - x[::2] / 0.02).max()


@pytest.mark.parametrize("delay", [0, 1])
@pytest.mark.parametrize("load", [0, 0.3])
@pytest.mark.parametrize(("terminal", "rows", "speed"), [("none", 6, 0.1), ("tail", 25, 0)])
def test_a_ramp_is_followed_within_a_quarter_of_a_step(terminal, rows, speed, load, delay):
    assert lag_on_a_ramp(rows, speed, load, delay, terminal=terminal) < 0.25


def test_without_preview_a_ramp_is_followed_late():
    assert lag_on_a_ramp(1, speed=0) > 2


def test_a_vector_is_a_new_setpoint():
    moved, built = masses(offset_free=True), masses(setpoint=[0.3, 0])
    assert moved.step(REST, reference=[0.3, 0] * 3) == pytest.approx(built.step(REST))
    assert moved.step(REST + 0.1) == pytest.approx(built.step(REST + 0.1))
    assert moved.planned_x == pytest.approx(built.planned_x)


def test_a_matrix_is_followed_on_and_its_last_row_is_held():
    path = np.outer([0, 0, 0.1, 0.3], [1, 0] * 3)
    once, always = masses(), masses()
    for k in range(7):
        given = once.step(REST, reference=None if k else path)
        assert given == pytest.approx(always.step(REST, reference=path[min(k, 3) :]))
    assert given == pytest.approx(masses(setpoint=[0.3, 0], offset_free=False).step(REST), 1e-3)


@pytest.mark.parametrize(
    "bad", [[np.nan] * 6, [[np.inf] * 6] * 2, [0.5] * 5, np.zeros((0, 6)), [[1, 2], [3]], "up"]
)
def test_a_bad_reference_warns_and_the_last_good_one_holds(bad, caplog):
    told, spared = masses(), masses()
    for controller in (told, spared):
        controller.step(REST, reference=np.outer([0.1, 0.2, 0.3], [1, 0] * 3))
    assert not caplog.messages
    assert (told.step(REST, reference=bad) == spared.step(REST)).all()
    assert "reference ignored, and the last good one holds" in caplog.text


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"solver": "paper"}, "paper does not support reference"),
        ({"terminal": "set", "u_min": -1, "u_max": 1}, "set cannot be combined with reference"),
    ],
)
def test_what_cannot_follow_a_reference_refuses_it_by_name(keys, message):
    with pytest.raises(InputError, match=message):
        masses(**keys).step(REST, reference=REST)


@pytest.mark.parametrize("terminal", ["zero", "tail"])
def test_the_end_of_the_plan_follows_the_reference_as_the_oracles_does(terminal):
    path = [[step, np.sin(step / 4), np.cos(step / 4)] for step in range(2, 30)]
    settings = {"terminal": terminal, "realtime": True, "locality": 3, "tolerance": 1e-5}
    learned, oracle = learned_and_oracle(swing(5), {"reference": path}, **settings)
    assert relative_error(learned.u, oracle.u) < 1e-3


def test_a_reference_may_wrap_as_its_angle_does():
    def wrapped(angle):
        return (angle + np.pi) % (2 * np.pi) - np.pi

    u = np.random.default_rng(0).uniform(-1, 1, (60, 1))
    x = np.vstack([[0], 0.2 * u.cumsum(axis=0)])
    wheel, angle = NetworkController(x, u, [], [1], [1], q=100, angles=[0], offset_free=True), 0
    for k in range(60):
        path = 0.3 * (k + np.arange(1, 6))[:, None]
        angle += 0.2 * wheel.step([wrapped(angle)], reference=wrapped(path))[0]
        assert abs(angle - path[0, 0]) < 0.1


def setpoints_of(tmp_path, text, count=6):
    (file := tmp_path / "path.csv").write_text(text)
    problem = problem_of(topology={"n": 2}, setpoint=[7, 8], reference={"file": file})
    return problem.group().setpoints(0, count)


def test_a_row_holds_from_its_time_on_and_other_states_keep_their_setpoint(tmp_path, caplog):
    found = setpoints_of(tmp_path, "time,S1.x0 (m),s0.u0\n0.2,1,0\n0.601,2,0\n0.7,3,0\n")
    assert found.tolist() == [[7, 8, value, 8] for value in (7, 1, 1, 2, 3, 3)]
    assert not caplog.messages


def test_a_cell_that_is_not_finite_warns_and_the_last_good_one_holds(tmp_path, caplog):
    found = setpoints_of(tmp_path, "time,s0.x0,s0.x1\n0,1,\n0.2,nan,2\n0.4,inf,3\n0.6,4,4\n", 4)
    assert found[:, :2].tolist() == [[1, 8], [1, 2], [1, 3], [4, 4]]
    assert "lines 2, 3, 4: a set-point is not finite" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no column of set-points"),
        ("time,angle\n0,1\n", "no column of set-points; head each like s0.x0"),
        ("time,s0.x0,s2.x0\n0,1,1\n", "column s2.x0, but the plant has no such state"),
        ("s0.x0\n1\n", "no column time"),
        ("time,s0.x0\n", "no rows of numbers"),
        ("time,s0.x0\n0,1\n2,1\n1,1\n", "line 4: the time goes back"),
        ("time,s0.x0\n0,1\n1,up\n", "line 3.*is not a number"),
        ("time,s0.x0\n12:00:00,1\n", "its times count from the start of the run"),
    ],
)
def test_a_wrong_file_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(DataError, match=message):
        setpoints_of(tmp_path, text)


def test_the_cost_and_the_picture_use_the_reference(d3lmpc):
    (d3lmpc.folder / "path.csv").write_text("time,s1.x0\n0,0.5\n1,-0.5\n")
    scenario = d3lmpc.scenario(topology={"n": 2}, steps=8, reference={"file": "path.csv"})
    run = d3lmpc.run("simulate", scenario)
    aims = np.outer([0.5] * 5 + [-0.5] * 4, [0, 0, 1, 0])
    assert (run.columns(".x", "setpoints.resolved.csv") == aims).all()
    assert run.summary["cost"] == pytest.approx(((run.x - aims) ** 2).sum() + (run.u**2).sum())
    drawn = draw(run.path, run.path / "again.png").axes[0].collections
    (line,) = next(lines for lines in drawn if lines.get_label() == "reference").get_segments()
    assert (line[:, 1] == aims[:, 2]).all()


def formation(**changes):
    scenario = load_scenario(str(ROOT / "config/formation.yaml")).model_copy(update=changes)
    steps = list(Simulation(Problem(scenario)))
    places = np.array([step.x for step in steps]).reshape(-1, 3, 3, 4)[..., :2]
    across, down = np.diff(places, axis=2) - [1, 0], np.diff(places, axis=1) - [0, 1]
    return scenario, steps, places, max(np.abs(across).max(), np.abs(down).max())


def test_the_formation_follows_its_path_within_its_spacing_limits():
    scenario, steps, places, distortion = formation()
    with (ROOT / "config/formation_path.csv").open() as stream:
        path = np.array([[row["s4.x0"], row["s4.x1"]] for row in csv.DictReader(stream)], float)
    assert not any(step.status.any() for step in steps)
    assert np.abs(places[: len(path), 1, 1] - path)[10:].max() < 0.1
    assert np.abs(places[-1, 0, 0] - (path[-1] - 1)).max() < 0.02
    assert distortion < 0.3 + 1e-3
    unlimited = [keys.model_copy(update={"min": None, "max": None}) for keys in scenario.couplings]
    assert formation(couplings=unlimited)[-1] > 0.33
