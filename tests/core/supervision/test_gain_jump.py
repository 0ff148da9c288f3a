"""A gain that changes under a steady input is found, and a load step of the same size is not."""

import numpy as np
import pytest
from benchmarks.fault_rigs import chain_rig, random_rig, with_gain

AT = 100


@pytest.mark.parametrize("realtime", [False, True])
@pytest.mark.parametrize("gain", [3.0, 0.0, -1.0])
def test_it_is_found_at_rest_though_the_input_only_creeps_or_saturates(gain, realtime):
    rig = chain_rig(4, noise=0.001)
    loop = rig.learn(realtime=realtime, limits={"u_min": -0.7, "u_max": 0.7})
    (found,) = rig.run(loop, AT + 30, act=with_gain(1, gain, AT)).findings
    assert (found.subsystem, found.kind) == ("s1", "mismatch")
    assert float(found.text.split()[2]) == pytest.approx(gain, abs=0.15)
    assert found.step > AT


@pytest.mark.parametrize("seed", range(6))
def test_load_steps_that_begin_just_like_it_are_not(seed):
    rig, random = random_rig(seed, noise=[0.0, 0.001][seed % 2]), np.random.default_rng(seed)
    load = np.zeros(rig.b.shape[1])

    def act(step, u):
        if step % 60 == 59:
            load[:] = (1 - random.choice([3.0, 0.0, -1.0], len(u))) * (u - load).clip(-0.3, 0.3)
        return u - load

    assert rig.run(rig.learn(realtime=seed > 2), 300, act=act).findings == []
