import numpy as np
import pytest

from d3lmpc import DataError, InputError, NetworkController, Status
from support.plants import SATURATED, excite, learned_and_oracle, relative_error, swing

CHAIN = swing(6)
SHAPE = {"edges": [(i, i + 1) for i in range(5)], "state_dims": [2] * 6, "input_dims": [1] * 6}
_, X, U = excite(CHAIN, samples=160, episode=160)


@pytest.mark.parametrize("episodes", [1, 4])
def test_arrays_give_the_oracles_inputs(episodes):
    data = (X, U[:-1]) if episodes == 1 else (np.split(X, 4)[::-1], np.split(U, 4)[::-1])
    controller = NetworkController(*data, **SHAPE, **SATURATED)
    oracle = learned_and_oracle(CHAIN, SATURATED)[1]
    assert relative_error(np.array([controller.step(x) for x in oracle.x[:-1]]), oracle.u) < 1e-3
    assert controller.status == [Status.OPTIMAL] * 6
    assert (controller.planned_x.shape, controller.planned_u.shape) == ((5, 12), (5, 6))


def test_one_subsystem_can_have_its_own_limits():
    controller = NetworkController(X, U, **SHAPE, subsystems={2: {"u_min": -0.01}})
    u = controller.step(np.ones(12))
    assert -0.01 <= u[2] < -0.01 + 1e-12
    assert u[1] < -0.1


def test_a_state_that_is_not_a_number_gets_the_safe_input():
    controller = NetworkController(X, U, **SHAPE, u_safe=0.125)
    u = controller.step([np.nan, *np.ones(11)])
    assert (u[0], controller.status[0]) == (0.125, Status.SAFE)
    assert np.isfinite(u).all()


def test_wrong_arguments_are_named():
    with pytest.raises(DataError, match="12 columns"):
        NetworkController(X.T, U, **SHAPE)
    with pytest.raises(InputError, match="horizon"):
        NetworkController(X, U, **SHAPE, horizon=0)
    with pytest.raises(InputError, match=r"shape \(12,\)"):
        NetworkController(X, U, **SHAPE).step(np.ones(3))
