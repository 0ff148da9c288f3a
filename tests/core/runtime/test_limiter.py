import numpy as np
import pytest

from d3lmpc_core.problem.network import Network, Size
from d3lmpc_core.runtime.limiter import InputLimiter
from support.plants import group_of


@pytest.mark.parametrize("excess", [1e-15, 1e-9, 1e-4, 0.1])
@pytest.mark.parametrize("units", [[1, 1], [1e-3, 1e3], [1e6, 1e-6], [1e-9, 1e-9]])
def test_an_input_just_outside_its_polytope_moves_just_inside_in_any_units(units, excess):
    units = np.array(units)
    keys = {"u_min": -units, "u_max": units, "u_polytope": [[*1 / units, 1.4]]}
    limiter = InputLimiter(group_of(Network({"s0": Size(1, 2)}, []), keys))
    wanted = np.array([0.4 + excess, 1.0])
    u = limiter.admit(wanted * units)
    assert 1.4 - 1e-6 < u @ (1 / units) <= 1.4
    assert u / units == pytest.approx(wanted, abs=excess + 1e-6)
