"""`d3lmpc check`, and the refusals that it shares with every run."""

import re

import numpy as np
import pytest

from d3lmpc.commands.check import check
from d3lmpc.offline.locality import with_smallest_locality
from d3lmpc.offline.simulation import Simulation
from d3lmpc_core.errors import DataError, NotLocalizableError
from support.outside_data import outside
from support.plants import conveyor, swing
from support.rigs import as_log, one_run, problem_of

PLATOON = {"topology": {"n": 6}, "plant": {"kind": "platoon"}, "controller": {"locality": 0}}


@pytest.fixture
def report(capsys):
    return lambda **keys: (check(problem_of(**keys)), capsys.readouterr().out)


def table(text):
    headings, *rows = (line.split() for line in text.split("\n\n")[0].splitlines())
    return {row[0]: dict(zip([*headings, "state"], row, strict=True)) for row in rows}


def from_log(folder, network, x, u, **plant):
    return {
        "topology": {"n": len(network.names)},
        "plant": plant,
        "data": {"file": as_log(folder / "log.csv", network, x, u)},
    }


@pytest.mark.parametrize(
    "plant",
    [{}, {"measurement_noise": 0.02}, {"sampling": "exact"}, {"kind": "platoon"}],
    ids=str,
)
def test_default_recording_passes_with_no_advice(report, plant):
    status, text = report(topology={"n": 10}, plant=plant)
    assert status == 0
    assert [row["state"] for row in table(text).values()] == ["ok"] * 10
    assert text.endswith("verdict: good enough to control with\n")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x, u: (x[:40], u[:40]), "s0 has too few samples"),
        (lambda x, u: (x[1:], u[:-1]), "s0 seem logged a row late"),
        (lambda x, u: (x, u * (np.arange(6) != 4)), "s4.u0 never changes"),
        (lambda x, u: (x, u[:, [0, 0, 2, 3, 4, 5]]), "do not vary independently"),
    ],
)
def test_check_and_a_run_refuse_in_the_same_words(report, tmp_path, spoil, message):
    plant = swing(6)
    keys = from_log(tmp_path, plant.network, *spoil(*one_run(plant, 0.005)))
    status, text = report(**keys)
    with pytest.raises(DataError, match=message) as refusal:
        Simulation(problem_of(**keys))
    assert status == 2
    assert f"verdict: these data cannot serve\n  fault: {refusal.value}" in text


def test_following_the_advice_cures_hidden_states(report):
    keys = {"topology": {"n": 6}, "plant": {"measured": [0], "measurement_noise": 0.002}}
    status, text = report(**keys)
    assert status == 2
    assert "add the edge" not in text
    history = int(re.search(r"set controller.history to (\d)", text)[1])
    assert report(**keys, controller={"history": history})[0] == 0


def test_missing_edge_is_named(report, tmp_path):
    ring = swing(12, "ring", seed=1)
    _, text = report(**from_log(tmp_path, ring.network, *one_run(ring, 0.005)))
    assert set(re.findall(r"add the edge (.*)", text)) == {"s0 -> s11", "s11 -> s0"}


def test_weak_dither_gets_advice_but_passes(report, tmp_path):
    plant = swing(6)
    status, text = report(**from_log(tmp_path, plant.network, *one_run(plant, 0.02, dither=0.03)))
    assert status == 0
    assert "with more dither" in text


def test_check_gives_the_refusal_of_the_chosen_solver(report):
    plant = {"measurement_noise": 0.02}
    assert report(topology={"n": 4}, plant=plant, controller={"solver": "paper"})[0] == 2


def test_check_names_the_smallest_locality(report, tmp_path):
    status, text = report(plant=conveyor(tmp_path), controller={"locality": 0})
    assert status == 2
    assert re.search("s0 is not localizable at locality 0.*the smallest that works is 2", text)


@pytest.mark.parametrize("solver", ["fast", "paper", "model_based"])
def test_run_names_the_smallest_locality_and_works_there(tmp_path, solver):
    plant = conveyor(tmp_path)
    with pytest.raises(NotLocalizableError, match=r"s0 .* the smallest that works is 2"):
        Simulation(problem_of(plant=plant, controller={"locality": 0, "solver": solver}))
    assert list(Simulation(problem_of(plant=plant, controller={"locality": 2, "solver": solver})))


def test_smallest_locality_records_more_where_it_must():
    error = with_smallest_locality(problem_of(**PLATOON, data={"samples": 30}), "s0", 0.1)
    samples = int(re.search(r"works is 1.*record anew with (\d+) samples", str(error))[1])
    Simulation(problem_of(**PLATOON | {"controller": {"locality": 1}}, data={"samples": samples}))


def test_short_log_shows_no_locality_to_work(tmp_path):
    plant = problem_of(**PLATOON).plant
    log = as_log(tmp_path / "log.csv", plant.network, *one_run(plant, 0, 30, feedback=(-0.3, 1)))
    error = with_smallest_locality(problem_of(**PLATOON, data={"file": log}), "s0", 0.1)
    assert re.search("no locality can be shown to work.*too few samples", str(error))


def measured(d3lmpc, name, period, columns, **data):
    scenario = d3lmpc.scenario(
        topology={"n": 2},
        plant={"kind": "external", "states": 1},
        period=period,
        data={"file": outside(f"logs/{name}"), "columns": columns, **data},
    )
    result = d3lmpc("check", scenario)
    assert "Traceback" not in result.stderr
    return result


def held_back_errors(x, u, horizon=5):
    """The `error` column of two coupled one-state subsystems, by plain least squares."""
    starts = np.arange(len(x) - horizon)
    tested = starts[-int(0.2 * len(starts)) :]
    fitted = starts[: tested[0] - horizon]
    errors = changes = 0
    for t in range(1, horizon + 1):
        known = np.column_stack(
            [np.ones(len(starts)), x[starts], *(u[starts + k] for k in range(t))]
        )
        weights = np.linalg.lstsq(known[fitted], x[fitted + t], rcond=None)[0]
        errors += ((known[tested] @ weights - x[tested + t]) ** 2).sum(axis=0)
        changes += ((x[tested] - x[tested + t]) ** 2).sum(axis=0)
    return pytest.approx(100 * np.sqrt(errors / changes), abs=0.06)


def printed_errors(result):
    return [float(row["error"].rstrip("%")) for row in table(result.stdout).values()]


def test_heater_that_never_moves_is_named(d3lmpc):
    columns = {"time": "Time", "s0.x0": "T1", "s1.x0": "T2", "s0.u0": "Q1", "s1.u0": "Q2"}
    result = measured(d3lmpc, "tclab_sine_one_heater.csv", 1, columns)
    assert result.returncode == 2
    assert re.search(r"s1\.u0.* never changes", result.stdout + result.stderr)
    assert "Q2" in result.stdout + result.stderr


def test_errors_on_the_heater_log_are_reported_as_they_are(d3lmpc):
    columns = {"time": 1, "s0.u0": 2, "s1.u0": 3, "s0.x0": "Temperature 1", "s1.x0": 5}
    result = measured(d3lmpc, "tclab_random_3s.txt", 3, columns)
    rows = np.loadtxt(outside("logs/tclab_random_3s.txt"), delimiter=",", skiprows=1)
    assert printed_errors(result) == held_back_errors(rows[:, 3:], rows[:, 1:3])
    assert "controller.history" in result.stdout


def test_late_input_of_the_cylinders_is_found_and_its_cure_works(d3lmpc):
    name = "MultivariableCylinders.csv"
    columns = {"time": 1, "s0.u0": 2, "s1.u0": 3, "s0.x0": 4, "s1.x0": 5}
    rows = np.loadtxt(outside(f"logs/{name}"), delimiter=",")
    result = measured(d3lmpc, name, 0.1, columns)
    assert result.returncode == 2
    assert "raise data.input_shift by 1" in result.stdout
    assert printed_errors(result) == held_back_errors(rows[:, 3:], rows[:, 1:3])
    cured = measured(d3lmpc, name, 0.1, columns, input_shift=1)
    assert cured.returncode == 0
    assert printed_errors(cured) == held_back_errors(rows[:-1, 3:], rows[1:, 1:3])
