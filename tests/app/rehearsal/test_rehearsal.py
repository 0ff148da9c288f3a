"""The verdict of `d3lmpc check` on a loop, against what that loop does on the true plant."""

import json
import logging
import re

import numpy as np
import pytest
from benchmarks.logged import Controllers, scenario_with_log
from benchmarks.rigs import Arm, Pendulums, Tanks
from benchmarks.verdicts import CASES, mixes

from d3lmpc.commands.check import check
from d3lmpc.commands.check.examination import examine
from d3lmpc.commands.simulate import simulate
from d3lmpc.progress import Progress
from d3lmpc.rehearsal.model import best_model, bootstrap_models
from d3lmpc.rehearsal.table import SignalTable
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.errors import InputError
from plant_sim import pendulums
from support.grid_logs import grid_log
from support.plants import swing
from support.rigs import as_log, as_recordings, one_run, problem_of


@pytest.fixture
def logged(tmp_path):
    def problem(keys, log, **controller):
        keys = keys | {"controller": controller}
        return Problem(scenario_with_log(keys, log, tmp_path / "log.csv"))

    return problem


def judged(problem):
    return examine(problem, Progress())


def last_error(rig, problem, steps=None):
    return np.abs(rig.run(Controllers(problem), steps)[-50:]).max()


@pytest.mark.parametrize("horizon", [5, 15])
def test_tanks_that_run_away_are_a_fault_and_the_cure_works(logged, horizon):
    rig = Tanks(upper_levels=True)
    log = rig.record()
    problem = logged(rig.keys, log, horizon=horizon)
    (fault,) = judged(problem).faults
    assert "the loop runs away" in fault
    assert last_error(rig, problem) > 2

    cure = dict(re.findall(r"controller\.(\w+) to (\w+)", fault))
    assert last_error(rig, logged(rig.keys, log, **{"horizon": horizon} | cure)) < 0.1


@pytest.mark.parametrize(("dither", "works"), [(0.05, False), (0.15, True)])
def test_friction_is_a_fault_until_the_dither_overcomes_it(logged, dither, works):
    rig = Arm(friction=0.02, dither=dither)
    problem = logged(rig.keys, rig.record(), horizon=10, locality=1)
    faults = judged(problem).faults
    assert (last_error(rig, problem) < 0.02) == works
    assert [bool(re.search("dry friction.*more dither", f)) for f in faults] == [True] * (not works)


def test_a_grid_with_wandering_loads_needs_history(logged):
    keys, log = grid_log("kundur_wandering")
    keys["clock"] = "lockstep"
    assert "the loop" in judged(logged(keys, log, horizon=10)).faults[0]
    assert not judged(logged(keys, log, horizon=10, history=1)).faults


@pytest.mark.parametrize(("case", "history"), [("kundur", 1), ("ieee39", 3)])
def test_a_grid_on_its_tree_passes_though_it_leaks(logged, case, history):
    examination = judged(logged(*grid_log(case), history=history))
    assert not examination.faults
    assert max(own.leak for own in examination.subsystems) > 0.02


def test_an_arm_on_a_chain_passes_though_it_leaks(logged):
    rig = Arm()
    problem = logged(rig.keys, rig.record(), horizon=10, locality=1)
    examination = judged(problem)
    assert not examination.faults
    assert max(own.leak for own in examination.subsystems) > 0.02
    assert last_error(rig, problem) < 0.002


@pytest.mark.parametrize("speeds", [True, False])
@pytest.mark.parametrize(("dither", "swing_above", "linear"), [(3, 0.3, True), (19, 2.5, False)])
def test_a_wide_swing_is_too_far_from_linear(logged, dither, swing_above, linear, speeds):
    rig = Pendulums(1, dither, 0.001, speeds=speeds)
    rig.keys["limits"] = {"u_min": -50, "u_max": 50}
    readings, inputs = rig.record()
    assert np.abs(readings[:, 0]).max() > swing_above
    faults = judged(logged(rig.keys, (readings, inputs), history=int(not speeds))).faults
    assert any("far from linear while s0.x0 spans" in fault for fault in faults) != linear
    assert bool(faults) != linear


def test_an_outlier_is_named_and_costs_nothing(logged):
    rig = Pendulums(4, 2, 0.002)
    readings, inputs = rig.record()
    clean = rig.score(rig.run(Controllers(logged(rig.keys, (readings, inputs)))))
    readings[200, 2] = 3276.7
    problem = logged(rig.keys, (readings, inputs))
    examination = judged(problem)
    assert re.search(r"s1\.x0 reads 3276\.7 at line 202", examination.warnings[0])
    assert not examination.faults
    assert max(own.error for own in examination.subsystems) < 0.1
    assert rig.score(rig.run(Controllers(problem))) == pytest.approx(clean, rel=0.02)


def test_the_margin_and_the_settling_time_are_those_of_the_true_loop(logged):
    rig = Pendulums(3, 2, 1e-5, upright=True)
    keys = rig.keys | {
        "clock": "realtime",
        "limits": {"u_min": -1e4, "u_max": 1e4},
        "cost": {"q": [100, 1], "r": 0.003},
    }
    rig.keys = keys
    problem = logged(keys, rig.record())
    verdict = judged(problem).loop

    def errors(gain):
        law = Controllers(problem)
        return np.abs(rig.run(lambda y: gain * law(y), 400)).max(axis=1)

    ladder = [0.5, 1 / 1.4, 1 / 1.15, 1, 1.15, 1.4, 2]
    settling = [gain for gain in ladder if errors(gain)[-50:].max() < 0.01]
    assert len(settling) < len(ladder)
    assert verdict.gains == (settling[0], settling[-1])
    steps = np.flatnonzero(errors(1) > 0.05 * 0.1).max()
    assert steps < verdict.settling_steps < steps + 5


def test_a_setpoint_beyond_the_limits_is_a_fault(logged):
    rig = Pendulums(2, 0.5, 0.001)
    keys = rig.keys | {"limits": {"u_min": -0.5, "u_max": 0.5}}
    (fault,) = judged(logged(keys, rig.record())).faults
    assert re.search(r"out of reach: .* s0\.x0 ends at 0\.05.* s0\.u0 at a limit", fault)


def test_an_unstable_plant_that_its_limits_cannot_hold_is_a_fault(logged):
    rig = Pendulums(2, 2, 0.001, upright=True)
    readings, inputs = rig.record()
    keys = rig.keys | {"limits": {"u_min": 0.05, "u_max": 1}}
    assert "against its limits" in judged(logged(keys, (readings, inputs))).faults[0]


def late_log(seed, milliseconds):
    """Four pendulums at a period of 0.1 s. Each command is late by about so much, a few by more."""
    random, plant = np.random.default_rng(seed), pendulums.Pendulums(4, 0.001)
    late = (milliseconds * random.lognormal(size=200)).clip(max=45)
    inputs, readings = np.vstack([np.zeros(4), random.uniform(-1, 1, (200, 4))]), []
    for k in range(200):
        readings.append(np.column_stack([plant.angles, plant.velocities]).ravel())
        for millisecond in range(1, 101):
            plant.advance(inputs[k + (millisecond > late[k])])
    return np.array(readings), inputs[1:]


# By least squares alone, the first three logs fail on the best model, and the others on most
# bootstrap models.
@pytest.mark.parametrize(
    ("seed", "milliseconds"), [(34, 0.5), (41, 0.5), (79, 0.5), (18, 0.5), (35, 2), (58, 2)]
)
def test_late_commands_in_the_log_do_not_make_a_stable_plant_run_away(logged, seed, milliseconds):
    keys = Pendulums(4, 1, 0).keys | {"setpoint": [0, 0], "limits": {"u_min": -2, "u_max": 2}}
    problem = logged(keys | {"clock": "realtime"}, late_log(seed, milliseconds))
    examination = judged(problem)
    assert (examination.faults, examination.unproven) == ([], [])


@pytest.mark.parametrize("speeds", [True, False])
def test_an_unstable_plant_keeps_its_pole_in_every_model(logged, speeds):
    rig = Pendulums(3, 2, 0.002, upright=True, speeds=speeds)
    problem = logged(rig.keys, rig.record())
    model = best_model(SignalTable(problem.network, problem.given_data()))
    # All three fall together, by s² + 0.6 s = 3.
    pole = np.exp(0.1 * np.roots([1, 0.6, -3]).max())
    growths = [own.growth() for own in (model, *bootstrap_models(model, 2))]
    assert growths == pytest.approx([pole] * 5, abs=0.02)


def test_random_settings_pass_only_if_they_work(tmp_path):
    found = list(mixes(CASES["tanks, four levels"]._replace(steps=600), 3, 100, tmp_path))
    assert [passed for _, passed, _ in found] == [works for _, _, works in found]


def test_the_model_of_a_long_chain_is_the_sparse_true_one():
    plant = swing(40)
    table = SignalTable(plant.network, as_recordings(plant.network, *one_run(plant, samples=200)))
    model = best_model(table)
    assert {(len(sources) <= 3, order) for sources, order in model.structures.values()} == {
        (True, 1)
    }
    row = np.random.default_rng(0).standard_normal(120)
    x, u = np.split(table.mean + table.std * row, [80])
    predicted = table.mean[:80] + table.std[:80] * model.next_states(row)
    assert predicted == pytest.approx(plant.a @ x + plant.b @ u, abs=1e-8)


@pytest.mark.parametrize(("horizon", "fails"), [(5, False), (1, True)])
def test_a_run_on_a_log_warns_if_the_rehearsal_fails(tmp_path, notes, horizon, fails):
    # At horizon 1 an input never reaches the angle, so nothing holds the chain against a load.
    plant = swing(4)
    keys = {"topology": {"n": 4}, "controller": {"horizon": horizon, "offset_free": True}}
    log = as_log(tmp_path / "log.csv", plant.network, *one_run(plant, 1e-4))
    problem = problem_of(**keys, cost={"q": [1, 0]}, data={"file": log})
    assert simulate(problem, "chain", tmp_path / "run", overwrite=False) == 0
    assert ["on the fitted model the loop" in text for text in notes(logging.WARNING)] == [
        True
    ] * fails


def test_out_holds_the_verdict_and_a_picture(logged, tmp_path, capsys):
    rig, out = Tanks(upper_levels=True), tmp_path / "verdict"
    log = rig.record()
    assert check(logged(rig.keys, log), out) == 2
    verdict = json.loads((out / "verdict.json").read_text())
    assert (verdict["passed"], verdict["loop"]["ending"]) == (False, "runs_away")
    assert verdict["faults"][0] in capsys.readouterr().out

    assert check(logged(rig.keys, log, terminal="tail"), out) == 0
    loop = json.loads((out / "verdict.json").read_text())["loop"]
    assert loop["settling_seconds"] == 5 * loop["settling_steps"] > 0
    assert (out / "check.png").read_bytes().startswith(b"\x89PNG")


def test_out_reports_refused_data_too_and_replaces_no_other_file(logged, tmp_path):
    rig = Tanks()
    readings, inputs = rig.record()
    problem = logged(rig.keys, (readings, inputs * [1, 0]))
    assert check(problem, tmp_path) == 2
    assert json.loads((tmp_path / "verdict.json").read_text())["loop"] is None
    (tmp_path / "verdict.json").write_text("[1]")
    with pytest.raises(InputError, match="is not from"):
        check(problem, tmp_path)
