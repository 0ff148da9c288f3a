"""A controller that is pickled or deep-copied in mid-run goes on as the original does."""

import copy
import pickle

import numpy as np
import pytest
from benchmarks.fault_rigs import chain_rig

from d3lmpc import NetworkController, NotLocalizableError, Status

RIG = chain_rig(4)
CHAIN = *RIG.log(), [(0, 1), (1, 2), (2, 3)], [2] * 4, [1] * 4
LIMITS = {"horizon": 3, "locality": 1, "q": [100, 1], "u_min": -0.5, "u_max": 0.5}
GAP = {"terms": {"s1.x0": 1, "s0.x0": -1}, "weight": 6, "max": 0.05}


def pickled(controller):
    return pickle.loads(pickle.dumps(controller))


def run(controller, steps, copy_every=0, gain=1.0, noise=0.0):
    """The inputs, statuses and iterations. Before each copy runs on, its original is led astray."""
    x, random, rows = np.tile([0.2, 0.0], 4), np.random.default_rng(0), []
    for step in range(steps):
        if copy_every and step % copy_every == 0:
            original, controller = controller, (pickled if step % 2 else copy.deepcopy)(controller)
            original.step(x + 0.1)
        u = controller.step(x + noise * random.standard_normal(8))
        x = RIG.a @ x + RIG.b @ (u * [1, gain, 1, 1])
        rows.append([u, controller.status, controller.iterations])
    return np.array(rows)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"setpoint": [0.3, 0], "history": 1, "delay": 1, "du_max": 0.2, "on_mismatch": "warn"},
        {"couplings": [GAP], "x_max": [0.25, 1], "x_soft": 1e3, "terminal": "tail"},
        {"terminal": "set_and_cost", "x_min": -1, "x_max": 1, "q": 1},
        {"solver": "paper"},
        {"optional": [3], "angles": [0], "u_start": 0.1, "setpoint": 0},
    ],
    ids=["limits", "estimators", "couplings", "terminal set", "paper", "optional"],
)
def test_a_copy_gives_the_same_bits(keys):
    ours, copied = (NetworkController(*CHAIN, **LIMITS | keys) for _ in range(2))
    assert np.array_equal(run(copied, 12, copy_every=1), run(ours, 12))


def test_a_copy_carries_an_alarm_and_relearning_on():
    keys = LIMITS | {"setpoint": [0.1, 0], "on_mismatch": "relearn", "dither": 0.3}
    ours, copied = (NetworkController(*CHAIN, **keys) for _ in range(2))
    expected = run(ours, 170, gain=-1, noise=1e-4)
    assert set(expected[:, 1].flat) >= {Status.MISMATCH, Status.EXCITING}
    assert not expected[-1, 1].any()
    assert np.array_equal(run(copied, 170, copy_every=3, gain=-1, noise=1e-4), expected)


@pytest.mark.parametrize("solver", ["centralized_model", "model_based"])
def test_a_baseline_from_a_scenario_can_be_copied(solver, tmp_path):
    scenario = f"{{topology: {{n: 4}}, controller: {{solver: {solver}}}, limits: {{u_min: -0.3}}}}"
    (tmp_path / "rig.yaml").write_text(scenario)
    ours = NetworkController.from_scenario(tmp_path / "rig.yaml")
    ours.step(np.ones(8))
    assert pickled(ours).step(np.arange(8.0)) == pytest.approx(ours.step(np.arange(8.0)), abs=1e-6)


def test_an_error_reaches_the_process_that_waits_for_it():
    error = NotLocalizableError("s1", 2, 0.5, "merge them")
    assert (str(pickled(error)), pickled(error).leak) == (str(error), 0.5)
