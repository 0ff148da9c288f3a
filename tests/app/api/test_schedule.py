"""Schedules, prices, risks, needs and applied inputs, from Python."""

import copy

import numpy as np
import pytest

from d3lmpc import InputError, NetworkController, Status


def tank(**keys):
    """x+ = 0.8 x + 0.5 u - 0.4 d - 0.3 d+, with a load d that also acts at once."""
    u, d = np.random.default_rng(0).uniform(-1, 1, (2, 121))
    x = np.zeros(121)
    for k in range(120):
        x[k + 1] = 0.8 * x[k] + 0.5 * u[k] - 0.4 * d[k] - 0.3 * d[k + 1]
    log = np.column_stack([x, d]), u[:, None]
    return NetworkController(*log, [], [1], [1], disturbance_dims=[1], **{"tolerance": 1e-8} | keys)


def best_inputs(x, d, x_price=0.0, u_price=0.0):
    """By the equation itself, with q = r = 1. `d` begins at the present step."""
    steps = len(d) - 1
    effect = np.tril(0.8 ** np.subtract.outer(np.arange(steps), np.arange(steps)))
    free = x * 0.8 ** np.arange(1, steps + 1) - effect @ (0.4 * d[:-1] + 0.3 * d[1:])
    gradient = 0.5 * effect.T @ (free + np.divide(x_price, 2)) + np.divide(u_price, 2)
    return -np.linalg.solve(0.25 * effect.T @ effect + np.eye(steps), gradient)


def test_the_first_values_are_for_the_next_reading_and_for_this_input():
    controller = tank()
    schedule = {"s0.d0": [1, 2], "s0.x0.price": [0, 0, 3, -1], "s0.u0.price": [2, 0]}
    controller.step([0.3, 0.5], schedule=schedule)
    best = best_inputs(0.3, np.array([0.5, 1, 2, 2, 2, 2]), [0, 0, 3, -1, -1], [2, 0, 0, 0, 0])
    assert controller.planned_u[:, 0] == pytest.approx(best, abs=1e-6)


def test_a_forecast_is_shifted_by_its_present_error_and_stays_until_replaced():
    controller = tank()
    controller.step([0, 0], schedule={"s0.d0": [1, 2, 0]})
    controller.step([0.3, 1.25])
    best = best_inputs(0.3, np.array([1.25, 2.25, 0.25, 0.25, 0.25, 0.25]))
    assert controller.planned_u[:, 0] == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("revision", "shift"), [(0, 1), (0.25, 0.75), (1, 0), (3, 0), (-2, 1)], ids=str
)
def test_a_new_forecast_is_shifted_by_the_error_that_it_has_not_taken_up(revision, shift, sign):
    controller, old = tank(), np.array([1.0, 2, 0, 1, 3, 2, 2])
    controller.step([0, 0], schedule={"s0.d0": sign * old})
    new = old[1:] + revision
    controller.step([0.3, sign * 2], schedule={"s0.d0": sign * new})
    best = best_inputs(0.3, sign * np.array([2, *new[:5] + shift]))
    assert controller.planned_u[:, 0] == pytest.approx(best, abs=1e-6)
    # From now on the error is its own.
    controller.step([0.3, sign * (new[0] + 0.5)])
    best = best_inputs(0.3, sign * (new + 0.5))
    assert controller.planned_u[:, 0] == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("delay", [0, 1])
def test_under_offset_free_a_forecast_ramp_is_not_counted_twice(delay):
    controller, x, committed = tank(offset_free=True, delay=delay), 0.0, 0.0
    for k in range(80):
        u = controller.step([x, 0.05 * k], schedule={"s0.d0": 0.05 * np.arange(k + 1, k + 9)})[0]
        u, committed = committed if delay else u, u
        x = 0.8 * x + 0.5 * u - 0.02 * k - 0.015 * (k + 1)
    expected = 0.8 * x + 0.5 * committed - 0.02 * 80 - 0.015 * 81 if delay else x
    assert controller.planned_x[0, 0] == pytest.approx(expected, abs=1e-6)


def test_set_points_are_entries_too():
    path = [0.1, 0.4, -0.2]
    by_entry = tank().step([0, 0], schedule={"s0.x0": path})
    assert by_entry == tank().step([0, 0], reference=np.array(path)[:, None])


@pytest.mark.parametrize(
    "keys", [{}, {"delay": 1}, {"dead_time": 2}, {"max_iterations": 2}], ids=str
)
def test_a_limit_narrows_the_scenarios_for_its_own_command_and_never_widens_it(keys):
    controller = tank(u_price=-100, u_max=0.5, **keys) if "dead_time" not in keys else late_tank(2)
    limits = [0.2, 9, 0.1, np.inf]
    first = controller.step([0, 0], schedule={"s0.u0.max": limits})
    u = [first, *(controller.step([0, 0]) for _ in range(4))]
    assert np.ravel(u) == pytest.approx([0.2, 0.5, 0.1, 0.5, 0.5], abs=1e-6)


def late_tank(steps):
    u, d = np.random.default_rng(0).uniform(-1, 1, (2, 150))
    x = np.zeros(150)
    for k in range(steps, 149):
        x[k + 1] = 0.8 * x[k] + 0.5 * u[k - steps] - 0.4 * d[k]
    keys = {"disturbance_dims": [1], "dead_time": steps, "u_price": -100, "u_max": 0.5}
    return NetworkController(np.column_stack([x, d]), u[:, None], [], [1], [1], **keys)


@pytest.mark.parametrize(
    ("entry", "values", "cause"),
    [
        ("s0.d0", [], "needs a number for each step"),
        ("s0.d0", [[1, 2]], "needs a number for each step"),
        ("s0.d0", [1, np.nan], "is not finite"),
        ("s0.d0", ["high"], "numbers only"),
        ("s0.u0.price", np.inf, "is not finite"),
        ("s0.u0.max", [-np.inf], "is not finite"),
        ("s0.u0.max", [1, -0.6], "contradicts another limit: at step"),
        ("s0.x0.min", [0, 4], "contradicts another limit"),
        ("s0.u0", [1], "is no entry"),
        ("s0.x1.price", [1], "s0 has no signal x1"),
        ("s7.d0", [1], "is not of a subsystem"),
        (3, [1], "is not of a subsystem"),
    ],
)
def test_a_bad_entry_warns_once_and_the_last_good_one_holds(entry, values, cause, caplog):
    told = tank(x_max=3)
    told.step(
        [0, 0], schedule={"s0.d0": [1, 2], "s0.u0.price": 0.5, "s0.u0.min": -0.5, "s0.u0.max": 0.6}
    )
    spared = copy.deepcopy(told)
    for _ in range(3):
        good = {"s0.x0.price": [0.2]}
        assert told.step([0.1, 1], schedule={entry: values} | good) == spared.step(
            [0.1, 1], schedule=good
        )
    assert len(caplog.messages) == 1
    assert cause in caplog.text


def test_an_entry_warns_again_once_it_has_been_good(caplog):
    controller = tank()
    for value in (np.nan, np.nan, 1, np.nan):
        controller.step([0, 0], schedule={"s0.d0": value})
    assert len(caplog.messages) == 2


def test_wrong_arguments_and_solvers_are_refused():
    with pytest.raises(InputError, match="schedule must give values by entry"):
        tank().step([0, 0], schedule=[1, 2])
    with pytest.raises(InputError, match=r"applied must have shape \(1,\)"):
        tank().step([0, 0], applied=[1, 2])
    for keys, text in (
        ({"x_risk": 0}, "between 0 and 1"),
        ({"x_risk": 2}, "between 0 and 1"),
        ({"u_price": np.inf}, "must be finite"),
        ({"subsystems": {0: {"needs": [0]}}}, "not among the others that it plans with"),
        ({"subsystems": {0: {"needs": 3}}}, "needs must be a list"),
        ({"couplings": [{"terms": {"s0.d0": 1}, "max": 1}]}, "no input moves s0.d0"),
        *(
            ({"solver": "paper", key: 0.1}, "does not support")
            for key in ("x_price", "u_target", "x_risk")
        ),
    ):
        with pytest.raises(InputError, match=text):
            tank(**keys)


def test_a_target_makes_a_steady_input_cost_again_under_offset_free():
    ends = []
    for target in (None, 0.0, 0.4):
        controller, x = tank(setpoint=1, u_target=target), 0.0
        for _ in range(120):
            x = 0.8 * x + 0.5 * controller.step([x, 0])[0]
        ends.append(x)
    assert ends[0] == pytest.approx(1, abs=1e-4)
    assert ends[1] < 0.9
    assert ends[2] == pytest.approx(1, abs=1e-4), "that target is the input which holds it there"


def ridden(risk, noise, steps=3000, load=lambda _: 0.0, unit=1.0, **keys):
    """A price pushes the tank against its limit."""
    controller = tank(q=0, x_price=-10 / unit, x_max=unit, x_risk=risk, tolerance=1e-4, **keys)
    x, states, margins = 0.0, [], []
    for k in range(steps):
        x = 0.8 * x + 0.5 * controller.step([x, 0])[0] + unit * noise() + load(k)
        states.append(x / unit)
        margins.append(controller.margins[0] / unit)
    return np.array(states), np.array(margins)


@pytest.mark.parametrize("kind", ["normal", "laplace", "exponential"])
@pytest.mark.parametrize(("risk", "unit"), [(0.02, 1.0), (0.1, 1e-3)])
def test_a_limit_is_exceeded_about_as_often_as_its_risk(kind, risk, unit):
    random = np.random.default_rng(1)
    x, margins = ridden(risk, lambda: 0.02 * getattr(random, kind)(), unit=unit)
    assert 0.3 * risk < (x > 1).mean() < 1.25 * risk
    assert 0.01 < margins[-1] < 0.15


def test_without_a_risk_it_is_exceeded_half_of_the_time_and_without_noise_there_is_no_margin():
    random = np.random.default_rng(1)
    assert (ridden(None, lambda: 0.02 * random.normal(), 500)[0] > 1).mean() > 0.4
    assert ridden(0.02, lambda: 0.0, 50)[1].max() < 1e-3


@pytest.mark.parametrize("soft", [None, 1e3])
def test_a_margin_does_not_wind_up_while_the_input_is_saturated(soft):
    random = np.random.default_rng(1)
    controller = tank(q=0, x_max=1, x_risk=0.02, x_soft=soft, u_min=-0.5, tolerance=1e-4)
    x, margins = 0.0, []
    for k in range(700):
        d = -1.0 if k > 200 else -0.4
        x = 0.8 * x + 0.5 * controller.step([x, d])[0] - 0.7 * d + 0.02 * random.normal()
        margins.append(controller.margins[0])
    assert x > 2
    assert margins[-1] < 1.5 * margins[200]


def test_a_margin_that_cannot_be_kept_is_not_infeasible(caplog):
    random, statuses = np.random.default_rng(1), set()
    controller = tank(q=0, x_max=1, x_risk=1e-4, u_min=0, u_max=1)
    for _ in range(100):
        controller.step([0.95 + 0.01 * random.normal(), -0.282])
        statuses |= set(controller.status)
    assert controller.planned_x.max() > 1 - controller.margins[0] + 0.01
    assert statuses == {Status.OPTIMAL}
    assert not caplog.messages


@pytest.mark.parametrize("delay", [0, 1])
@pytest.mark.parametrize("keys", [{}, {"history": 1}, {"du_max": 0.3}], ids=str)
def test_an_input_that_is_reported_as_clipped_does_not_fool_the_load_estimate(delay, keys):
    def error_after_clipping(reports):
        controller, x, committed, applied = (
            tank(setpoint=2, delay=delay, on_mismatch="warn", **keys),
            0,
            0,
            None,
        )
        for k in range(41):
            u = controller.step([x, 0], applied=applied if reports else None)[0]
            u, committed = committed if delay else u, u
            applied = [min(u, 0.3) if k < 40 else u]
            x = 0.8 * x + 0.5 * applied[0]
        expected = 0.8 * x + 0.5 * committed if delay else x
        return abs(controller.planned_x[0, 0] - expected), committed

    (error, command), (fooled, wound_up) = map(error_after_clipping, (True, False))
    assert error < 1e-3
    assert fooled > 0.3
    assert 0.8 < command < wound_up


@pytest.mark.parametrize(("q", "end"), [(1, -0.5), (0, 0.1)])
def test_without_what_it_needs_a_subsystem_ends_on_its_feedback_if_its_state_has_a_cost(q, end):
    u = np.random.default_rng(0).uniform(-1, 1, (100, 2))
    x = np.zeros((100, 2))
    for k in range(99):
        x[k + 1] = [[0.8, 0.1], [0.1, 0.8]] @ x[k] + u[k]
    own = {0: {"needs": [1], "feedback": [0.6], "u_safe": 0.1, "q": q}}
    controller = NetworkController(x, u, [(0, 1)], [1, 1], [1, 1], subsystems=own)
    controller.step([1, 1])
    plan = controller.planned_u[:, 0]
    assert [controller.step([1, np.nan])[0] for _ in range(3)] == pytest.approx([*plan[1:3], end])
