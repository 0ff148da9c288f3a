"""`plant.events`, `optional` and `on_mismatch: relearn`, from the scenario to the results."""

import numpy as np
import pytest
import yaml

from d3lmpc.commands.check import check
from d3lmpc.offline.simulation import Simulation
from d3lmpc.results.picture import draw
from d3lmpc_core.errors import DataError, InputError
from d3lmpc_core.messages import Status
from support.outside_data import ROOT
from support.plants import swing
from support.rigs import as_log, one_run, problem_of

OPTIONAL = {"s3": {"optional": True}}


def test_the_example_relearns_twice_and_the_picture_shows_it(d3lmpc):
    run = d3lmpc.run("simulate", ROOT / "config" / "relearning.yaml")
    found = [(own["subsystem"], own["kind"]) for own in run.summary["findings"]]
    assert found[:3] == [("s2", "mismatch"), ("s2", "probing"), ("s2", "relearned")]
    assert ("s11", "relearned") in found
    optimal = run.columns("optimal", "steps.csv").ravel()
    assert (optimal[399], optimal[-1]) == (11, 12)
    # The actuator is four times as strong, and the load has stayed.
    assert run.u[-50:].sum(axis=1).mean() == pytest.approx(0.1 / 4, abs=0.005)
    assert (run.path / "nodes" / "s2.g1.npz").exists()
    states = draw(run.path, run.path / "again.png").axes[0]
    (shade,) = [own for own in states.collections if own.get_label() == "probing"]
    assert len(shade.get_paths()) == 2
    labels = " ".join(text.get_text() for text in states.texts)
    assert all(kind in labels for kind in ("mismatch", "probing", "relearned"))


def test_events_change_the_equations_at_their_steps():
    events = [{"step": 2, "subsystem": "s0", "gain": -2}, {"step": 4, "cut": ["s2", "s1"]}]
    problem = problem_of(topology={"n": 3}, steps=7, plant={"events": events})
    steps, a, b = list(Simulation(problem)), problem.plant.a.toarray(), problem.plant.b.toarray()
    for k in range(6):
        if k == 2:
            b[:, 0] *= -2
        if k == 4:
            # The spring no longer pulls on either end.
            a[3, 2], a[5, 4] = a[3, 2] + a[3, 4], a[5, 4] + a[5, 2]
            a[3, 4] = a[5, 2] = 0
        assert steps[k + 1].x == pytest.approx(a @ steps[k].x + b @ steps[k].u)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({}, "exactly one of gain, cut, plug_in, unplug"),
        ({"cut": ["s0", "s1"], "unplug": "s1"}, "exactly one of"),
        ({"gain": 2}, "gain and subsystem go together"),
        ({"subsystem": "s1", "gain": [1, 2]}, "gain of s1"),
        ({"subsystem": "s1", "gain": float("nan")}, "gain"),
        ({"cut": ["s0", "s2"]}, "no edge between s0 and s2"),
        ({"unplug": "s9"}, "s9"),
        ({"plug_in": "s1"}, r"set subsystems\.s1\.optional to true"),
    ],
    ids=str,
)
def test_a_bad_event_is_refused_by_its_cause(event, message):
    with pytest.raises(InputError, match=message):
        problem_of(topology={"n": 4}, plant={"events": [{"step": 1} | event]})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"controller": {"on_mismatch": "relearn"}}, r"relearn needs data\.dither"),
        (
            {"controller": {"on_mismatch": "relearn", "solver": "paper"}, "data": {"dither": 1}},
            "paper does not support relearning",
        ),
        ({"controller": {"solver": "paper"}, "subsystems": OPTIONAL}, "support optional"),
        ({"subsystems": {f"s{i}": {"optional": True} for i in range(4)}}, "at least one must"),
    ],
)
def test_what_could_not_relearn_is_refused_at_the_start(keys, message):
    with pytest.raises(InputError, match=message):
        problem_of(topology={"n": 4}, **keys)


@pytest.fixture
def without_s3(tmp_path):
    """A chain of four, with a log from the time when it had three."""
    rest = swing(3)
    log = as_log(tmp_path / "log.csv", rest.network, *one_run(rest, noise=0.001))
    return {"topology": {"n": 4}, "plant": {"kind": "external"}, "data": {"file": str(log)}}


def test_a_log_may_lack_only_an_optional_subsystem(without_s3, capsys):
    with pytest.raises((InputError, DataError), match=r"s3\.x0"):
        problem_of(**without_s3).given_data()
    assert check(problem_of(**without_s3, subsystems=OPTIONAL)) == 0
    assert capsys.readouterr().out.endswith("verdict: good enough to control with\n")


def test_tune_leaves_an_absent_subsystem_out_and_keeps_it_in_the_scenario(without_s3, d3lmpc):
    settled = {"horizon": 5, "history": 0, "terminal": "tail"}
    scenario = d3lmpc.scenario(**without_s3, subsystems=OPTIONAL, controller=settled)
    result = d3lmpc("tune", scenario, "--out", "tuned.yaml")
    assert result.returncode == 0, result.stderr
    assert yaml.safe_load((d3lmpc.folder / "tuned.yaml").read_text())["subsystems"]["s3"][
        "optional"
    ]


def test_one_that_is_not_yet_plugged_in_stays_safe_while_the_rest_settle():
    events = [{"step": 100, "plug_in": "s3"}]
    problem = problem_of(topology={"n": 4}, steps=90, plant={"events": events}, subsystems=OPTIONAL)
    steps = list(Simulation(problem))
    assert {tuple(step.status) for step in steps} == {(0, 0, 0, Status.SAFE)}
    assert np.abs(steps[-1].x[:6]).max() < 0.05 * np.abs(steps[0].x[:6]).max()
