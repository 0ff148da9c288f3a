"""Relearning through `NetworkController`."""

import numpy as np
import pytest
from benchmarks.fault_rigs import chain_rig
from benchmarks.relearning_rigs import pick_up

from d3lmpc import InputError, NetworkController, Status

RIG = chain_rig(4)
NETWORK = [(0, 1), (1, 2), (2, 3)], [2] * 4, [1] * 4


def test_after_relearning_the_inputs_are_those_learned_from_the_new_plant():
    keys = {"horizon": 3, "locality": 1, "tolerance": 1e-8}
    x, u = RIG.log()
    weaker = np.array([1, 0.5, 1, 1])
    ours = NetworkController(x, u, *NETWORK, dither=0.3, **keys)
    ours.relearn(1)
    state, seen = np.zeros(8), set()
    for _ in range(200):
        state = RIG.a @ state + RIG.b @ (weaker * ours.step(state))
        seen |= set(ours.status)
    assert seen == {Status.OPTIMAL, Status.EXCITING}
    informed = NetworkController(x, u / weaker, *NETWORK, **keys)
    assert ours.step(np.ones(8)) == pytest.approx(informed.step(np.ones(8)), abs=1e-5)


@pytest.mark.parametrize(
    ("keys", "subsystem", "message"),
    [
        ({}, 1, "no data.dither"),
        ({"dither": 0.3}, 4, "relearn"),
        ({"dither": 0.3, "solver": "paper"}, 1, "paper does not support relearning"),
    ],
)
def test_a_request_that_cannot_be_met_says_why(keys, subsystem, message):
    with pytest.raises(InputError, match=message):
        NetworkController(*RIG.log(), *NETWORK, **keys).relearn(subsystem)


@pytest.mark.parametrize("hops", [1, pytest.param(0, marks=pytest.mark.study)])
def test_an_arm_that_has_picked_up_5_kg_scores_as_one_that_learned_with_it(hops):
    """It moves to and fro while it probes. On a chain, those moves would spoil the fit."""
    assert pick_up(5.0, asked=True, hops=hops) < 1.2


def test_a_payload_within_the_healthy_gains_starts_no_relearning_in_a_manoeuvre(caplog):
    assert pick_up(5.0, asked=False) < 1.5
    assert "probes" not in caplog.text
