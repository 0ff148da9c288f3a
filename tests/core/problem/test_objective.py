import numpy as np
import pytest

from d3lmpc_core.errors import InputError
from d3lmpc_core.problem.network import Network, Size
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.runtime.limiter import InputLimiter
from support.plants import group_of


def test_numbers_lists_and_matrices_mean_the_same_weight():
    for q in (2, [2, 2], [[2, 0], [0, 2]]):
        assert (Objective.of("s0", Size(2, 1), q=q).q == 2 * np.eye(2)).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"q": -1}, "q of s4 must be positive semidefinite"),
        ({"q": [[1, 2], [2, 1]]}, "q of s4 must be positive semidefinite"),
        ({"q": [[1, 1], [0, 1]]}, "q of s4 must be symmetric"),
        ({"q": [1, 2, 3]}, "q of s4 must be a number or a list of 2"),
        ({"q": [[1, 0], [0]]}, "rows of equal length"),
        ({"r": 0}, "r of s4 must be positive definite"),
        ({"r": np.nan}, "r of s4 must be finite"),
        ({"u_min": 1, "u_max": 0}, r"s4.u0: u_min \(1\) is above u_max"),
        ({"u_min": np.inf}, "u_min of s4 must be finite"),
        ({"du_max": 0}, "du_max of s4 must be positive"),
        ({"u_max": 1, "u_safe": 2}, "safe input of s4"),
        ({"x_polytope": [[1, 0]]}, "2 finite coefficients and a bound"),
        ({"x_polytope": [[1, 1, -1]], "x_min": 0}, "no state of s4"),
        ({"umax": 1}, "unknown cost or limit umax"),
    ],
)
def test_a_wrong_cost_or_limit_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        Objective.of("s4", Size(2, 1), **keys)


def test_any_wish_becomes_an_input_within_box_rate_and_polytope():
    limits = {"u_min": -1, "u_max": 1, "du_max": 0.7, "u_polytope": [[1, 1, 0], [1, -2, 1]]}
    limiter = InputLimiter(group_of(Network({"s0": Size(1, 2)}, []), limits))
    random, last = np.random.default_rng(0), np.zeros(2)
    for _ in range(200):
        wish = random.choice([np.nan, np.inf, -1e30, *random.normal(size=9)], 2)
        u = limiter.admit(wish)
        assert np.abs(u).max() <= 1
        assert np.abs(u - last).max() <= 0.7 + 1e-12
        assert u[0] + u[1] <= 0
        assert u[0] - 2 * u[1] <= 1
        last = u


def test_an_input_outside_a_polytope_moves_to_its_nearest_point():
    limiter = InputLimiter(group_of(Network({"s0": Size(1, 2)}, []), {"u_polytope": [[1, 1, 0]]}))
    assert limiter.admit(np.array([1.0, 0.0])) == pytest.approx([0.5, -0.5], abs=1e-6)
