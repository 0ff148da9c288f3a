"""The observer's gain, against the equation of its estimate and in the loop."""

import numpy as np
import pytest
from benchmarks.fault_rigs import chain_rig

from d3lmpc_core.estimation.observer import DisturbanceObserver
from d3lmpc_core.estimation.validation import Measurement


@pytest.mark.parametrize("gain", [0.05, 0.25, 1.0])
def test_the_steady_input_follows_the_applied_one_at_the_gain(gain):
    group, everyone = chain_rig(2).group(observer_gain=gain), np.ones(2, dtype=bool)
    observer = DisturbanceObserver(group, np.zeros(4), np.zeros(2), np.zeros(4), np.ones(2, bool))
    reading = Measurement(np.zeros(4), everyone, everyone)
    starts = [observer.observe(k, reading, everyone, np.ones(2), True) for k in range(10)]
    assert [start.base[1][0] for start in starts] == pytest.approx(1 - (1 - gain) ** np.arange(10))


def test_a_lower_gain_lets_less_noise_into_the_input_and_leaves_no_offset():
    rig, ripple = chain_rig(noise=0.01), {}
    for gain in (0.05, 0.25):
        trace = rig.run(rig.learn(observer_gain=gain), 500, act=lambda _, u: u - 0.2)
        assert trace.x[300:, 0::2].mean() == pytest.approx(0.3, abs=0.005)
        ripple[gain] = trace.u[300:].std(axis=0).mean()
    assert ripple[0.05] < 0.7 * ripple[0.25]
