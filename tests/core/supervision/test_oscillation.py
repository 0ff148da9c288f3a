"""New responses are disproved by swings that grow, and by nothing else."""

from types import SimpleNamespace

import numpy as np
import pytest
from benchmarks.fault_rigs import chain_rig
from benchmarks.relearning_rigs import relearning

from d3lmpc_core.supervision.oscillation import OscillationMonitor

STEPS = np.arange(200)
SWING = np.sin(STEPS / 2)


def disproved_at(planned, after=0, on_trial=True):
    """The steps at which s0 is disproved, whose dither is 0.05. The others plan nothing."""
    oscillation = OscillationMonitor(chain_rig(3).group(**relearning(dither=0.05)))
    oscillation.reset(0, on_trial)
    none = np.zeros(3, dtype=bool)
    fits = SimpleNamespace(alarms=none, reversed=none)
    verdicts = [
        oscillation.observe(fits, ~none, step, np.array([u, 0.0, 0.0]))
        for step, u in enumerate([*np.zeros(after), *planned])
    ]
    assert not np.array(verdicts)[:, 1:].any()
    return np.flatnonzero(np.array(verdicts)[:, 0]).tolist()


@pytest.mark.parametrize("growth", [1.02, 1.1])
def test_swings_that_grow_disprove_new_responses_once(growth):
    (step,) = disproved_at(np.clip(0.05 * growth**STEPS * SWING, -2, 2))
    assert step < 130


@pytest.mark.parametrize(
    "planned",
    [
        SWING,
        0.98**STEPS * SWING,
        0.0004 * STEPS * SWING,
        0.1 * (STEPS // 30 + 1) * (-1) ** (STEPS // 30),
        np.random.default_rng(0).normal(0, 0.04, 200),
    ],
    ids=["a periodic load", "ringing", "within the dither", "rare load steps", "noise"],
)
def test_honest_movements_do_not(planned):
    assert disproved_at(planned) == []


def test_responses_that_have_served_for_long_are_not_blamed():
    growing = 0.05 * 1.02**STEPS * SWING
    assert disproved_at(growing, after=500) == disproved_at(growing, on_trial=False) == []
