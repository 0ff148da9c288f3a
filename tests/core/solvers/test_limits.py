"""Soft state limits, hard ones that cannot be held, and limits on the rate of inputs."""

import numpy as np
import pytest

from d3lmpc import InputError, Status
from d3lmpc.offline import solvers
from d3lmpc.offline.simulation import Simulation
from support.plants import group_of, learned_and_oracle, recordings_of, relative_error, swing
from support.rigs import problem_of


def riding_a_limit(steps=150, x0=0, **limits):
    """Noisy sensors, and a set-point beyond the limit."""
    problem = problem_of(
        topology={"n": 4},
        steps=steps,
        plant={"x0": x0, "measurement_noise": 0.005},
        cost={"q": [10, 1]},
        setpoint=[1, 0],
        limits={"x_max": [0.8, 5], "u_min": -2, "u_max": 2} | limits,
    )
    return list(Simulation(problem))


@pytest.mark.parametrize("weight", [100, 1000, 10_000])
def test_a_soft_limit_is_ridden_in_silence_and_in_few_iterations(weight, caplog):
    steps = riding_a_limit(x_soft=weight)
    assert all((step.status == Status.OPTIMAL).all() for step in steps)
    assert not caplog.messages
    assert np.median([step.iterations for step in steps]) <= 30
    # Where the pull of the set-point and the push of the limit balance.
    balance = (10 * 1 + weight * 0.8) / (10 + weight)
    assert np.mean([step.x[::2] for step in steps[50:]]) == pytest.approx(balance, abs=0.004)


@pytest.mark.parametrize("most", [2, None])
def test_a_hard_limit_is_not_met_by_an_effect_that_noise_made_up(most):
    """No input moves the next angle, but the fit gives each a tiny effect on it."""
    steps = riding_a_limit(100, u_min=most and -most, u_max=most)[50:]
    assert np.std([step.u for step in steps], axis=0).max() < 0.15
    assert np.mean([step.x[::2] for step in steps]) == pytest.approx(0.8, abs=0.004)
    assert max(step.iterations for step in steps) <= 30


def test_a_hard_limit_that_is_ridden_warns_once_and_names_the_cure(caplog):
    steps = riding_a_limit(60)
    assert sum((step.status == Status.INFEASIBLE).sum() for step in steps) > 50
    assert sorted(text[:2] for text in caplog.messages) == ["s0", "s1", "s2", "s3"]
    assert all("limits.x_soft" in text for text in caplog.messages)


@pytest.mark.parametrize(("quiet", "warnings"), [(10, 1), (60, 2)])
def test_only_a_new_spell_warns_again(quiet, warnings, caplog):
    plant = swing(1)
    learned = solvers.from_data(group_of(plant.network, {"x_max": 1}), recordings_of(plant))
    for angle in [2, *[0] * quiet, 2]:
        learned.step(np.array([angle, 0.0]))
    assert len(caplog.messages) == warnings


@pytest.mark.parametrize(("rate", "x0"), [(0.1, 0), (0.05, [1.5, 0])])
def test_a_limit_out_of_the_rates_reach_does_not_take_all_iterations(rate, x0):
    steps = riding_a_limit(8, x0, du_max=rate)
    assert any(Status.INFEASIBLE in step.status for step in steps)
    assert not any(Status.TRUNCATED in step.status for step in steps)
    assert max(step.iterations for step in steps) < 2500


def test_one_state_may_be_soft_while_another_is_hard():
    plant = swing(6)
    objective = {"x_min": [-0.1, -0.3], "x_max": [0.1, 0.3], "x_soft": [50, np.inf]}
    learned, oracle = learned_and_oracle(plant, objective, 8)
    assert (learned.status == Status.OPTIMAL).all()
    assert np.abs(learned.x[1:, ::2]).max() > 0.3
    assert np.abs(learned.x[1:, 1::2]).max() == pytest.approx(0.3, abs=1e-3)
    assert relative_error(learned.u, oracle.u) < 1e-3


def test_the_terminal_constraint_stays_hard():
    objective = {"x_max": 0.1, "x_soft": 5}
    plant = swing(4)
    learned = solvers.from_data(
        group_of(plant.network, objective, terminal="zero"), recordings_of(plant)
    )
    assert np.abs(learned.step(plant.x0).planned_x[-1]).max() < 1e-12


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"limits": {"x_soft": 0}}, "x_soft of s0 must be positive"),
        ({"limits": {"x_soft": [1, 2, 3]}}, "x_soft of s0 must be a number or a list of 2"),
        (
            {"limits": {"x_soft": 1}, "controller": {"solver": "paper"}},
            "paper does not support limits.x_soft",
        ),
        (
            {"limits": {"x_soft": 1, "x_max": 1}, "controller": {"terminal": "set"}},
            "terminal: set cannot be combined with limits.x_soft",
        ),
    ],
)
def test_a_soft_limit_that_cannot_serve_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        problem_of(topology={"n": 2}, **keys).group()


def test_a_tight_rate_takes_few_iterations():
    learned, oracle = learned_and_oracle(swing(6), {"q": [10, 1], "du_max": 0.1}, 8)
    assert relative_error(learned.u, oracle.u) < 1e-3
    assert learned.iterations.max() < 150
