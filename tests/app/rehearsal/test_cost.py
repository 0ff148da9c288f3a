"""`tune` counts the same cost as a run's summary."""

from types import SimpleNamespace

import numpy as np
import pytest
from benchmarks.fault_rigs import chain_rig

from d3lmpc.rehearsal.cost import cost_per_step


@pytest.mark.parametrize(("offset_free", "inputs"), [(True, 0), (False, 2 * 0.5**2)])
def test_a_trial_pays_for_its_excess_over_a_soft_limit(offset_free, inputs):
    limits = {"x_max": [0.4, 9], "x_soft": 100}
    group = chain_rig(2).group(position=0.3, limits=limits, offset_free=offset_free)
    states = np.tile([0.6, 0, 0.3, 0], (5, 1))
    run = SimpleNamespace(measured=states, states=states, inputs=np.full((5, 2), 0.5))
    assert cost_per_step(group, run) == pytest.approx(10 * 0.3**2 + 100 * 0.2**2 + inputs)
