"""Whether inputs act, judged on seeded random plants of any size and unit."""

import numpy as np
import pytest

from d3lmpc_node.hardware.effect import Effect


def seems_idle(seed, active, steps=90, dead_time=0, sensed="own"):
    """A stable plant under noise and feedback, with some of its samples missing."""
    random = np.random.default_rng(seed)
    n, m = random.integers(1, 5), random.integers(1, 3)
    a = random.normal(size=(n, n))
    a *= random.uniform(0.3, 0.95) / np.abs(np.linalg.eigvals(a)).max()
    b = active * random.choice([-1, 1], (n, m)) * random.uniform(0.5, 1, (n, m))
    gain = (0.01 if active else 2) * random.normal(size=(m, n))
    x_unit, u_unit = 10 ** random.uniform(-6, 6, n), 10 ** random.uniform(-6, 6, m)
    effect, x = Effect("s0", ["s0", "s1"], history=dead_time), random.normal(size=n)
    queue = [np.zeros(m)] * (1 + dead_time)
    for step in range(steps):
        measured = None if random.random() < 0.03 else (x + 1e3) * x_unit
        states = {"s0": measured, "s1": random.normal(size=2)}
        if sensed == "neighbour":
            states = {"s0": np.zeros(1), "s1": measured}
        effect.add(step, queue[-1] * u_unit, states)
        queue.append(random.uniform(-1, 1, m) - gain @ x)
        x = a @ x + b @ queue.pop(0) + random.normal(0, 0.2 * (seed % 3 > 0), n)
    return effect.is_absent()


@pytest.mark.parametrize("options", [{}, {"dead_time": 3, "steps": 150}, {"sensed": "neighbour"}])
def test_inputs_that_act_are_never_doubted(options):
    assert not any(seems_idle(seed, True, **options) for seed in range(60))


def test_inputs_that_do_nothing_are_found_out_even_under_feedback():
    assert sum(seems_idle(seed, False) for seed in range(100)) >= 99


def test_too_few_samples_give_no_verdict():
    assert not any(seems_idle(seed, False, steps=12) for seed in range(20))
