import numpy as np
import pytest

from d3lmpc import NetworkController, Status


@pytest.mark.parametrize("solver", ["fast", "paper"])
def test_a_state_that_has_decayed_to_the_smallest_numbers_takes_few_iterations(solver):
    """A simulated plant with no noise gets there after some thousand steps."""
    a = 0.7 * np.eye(3) + 0.17 * (np.eye(3, k=1) + np.eye(3, k=-1))
    random = np.random.default_rng(0)
    u, x = random.uniform(-1, 1, (120, 3)), np.zeros((121, 3))
    for k in range(120):
        x[k + 1] = a @ x[k] + u[k]
    controller = NetworkController(
        x, u, [(0, 1), (1, 2)], [1] * 3, [1] * 3, solver=solver, max_iterations=200
    )
    for exponent in range(-300, -324, -1):
        controller.step(random.uniform(-1, 1, 3) * 10.0**exponent)
        assert list(controller.status) == [Status.OPTIMAL] * 3, exponent
