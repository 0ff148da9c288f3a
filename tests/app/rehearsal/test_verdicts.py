"""What a verdict rests on, what it leaves unproven, and what a refusal says."""

import json
import logging
import re

import numpy as np
import pytest
import yaml
from benchmarks import outcomes
from benchmarks.logged import Controllers, scenario_with_log
from benchmarks.rigs import Tanks, families

from d3lmpc import DataError
from d3lmpc.cli import main
from d3lmpc.commands.check.examination import examine
from d3lmpc.commands.tune import tune
from d3lmpc.offline import solvers
from d3lmpc.progress import Progress
from d3lmpc.rehearsal.excitation import lost_under_feedback
from d3lmpc.rehearsal.verdict import Rehearsal, warn_of_verdict
from d3lmpc.scenario.load import dump_scenario, load_scenario
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.problem.settings import Settings

FIXED = {"horizon": 5, "history": 1, "locality": 1, "terminal": "none"}


@pytest.fixture
def scenario(tmp_path):
    def of(rig, log=None, **keys):
        return scenario_with_log(rig.keys | keys, log or rig.record(), tmp_path / "log.csv")

    return of


def judged(scenario):
    return examine(Problem(scenario), Progress())


def lags(**keys):
    return families.Chain([[-0.1]], [0.1], **keys)


def written(scenario, path):
    path.write_text(dump_scenario(scenario, path.parent))
    return str(path)


def test_the_cost_of_doing_nothing_is_that_of_the_resting_plant(scenario):
    examination = judged(scenario(lags(), setpoint=0.5, controller=FIXED))
    assert examination.verdict.startswith("good enough")
    assert examination.loop.cost < 0.02 * examination.loop.idle_cost
    # Three errors of 0.5 at a weight of 10, and a load of up to the dither's standard deviation.
    assert 7.5 < examination.loop.idle_cost < 3 * 10 * (0.5 + 1.16) ** 2


@pytest.mark.parametrize(("gain", "worse"), [(1.0, True), (0.1, False)])
def test_a_loop_that_chases_noise_is_worse_than_doing_nothing(scenario, gain, worse):
    rig = families.Chain([[-3.0]], [3.0], amplitude=0.5, noise=0.4)
    controller = FIXED | {"observer_gain": gain}
    faults = judged(scenario(rig, setpoint=0, cost={"q": 3}, controller=controller)).faults
    assert ["worse than doing nothing" in fault for fault in faults] == [True] * worse


@pytest.mark.parametrize(("setpoint", "status"), [(0.5, 0), (3.5, 2)])
def test_a_task_far_outside_the_log_is_unproven(scenario, tmp_path, capsys, setpoint, status):
    path = written(
        scenario(lags(amplitude=1.5), setpoint=setpoint, controller=FIXED), tmp_path / "s.yaml"
    )
    assert main(["check", path, "--out", str(tmp_path)]) == 0
    verdict = json.loads((tmp_path / "verdict.json").read_text())
    assert (verdict["verdict"] == "unproven") == bool(status) == bool(verdict["unproven"])
    assert verdict["passed"]
    assert verdict["loop"]["worst_iterations"] >= verdict["loop"]["median_iterations"]
    assert ("and the log only spans" in capsys.readouterr().out) == bool(status)
    assert main(["check", path, "--strict"]) == status
    assert main(["tune", path, "--strict", "--out", str(tmp_path / "t.yaml")]) == status
    assert (tmp_path / "t.yaml").exists()


def test_a_run_warns_of_what_check_calls_unproven(scenario, notes):
    problem = Problem(scenario(lags(amplitude=1.5), setpoint=3.5, controller=FIXED))
    warn_of_verdict(problem, solvers.from_data(problem.group(), problem.given_data()))
    (warning,) = notes(logging.WARNING)
    assert judged(problem.scenario).unproven[0] in warning


@pytest.mark.parametrize(("dither", "doubted"), [(0.08, True), (1.0, False)])
def test_a_dither_that_is_lost_under_feedback_is_unproven(scenario, dither, doubted):
    rig = families.unlogged_feedback(np.random.default_rng(0))
    rig.dither[:], rig.keys["setpoint"] = dither, 0
    problem = Problem(scenario(rig))
    assert bool(lost_under_feedback(Rehearsal(problem, problem.given_data()).model)) == doubted


@pytest.mark.parametrize(("most", "doubted"), [(0.7, True), (2.0, False)])
def test_a_dither_that_saturates_a_drive_is_unproven(scenario, most, doubted):
    rig = lags(actuator=lambda u, before, y: u.clip(-most, most), noise=0.03)
    examination = judged(scenario(rig, setpoint=0.2, controller=FIXED))
    assert any("record with less dither" in text for text in examination.unproven) == doubted


@pytest.fixture
def swinging_log(scenario):
    """A mass whose drive clips at 1, under a feedback that is too strong for its delay."""

    def of(**keys):
        random, x, u, readings, inputs = np.random.default_rng(0), np.zeros(2), 0.0, [], []
        for _ in range(1000):
            readings.append(y := x + 0.002 * random.standard_normal(2))
            inputs.append([u])
            x = x + np.array([0.1 * x[1], np.clip(u, -1, 1)])
            u = random.uniform(-0.15, 0.15) - 1.3 * y[1] - 0.5 * y[0]
        rig = lags()
        rig.keys = {"topology": {"n": 1}, "plant": {"kind": "external", "states": 2}}
        rig.keys |= {"period": 1, "clock": "realtime", "setpoint": 0}
        return scenario(rig, (np.array(readings), np.array(inputs)), **keys)

    return of


@pytest.mark.parametrize("r", [0.01, 1])
def test_a_drive_that_swings_into_saturation_has_no_dry_friction(swinging_log, r):
    examination = judged(swinging_log(cost={"r": r}))
    assert examination.rehearsal.friction.gain > 2
    assert "friction" not in " ".join(examination.faults + examination.advice)
    assert "s0.u0 saturates" in examination.unproven[0]


def test_a_refusal_names_what_is_wrong_with_the_log(swinging_log, tmp_path):
    controller = {"history": 0, "move_suppression": 0, "observer_gain": 0.25}
    with pytest.raises(DataError, match=r"runs away, and s0\.u0 saturates.*less dither"):
        tune(swinging_log(cost={"r": 0.01}, controller=controller), tmp_path / "t.yaml", False)


def test_a_state_that_no_input_moves_is_out_of_reach(tmp_path):
    """A differential drive cannot go sideways."""
    random, x, rows = np.random.default_rng(0), np.zeros(3), []
    for _ in range(800):
        y = x + 0.002 * random.standard_normal(3)
        u = random.uniform(-0.5, 0.5, 2) - y[::2]
        rows.append([*y, *u])
        x = x + 0.1 * np.array([u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]])
    header = "s0.x0,s0.x1,s0.x2,s0.u0,s0.u1"
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header=header, comments="")
    keys = {"topology": {"n": 1}, "plant": {"kind": "external", "states": 3, "inputs": 2}}
    keys |= {
        "data": {"file": "log.csv", "columns": {"time": None}},
        "cost": {"q": 10},
        "setpoint": [0, 0.5, 0],
    }
    (tmp_path / "drive.yaml").write_text(yaml.safe_dump(keys))
    (fault,) = judged(load_scenario(str(tmp_path / "drive.yaml"))).faults
    assert re.search(r"out of reach: on the fitted model s0\.x1 .* no input that moves it", fault)


def test_tune_finds_each_dead_time_and_the_loop_works(scenario, tmp_path):
    rig, out = lags(dead_times=(9, 0, 4)), tmp_path / "tuned.yaml"
    assert tune(scenario(rig, controller=FIXED), out, overwrite=False) == 0
    problem = Problem(load_scenario(str(out)))
    assert dict(problem.settings.dead_times) == {"s0": 9, "s2": 4}
    assert np.abs(rig.run(law := Controllers(problem), 150)[-30:]).max() < 0.05
    assert not law.alarms
    assert not judged(problem.scenario).faults


def test_tune_is_gentler_than_weights_that_leave_no_margin(scenario, tmp_path):
    rig, out = Tanks(), tmp_path / "tuned.yaml"
    given = scenario(rig, controller={"history": 3, "horizon": 10, "terminal": "tail"})
    tune(given, out, overwrite=False)
    tuned = load_scenario(str(out))
    assert tuned.controller.observer_gain < Settings.observer_gain
    assert judged(tuned).loop.margin > judged(given).loop.margin
    assert "history" not in " ".join(judged(tuned).advice)


def test_tune_suppresses_moves_where_heavy_weights_do_harm(scenario, tmp_path):
    rig, out = families.inverse_response(np.random.default_rng(0)), tmp_path / "tuned.yaml"
    rig.keys |= {"clock": "realtime", "cost": {"q": 1000}}
    given = scenario(rig, controller=FIXED | {"horizon": 10, "history": 2, "observer_gain": 0.25})
    tune(given, out, overwrite=False)
    tuned = load_scenario(str(out))
    assert tuned.controller.move_suppression > 0
    assert tuned.cost == given.cost
    before, after = (np.abs(rig.run(Controllers(Problem(own)))[-100:]) for own in (given, tuned))
    assert after.max() < 0.7 * before.max()


SLIDER = """<mujoco><option gravity="0 0 0"/><worldbody><body>
<joint name="slide" type="slide" damping="2" stiffness="4"/><geom size="0.1" mass="1"/>
</body></worldbody><actuator><motor joint="slide" forcerange="-1 1"/></actuator></mujoco>"""


@pytest.mark.parametrize(("dither", "logged"), [(0.9, None), (2.7, 0.9)])
def test_a_simulated_plant_whose_drive_saturates_is_recorded_again(tmp_path, dither, logged):
    pytest.importorskip("mujoco")
    (tmp_path / "slider.xml").write_text(SLIDER)
    keys = {"plant": {"kind": "mujoco", "file": "slider.xml", "measurement_noise": 0.002}}
    keys |= {"controller": FIXED, "setpoint": 0, "data": {"dither": dither, "samples": 600}}
    (path := tmp_path / "slider.yaml").write_text(yaml.safe_dump(keys))
    assert main(["tune", str(path), "--strict", "--out", str(tmp_path / "tuned.yaml")]) == 0
    data = Problem(load_scenario(str(tmp_path / "tuned.yaml"))).given_data()
    assert (data and np.nanmax(data["s0"].inputs)) == pytest.approx(logged, abs=0.02)


def test_an_input_that_cannot_be_learned_is_held_and_named(scenario):
    rig = lags(actuator=lambda u, before, y: u * [1, 0, 1])
    given = scenario(rig, controller=FIXED, subsystems={"s1": {"limits": {"u_safe": 0.1}}})
    law, sent = Controllers(Problem(given)), []
    errors = rig.run(lambda y: sent.append(law(y)) or sent[-1], 100)
    assert np.array(sent)[:, 1] == pytest.approx(0.1)
    assert law.findings[0][:3] == ("s1", 0, "held input")
    assert np.abs(errors[-1, ::2]).max() < 0.5
    examination = judged(given)
    assert examination.verdict == "unproven"
    assert any("s1.u0 is held" in text for text in examination.unproven)


def test_a_refusal_does_not_advise_a_history_that_was_tried(scenario, tmp_path):
    rig = families.lightly_damped(np.random.default_rng(0))
    x, u = rig.record()
    with pytest.raises(DataError, match="too few samples") as refusal:
        tune(scenario(rig, (x[:45], u[:45])), tmp_path / "tuned.yaml", overwrite=False)
    assert "set controller.history" not in str(refusal.value)


def test_a_refusal_passes_over_the_trials_that_were_never_judged(scenario, tmp_path):
    """All of them settle, and only the best few are asked whether they keep the risk."""
    limits = {"x_max": -5, "x_soft": 1, "x_risk": 0.02, "u_min": -1, "u_max": 1}
    with pytest.raises(
        DataError, match=r"on the fitted model s\d.x0 is beyond its limit"
    ) as refusal:
        tune(scenario(lags(), setpoint=0, limits=limits), tmp_path / "tuned.yaml", overwrite=False)
    assert "forecast" not in str(refusal.value)


@pytest.mark.parametrize("command", ["tune", "simulate"])
def test_a_recording_that_is_refused_is_kept(tmp_path, capsys, command):
    out = tmp_path / ("tuned.yaml" if command == "tune" else "run")
    (tmp_path / "tuned.log.csv").write_text("mine")
    keys = ["n:=3", "plant.measurement_noise:=50", "data.samples:=200"]
    assert main([command, "chain", *keys, "--out", str(out)]) == 2
    (kept,) = re.findall("the recording is kept as (.*)", capsys.readouterr().err)
    assert (
        len(Problem(load_scenario("chain", {"n": "3", "data.file": kept})).given_data()["s0"].steps)
        >= 200
    )
    assert (tmp_path / "tuned.log.csv").read_text() == "mine"


@pytest.fixture
def earlier(tmp_path):
    """Writes a scenario with a log, and runs it on a plant whose gain changes at step 20."""

    def run(gain):
        keys = {"topology": {"n": 3}, "steps": 60, "setpoint": [0.1, 0], "controller": FIXED}
        keys |= {"plant": {"measurement_noise": 0.001, "x0": 0}, "data": {"samples": 500}}
        keys["plant"]["events"] = [{"step": 20, "subsystem": "s1", "gain": gain}]
        keys["plant"]["process_noise"] = 0.001
        (path := tmp_path / "rig.yaml").write_text(yaml.safe_dump(keys))
        assert main(["simulate", str(path), "--out", str(tmp_path / "run")]) == 0
        return str(path), str(tmp_path / "run")

    return run


@pytest.mark.parametrize("listed", [False, True])
def test_a_run_that_went_well_changes_nothing(earlier, capsys, listed):
    path, run = earlier(gain=1)
    assert main(["check", path, f"data.file:={run}" if listed else run, "--strict"]) == 0
    assert f"{run} follows the predictions" in capsys.readouterr().out


def test_check_says_where_a_run_left_the_predictions(earlier, capsys):
    path, run = earlier(gain=-1)
    assert main(["check", path, run, "--strict"]) == 2
    (step,) = re.findall(r"leaves the predictions at step (\d+), in s1", capsys.readouterr().out)
    assert 20 < int(step) < 30


@pytest.mark.parametrize(
    ("change", "message"),
    [("n:=4", "another network: it has no s3.x0"), ("period:=0.1", "period 0.2, not 0.1")],
)
def test_a_run_of_another_plant_is_refused(earlier, capsys, change, message):
    assert main(["check", *earlier(gain=1), change]) == 2
    assert message in capsys.readouterr().err


def test_no_loop_of_a_family_fails_in_silence(tmp_path):
    found = list(outcomes.loops(families.saturating_actuator, 7, tmp_path, mixes=1))
    assert [loop.outcome for loop in found] == ["works", "works"]
