"""Nodes switch responses while messages are lost, late and out of order, and one restarts."""

import itertools
import shutil

import numpy as np
import pytest
from benchmarks.fault_rigs import PERIOD, chain_rig
from benchmarks.relearning_rigs import CHANGES, NOISE, POSITION, changed, relearning

from d3lmpc_core.messages import Status
from d3lmpc_core.runtime.exchange.rounds import Rounds
from support.links import Faults, SlowShares, split

RIG = chain_rig(5, noise=NOISE)
NAMES = RIG.network.names
KEYS = {"locality": 1, "horizon": 3, "realtime": True, "tolerance": 1e-2} | relearning()
MOST_STEPS = 1500
# Schedules in which neighbours command with responses of different generations.
MIXING = (5, 8, 9, 2)


def generations(mesh):
    """For each subsystem, those that its responses in force were learned for."""
    planners = [own.planner for own in mesh.controllers if own and own.planner]
    return {i: own.generations for p in planners for i, own in p.model.datasets.items()}


def mixed_commands(answers, known):
    """The subsystems that say OPTIMAL beside a partner that knows another generation."""
    patch = {i: set(RIG.network.patch(i, 1)) for i in NAMES}
    return [
        i
        for i, j in itertools.permutations(known.keys() & answers.keys(), 2)
        if answers[i][1] == Status.OPTIMAL
        and j in patch[i]
        and any(known[i].get(k, 0) != known[j].get(k, 0) for k in (i, j))
    ]


def run_schedule(seed, folder):
    """Returns the steps with a mixed OPTIMAL command, and those at which generations differed."""
    random = np.random.default_rng(seed)
    shares = split(NAMES, int(random.choice([2, 3, 5])))
    mesh = SlowShares(
        RIG.network,
        RIG.recordings(),
        shares,
        seed=seed,
        group=lambda names: RIG.group(members=names, **KEYS),
        folder=folder,
    )
    mesh.learn()
    plant = changed(RIG, CHANGES["reversed"](int(random.integers(5))))
    faults = Faults(random.uniform(0, 0.4), 0.1, PERIOD * random.choice([0.01, 0.05, 0.5, 3]))
    slow = Faults(faults.loss, 0.3, PERIOD * random.uniform(1, 8))
    victim, offset, down = random.integers([0, -6, 1], [len(shares), 6, 12])
    forgetful = random.random() < 0.25
    x, u, killed, mixed, differing = np.zeros(10), np.zeros(5), None, [], []
    probed = calm = 0
    for step in range(MOST_STEPS):
        # The first trial needs 120 windows, so the switch is near by then.
        if probed == 105:
            mesh.faults, mesh.slow = faults, slow
        known = generations(mesh)
        if killed is None and (any(known.values()) if offset >= 0 else probed >= 128 + offset):
            killed = step + max(offset, 0)
        if step == killed:
            mesh.kill(victim)
            if forgetful:
                shutil.rmtree(folder, ignore_errors=True)
        if killed is not None and step == killed + down:
            mesh.restart(victim)
        if killed is not None and step == killed + 30:
            mesh.faults, mesh.slow = Faults(), None

        mesh.commands.clear()
        mesh.measure(step, RIG.read(x, random))
        tick, in_force = mesh.now + PERIOD, {}
        while mesh.now < tick:
            count = len(mesh.commands)
            mesh.run(tick, lambda count=count: len(mesh.commands) > count)
            for group, _ in mesh.commands[count:]:
                in_force |= {i: g for i, g in generations(mesh).items() if i in group.index}
        answers = mesh.answers(step + 1)
        alive = {
            i for names, own in zip(shares, mesh.controllers, strict=True) if own for i in names
        }
        assert answers.keys() == alive, f"no command at step {step}"
        x = plant.a @ x + plant.b @ u
        u = np.array([answers[i][0][0] if i in answers else 0.0 for i in NAMES])
        assert (np.abs(u) <= 2).all()
        statuses = {status for _, status in answers.values()}
        probed += Status.EXCITING in statuses
        mixed += [step] * bool(mixed_commands(answers, in_force))
        all_optimal = dict.fromkeys(answers, (None, Status.OPTIMAL))
        differing += [step] * bool(mixed_commands(all_optimal, in_force))
        over = killed is not None and step > killed + 30 and statuses == {Status.OPTIMAL}
        calm = calm + 1 if over and np.abs(x[0::2] - POSITION).max() < 0.02 else 0
        if calm == 10:
            return mixed, differing
    raise AssertionError(f"no recovery: {answers}")


@pytest.mark.parametrize(
    "seed",
    [
        seed if seed in MIXING else pytest.param(seed, marks=pytest.mark.study)
        for seed in range(200)
    ],
)
def test_no_schedule_gives_a_deadlock_a_bad_command_or_a_mixed_optimal_one(seed, tmp_path):
    assert run_schedule(seed, tmp_path / "saved")[0] == []


def test_without_the_versions_the_same_check_finds_mixed_commands(tmp_path, monkeypatch):
    monkeypatch.setattr(Rounds, "_has_other_version", lambda *_: False)
    assert any(run_schedule(seed, tmp_path / str(seed))[0] for seed in MIXING)
