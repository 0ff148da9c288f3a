"""Every kind of goal on random networks, in one process and over ROS 2."""

import numpy as np
import pytest

from d3lmpc import Status
from d3lmpc.offline.simulation import Simulation
from support.goals import random_goals
from support.plants import relative_error
from support.rigs import problem_of

STEADY = ("soft", "couplings", "reference")
ALL = (*STEADY, "forecast", "prices", "target", "limits", "risk", "mixed")
EACH_AND_ALL = pytest.mark.parametrize("features", [*zip(ALL), ALL], ids=lambda own: "+".join(own))


def simulated(keys, **controller):
    steps = list(Simulation(problem_of(**keys | {"controller": keys["controller"] | controller})))
    assert all((step.status == Status.OPTIMAL).all() for step in steps)
    return steps


def inputs(keys, **controller):
    return np.array([step.u for step in simulated(keys, **controller)])


@EACH_AND_ALL
@pytest.mark.parametrize("seed", range(6))
def test_a_simulation_gives_the_oracles_inputs(seed, features, tmp_path):
    clock = {"clock": "realtime" if seed % 3 == 2 else "lockstep"}
    keys = random_goals(seed, features, tmp_path) | clock
    oracle = inputs(keys, solver="centralized_model")
    assert relative_error(inputs(keys), oracle) < 1e-3
    without = inputs(random_goals(seed, (), tmp_path) | clock, solver="centralized_model")
    assert relative_error(without, oracle) > 0.05


def test_a_slow_agreement_is_not_cut_short(tmp_path):
    """Here a coupling's limit nearly repeats the inputs' own, and the residual stalls early."""
    keys = random_goals(17, STEADY, tmp_path) | {"clock": "realtime", "steps": 5}
    assert relative_error(inputs(keys), inputs(keys, solver="centralized_model")) < 1e-3


@pytest.mark.parametrize("seed", [37, 40])
def test_an_input_that_a_schedule_leaves_no_room_winds_up_no_margin(seed, tmp_path):
    """Here the limits in force are hardly further apart than the solver's tolerance."""
    keys = random_goals(seed, ALL, tmp_path)
    ours, oracle = (
        np.array([step.margins for step in simulated(keys, solver=solver)])
        for solver in ("fast", "centralized_model")
    )
    assert relative_error(ours, oracle) < 1e-3


@pytest.mark.parametrize(
    "features", [("forecast",), ("prices", "target"), ("mixed",)], ids="+".join
)
@pytest.mark.parametrize("clock", ["lockstep", "realtime"])
def test_what_follows_the_horizon_is_as_the_oracle_has_it(features, clock, tmp_path):
    keys = random_goals(0, features, tmp_path) | {"clock": clock, "steps": 5}
    keys["cost"] = keys.get("cost", {}) | {"q_terminal": 3}
    oracle = inputs(keys, solver="centralized_model", terminal="tail")
    assert relative_error(inputs(keys, terminal="tail", locality=10), oracle) < 1e-3


@pytest.mark.parametrize(
    "features",
    [*(pytest.param(own, marks=pytest.mark.study) for own in zip(ALL)), STEADY, ALL],
    ids="+".join,
)
def test_three_processes_give_the_oracles_inputs(d3lmpc, features):
    keys = random_goals(len(features[-1]), features, d3lmpc.folder) | {"steps": 4}
    run = d3lmpc.run("launch", d3lmpc.scenario(**keys), "processes:=3")
    assert relative_error(run.u, inputs(keys, solver="centralized_model")) < 1e-3
    alone = d3lmpc.run("simulate", d3lmpc.scenario(**keys))
    for key in ("cost", "bill", "margins"):
        assert run.summary.get(key) == pytest.approx(alone.summary.get(key), rel=1e-6)


def test_three_processes_pay_for_the_tail_as_one_does(d3lmpc):
    keys = random_goals(1, ALL, d3lmpc.folder) | {"steps": 3}
    run = d3lmpc.run("launch", d3lmpc.scenario(**keys), "processes:=3", "controller.terminal:=tail")
    assert np.abs(run.u - inputs(keys, terminal="tail")).max() < 1e-8
    aims = np.loadtxt(keys["reference"]["file"], delimiter=",", skiprows=1)[:4, 1:]
    assert (run.columns(".x", "setpoints.resolved.csv") == aims).all()


def test_the_summary_counts_soft_limits_and_couplings(d3lmpc):
    couplings = [{"each_edge": "x1", "weight": 3, "target": 0.1}, {"each_edge": "u0", "weight": 2}]
    limits = {"x_max": 0.1, "x_soft": 7}
    scenario = d3lmpc.scenario(topology={"n": 3}, steps=5, couplings=couplings, limits=limits)
    run = d3lmpc.run("simulate", scenario)
    x, u = run.x, run.u
    shared = 3 * ((np.diff(x[:, 1::2]) - 0.1) ** 2).sum() + 2 * (np.diff(u) ** 2).sum()
    own = (x**2).sum() + (u**2).sum() + 7 * ((x - 0.1).clip(0) ** 2).sum()
    assert run.summary["cost"] == pytest.approx(own + shared, rel=1e-12)
