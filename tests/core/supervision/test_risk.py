"""A tank that a price pushes against a limit with a risk."""

import numpy as np
import pytest

from d3lmpc import NetworkController, Status


def run(steps, noise=0.02, load=lambda _: 0.0, start=0.0, keep=0.8, unit=1.0, side=1, **keys):
    """The share of steps beyond the limit, and the findings on the risk."""
    random = np.random.default_rng(keys.pop("seed", 0))
    u, x = random.uniform(-1, 1, 200), np.zeros(200)
    for k in range(199):
        x[k + 1] = keep * x[k] + 0.5 * u[k]
    keys = {"q": 0, "x_price": -10 * side / unit, "x_risk": 0.02} | keys
    keys["x_max" if side > 0 else "x_min"] = side * unit
    law = NetworkController(unit * x[:, None], u[:, None], [], [1], [1], **keys)
    state, beyond, findings = start, 0, []
    for k in range(steps):
        state = keep * state + 0.5 * law.step([unit * state])[0] + noise * random.normal() + load(k)
        beyond += side * state > 1
        findings += [found for found in law.findings if found.kind == "risk exceeded"]
        assert Status.MISMATCH not in law.status
    return beyond / steps, findings


@pytest.mark.parametrize(("unit", "side"), [(1.0, 1), (1e-3, -1), (1e4, 1)])
def test_a_limit_that_is_too_soft_for_its_risk_is_reported_once(unit, side, caplog):
    share, (found,) = run(400, unit=unit, side=side, x_soft=10 / unit**2)
    assert share > 0.5
    assert found.step < 100
    assert f"s0.x0 was beyond {'x_max' if side > 0 else 'x_min'} in" in found.text
    assert caplog.text.count("where limits.x_risk allows 2%") == 1


def test_short_excesses_add_up_and_are_reported_again_after_a_good_spell():
    def load(k):
        return 0.3 * (k % 20 < 6 and not 300 < k < 2400)

    _, findings = run(2700, load=load, x_soft=1e3, u_min=0.2)
    assert [found.step // 300 for found in findings] == [0, 8]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("risk", [0.005, 0.02, 0.2])
def test_a_risk_that_is_kept_is_not_reported_under_load_steps(risk, seed):
    share, findings = run(2000, load=lambda k: 0.3 * (k // 250 % 2), x_risk=risk, seed=seed)
    assert share > 0
    assert not findings


def test_nor_is_a_slow_way_back_or_a_limit_that_is_ridden_without_noise():
    share, findings = run(200, noise=0.002, start=3, keep=0.99, u_min=0, x_soft=1e4)
    assert share > 0.4
    assert not findings
    assert run(300, noise=0, x_soft=1e6) == (1, [])
