"""`u_safe: hold`, in a controller."""

import numpy as np
import pytest

from d3lmpc import InputError, NetworkController, Status


def tank(**keys):
    u = np.random.default_rng(0).uniform(-1, 1, (80, 1))
    x = np.zeros((81, 1))
    for k in range(80):
        x[k + 1] = 0.9 * x[k] + 0.5 * u[k]
    return NetworkController(x, u, [], [1], [1], **{"setpoint": 3, "u_safe": "hold"} | keys)


def settled(controller):
    x = np.zeros(1)
    for _ in range(60):
        x = 0.9 * x + 0.5 * controller.step(x)
    return x


@pytest.mark.parametrize("delay", [0, 1])
def test_last_input_stays_while_there_is_no_reading(delay):
    controller = tank(delay=delay, du_max=0.2)
    assert controller.step([np.nan]).tolist() == [0]
    inputs = [controller.step([0.0]), controller.step([0.0])]
    inputs += [controller.step([np.nan]) for _ in range(10)]
    assert controller.status == [Status.SAFE]
    assert inputs[3] > 0.5
    assert np.ptp(inputs[3:]) == 0
    assert abs(controller.step([0.0]) - inputs[-1]) <= 0.2 + 1e-12


def test_it_begins_with_u_start():
    assert tank(u_start=0.7).step([np.nan]) == pytest.approx(0.7)


def test_drive_that_falls_short_does_not_wear_the_held_input_down():
    controller = tank()
    u = controller.step(settled(controller))
    for _ in range(3):
        u = controller.step([np.nan])
    for _ in range(20):
        u = controller.step([np.nan], applied=0.9 * u)
    assert u == pytest.approx(0.9 * 0.6, rel=0.01)


def test_it_cannot_stand_in_a_shared_limit():
    x, u = np.random.default_rng(0).normal(size=(2, 80, 2))
    limit = [{"terms": {"s0.u0": 1, "s1.u0": 1}, "max": 1}]
    with pytest.raises(InputError, match="must be a number, and not hold"):
        NetworkController(x, u, [(0, 1)], [1, 1], [1, 1], u_safe="hold", couplings=limit)
