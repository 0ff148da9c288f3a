"""Heavy weights and limits that bind hard, against an exact solver on the true model."""

from dataclasses import replace

import numpy as np
import pytest

from d3lmpc import Status
from support.hard_problems import ExactSolver, masses_problem, random_problem

# A plan leaves a state on its limit only to within the tolerance, so the next step may be
# infeasible by so little that either status is right.
MARGINAL = 5e-3


def checked_loop(problem, steps):
    """Returns each step's iterations, and whether it was called infeasible."""
    controller, exact = problem.controller(), ExactSolver(problem)
    x, last, iterations, infeasible = problem.x0, np.zeros(len(exact.range)), [], []
    for step in range(steps):
        u, shortfall = controller.step(x), exact.shortfall(x, last)
        iterations.append(max(controller.iterations))
        infeasible.append(Status.INFEASIBLE in controller.status)
        if shortfall > MARGINAL:
            assert infeasible[-1], step
        elif shortfall <= 0:
            assert set(controller.status) == {Status.OPTIMAL}, step
            assert (np.abs(u - exact.solve(x, last, 1e-9)) <= 1e-3 * exact.range).all(), step
        x, last = problem.a @ x + problem.b @ u, u
    return iterations, infeasible


@pytest.mark.parametrize("ratio", [1, 100, 10_000])
@pytest.mark.parametrize("limited", ["inputs", "states", "sum", "gap"])
def test_every_kind_of_limit_takes_tens_of_iterations_at_any_weight(limited, ratio):
    iterations, infeasible = checked_loop(masses_problem(limited, ratio), 25)
    assert not any(infeasible)
    assert np.median(iterations) <= 60
    assert max(iterations) <= 600


@pytest.mark.parametrize(
    "batch", [0, *(pytest.param(batch, marks=pytest.mark.study) for batch in range(1, 10))]
)
def test_random_networks_get_the_exact_inputs_and_the_right_status(batch):
    loops = [checked_loop(random_problem(seed), 8) for seed in range(30 * batch, 30 * batch + 30)]
    assert np.median(np.concatenate([iterations for iterations, _ in loops])) <= 30
    assert batch or any(any(infeasible) for _, infeasible in loops)


@pytest.mark.parametrize("seed", [76, 313, 330, 348])
def test_the_momentum_stays_stable_where_the_responses_overlap(seed):
    """At locality 0 these need several iterations to undo an error even with no limits."""
    assert max(checked_loop(random_problem(seed), 3)[0]) < 2500


def test_the_count_does_not_depend_on_the_units():
    plain = masses_problem("states", 100, 4)
    x_unit, u_unit = np.array([1e-5, 1e3]), 1e6
    own = [
        {key: np.multiply(keys[key], x_unit) for key in ("setpoint", "x_min", "x_max")}
        | {key: keys[key] * u_unit for key in ("u_min", "u_max")}
        | {"q": 1e-8 * np.divide(keys["q"], x_unit**2), "r": 1e-8 / u_unit**2}
        for keys in plain.own
    ]
    x_unit = np.tile(x_unit, 4)
    scaled = replace(plain, own=own, log=(plain.log[0] * x_unit, plain.log[1] * u_unit))
    first, second, x = plain.controller(), scaled.controller(), plain.x0
    for _ in range(6):
        u = first.step(x)
        assert second.step(x * x_unit) / u_unit == pytest.approx(u, abs=1e-6)
        assert second.iterations == first.iterations
        x = plain.a @ x + plain.b @ u


def with_sums(*sums, count=3):
    problem = masses_problem("inputs", 100, count)
    couplings = [{"terms": {f"s{i}.u0": a, f"s{i + 1}.u0": b}, "min": c} for i, a, b, c in sums]
    return replace(problem, couplings=couplings)


@pytest.mark.parametrize(
    ("contradictory", "just_possible"),
    [
        # Against the inputs' own limits of 0.5.
        ([(0, 1, 1, 1.01)], [(0, 1, 1, 0.99)]),
        # Each alone can be met.
        ([(0, -1, 1, 0.51), (1, -1, 1, 0.51)], [(0, -1, 1, 0.49), (1, -1, 1, 0.49)]),
    ],
)
def test_limits_of_several_subsystems_are_infeasible_only_if_they_contradict(
    contradictory, just_possible, caplog
):
    assert not any(checked_loop(with_sums(*just_possible), 3)[1])
    assert all(text.startswith("the safe inputs break the limit") for text in caplog.messages)
    problem = with_sums(*contradictory)
    controller = problem.controller()
    u = controller.step(problem.x0)
    assert Status.INFEASIBLE in controller.status
    assert max(controller.iterations) < 1000
    assert "the min of the coupling" in caplog.text
    assert np.abs(u[[0, len(contradictory)]]) == pytest.approx(0.5, abs=1e-3)


def test_a_limit_that_can_be_kept_is_kept_beside_one_that_cannot():
    problem = masses_problem("inputs", 100, 2)
    problem.own[1] |= {"x_min": [-9, -0.2], "x_max": [0.5, 0.05]}
    controller = problem.controller()
    # No input keeps the next position within its limit.
    controller.step([0, 0, 0.49, 0.15])
    assert controller.status[1] == Status.INFEASIBLE
    assert controller.planned_x[0, 2] == pytest.approx(0.52)
    assert controller.planned_x[1:, 2].max() == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("most", [2, 30, 50])
def test_a_step_that_runs_out_of_iterations_is_truncated_and_never_infeasible(most, caplog):
    problem = masses_problem("gap", 10_000)
    controller, statuses = problem.controller(max_iterations=most), []
    for _ in range(1200 // most):
        u = controller.step(problem.x0)
        statuses += controller.status
    assert Status.TRUNCATED in statuses
    assert Status.INFEASIBLE not in statuses
    assert not caplog.messages
    # The limits have stayed where they were, so the steps add up to the solution.
    assert most == 2 or u == pytest.approx(ExactSolver(problem).solve(problem.x0, 0 * u), abs=1e-3)


def test_a_long_chain_that_is_pressed_evenly_is_not_taken_for_a_contradiction():
    """Far from its ends, nothing tells it from a ring in which every gap should grow."""
    problem = replace(masses_problem("gap", 100, 160), settings={"horizon": 3})
    for i, keys in enumerate(problem.own):
        keys |= {"setpoint": [0.5 * (i - 80), 0], "u_min": -1e3, "u_max": 1e3}
    assert checked_loop(problem, 1)[1] == [False]
