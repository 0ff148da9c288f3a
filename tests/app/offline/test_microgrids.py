"""The shipped batteries and feeder, on the seed and the targets of their benchmark."""

from statistics import geometric_mean

import numpy as np
import pytest
from benchmarks import microgrids

from d3lmpc import Status
from d3lmpc.offline.recorder import record
from d3lmpc.offline.simulation import Simulation
from d3lmpc.rehearsal.search import Search, Trial
from d3lmpc.rehearsal.settings import VERDICT
from d3lmpc.rehearsal.simulator import LoopSimulator
from d3lmpc.rehearsal.tuning import tune_loop
from d3lmpc.rehearsal.verdict import Rehearsal
from plant_sim import batteries


def test_the_days_file_forecasts_the_usual_load():
    group = microgrids.problem_of("batteries", 0).group()
    usual = batteries.usual_load(np.arange(200) / 4)
    assert group.ahead("forecast", 0, 200)[:, 0] == pytest.approx(usual, abs=0.05)


def test_the_batteries_earn_most_of_what_hindsight_does():
    problem = microgrids.problem_of("batteries", 0)
    idle, run = microgrids.under(problem, lambda *_: np.zeros(4)), microgrids.ours(problem)
    best = microgrids.under(problem, microgrids.hindsight(problem, idle.x[1:, -1]))
    (most, breach), (least, _), (bill, excess) = (
        microgrids.bill_and_excess(problem, own) for own in (idle, best, run)
    )
    assert (run.x[:, -1] == idle.x[:, -1]).all(), "a recording must not change the weather"
    assert microgrids.LEAST_SAVING < (most - bill) / (most - least) < 1
    assert excess < microgrids.MOST_KILOWATT_HOURS < breach
    assert run.optimal == 1


@pytest.mark.parametrize("needs", ["[meter]", "[]"])
def test_batteries_that_need_their_meter_rest_two_steps_after_it_is_lost(needs, caplog):
    events = "[{step: 72, unplug: meter}, {step: 84, plug_in: meter}]"
    keys = {f"subsystems__b{k}__needs": needs for k in range(1, 5)} | {
        "subsystems__meter__optional": "true"
    }
    steps = list(
        Simulation(microgrids.problem_of("batteries", 0, steps=88, plant__events=events, **keys))
    )
    u, status = np.array([own.u for own in steps]), np.array([own.status[:4] for own in steps])
    if needs == "[]":
        assert (status[72:84] == Status.DEGRADED).all()
        return
    assert u[72:74].sum(axis=1).max() < -100
    assert not u[74:84].any()
    assert status[71:85, 0].tolist() == [
        Status.OPTIMAL,
        *[Status.DEGRADED] * 2,
        *[Status.SAFE] * 10,
        Status.OPTIMAL,
    ]
    assert caplog.text.count("meter is lost, so b1 falls back") == 1


def test_the_feeder_keeps_its_risk_with_about_a_steep_droops_reactive_power():
    problem = microgrids.problem_of("feeder", 0, steps=400)
    plain = microgrids.problem_of("feeder", 0, steps=400, limits__x_risk="null")
    run, droop = microgrids.ours(problem), microgrids.under(problem, microgrids.droop(1.02, 1.045))
    (share, kilovars), (never, steep) = (
        microgrids.share_and_kilovars(problem, own) for own in (run, droop)
    )
    assert share < microgrids.MOST_SHARE_OVER
    assert never < 0.01
    assert kilovars < microgrids.MOST_OF_DROOP * steep
    assert (run.x[20:, ::2] > 1.05).mean(axis=0).max() < 0.04
    assert (microgrids.ours(plain).x[20:, ::2] > 1.05).mean(axis=0).max() > 0.3


@pytest.mark.parametrize(("least", "passes"), [(-150, True), (-100, False)])
def test_check_finds_a_risk_that_the_inputs_cannot_keep(least, passes):
    problem = microgrids.problem_of("feeder", 0, limits__u_min=least)
    recordings = record(problem)
    verdict = Rehearsal(problem, recordings).verdict(LoopSimulator(problem.group(), recordings))
    assert verdict.fault is None if passes else "is beyond its limit in" in verdict.fault


@pytest.fixture(scope="module")
def site_without_forecast(tmp_path_factory):
    """Its plans expect the evening's peak to last, which takes thousands of iterations a step."""
    tariff = tmp_path_factory.mktemp("site") / "tariff.csv"
    tariff.write_text("time,meter.x0.price\n00:00,0.03\n16:30,0.095\n20:30,0.055\n")
    problem = microgrids.problem_of("batteries", 0, schedule__file=tariff)
    recordings = record(problem)
    return problem, recordings, Rehearsal(problem, recordings)


def test_a_hard_task_is_rehearsed_to_its_end(site_without_forecast):
    problem, recordings, rehearsal = site_without_forecast
    verdict = rehearsal.verdict(LoopSimulator(problem.group(), recordings))
    iterations = verdict.noisy_run.iterations.max(axis=1)
    assert len(iterations) == VERDICT.cost_steps
    assert iterations[:-1].sum() > VERDICT.iterations
    assert verdict.iterations[1] == iterations.max() > verdict.run.iterations.max()
    assert verdict.fault.endswith("with no forecast of meter.d0 in schedule.file")


def test_a_slow_trial_is_compared_on_the_models_that_it_was_run_on(site_without_forecast):
    problem, recordings, rehearsal = site_without_forecast
    search = Search(rehearsal, problem.network, problem.objectives, recordings, lambda: None)
    # A rival that was run on all seven models, of which the later ones are the costly ones.
    rival = search.trials[None] = Trial(None, costs=[1e6] * 6 + [1e13], cost=1e7)
    trial = search.trial(problem.settings)
    assert 1 <= len(trial.costs) < len(rival.costs)
    assert trial.cost == pytest.approx(10 * geometric_mean(trial.costs))


def test_no_suppression_that_tune_tries_spoils_prices_that_it_has_not_seen():
    unpriced = microgrids.problem_of("batteries", 0, schedule__file="null")
    recordings = record(unpriced)
    rehearsal = Rehearsal(unpriced, recordings)
    search = Search(rehearsal, unpriced.network, unpriced.objectives, recordings, lambda: None)
    bills = []
    for suppression in (0, max(search.ladder(unpriced.settings, "move_suppression"))):
        problem = microgrids.problem_of(
            "batteries", 0, steps=96, controller__move_suppression=suppression
        )
        bills.append(microgrids.bill_and_excess(problem, microgrids.ours(problem))[0])
    assert bills[1] < 1.01 * bills[0]


def test_the_search_for_a_job_of_limits_starts_where_every_input_can_help():
    problem = microgrids.problem_of("feeder", 0)
    recordings = record(problem)
    rehearsal = Rehearsal(problem, recordings, find_edges=False)
    search = Search(rehearsal, problem.network, problem.objectives, recordings, lambda: None)
    assert search.choose(problem.settings, ["locality"]).verdict.fault is None
    assert next(iter(search.trials)).locality == 6


@pytest.mark.parametrize("risk", [0.02, "null"])
def test_tune_gives_a_subsystem_with_a_risk_every_edge_that_the_log_shows(risk):
    problem = microgrids.problem_of("feeder", 0, limits__x_risk=risk)
    found = tune_loop(problem, record(problem), [], [], True, lambda: None)
    assert (set(found.edges) == set(found.rehearsal.missing_edges)) == (risk == 0.02)


@pytest.mark.parametrize(("name", "cost"), [("feeder", 2), ("batteries", 0.2)])
def test_luck_on_one_model_does_not_decide_a_job_of_limits(name, cost):
    problem = microgrids.problem_of(name, 0)
    recordings = record(problem)
    rehearsal = Rehearsal(problem, recordings, find_edges=False)
    search = Search(rehearsal, problem.network, problem.objectives, recordings, lambda: None)
    rival, lucky = Trial(None, costs=[1, 1, 1e4], cost=1), Trial(None, costs=[2, 2, 20])
    assert search.cost_beside(lucky, rival) == pytest.approx(cost)
    assert search.cost_beside(Trial(None, costs=[2, 2, np.inf]), rival) == np.inf
