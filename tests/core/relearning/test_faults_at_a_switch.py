"""Sensors and drives fail while a neighbourhood switches its models, and a node restarts."""

import pickle
from functools import cache

import numpy as np
import pytest
from benchmarks.fault_rigs import PERIOD, chain_rig, frozen, unspoiled, with_gain
from benchmarks.relearning_rigs import NOISE, relearning

from d3lmpc_core.messages import Status
from d3lmpc_core.numerics import pickling
from support.links import Faults, SlowShares, split

RIG = chain_rig(10, noise=NOISE)
NAMES = RIG.network.names
KEYS = {"locality": 1, "horizon": 3, "limits": {"u_min": -0.7, "u_max": 0.7}} | relearning("warn")
# The last member is too far from the first to probe with it.
FAR = len(NAMES) - 1


@cache
def learned():
    return pickling.dumps(RIG.learn(**KEYS))


def findings(relearns, **spoilers):
    """If s0 relearns, the step of its switch. Also the other findings, and the last statuses."""
    loop, act = pickle.loads(learned()), spoilers.pop("act", unspoiled)

    def ask(step, u):
        if relearns and step == 40:
            loop.controller.relearn("s0")
        return act(step, with_gain(0, 0.7, since=30)(step, u))

    trace = RIG.run(loop, 220, act=ask, **spoilers)
    switches = [own.step for own in trace.findings if own.kind == "relearned"]
    faults = [(own.subsystem, own.step, own.kind) for own in trace.findings if own.is_fault]
    return switches, faults, trace.status[-1]


@cache
def switch_step():
    (step,), faults, status = findings(relearns=True)
    assert (faults, status.any()) == ([], False)
    return step


@pytest.mark.parametrize("early", [1, 3, 5])
@pytest.mark.parametrize("fault", ["dead", "reversed", "stuck"])
def test_a_fault_just_before_a_switch_elsewhere_is_found_as_without_it(fault, early):
    since = switch_step() - early

    def spoilers():
        if fault != "stuck":
            return {"act": with_gain(FAR, 0 if fault == "dead" else -1, since)}
        # A sensor at rest may well repeat itself, so its neighbour's load makes it miss a move.
        return {"sense": frozen([2 * FAR, 2 * FAR + 1], since), "act": with_gain(FAR - 1, 0, since)}

    switches, found, status = findings(True, **spoilers())
    assert (switches, found) == ([since + early], findings(False, **spoilers())[1])
    assert found
    assert Status.MISMATCH in status[FAR - 1 :]


def run_schedule(seed, folder):
    """s0 relearns over slow links. Its drive or a far one dies meanwhile, and a process restarts.

    Returns the dead drive's statuses from its fault on, and the others' findings of faults.
    """
    random, shares = np.random.default_rng(seed), split(NAMES, 5)
    keys = KEYS | {"realtime": True, "tolerance": 1e-2}
    group = lambda names: RIG.group(members=names, **keys)  # noqa: E731
    mesh = SlowShares(RIG.network, RIG.recordings(), shares, seed=seed, group=group, folder=folder)
    mesh.learn()
    mesh.slow = Faults(latency=PERIOD * random.uniform(6, 10))
    dead, victim = (0, FAR)[seed % 2], int(random.integers(1, len(shares)))
    x, u, gains = np.zeros(2 * len(NAMES)), np.zeros(len(NAMES)), np.ones(len(NAMES))
    adopted, statuses, others = None, [], []
    for step in range(400):
        if step == 40:
            gains[0] = 0.7
            mesh.controllers[0].relearn("s0")
        if adopted is None and (folder / "s0.g1.npz").exists():
            adopted = step
        since = -1 if adopted is None else step - adopted
        gains[dead] *= since != 4
        if since == 40:
            mesh.kill(victim)
        if since == 45:
            mesh.restart(victim)
        mesh.commands.clear()
        mesh.measure(step, RIG.read(x, random))
        mesh.run(mesh.now + PERIOD)
        answers = mesh.answers(step + 1)
        x = RIG.a @ x + RIG.b @ (gains * u)
        u = np.array([answers[i][0][0] if i in answers else 0.0 for i in NAMES])
        assert (np.abs(u) <= 0.7).all()
        statuses += [answers.get(NAMES[dead], (0, Status.SAFE))[1]] * (since >= 4)
        found = (own for _, commands in mesh.commands for own in commands.findings)
        others += [own for own in found if own.is_fault and own.subsystem != NAMES[dead]]
        if since == 100:
            return statuses, others
    raise AssertionError("s0 never adopted a new model")


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.study] * (seed > 1)) for seed in range(20)]
)
def test_an_alarm_outlasts_switches_and_restarts_and_none_comes_elsewhere(seed, tmp_path):
    statuses, others = run_schedule(seed, tmp_path)
    assert others == []
    assert statuses[-1] == Status.MISMATCH
    assert set(statuses[statuses.index(Status.MISMATCH) : 36]) == {Status.MISMATCH}
